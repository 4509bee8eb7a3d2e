"""A filter's likelihood as a function of its parameters, on memory that is set up once in each thread."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self, cast

import numpy as np

from ssfilters._numba.compilation import address_of
from ssfilters.arrays import Array, Flags, Mask
from ssfilters.core.algorithm import Algorithm, Detail, first_memory, layout
from ssfilters.core.distribution import NORMAL, Family
from ssfilters.core.fixed import FixedFilter, Labels, explain_fault
from ssfilters.core.model import DIFFUSE_STATE, TIED_STATE, Model, SystemValues
from ssfilters.core.stage import Rule, Stages, family_of
from ssfilters.core.state import FilterState
from ssfilters.fitting.compiled import MOST_PARAMETERS, CompiledSearch
from ssfilters.fitting.parameters import Space
from ssfilters.gaussian.derivatives import MatrixDerivatives
from ssfilters.gaussian.diffuse import DiffuseStart, diffuse_start
from ssfilters.gaussian.shortcuts import is_diagonal, is_wide
from ssfilters.gaussian.trends import CommonTrends
from ssfilters.io.progress import tick
from ssfilters.kernels.affine import AffineLikelihood, affine_loglike
from ssfilters.kernels.fast_loop import Tape
from ssfilters.kernels.fast_pass import AffineMap, FastPass, Updates, WeightedUpdate
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.start import begin
from ssfilters.kernels.update import REGULAR
from ssfilters.kernels.workspace import (
    MATRICES,
    Fault,
    Moments,
    Shape,
    System,
    allocate_workspace,
    split_system,
)

# Values × states² from which Python's share of a likelihood's time is negligible.
_HEAVY = 1_000_000


class Traces(NamedTuple):
    """By row of parameters and date: each series' kind, innovation and variance, and the log density."""

    kinds: Flags
    innovations: Array
    variances: Array
    densities: Array


@dataclass
class _Known:
    """What one thread works out about the model, and all may use."""

    derivatives: MatrixDerivatives | None = None
    starts: dict[bytes, DiffuseStart] = field(default_factory=dict)
    weighted: dict[Stages, WeightedUpdate | None] = field(default_factory=dict)


def _covariances(system: System) -> tuple[Array, Array, Array]:
    return system.obs_cov, system.state_cov, system.initial_cov


