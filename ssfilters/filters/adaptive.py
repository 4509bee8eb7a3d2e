"""A gain that retunes itself as the data arrive."""

import math
from typing import Any

import numpy as np
from scipy import stats

from ssfilters._numba.compilation import allocating
from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array
from ssfilters.core.stage import KALMAN, GainSearch, Rule
from ssfilters.diagnostics.stability import list_roots
from ssfilters.fitting.parameters import Parameter
from ssfilters.kernels import adaptation
from ssfilters.kernels.adaptation import OWN, adapt, open_tuner
from ssfilters.kernels.step import Step, gain_change
from ssfilters.kernels.workspace import System
from ssfilters.notices import notify
from ssfilters.options import choose
from ssfilters.theory.stability import explosiveness, undetected_roots
from ssfilters.theory.steady import Plant

GRADIENTS = {"adjoint": adaptation.ADJOINT, "recursive": adaptation.RECURSIVE, "spsa": adaptation.SPSA}
SCHEDULES = {
    "constant": adaptation.CONSTANT,
    "decreasing": adaptation.DECREASING,
    "averaged": adaptation.AVERAGED,
}
_STRUCTURES = _COMMON, _STATE, _FULL = range(3)
# Hoang and Baraille's ε, as a share of the stable range.
_EDGE = 0.02
# Each schedule's rate: where the search starts, and the largest value.
_RATES = {"constant": (0.02, 0.5), "decreasing": (0.3, 10.0), "averaged": (1.0, 10.0)}
_RETENTION = Parameter(0.9, (0, 1))
_PRIORS = {schedule: stats.beta(1, 4, scale=largest) for schedule, (_, largest) in _RATES.items()}


@allocating
def _adapt_scales(step: Step, has_base: bool) -> None:
    tuner, (m, p), structure = open_tuner(step), step.gain.shape, step.settings[OWN]
    for i in range(m):
        for j in range(p):
            base = step.settings[OWN + 1 + i * p + j] if has_base else step.gain[i, j]
            tuner.base[i, j] = base * step.observed[j]
            if structure == _FULL:
                # An element moves in units of the largest value that a Kalman gain could give it.
                tuner.directions[i * p + j, i, j] = math.sqrt(abs(step.cov[i, i] * step.precision[j, j]))
            else:
                tuner.directions[i if structure == _STATE else 0, i, j] = tuner.base[i, j]
    adapt(step, tuner)
    for i in range(m):
        along, size = 0.0, 0.0
        for j in range(p):
            along += step.gain[i, j] * tuner.base[i, j] * step.innovation_cov[j, j]
            size += tuner.base[i, j] ** 2 * step.innovation_cov[j, j]
        if structure != _FULL:
            step.scale[i] = 1.0 + tuner.used[i if structure == _STATE else 0]
        elif size > 0.0:
            step.scale[i] = along / size


@gain_change
def adaptive_gain(step: Step) -> None:
    """Adapt the scales of a base gain: the one so far, or a constant one at the end of `settings`."""
    _adapt_scales(step, step.settings.size > OWN + 1)


@gain_change
def returning_gain(step: Step) -> None:
    """Do so after θ − 1 has shrunk by the factor at the very end of `settings`."""
    tuner, retention = open_tuner(step), step.settings[step.settings.size - 1]
    for k in range(tuner.used.size):
        tuner.moving[k], tuner.used[k] = retention * tuner.moving[k], retention * tuner.used[k]
    _adapt_scales(step, step.settings.size > OWN + 2)


def declare_rate(rate: float | None, schedule: str) -> Parameter | float:
    """Return the declaration of a schedule's rate."""
    choose("schedule", schedule, SCHEDULES)
    if rate is not None and not 0 <= rate < math.inf:
        raise ValueError(f"rate must be finite and not negative, not {rate}.")
    start, largest = _RATES[schedule]
    return Parameter(start, (0, largest), prior=_PRIORS[schedule]) if rate is None else float(rate)


def rate_grid(schedule: str) -> list[float]:
    """Return the rates over which the likelihood is searched."""
    return [0.0, *(_RATES[schedule][1] * np.geomspace(0.004, 1, 14))]


def plain_adaptive_rule(rate: float, states: int) -> Rule:
    """Return `AdaptiveGain`'s default rule for one series of a system that is not explosive."""
    steps = adaptation.RECURSIVE, adaptation.CONSTANT
    settings = adaptation.tuner_settings(rate, *steps, 1, (_EDGE, 2 - _EDGE), False, 0)
    return Rule(adaptive_gain, np.append(settings, _COMMON), np.zeros(adaptation.memory_size(1, states, 1)))


