"""The Kalman gain times a constant κ."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter, constant_scale_rule
from ssfilters.api.results import FilterResults
from ssfilters.core.stage import KALMAN, GainSearch, Rule
from ssfilters.fitting.parameters import Parameter
from ssfilters.inference.summary import last_effective_gain
from ssfilters.kernels.step import constant_scale
from ssfilters.kernels.workspace import System

# At 0 and at 2 an update removes no error, so the search stops this far short of them.
_MARGIN = 1e-3
# How far from 1 a scale must be for the summary to say which way the model errs.
_FAR = 0.15
_PRIOR = stats.beta(3, 3, scale=2)


def declare_scale(given: float | None, bounds: tuple[float, float]) -> Parameter | float:
    """Return the declaration of a gain scale: estimated within bounds, or fixed."""
    lower, upper = bounds
    if not 0 <= lower < upper <= 2:
        raise ValueError(
            f"kappa_bounds must rise within [0, 2], where the covariance is valid, not {bounds}."
        )
    if given is None:
        lower, upper = max(lower, min(_MARGIN, upper / 2)), min(upper, max(2 - _MARGIN, 1 + lower / 2))
        return Parameter(min(max(1.0, lower), upper), (lower, upper), prior=_PRIOR)
    if not 0 < given < 2:
        raise ValueError(f"kappa must lie between 0 and 2, where the update reduces the error, not {given}.")
    return float(given)


def explain_scale(kappa: float, results: FilterResults, estimated: bool) -> str:
    """Say in words what a gain scale means."""
    fit = results.__fit__()
    gain, series = last_effective_gain(fit), fit.problem.data.series.names[0]
    alone = sum(bool(d.parameters) or not d.constant_scale for d in fit.problem.stages.declarations) < 2
    meaning = (
        f"κ = {kappa:.3g}: each correction is {'that of' if kappa == 1 else f'{kappa:.3g} times that of'} "
        f"{'the Kalman filter' if alone else 'the other rules'}, and the estimate of {series} moves by "
        f"{gain:.0%} of each innovation (the effective gain)."
    )
    if not (estimated and alone) or abs(kappa - 1) < _FAR:
        return meaning
    if kappa < 1:
        return (
            f"{meaning} The model chases noise: innovations reverse more than it allows. It may lack "
            "observation noise, or have too large a Q."
        )
    beyond = " No Kalman filter of this model has a gain above 1." if gain > 1 + 1e-9 else ""
    return (
        f"{meaning} The model reacts too slowly: innovations carry on in the same direction. It may lack a "
        f"trend or an autoregressive term, or have too small a Q.{beyond}"
    )


class GainScaled(Filter):
    """The Kalman gain times κ: a⁺ = a + κ K v, with the covariance that this estimate really has.

    Parameters
    ----------
    model
        Any state-space `MLEModel`, which is copied and never changed. Or a filter, whose rule runs first.
    kappa
        `None` estimates it. A number between 0 and 2 holds it fixed. With `per_state`, a sequence gives
        a number or `None` for each state.
    kappa_bounds
        The range of an estimated κ, within (0, 2).
    per_state
        Whether each state has its own scale, named `kappa.<state>`.
    diffuse
        `"exact"` replaces an approximate diffuse start by the exact one. `"inherit"` keeps the model's.

    References
    ----------
    Hoang, Baraille, Talagrand, Nguyen and De Mey (1997). "Approximation approach for nonlinear
    filtering problem with time dependent noises, II: Stable nonlinear filters". Kybernetika 33(5).

    Examples
    --------
    >>> import ssfilters as ssf, statsmodels.api as sm
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("us_unemployment"), "local level")
    >>> print(f"{ssf.GainScaled(model).fit().params['kappa']:.2f}")
    1.58
    """

    def __init__(
        self,
        model: StateSpaceModel,
        kappa: float | Sequence[float | None] | None = None,
        kappa_bounds: tuple[float, float] = (0, 2),
        per_state: bool = False,
        *,
        diffuse: str = "exact",
    ) -> None:
        self._scales_by_state = per_state = per_state or np.ndim(np.array(kappa, dtype=object)) > 0
        names = [f"kappa.{name}" for name in getattr(model, "state_names", [])] if per_state else ["kappa"]
        given = np.array(kappa, dtype=object)
        if given.ndim and given.shape != (len(names),):
            raise ValueError(f"kappa needs one value for each of the {len(names)} states, not {given.size}.")
        values = np.broadcast_to(given, len(names))
        declared = {name: declare_scale(v, kappa_bounds) for name, v in zip(names, values, strict=True)}
        super().__init__(model, declared, diffuse=diffuse)

    @constant_scale_rule
    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the constant scale."""
        scales = np.broadcast_to(list(values.values()), self.k_states)
        return KALMAN if (scales == 1).all() else Rule(constant_scale, scales.copy(), feeds_back=False)

    def gain_search(self) -> GainSearch:
        """Start from the Kalman fit, and from well below and above it."""
        ones = [1.0] * len(self._declared)
        return GainSearch(nested=ones, starts=[[0.3] * len(ones), [1.6] * len(ones)], units=ones)

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say which way the model errs."""
        if not self._scales_by_state:
            problem = results.__fit__().problem
            estimated = isinstance(self._declared["kappa"], Parameter) and (problem.free & problem.own).any()
            return [explain_scale(values["kappa"], results, bool(estimated))]
        return [
            "Each κ multiplies one state's Kalman correction. Above 1, that state's innovations carry on "
            "more than the model allows; below 1, they reverse. The effective gain is the share of each "
            "innovation by which the estimate of the series moves."
        ]