class Engine(threading.local):
    """Evaluates parameters laid out as the model's, the stages', and if `scaled` a factor on the variances.

    Each thread sees its own attributes, and so its own memory. All share `endog`, which only the owner of an
    engine from `with_data` may overwrite. After an evaluation, `failed` and `check` tell of any fault.
    """

    def __init__(
        self,
        model: Model,
        stages: Stages,
        endog: Array,
        scaled: bool,
        resume: FilterState | None,
        known: _Known,
    ) -> None:
        self.model, self.stages, self.endog, self.scaled, self.resume = model, stages, endog, scaled, resume
        self.count = len(model.space.names)
        self.own = slice(self.count, self.count + stages.count)
        # Whether the gain is a constant scale on Kalman's, so that the fast loop gives all figures.
        self.fast_loop = model.linear and stages.constant_scale
        self.burn = 0 if resume else model.burn
        self.shape: Shape | None = None
        self.params: Array | None = None
        self.start, self._known, self._loads = DiffuseStart(np.zeros(0)), known, 0
        self.trends: CommonTrends | None = None
        self._errors: list[BaseException] = []
        # What `reverse` has made of each pass, or None if it has no reverse, and the parameters' usual sizes.
        self.reverses: dict[Algorithm, object] = {}
        self.sizes: Array | None = None
        self._searches: dict[bytes, CompiledSearch | None] = {}

    @classmethod
    def of(
        cls,
        model: Model,
        stages: Stages,
        endog: Array,
        scaled: bool = False,
        resume: FilterState | None = None,
    ) -> Self:
        """Return the engine of these data, from the model's start or from the state `resume`."""
        return cls(model, stages, np.array(endog, dtype=float, order="C"), scaled, resume, _Known())

    def __reduce__(self) -> tuple[object, ...]:
        return type(self).of, (self.model, self.stages, self.endog, self.scaled, self.resume)

    def with_stages(self, stages: Stages) -> Self:
        """Return an engine of the same model and data."""
        return type(self)(self.model, stages, self.endog, self.scaled, self.resume, self._known)

    def with_data(self, endog: Array, model: Model | None = None) -> Self:
        """Return an engine with the same start on a copy of other data. A `model` has the same matrices."""
        return type(self)(
            model or self.model,
            self.stages,
            np.array(endog, order="C"),
            self.scaled,
            self.resume,
            self._known,
        )

    @property
    def _weighted(self) -> WeightedUpdate | None:
        """A stage's weighted update for the fast loop, if it has one that can run them all."""
        if self.fast_loop or self.resume:
            return None
        if self.stages not in self._known.weighted:
            maps = (d.weighted(self.model, self.stages) for d in self.stages.declarations if d.weighted)
            self._known.weighted[self.stages] = next(maps, None)
        return self._known.weighted[self.stages]

    @property
    def exact(self) -> bool:
        """Whether the fast loop gives the likelihood, with its exact gradient."""
        return self.fast_loop or self._weighted is not None

    @property
    def _polynomial(self) -> MatrixDerivatives | None:
        """The derivatives, if they can fill the system without the model."""
        known = self._known.derivatives
        return known if known is not None and known.polynomial and not self.scaled else None

    @property
    def parts(self) -> Sequence["Engine"]:
        """The engines whose systems the loop reads."""
        return [self]

    @property
    def skipped(self) -> int:
        """The count of first dates whose innovations say nothing of the filter's tuning."""
        return max(self.burn, self.start.vague_dates)

    @property
    def failed(self) -> bool:
        """Whether the last evaluation ended in a fault."""
        return bool(self.work.fault[0])

    def check(self, labels: Labels, allowed: Fault = Fault.NONE) -> None:
        """Raise the cause of the last evaluation's fault, if it had one."""
        if self.work.fault[0] not in (Fault.NONE, allowed):
            raise explain_fault(self.work, labels, self._errors)

    def _fill(self, values: SystemValues) -> None:
        fresh = values.shape != self.shape
        if fresh:
            self.shape, self.work = values.shape, allocate_workspace(values.shape)
            self._passes: dict[tuple[object, ...], Algorithm] = {}
            self._watched = -1
            self._is_covariance: Array | None = None
        if self.resume:
            self.start = DiffuseStart(self.resume.flat)
        elif fresh or not self.model.analytic:
            self.work.groups[:] = np.maximum(values.start, 0)
            if (key := values.start.tobytes()) not in self._known.starts:
                self._known.starts[key] = self._diffuse_start(values)
            self.start = self._fixed_start = self._known.starts[key]
            self.trends = CommonTrends(values.start) if TIED_STATE in values.start else None
        self.work.system.flat[:] = values.flat
        if fresh:
            self.fast = FastPass(self.work, values.shape, self.endog, self.burn, self._updates())

    def _updates(self) -> Updates:
        """Choose the fast loop's updates. Only a library model's noise is known to stay uncorrelated."""
        assert self.params is not None and self.shape is not None
        system = self.work.system
        if not (self.fast_loop and self.model.analytic and is_wide(system, self.endog)):
            return Updates(weighted=self._weighted)
        other = split_system(self.shape, self.model.system(0.99 * self.params[: self.count] + 1e-3).flat)
        diffuse = Moments.of(self.start.flat, self.work.states).unresolved or self.trends is not None
        return Updates(is_diagonal(system.obs_cov) and is_diagonal(other.obs_cov), None, diffuse)

    def _diffuse_start(self, values: SystemValues) -> DiffuseStart:
        """Choose one start for all parameters. It must not depend on which of them came first."""
        assert self.params is not None
        diffuse, system = values.start == DIFFUSE_STATE, self.work.system
        system.flat[:] = values.flat
        if (
            diffuse.any()
            and self.count
            and self.model.analytic
            and (diffuse.sum() > 2 or len(system.design) > 1)
        ):
            other = split_system(
                values.shape, self.model.system(0.99 * self.params[: self.count] + 1e-3).flat
            )
            moved = (
                (other.transition != system.transition)[..., diffuse],
                (other.design != system.design)[..., diffuse],
            )
            if any(entries.any() for entries in moved):
                system.flat[:] = self.model.system(self.model.start_params).flat
        return diffuse_start(self.work, diffuse, self.endog, self.burn, self.stages.additive)

    @property
    def _covariance_mask(self) -> Array:
        """1 for each entry of `System.flat` that belongs to a covariance."""
        assert self.shape is not None
        if self._is_covariance is None:
            for cov in _covariances(marked := split_system(self.shape)):
                cov[...] = 1.0
            self._is_covariance = marked.flat
        return self._is_covariance

    def differentiate(self, params: Array) -> MatrixDerivatives:
        """Return the derivatives of the model's matrices, working them out on the first call."""
        if self._known.derivatives is None:
            self._known.derivatives = MatrixDerivatives(self.model, params[: self.count])
        return self._known.derivatives

    def sets_variance(self, params: Array) -> Mask:
        """Say which of the model's parameters move obs_cov or state_cov."""
        self.load(params)
        return np.array([self._covariance_mask[at].any() for at in self.differentiate(params).touches], bool)

    def load(self, params: Array) -> System:
        """Fill the workspace's system, and return it."""
        values, self.params = params[: self.count], params
        self._loads += 1
        tick()
        if self._loads == 3 and self.model.analytic:
            self.differentiate(params)
        polynomial = self._polynomial
        if polynomial is None or self.shape is None:
            self._fill(self.model.system(values))
        system = self.work.system
        if polynomial is not None:
            system.flat[polynomial.places] = polynomial.entries(values)
        if self.resume:
            system.initial_state[:], system.initial_cov[:] = 0.0, 0.0
        if self.scaled:
            for cov in _covariances(system):
                cov *= params[-1]
        if self.trends:
            flat = self.trends.start(system, self._fixed_start.flat)
            self.start = self._fixed_start if flat is None else self._fixed_start._replace(flat=flat)
            # A stationary start fails on their unit roots, and names the cause.
            self.work.groups[self.trends.states] = flat is None
        if self.fast_loop:
            self.fast.settings[:] = self.stages.scales(params[self.own])
        elif (weighted := self._weighted) is not None:
            self.fast.settings[:] = self._settings(weighted, params)
        return system

    def _settings(self, weighted: WeightedUpdate, params: Array) -> Array:
        return np.asarray(weighted.base + weighted.matrix @ params[self.own])

    def begin(self, params: Array) -> None:
        """Give the loaded workspace its first date's moments. The start may have `failed`."""
        if not (begin(self.work, self.start.flat) or self.resume):
            self.model.complete(params[: self.count], Moments.of(self.work.moments, self.work.states))

    def _first_state(self, rules: Sequence[Rule]) -> FilterState:
        work, memory = self.work, first_memory(rules)
        if self.resume is None:
            algorithm, first = (
                Algorithm.of(rules),
                FilterState.first(work.moments, memory, work.states, work.series),
            )
            if not algorithm.takes_diffuse and first.moments.unresolved:
                raise ValueError(
                    "This filter's algorithm takes no diffuse start. Give the model a known one."
                )
            return algorithm.start(rules, first)
        # A rule that was switched off, or is now, has no memory to go on from.
        return self.resume if self.resume.memory.size == memory.size else self.resume._replace(memory=memory)

    def _open(self, params: Array, detail: Detail) -> tuple[Algorithm, Sequence[Rule]]:
        """Set the algorithm up on the loaded system. Its start may have failed."""
        rules = self.stages.rules(params[self.own], self.work.system)
        # A new pass reads the workspace's clock, so the start comes first.
        self.begin(params)
        dynamics, key = self.model.dynamics(params[: self.count]), (detail, *layout(rules))
        if (opened := self._passes.get(key)) is None:
            opened = Algorithm.of(rules)(
                self.work, rules, self.endog, dynamics=dynamics, detail=detail, burn=self.burn
            )
            self._passes[key] = opened
        else:
            opened.load(rules, dynamics)
        return opened, rules

    def started(self, params: Array, detail: Detail) -> Algorithm:
        """Return the algorithm at its first date, on the loaded system. Its start may have `failed`."""
        opened, rules = self._open(params, detail)
        if not self.failed:
            self._errors = opened.errors
            opened.restore(self._first_state(rules))
        return opened

    def _run(self, params: Array, detail: Detail) -> tuple[float, History]:
        """Run the algorithm on the loaded system."""
        opened = self.started(params, detail)
        if self.failed:
            return -math.inf, opened.history
        if math.isnan(loglike := opened.run()):
            loglike, self.work.fault[:] = -math.inf, (Fault.NOT_FINITE, 0, 0)
        return loglike, opened.history

    def loglike(self, params: Array) -> float:
        """Return the log-likelihood, or −∞ at a fault."""
        self.load(params)
        loglike = self.fast.loglike(self.start.flat) if self.exact else self._run(params, Detail.NOTHING)[0]
        return loglike + self.start.offset

    def ended(self, params: Array) -> tuple[float, FilterState]:
        """Return the log-likelihood, and the state after the last date."""
        if self.fast_loop:
            loglike, work = self.loglike(params), self.work
            return loglike, FilterState.first(work.moments, np.zeros(0), work.states, work.series)
        self.load(params)
        opened = self.started(params, Detail.NOTHING)
        loglike = -math.inf if self.failed else opened.run() + self.start.offset
        return -math.inf if math.isnan(loglike) else loglike, opened.state()

    def trace(self, params: Array) -> Tape | History:
        """Return each series' innovation and variance by date. The next call overwrites them."""
        self.load(params)
        return self.fast.trace(self.start.flat) if self.exact else self._run(params, Detail.INNOVATIONS)[1]

    def history(self, params: Array) -> History:
        """Return the joint innovations and the states by date. The next call overwrites them."""
        self.load(params)
        return self._run(params, Detail.MEANS)[1]

    def loglikeobs(self, params: Array) -> Array:
        """Return each date's log density, all −∞ after a fault."""
        densities = self.trace(params).densities.copy()
        densities[0] += self.start.offset
        return np.full(len(self.endog), -np.inf) if self.failed else densities

    def traces(self, points: Array) -> Traces:
        """Return the `trace` of each row of parameters. One that fails has no density."""
        shape = (len(points), *self.endog.shape)
        found = Traces(
            np.full(shape, REGULAR, np.int8),
            np.full(shape, np.inf),
            np.ones(shape),
            np.full(shape[:2], -np.inf),
        )
        for i, params in enumerate(points):
            trace = self.trace(params)
            if not self.failed:
                found.kinds[i], found.innovations[i] = trace.kinds, trace.innovations
                found.variances[i], found.densities[i] = trace.variances, trace.densities
        found.densities[:, 0] += self.start.offset
        return found

    def gradient(self, params: Array) -> tuple[float, Array]:
        """Return the log-likelihood and its exact gradient. Only if `exact`."""
        derivatives = self.differentiate(params)
        curved = derivatives.curved_columns(params[: self.count])
        system = self.load(params)
        if self._watched < 0 or not self.model.analytic:
            self._watch(derivatives)
        loglike, adjoint, setting_adjoints = self.fast.gradient(self.start.flat)
        gradient = np.zeros(params.size)
        if self.trends and loglike > -math.inf:
            self.trends.pull_back(system, adjoint, self.fast.diffuse_adjoint)
        if self.resume:
            adjoint.initial_state[:], adjoint.initial_cov[:] = 0.0, 0.0
        if self.scaled and loglike > -math.inf:
            gradient[-1] = (adjoint.flat * self._covariance_mask) @ system.flat / (params[-1] or math.inf)
            for cov in _covariances(adjoint):
                cov *= params[-1]
        gradient[: self.count] = derivatives.chain(params[: self.count], adjoint.flat, curved)
        if self.stages.count:
            gradient[self.own] = setting_adjoints @ self._setting_jacobian(params)
        return loglike + self.start.offset, gradient

    def _setting_jacobian(self, params: Array) -> Array:
        weighted = self._weighted
        return weighted.matrix if weighted else self.stages.scale_jacobian(params[self.own], self.work.states)

    def affine(self, params: Array, free: Mask) -> AffineLikelihood | None:
        """Return the free parameters' likelihood as one compiled record, if the system is affine."""
        stages, weighted = self.stages, self._weighted
        if (
            not (self.exact and self.model.analytic and (weighted or stages.linear_scales))
            or self.scaled
            or self.resume
        ):
            return None
        self.load(params)
        known = self.differentiate(params)
        if self.trends or not (known.affine or known.table) or not isinstance(known.constant, np.ndarray):
            return None
        self._watch(known)
        base = (
            weighted.base if weighted else stages.scales(np.zeros(stages.count)) * np.ones(self.work.states)
        )
        settings, held, formulas = np.zeros((base.size, params.size)), np.where(free, 0.0, params), None
        if stages.count:
            settings[:, self.own] = self._setting_jacobian(params)
        if table := known.table:
            system, formulas = (
                AffineMap(np.zeros(table.places.size), table.matrix),
                table.formulas(params, free, self.count),
            )
        else:
            matrix = np.hstack([known.constant, np.zeros((known.base.size, params.size - self.count))])
            system = AffineMap(known.base + matrix @ held, matrix[:, free])
        return self.fast.affine(
            self.start.flat,
            known.places,
            system,
            AffineMap(base + settings @ held, settings[:, free]),
            formulas,
        )

    def compiled_search(self, space: Space, params: Array) -> CompiledSearch | None:
        """Return this thread's search that needs no Python, if the likelihood is affine and light.

        A heavy one gains nothing by it, and Ctrl-C would have to wait for its end.
        """
        if (space.mapping and not space.mapping.guarded) or not 0 < params.size <= MOST_PARAMETERS:
            return None
        if (key := space.lower.tobytes() + space.upper.tobytes()) not in self._searches:
            self.load(params)
            light = self.endog.size * (self.work.states**2 + 16) < _HEAVY
            self._searches[key] = None
            if light and (model := self.affine(params, np.ones(params.size, bool))) is not None:
                function = address_of(affine_loglike, model, 0)
                self._searches[key] = CompiledSearch(
                    function, model, model.values, model.gradient, space, self.start.offset
                )
        return self._searches[key]

    def _watch(self, derivatives: MatrixDerivatives) -> None:
        assert self.shape is not None
        if (moving := int(derivatives.moving.sum())) != self._watched:
            marked, self._watched = split_system(self.shape, derivatives.moving.astype(float)), moving
            if self.trends:
                self.trends.watch(marked.transition[0] != 0)
            self.fast.watch(
                np.flatnonzero(marked.design.any(axis=0)), np.flatnonzero(marked.transition.any(axis=0))
            )

    def family(self, params: Array) -> Family:
        """Return the distribution of the innovations."""
        if self.fast_loop:
            return NORMAL
        if weighted := self._weighted:
            return cast(Family, weighted.family(self._settings(weighted, params)))
        return family_of(self.stages.rules(params[self.own], self.load(params)))

    def fixed(self, params: Array) -> FixedFilter:
        """Return the filter at these parameters."""
        system = self.load(params)
        rules = self.stages.rules(params[self.own], system)
        self.begin(params)
        matrices = {name: getattr(system, name).copy() for name in MATRICES}
        return FixedFilter(
            matrices, rules, self.model.dynamics(params[: self.count]), self._first_state(rules), self.burn
        )
