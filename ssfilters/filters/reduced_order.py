"""Gains made of the transition's leading modes, which need no Q or R."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ssfilters.adapters.data import ByDate
from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array
from ssfilters.core.stage import GainSearch, Rule
from ssfilters.diagnostics.reduced import ReducedStability, check_options, report_stability
from ssfilters.filters.adaptive import GRADIENTS, SCHEDULES, declare_rate, rate_grid
from ssfilters.filters.reduced_rules import LaggedUpdate, ModeStructure, mode_gain
from ssfilters.fitting.parameters import Parameter
from ssfilters.gaussian.passes import Passes
from ssfilters.kernels import adaptation
from ssfilters.kernels.workspace import System
from ssfilters.options import choose
from ssfilters.theory.certificates import DatedSystem
from ssfilters.theory.steady import Plant


def _dated(passes: Passes, basis: str, dates: int | None = None) -> DatedSystem:
    """Return T and Z by date. Those of a nonlinear model are its linearisation over so many dates."""
    matrices = passes.fixed.matrices
    if passes.fixed.dynamics is not None:
        full = passes.full
        matrices = matrices | {"transition": full.transitions[:dates], "design": full.designs[:dates]}
    first = Plant.at(matrices, 0)
    return DatedSystem(matrices["transition"], matrices["design"], basis, first.obs_cov, first.noise)


class ReducedResults(FilterResults):
    """Results with each mode's scale, and a stability report that tries to prove its verdict."""

    @property
    def _structure(self) -> ModeStructure:
        stage = next(stage for stage in self.model.stages if isinstance(stage, ReducedOrder))
        return stage._structure  # noqa: SLF001

    @property
    def _scales(self) -> Array:
        return self._fit.passes.history.reports[
            :, : sum(name.startswith("theta.") for name in self._fit.passes.fixed.reports)
        ]

    @property
    def mode_scales(self) -> ByDate:
        """Each scale θ by date. It is NaN at a date that resolves a diffuse direction."""
        scales = np.where(self._scales.any(axis=1, keepdims=True), self._scales, np.nan)
        return self._data.by_date(scales, self._fit.passes.fixed.reports[: scales.shape[1]], squeeze=False)

    def stability(self) -> ReducedStability:
        """Report s-detectability, the rule that proves the last gain stable, and the modes at fault."""
        structure, scales = self._structure, self._scales[-1]
        system = _dated(self._fit.passes, structure.basis)
        return report_stability(system, structure.kind, structure.rank, scales if scales.size else None)


