"""The switching filter's likelihood, on an engine for each regime."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.core.algorithm import Detail
from ssfilters.core.distribution import Family
from ssfilters.core.filter_pass import general_loop
from ssfilters.core.fixed import FilterError, FixedFilter, Labels
from ssfilters.core.future import Future
from ssfilters.estimation.problem import Problem
from ssfilters.gaussian.engine import Engine
from ssfilters.kernels.workspace import MATRICES, Fault, System, allocate_workspace
from ssfilters.switching.algorithm import Regimes, regime_detail
from ssfilters.switching.future import ChainSteps, RegimeFuture
from ssfilters.switching.model import RegimeModel
from ssfilters.switching.stage import Mixed, switching_stage


class RegimeEngine(Engine):
    """Its own system is only the first regime's at the first date, and gives the sizes."""

    model: RegimeModel

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._chain_fault = ""
        self.regimes = [part.engine.with_data(self.endog) for part in self.model.regimes]
        self.steps = self.model.steps
        self._dynamics = ChainSteps(periods=np.zeros(self.endog.shape[1]), steps=self.steps, linearizes=False)
        self._unstarted: list[Engine] = []
        self._opened: dict[tuple[object, ...], Regimes] = {}

    @property
    def parts(self) -> list[Engine]:
        """The regimes' engines."""
        return self.regimes

    def load(self, params: Array) -> System:
        """Fill each regime's system."""
        self.params, first = params, self.regimes[0]
        for engine, places in zip(self.regimes, self.model.layout.places, strict=True):
            # A difference in one parameter leaves most regimes as they are.
            if engine.params is None or (engine.params != params[places]).any():
                engine.load(params[places])
        if self.shape is None:
            assert first.shape is not None
            self.shape = first.shape._replace(lengths=(1,) * len(MATRICES))
            self.work = allocate_workspace(self.shape)
            self.work.system.design[:] = first.work.system.design[0]
        self.start = first.start
        return self.work.system

    def started(self, params: Array, detail: Detail) -> Regimes:
        """Return the algorithm at its first date, on the loaded systems. Its start may have `failed`."""
        model, layout, own = self.model, self.model.layout, params[self.model.layout.of_chain]
        pairs = zip(self.regimes, layout.places, strict=True)
        passes = [
            general_loop(engine.started(params[places], regime_detail(detail))) for engine, places in pairs
        ]
        values = layout.chain.values(own)
        if (opened := self._opened.get((detail, *passes))) is None:
            rules = [switching_stage(layout.chain, model.interacting, model.turns, passes)]
            opened = Regimes(
                self.work, rules, self.endog, dynamics=self._dynamics, detail=detail, burn=self.burn
            )
            opened.adopt(lambda detail, draws: passes)
            self._opened[detail, *passes] = opened
        self._chain_fault, self._errors = layout.chain.fault(own, values), opened.errors
        self._unstarted = [engine for engine in self.regimes if engine.failed]
        if self._chain_fault or self._unstarted:
            self.work.fault[0] = Fault.NOT_FINITE
            return opened
        opened.begin(values, layout.chain.initial)
        if self.resume:
            opened.restore(self.resume)
        return opened

    def check(self, labels: Labels, allowed: Fault = Fault.NONE) -> None:
        """Raise the cause of the last evaluation's fault, if it had one."""
        if self._chain_fault:
            raise FilterError(self._chain_fault)
        for engine in self._unstarted:
            try:
                engine.check(labels)
            except FilterError as error:
                raise FilterError(f"In regime {self.regimes.index(engine)}: {error}") from None
        super().check(labels, allowed)

    def densities(self, params: Array) -> tuple[float, Regimes]:
        """Return the log-likelihood, and the run with each date's density and nothing else."""
        self.load(params)
        opened = self.started(params, Detail.INNOVATIONS)
        opened.switch.describes[0] = False
        try:
            return -np.inf if self.failed else opened.run() + self.start.offset, opened
        finally:
            opened.switch.describes[0] = True

    def sets_variance(self, params: Array) -> Mask:
        """Say which of the parameters are variances."""
        return self.model.space.variance

    def family(self, params: Array) -> Family:
        """Return the distribution of the innovations."""
        return Mixed()

    def fixed(self, params: Array) -> FixedFilter:
        """Return the filter at these parameters."""
        system = self.load(params)
        parts = tuple(
            e.fixed(params[places]) for e, places in zip(self.regimes, self.model.layout.places, strict=True)
        )
        opened = self.started(params, Detail.NOTHING)
        rule = replace(opened.rules[0], settings=opened.step.settings.copy(), memory=opened.memory.copy())
        matrices = {name: getattr(system, name).copy() for name in MATRICES}
        dynamics = replace(self._dynamics, bounds=parts[0].bounds)
        return FixedFilter(matrices, (rule,), dynamics, opened.state(), self.burn, None, parts)


@dataclass(frozen=True, eq=False)
class RegimeProblem(Problem):
    """All its parameters are the model's."""

    model: RegimeModel

    @cached_property
    def engine(self) -> RegimeEngine:
        """The likelihood."""
        return RegimeEngine.of(self.model, self.stages, self.data.endog, False, self.resume)

    def parts(self, params: Array) -> list[tuple[Problem, Array]]:
        """Return each regime's problem, with its parameters."""
        return [
            (part, params[places])
            for part, places in zip(self.model.regimes, self.model.layout.places, strict=True)
        ]

    def future(self, params: Array) -> Future:
        """Return how each regime goes on, and the chain."""
        return RegimeFuture(
            self.model.future_arrays, parts=tuple(part.future(own) for part, own in self.parts(params))
        )
