"""The regularised gain."""

import numpy as np

from ssfilters._numba.records import square
from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.core.stage import KALMAN, GainSearch, Rule
from ssfilters.estimation.criteria import mean_squared_changes
from ssfilters.fitting.parameters import Parameter
from ssfilters.kernels.step import Step, gain_change, invert_in_place, multiply_into, total
from ssfilters.kernels.unpadded import copy_whole, fill
from ssfilters.kernels.workspace import System


@gain_change
def regularized_gain(step: Step) -> None:
    """G ← G F (F + ε I)⁻¹, which for Kalman's G is P Z' (F + ε I)⁻¹.

    The scale reported is tr(F (F + ε I)⁻¹)/p, which is exact for one series.
    """
    p = step.observed.size
    inverse, share = square(step.memory[p:], p), 0.0
    copy_whole(step.innovation_cov, inverse)
    for i in range(p):
        inverse[i, i] += step.settings[0]
    invert_in_place(inverse, step.observed, step.memory)
    cross = step.loop.excess
    multiply_into(step.gain, step.innovation_cov, cross)
    multiply_into(cross, inverse, step.gain)
    for i in range(p):
        share += inverse[i, i] * step.settings[0]
    fill(step.scale, 1.0 - share / max(total(step.observed), 1.0))


class Regularized(Filter):
    """The gain P Z' (F + ε I)⁻¹, with Joseph's covariance. For one series it is κ = F/(F + ε).

    Parameters
    ----------
    model
        Any state-space `MLEModel`, or a filter whose rule runs first.
    ridge
        ε, a variance in the units of the data. `None` estimates it.
    diffuse
        As for `Kalman`.

    References
    ----------
    Hoang, Baraille, Talagrand, Nguyen and De Mey (1997). "Approximation approach for nonlinear
    filtering problem with time dependent noises, II: Stable nonlinear filters". Kybernetika 33(5).

    Examples
    --------
    >>> import ssfilters as ssf, statsmodels.api as sm
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
    >>> results = ssf.Regularized(model, ridge=5000).filter([15099.0, 1469.1])
    >>> F = results.forecasts_error_cov[0, 0, -1]
    >>> print(f"{results.gain_scale.iloc[-1]:.2f} {F / (F + 5000):.2f}")
    0.81 0.81
    """

    _own_are_variances = True

    def __init__(self, model: StateSpaceModel, ridge: float | None = None, *, diffuse: str = "exact") -> None:
        if ridge is not None and not 0 <= ridge < np.inf:
            raise ValueError(f"ridge is a variance, so it must be finite and not negative, not {ridge}.")
        super().__init__(
            model, {"ridge": Parameter(0.0, (0, None)) if ridge is None else float(ridge)}, diffuse=diffuse
        )

    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the regularised gain."""
        if values["ridge"] == 0:
            return KALMAN
        memory = np.zeros(self.k_endog * (self.k_endog + 1))
        return Rule(regularized_gain, np.array([values["ridge"]]), memory, feeds_back=False)

    def gain_search(self) -> GainSearch:
        """Start from ridges about as large as the data's changes."""
        size = 1.0 if self.endog is None else float(mean_squared_changes(self.endog).mean())
        return GainSearch([0.0], [[0.3 * size], [3 * size]], [size])

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say what the ridge does to the gain."""
        ridge, scale = values["ridge"], np.mean(np.asarray(results.gain_scale)[-1])
        return [
            f"ridge = {ridge:.4g} is added to the innovation variance in the gain, which at the last date "
            f"is {scale:.3g} times Kalman's."
        ]
