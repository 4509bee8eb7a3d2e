"""The gain scale that shrinks the error by a set share at each step."""

import math

import numpy as np

from ssfilters._numba.compilation import shared
from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.core.stage import GainSearch, Rule
from ssfilters.fitting.parameters import Parameter
from ssfilters.kernels.step import Step, apply_scale, gain_rule
from ssfilters.kernels.workspace import System


@shared
def lyapunov_scale(
    last: float, predicted: float, removable: float, decay: float, fallback: float
) -> tuple[float, bool]:
    """Return the smaller κ that gives tr P⁺ = (1 − decay)·last, and whether there is one.

    The other arguments are tr P and tr K F K'. The update takes α = 2κ − κ² of the latter off the former.
    """
    excess = predicted - (1.0 - decay) * last
    if excess <= 0.0:
        return 0.0, False
    if excess >= removable:
        return 1.0 - math.sqrt(1.0 - fallback), False
    return 1.0 - math.sqrt(1.0 - excess / removable), True


@gain_rule
def lyapunov_gain(step: Step) -> None:
    """Scale the gain by `lyapunov_scale`, and report whether the law held and the largest decay possible."""
    last, predicted, least = np.trace(step.previous_cov), np.trace(step.cov), np.trace(step.filtered_cov)
    scale, kept = lyapunov_scale(last, predicted, predicted - least, step.settings[0], step.settings[1])
    step.scale[:] = scale
    step.report[0], step.report[1] = kept, 1.0 - least / last if last > 0.0 else -math.inf
    apply_scale(step)


def check_decay(decay: float) -> float:
    """Refuse a decay that is not a share."""
    if not 0 <= decay <= 1:
        raise ValueError(f"decay is a share of the error, so it must lie between 0 and 1, not {decay}.")
    return float(decay)


class LyapunovStable(Filter):
    """Chooses κ at each date so that the trace of the filtered covariance shrinks by the share `decay`.

    Where no gain is needed for that, none is used. Where no gain is enough, as in any steady state with
    Q > 0, the update keeps the share `fallback` of the Kalman filter's reduction. The trace adds the
    states' variances, so give the states comparable units.

    Parameters
    ----------
    model
        Any state-space `MLEModel`, or a filter whose rule runs first.
    decay
        A number between 0 and 1. `None` estimates it. At 1 the law never holds.
    fallback
        α = 2κ − κ² where the law cannot hold. At 1, the best that can be done, that is the Kalman gain.
    diffuse
        As for `Kalman`.

    References
    ----------
    Hoang, Baraille, Talagrand, Nguyen and De Mey (1997). "Approximation approach for nonlinear
    filtering problem with time dependent noises, II: Stable nonlinear filters". Kybernetika 33(5).

    Examples
    --------
    >>> import ssfilters as ssf, statsmodels.api as sm
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "deterministic constant")
    >>> variance = ssf.LyapunovStable(model, decay=0.01).filter([15099.0]).filtered_state_cov[0, 0]
    >>> print(f"{variance[11] / variance[10]:.4f}")
    0.9900
    """

    def __init__(
        self,
        model: StateSpaceModel,
        decay: float | None = None,
        *,
        fallback: float = 1.0,
        diffuse: str = "exact",
    ) -> None:
        if not 0 < fallback <= 1:
            raise ValueError(f"fallback must be above 0 and at most 1, not {fallback}.")
        self._fallback = float(fallback)
        super().__init__(
            model, {"decay": Parameter(0.1, (0, 1)) if decay is None else check_decay(decay)}, diffuse=diffuse
        )

    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the Lyapunov rule."""
        settings = np.array([values["decay"], self._fallback])
        return Rule(lyapunov_gain, settings, reports=("lyapunov_kept", "largest_decay"), feeds_back=False)

    def gain_search(self) -> GainSearch:
        """Search a grid, as the likelihood has a kink wherever the law starts or stops holding."""
        return GainSearch(
            [1.0] if self._fallback == 1 else None, grid=[0.0, *np.geomspace(1e-3, 1, 13)], smooth=False
        )

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say how often the law held."""
        kept = results.rule_reports["lyapunov_kept"]
        return [
            f"decay = {values['decay']:.3g}: the gain is scaled so that the filtered variance shrinks by "
            f"that share each step. That law held at {kept.sum():.0f} of {len(kept)} dates."
        ]