class ReducedOrder(Filter):
    """A gain from the leading modes of the transition. The model's variances set the intervals, not the gain.

    For a state too large for a covariance matrix, use `ssfilters.largescale`.

    Parameters
    ----------
    model
        Any state-space `MLEModel`. The modes depend on the states' units, so make those comparable.
    rank
        How many modes to keep. `None` takes the least number that can be proved stable at the start values.
    basis
        `"singular"`, or `"schur"` for a constant system.
    gain
        `"modal"`, U₁ (Z U₁)⁺; `"inverse"`, Z⁺; `"lagged"`, that inverse over a window of observations;
        `"partial"`, the Kalman gain of the leading part of T; or `"fixed"`, M Z'(Z M Z')⁺ with M = U₁D₁²U₁'.
    scales
        The factors θ: on each mode of the modal gain, and on each state of the others but the lagged one.
        `None` estimates them, unless they adapt. Only stability limits their range.
    rate, schedule, gradient
        A rate above 0, or `None` to estimate it, adapts the scales online, as in `AdaptiveGain`.
    diffuse
        As for `Kalman`.

    References
    ----------
    Hoang, Baraille, Cohn and Talagrand. "Some results on stability of reduced-order filter using
    leading singular modes".

    Examples
    --------
    >>> import numpy as np, ssfilters as ssf
    >>> y, T = np.random.default_rng(0).normal(size=30), np.diag([1.0, 0.5])
    >>> model = ssf.LinearModel(y, design=[1, 1], transition=T, obs_cov=1, state_cov=0.1, initial_cov=1)
    >>> ssf.ReducedOrder(model, rank=1, scales=0.5).filter().stability().stable
    True
    """

    _results_class = ReducedResults
    _needs_additive = "its gain does not depend on a value's variance, which changes with the mean"
    _must_be_first = "its gain replaces the gain so far. Put ReducedOrder innermost"

    def __init__(
        self,
        model: StateSpaceModel,
        rank: int | None = None,
        basis: str = "singular",
        *,
        gain: str = "modal",
        scales: float | Sequence[float] | Array | None = None,
        rate: float | None = 0.0,
        schedule: str = "decreasing",
        gradient: str = "recursive",
        diffuse: str = "exact",
    ) -> None:
        plain = Filter(model, diffuse=diffuse)
        check_options(plain.k_states, rank, basis, gain)
        choose("gradient", gradient, GRADIENTS)
        if gain == "lagged" and (scales is not None or rate != 0):
            raise ValueError("The lagged gain has no scales to set or adapt.")
        self._structure, problem = ModeStructure(gain, 1, basis), plain.__problem__()
        start = Passes(
            problem.engine.fixed(plain.start_params), plain.endog, problem.data.labels, problem.engine.start
        )
        system = _dated(start, basis, dates=50)
        found = system.certify(gain, system.least_rank(gain) if rank is None else rank)
        self._structure, self._lag = replace(self._structure, rank=found.rank), found.lag
        self._schedule, self._gradient = schedule, gradient
        count = found.rank if gain == "modal" else 0 if gain == "lagged" else int(plain.k_states)
        self._scale_names = [f"theta.{k}" for k in range(count)]
        if scales is not None and np.ndim(scales) and np.shape(scales) != (count,):
            raise ValueError(
                f"scales needs one value for each of the {count} modes or states, not {np.size(scales)}."
            )
        given = np.full(count, 1.0 if scales is None else scales, dtype=float).tolist()
        declared: dict[str, Parameter | float] = dict(zip(self._scale_names, given, strict=True))
        if scales is None and rate == 0:
            starts = self._matching_scales(system, start) if count else []
            declared = {name: Parameter(start) for name, start in zip(self._scale_names, starts, strict=True)}
        super().__init__(model, {**declared, "rate": declare_rate(rate, schedule)}, diffuse=diffuse)

    def _matching_scales(self, system: DatedSystem, start: Passes) -> list[float]:
        """Return where the search starts: 1, or the scales nearest the steady Kalman gain if better."""
        ones = np.ones(len(self._scale_names))
        first = Plant.at(start.fixed.matrices, 0)
        plant = replace(first, design=system.designs[0], transition=system.transitions[0])
        if not system.constant or self._structure.kind == "partial" or (cov := plant.steady_cov(1.0)) is None:
            return list(ones)
        parts = self._structure.parts(plant.transition, plant.design)
        nearest = linalg.lstsq(parts.reshape(len(parts), -1).T, plant.gain(cov).ravel())[0]
        errors = [np.trace(plant.steady_error(np.tensordot(scales, parts, 1))) for scales in (ones, nearest)]
        return list(nearest if errors[1] < errors[0] else ones)

    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the gain: fixed in advance if T and Z are constant, and renewed at each date if not."""
        m, p, count, structure = self.k_states, self.k_endog, len(self._scale_names), self._structure
        if structure.kind == "lagged":
            lagged = LaggedUpdate(self._lag)
            return Rule(
                memory=np.zeros(sum(map(math.prod, lagged.sizes(m, p)))), feeds_back=True, prepare=lagged
            )
        linear = self.__problem__().model.linear
        constant = (
            linear and len(system.transition) == len(system.design) == 1 and structure.kind != "partial"
        )
        parts = (
            structure.parts(system.transition[0], system.design[0]) if constant else np.zeros((count, m, p))
        )
        steps = GRADIENTS[self._gradient], SCHEDULES[self._schedule]
        settings = adaptation.tuner_settings(values["rate"], *steps, count, (-math.inf, math.inf), True, 0)
        settings = np.r_[settings, [values[name] for name in self._scale_names], parts.ravel()]
        memory = np.zeros(adaptation.memory_size(count, m, p) + (1 + m * m) * (structure.kind == "partial"))
        prepare = None if constant else structure
        return Rule(mode_gain, settings, memory, tuple(self._scale_names), values["rate"] > 0, prepare)

    def gain_search(self) -> GainSearch:
        """Search a grid of rates, if the scales adapt."""
        if isinstance(self._declared["rate"], Parameter):
            return GainSearch(grid=rate_grid(self._schedule), smooth=False)
        return GainSearch(smooth=self._declared["rate"] == 0)

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Name the gain, and say whether it is proved stable."""
        return [
            f"The gain is the {self._structure.kind} one, on {self._structure.basis} modes. "
            + " ".join(ReducedResults(results.model, results.__fit__()).stability().summary().split())
        ]
