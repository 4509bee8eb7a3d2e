"""One fit of many series that share some parameters."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array, Mask
from ssfilters.estimation.checks import check_fittable
from ssfilters.estimation.problem import Problem
from ssfilters.estimation.search import ROUGH, Search
from ssfilters.evaluation.summed import SummedLikelihood
from ssfilters.fitting.optimizer import Objective, Optimum, minimize
from ssfilters.inference.fit import Fit

Pooled = tuple[dict[Hashable, FilterResults], dict[Hashable, str]]
# About so many evenly spaced series give the start of a search over all of them.
_SAMPLE = 100


def _results(filter_: Filter, params: Array, converged: bool) -> FilterResults:
    return filter_.__results__(replace(Fit.at(filter_.__problem__(), params, "none"), converged=converged))


def _fit_counts(filters: dict[Hashable, Filter]) -> Pooled:
    """Fit counts that share all their parameters. A series too sparse to fit alone takes part."""
    problems, failures = {}, {}
    for name, filter_ in filters.items():
        problem = filter_.__problem__()
        try:
            check_fittable(problem.data.endog, problem.data.labels, 1, variances=False)
        except ValueError as error:
            failures[name] = str(error)
        else:
            problems[name] = problem
    if not (every := list(problems.values())):
        return {}, failures
    first, some = every[0], every[:: max(len(every) // _SAMPLE, 1)]
    start = np.median([problem.start_params for problem in some[:: -(-len(some) // 9)]], axis=0)
    if not np.isfinite(first.space.to_working(start)).all():
        start = first.start_params
    start[~first.free] = list(first.fixed.values())
    sizes, smooth = np.where(start > 0, start, 1.0), first.stages.plan.smooth

    def search(chosen: list[Problem], params: Array, precision: float) -> Optimum:
        loglike = SummedLikelihood(chosen, start)
        objective = Objective(first.space, lambda at: -loglike(at), smooth=smooth)
        return minimize(objective, params, first.free, sizes, 200, precision)

    best = search(every, search(some, start, ROUGH).params if len(some) < len(every) else start, 1e-3)
    return {name: _results(filters[name], best.params, best.converged) for name in problems}, failures


def fit_pooled(filters: dict[Hashable, Filter], shared: Sequence[str] | None) -> Pooled:
    """Maximise the sum of the likelihoods. Returns each series' results, and why any was left out.

    For given shared parameters each series' own are fitted by themselves, and by the envelope theorem the
    sum's gradient is then that of the shared ones alone. A ridge is not resolved.
    """
    if not filters:
        return {}, {}
    first = next(iter(filters.values())).__problem__()
    names, space, free = first.names, first.space, first.free
    if shared is not None and not set(shared) <= set(names):
        raise ValueError(f"The shared parameters must be among {names}, not {list(shared)}.")
    if shared is None:
        # A noise on the link's scale has no units, so counts share that too.
        own = list(compress(names, first.model.noises & first.stages.additive))
        shared = [name for name in names if name not in own]
    common = free & [name in shared for name in names]
    if not first.stages.additive and not (free & ~common).any():
        return _fit_counts(filters)
    alone, failures = {}, {}
    for name, filter_ in filters.items():
        try:
            alone[name] = filter_.fit(estimate_scale=False).__fit__().params
        except ValueError as error:
            failures[name] = str(error)
    if not alone:
        return {}, failures
    start = np.mean(list(alone.values()), axis=0)
    sizes = np.where(start > 0, start, start[space.variance].max(initial=1.0))
    searches = {name: Search(filters[name].__problem__().engine, space, free & ~common) for name in alone}
    zeroed = np.zeros(free.size, bool)
    for search in searches.values():
        search.adopt_sizes(sizes)

    def profiled(params: Array) -> dict[Hashable, Optimum]:
        starts = {name: s.off_zero(np.where(common, params, alone[name])) for name, s in searches.items()}
        return {name: s.descend(starts[name] * ~zeroed, s.free & ~zeroed) for name, s in searches.items()}

    def gradient(params: Array, _: Mask) -> tuple[float, Array]:
        fits = profiled(params)
        if not math.isfinite(value := sum(fit.value for fit in fits.values())):
            return math.inf, params
        return value, -common.astype(float) * np.sum(
            [filters[name].score(fit.params, includes_fixed=True) for name, fit in fits.items()], axis=0
        )

    objective = Objective(space, lambda params: sum(fit.value for fit in profiled(params).values()), gradient)
    best, one = minimize(objective, start, common, sizes, 200, 1e-4), Search(first.engine, space, free)
    one.adopt_sizes(sizes)
    if (noise := one.excess_noise(one.off_zero(best.params))).any():
        # As for one series, the choice is between Kalman's gain and a larger one with no noise.
        scales, ends = one.unsettled(best.params) & common, []
        for kappa, held in ((1.0, scales), (1.5, noise)):
            zeroed = held & noise
            begin = np.select([scales, zeroed], [kappa, 0.0], start)
            ends.append((minimize(objective, begin, common & ~held, sizes, 200, 1e-4), zeroed))
        best, zeroed = min(ends, key=lambda end: end[0].value)
    fits = profiled(best.params).items()
    return {
        name: _results(filters[name], f.params, best.converged and f.converged) for name, f in fits
    }, failures
