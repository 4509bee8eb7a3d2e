"""The summed likelihood of many series of counts at the same parameters."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.algorithm import Detail
from ssfilters.core.fixed import Labels
from ssfilters.estimation.problem import Problem
from ssfilters.kernels.workspace import split_system


def _signature(problem: Problem, params: Array) -> object:
    """Return what problems have in common if one filter serves them. No parameter should be zero."""
    model = problem.model
    if not model.analytic or problem.resume:
        return id(problem)
    system = model.system(problem.model_values(params))
    rules = problem.stages.rules(params[problem.own], split_system(system.shape, system.flat))
    stages = tuple((r.correct, r.prepare, np.array([*r.settings, *r.memory]).tobytes()) for r in rules)
    sizes = problem.data.nobs, model.burn, model.dynamics(params) is None
    return system.flat.tobytes(), system.start.tobytes(), stages, sizes


class _Group:
    """Series that one filter serves. It is set up once, and each series is one call of the loop."""

    def __init__(self, problems: Sequence[Problem], params: Array) -> None:
        self._engine = problems[0].engine
        self._series = [(problem.data.endog, problem.model.dynamics(params)) for problem in problems]

    def loglike(self, params: Array) -> float:
        if len(self._series) == 1:
            return self._engine.loglike(params)
        fixed, total = self._engine.fixed(params), 0.0
        if self._engine.failed:
            return -math.inf
        opened = fixed.open(self._engine.endog, Detail.NOTHING, Labels())
        for endog, dynamics in self._series:
            opened.restore(fixed.start)
            opened.endog[:] = endog
            if dynamics is not None:
                opened.steps[:] = dynamics.steps
            total += opened.run()
        return total


class SummedLikelihood:
    """Call it with parameters that the problems share."""

    def __init__(self, problems: Sequence[Problem], start: Array) -> None:
        space, groups = problems[0].space, defaultdict[object, list[Problem]](list)
        working = space.to_working(start)
        probe = np.clip(space.from_working(0.97 * working + 0.011), space.lower, space.upper)
        for problem in problems:
            groups[_signature(problem, probe)].append(problem)
        self._groups = [_Group(group, start) for group in groups.values()]

    def __call__(self, params: Array) -> float:
        """Return the sum of their log-likelihoods."""
        return sum(group.loglike(params) for group in self._groups)
