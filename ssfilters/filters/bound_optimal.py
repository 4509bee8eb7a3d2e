"""The filter of a diffusion whose error bound is the least."""

from typing import Any

import numpy as np

from ssfilters.filters.gain_scaled import GainScaled
from ssfilters.kernels.core import CLOCK, Moments
from ssfilters.kernels.runner import Carry
from ssfilters.models.diffusion.diffusion import Diffusion
from ssfilters.models.diffusion.increments import IncrementModel
from ssfilters.options import choose
from ssfilters.statespace.results.results import FilterResults


class BoundOptimal(GainScaled):
    """dx̂ = drift dt + κ k (dy − observation dt) with k = b₋ u/ρ², on sampled increments of y.

    Each interval is one Euler step, so it must be short against the drift's and the filter's time scales.
    A row's state is that at the start of its interval. Its variance is the upper bound for the gain in
    use, so intervals are cautious. The parameters are the diffusion's, and κ.

    Parameters
    ----------
    endog
        The increments of y, from t = 0 on.
    diffusion
        A `Diffusion`.
    step, times
        The intervals' common length, or the time at which each ends. By default, the index of `endog`.
    kappa
        A scale on the gain. `None` estimates it.
    gain
        `"bound"`, or the `"kalman"` or `"steady"` filter of the diffusion's linear part.
    """

    def __init__(
        self,
        endog: Any,
        diffusion: Diffusion,
        *,
        step: float | None = None,
        times: Any = None,
        kappa: float | None = 1.0,
        gain: str = "bound",
    ) -> None:
        if not isinstance(diffusion, Diffusion):
            raise TypeError(f"BoundOptimal takes increments and a Diffusion, not {type(diffusion).__name__}.")
        choose("gain", gain, ("bound", "kalman", "steady"))
        if gain != "bound":
            part, given = diffusion._linear_part(), diffusion._arguments
            options = {name: given[name] for name in ("sigma", "rho", "initial_mean", "initial_var")}
            options |= {"initial_var": part.limit(diffusion._equations())} if gain == "steady" else {}
            linear = Diffusion.linear_plus_fading(
                part.drift.coefficient, part.observation.coefficient, **options
            )
            diffusion = linear.at(diffusion._values)
        super().__init__(IncrementModel(endog, diffusion, times, step), kappa)
        self._check_slopes(self.filter(self.start_params))

    def _check_slopes(self, results: FilterResults) -> None:
        dates = np.unique(np.linspace(0, self.nobs - 1, 50).astype(int))
        history = results.filter_results._history
        states = history.filtered_states[dates, 0]
        reach = 3 * np.sqrt(results.filtered_state_cov[0, 0, dates])
        equations = self.model._at(self._model_values(results._values))._equations()
        equations.check_slopes(self.model._edges[dates], states - reach, states + reach)

    def fit(self, *arguments: Any, **options: Any) -> Any:
        """Estimate the free parameters, and check the slopes where the estimates go. See `Kalman.fit`."""
        results = super().fit(*arguments, **options)
        if isinstance(results, FilterResults):
            self._check_slopes(results)
        return results

    def _restart(self, resume: Carry | None) -> None:
        self.model._clock = int(Moments.of(resume.moments, 1).counters[CLOCK]) if resume else 0
        super()._restart(resume)

    @property
    def _model_name(self) -> list[str]:
        return ["Diffusion"]

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say what the variance means."""
        caution = (
            "" if self.model._diffusion.proved else " The slopes were estimated, so the bound is not proved."
        )
        return [
            f"The state's variance, {results.filtered_state_cov[0, 0, -1]:.4g} at the last date, is a bound "
            f"on its mean squared error.{caution}"
        ]