class AdaptiveGain(Filter):
    """The gain θ·K, where θ takes a step against the gradient of the squared innovation at each date.

    The covariance is the one that the gain in use really gives. At `rate` = 0, θ stays 1.

    Parameters
    ----------
    model
        Any state-space `MLEModel`, or a filter whose rule runs first.
    rate
        The size of the steps. `None` estimates it.
    schedule
        `"constant"` steps by `rate` times the standardised gradient, for a best gain that drifts.
        `"decreasing"` is Gauss-Newton's step, with `rate` as the prior variance of θ, for one that does
        not. `"averaged"` steps by `rate`/t and uses the running mean of θ, as Hoang and Baraille do.
    gradient
        `"recursive"` carries the state's derivative along. `"adjoint"` looks one step back. `"spsa"`
        sees that one-step gradient through a random perturbation of all θ at once.
    structure
        One θ (`"common"`), one for each state (`"state"`), or one for each element of the gain (`"full"`).
    base
        `"kalman"`, the model's own gain by date; `"constant"`, its steady-state gain; or a matrix.
    seed
        For the perturbations.
    retention
        The share of θ − 1 that each date keeps. At 1, θ stays where past innovations left it. Below 1 it
        returns toward 1, which is safer where the model may be right. `None` estimates it.
    diffuse
        As for `Kalman`.

    References
    ----------
    Hoang and Baraille (2020). "Adaptive filter as efficient tool for data assimilation under
    uncertainties". doi:10.5772/intechopen.92194.

    Examples
    --------
    >>> import ssfilters as ssf, statsmodels.api as sm
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
    >>> results = ssf.AdaptiveGain(model, rate=0.05).filter([15099.0, 1469.1])
    >>> print(results.gain_scale.min() < 1 < results.gain_scale.max())
    True
    """

    def __init__(
        self,
        model: StateSpaceModel,
        rate: float | None = None,
        schedule: str = "constant",
        gradient: str = "recursive",
        *,
        structure: str = "common",
        base: Any = "kalman",
        seed: int = 0,
        retention: float | None = 1.0,
        diffuse: str = "exact",
    ) -> None:
        structures = dict(zip(("common", "state", "full"), _STRUCTURES, strict=True))
        choose("gradient", gradient, GRADIENTS)
        choose("structure", structure, structures)
        self._scales_by_state = structure != "common"
        if not (isinstance(base, str) and base == "kalman"):
            self._must_be_first = "a base gain replaces the gain so far. Put AdaptiveGain innermost"
        if retention is not None and not 0 <= retention <= 1:
            raise ValueError(f"retention is a share, so it must lie between 0 and 1, not {retention}.")
        returning = (
            {} if retention == 1 else {"retention": _RETENTION if retention is None else float(retention)}
        )
        super().__init__(model, {**returning, "rate": declare_rate(rate, schedule)}, diffuse=diffuse)
        self._schedule = schedule
        self._gradient = gradient
        self._structure = structures[structure]
        self._seed = seed
        shape = (self.k_states, self.k_endog)
        if isinstance(base, str):
            choose("base", base, ("kalman", "constant"))
        elif (
            np.size(base) != math.prod(shape)
            or (np.ndim(base) == 2 and np.shape(base) != shape)
            or not np.isfinite(base).all()
        ):
            raise ValueError(f"A base gain must be finite, with the shape {shape}, not {np.shape(base)}.")
        self._base = base if isinstance(base, str) else np.reshape(base, shape).astype(float)
        if structure == "full":
            notify(
                UserWarning(
                    "With every element of the gain free, the filter can go unstable. Its closed loop is "
                    "checked at each date, which does not prove a changing gain stable."
                )
            )

    def _base_gain(self, system: System) -> Array | None:
        if not isinstance(self._base, str):
            left_out = undetected_roots(self._base.T, system.transition[0].T)
            if (np.abs(left_out) > 1 + 1e-9).any():
                raise ValueError(
                    "No scale makes this base gain stable: it corrects nothing of the mode with root "
                    f"{list_roots(left_out)}. Its columns must span every unstable mode."
                )
            return self._base
        if self._base == "kalman":
            return None
        if not self.__problem__().model.linear or not (plant := Plant.of(system)):
            raise ValueError(
                "A steady-state gain needs a linear model with constant matrices. Pass base as a matrix."
            )
        cov = plant.steady_cov(1.0)
        return np.full((self.k_states, self.k_endog), np.nan) if cov is None else plant.gain(cov)

    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the adaptive rule, with the range that keeps it stable."""
        base, (m, p) = self._base_gain(system), (self.k_states, self.k_endog)
        if values["rate"] == 0 and base is None:
            return KALMAN
        # A common scale on Kalman's gain keeps the covariance bounded within this range, however it moves.
        reach = 1.0 / explosiveness(system.transition[0]) if self.__problem__().model.linear else 1.0
        bounds = (1 - (1 - _EDGE) * reach, 1 + (1 - _EDGE) * reach) if base is None else (_EDGE, math.inf)
        if self._structure == _FULL:
            bounds = (-1.0, 3.0)
        guarded, count = base is not None or self._structure != _COMMON, (1, m, m * p)[self._structure]
        steps = GRADIENTS[self._gradient], SCHEDULES[self._schedule]
        settings = adaptation.tuner_settings(values["rate"], *steps, count, bounds, guarded, self._seed)
        settings = np.r_[settings, self._structure, [] if base is None else base.ravel()]
        return Rule(
            returning_gain if "retention" in values else adaptive_gain,
            np.append(settings, values.get("retention", [])),
            np.zeros(adaptation.memory_size(count, m, p)),
            feeds_back=values["rate"] > 0,
        )

    def gain_search(self) -> GainSearch:
        """Search a grid, as the likelihood is rough in the rate."""
        nests = isinstance(self._base, str) and self._base == "kalman"
        held = self._declared.get("retention")
        estimated, grid = isinstance(held, Parameter), rate_grid(self._schedule)
        nested = [0.0] if held is None else [1.0 if isinstance(held, Parameter) else held, 0.0]
        starts = [[_RETENTION.start, grid[-4]]] * estimated
        return GainSearch(nested if nests else None, starts, grid=grid, smooth=False, idle=["retention"])

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say how far the scale moved."""
        rate, scales = values["rate"], np.asarray(results.gain_scale)
        if rate == 0:
            return ["rate = 0: the gain does not adapt."]
        whose = ", of all the rules together," * (len(results.model.stages) > 1)
        return [
            f"rate = {rate:.3g}: the scale on the gain{whose} ran between {scales.min():.2f} and "
            f"{scales.max():.2f}. It rises while innovations carry on in one direction, and falls while they "
            "reverse. See plot_gain()."
        ]
