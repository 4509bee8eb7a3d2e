"""Likelihood ratios against the Kalman fit, on the data and on series simulated from that fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.fixed import FixedFilter, Labels
from ssfilters.estimation.search import ROUGH, Search

# Series are simulated so many at a time, or fewer if they are long.
_SERIES, _VALUES = 25, 100_000


def simulated_series(
    fixed: FixedFilter, data: Array, labels: Labels, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield the data, and then simulated series with the same gaps."""
    yield data
    while True:
        draws = [fixed.family.draw(rng, data.shape) for _ in range(min(_SERIES, _VALUES // data.size + 1))]
        yield from fixed.paths(np.where(np.isnan(data), np.nan, draws), labels, data)


def gain_ratios(
    given: Search, params: Array, first_start: Array, labels: Labels, rng: np.random.Generator
) -> Iterator[float]:
    """Yield the data's ratio, and then simulated ones without end. All come from the same search.

    A simulated series has the data's gaps, and their values at the dates that resolve the diffuse start.
    Where a plan hops, a rough search may end at another maximum, so each series is fitted from `first_start`.
    """
    assert given.plan.nested is not None
    # With one state, further starts treble the cost and find only other ends of the same ridge.
    search = Search(given.engine.with_data(given.engine.endog), given.space, given.free, given.maxiter)
    if given.engine.load(params).transition.shape[-1] == 1 and any(given.plan.units):
        search.plan = replace(given.plan, starts=(), spans=())
    kalman, data = search.kalman(), given.engine.endog
    kalman.measure_sizes(params)
    first = kalman.off_zero(search.with_gain(params, given.plan.nested))
    null = kalman.from_model_starts(first, several=True).params
    search.adopt_sizes(kalman.sizes)
    fixed, start = kalman.engine.fixed(null), kalman.off_zero(null)
    for values in simulated_series(fixed, data, labels, rng):
        search.engine.endog[:] = values
        if search.plan.hops:
            whole = Search(search.engine, given.space, given.free, given.maxiter)
            outcome = whole.run(np.where(given.free, first_start, params), given=False, resolve_ridge=False)
            baseline, best = outcome.baseline or outcome.optimum, outcome.optimum
        else:
            baseline = kalman.descend(start, precision=ROUGH)
            best = search.free_gain(baseline, precision=ROUGH)
        # The wider search may have come upon a better Kalman fit, which must not count for the gain.
        nested = kalman.objective.value(search.with_gain(best.params, given.plan.nested))
        yield 2 * max(min(baseline.value, nested) - best.value, 0.0)
