"""The exact gradient of the general loop, by running it on dual numbers.

The set-up in Python, from the parameters to the loop's memory, is differenced. It is mostly linear, so those
differences are mostly exact. The loop then carries seven derivatives at a time. With ten parameters of an
unscented filter, differences take 11 times as long for a gradient, and 3.5 times for a fit.
"""

import math
from typing import Any, cast

import numpy as np

from ssfilters._numba.duals import DIRECTIONS
from ssfilters.arrays import Array, Mask
from ssfilters.core.filter_pass import FilterPass
from ssfilters.fitting.differences import moved
from ssfilters.fitting.parameters import Space
from ssfilters.gaussian.engine import Engine
from ssfilters.kernels.general_loop import run_filter
from ssfilters.kernels.start import begin

_STEP = 2.0**-17
# Compiling for duals takes many seconds, which pays from so many dates × parameters.
LEAST_WORK = 40_000
# With more states and series, differences of the loop's vector instructions are faster.
_LARGEST = 8


def pays(engine: Engine, space: Space) -> bool:
    """Say whether dual numbers are worth trying on an engine that has no gradient of its own."""
    if engine.exact or len(engine.endog) * len(space.names) < LEAST_WORK or not engine.stages.plan.smooth:
        return False
    shape = engine.shape or engine.model.system(engine.model.start_params).shape
    return not engine.trends and (
        shape.states + shape.series <= _LARGEST and max(shape.lengths) == 1 and engine.tangents is not False
    )


class Tangents:
    """The dual copy of a pass."""

    def __init__(self, opened: FilterPass) -> None:
        # It teaches Numba the arithmetic of duals, which would slow all other compiling.
        from ssfilters._numba.dual_copies import DualCopies

        self.opened, self._copies = opened, DualCopies(opened.addressed, [opened.endog])
        self._arguments: Any = self._copies.of(opened.arguments)
        self._work: Any = self._copies.of(opened.work)

    def _inputs(self, engine: Engine, params: Array) -> Array | None:
        """Return all that the pass reads, unless these parameters need another pass."""
        return self._copies.inputs() if engine.general_pass(params, self.opened) else None

    def gradient(self, engine: Engine, params: Array, wanted: Mask, sizes: Array) -> tuple[float, Array]:
        """Return the log-likelihood and the `wanted` derivatives. Those that it cannot give are NaN."""
        gradient, slopes = np.full(params.size, np.nan), {}
        for j in np.flatnonzero(wanted).tolist():
            ends = [moved(params, j, sign * _STEP * sizes[j]) for sign in (1, -1)]
            ahead, behind = (self._inputs(engine, end) for end in ends)
            if ahead is not None and behind is not None:
                moves = (ahead != behind) & ~np.isnan(ahead)
                slopes[j] = np.subtract(ahead, behind, out=0.0 * moves, where=moves) / (ends[0] - ends[1])[j]
        values, places, loglike = self._inputs(engine, params), list(slopes), math.nan
        if values is not None:
            for first in range(0, len(places), DIRECTIONS):
                chosen = places[first : first + DIRECTIONS]
                self._copies.seed(values, np.array([slopes[j] for j in chosen]))
                if begin(self._work, engine.start.flat):
                    break
                loglike, *found = cast(tuple[float, ...], run_filter(self._arguments, 0, len(engine.endog)))
                gradient[chosen] = found[: len(chosen)]
        return loglike + engine.start.offset, gradient


def dual_gradient(engine: Engine, space: Space, params: Array, free: Mask) -> tuple[float, Array]:
    """Return the log-likelihood, and its derivatives with NaN for those that must be differenced.

    Such are one at a bound, where a variance's root has no derivative, and all if the code has no dual form.
    """
    opened = engine.general_pass(params)
    assert opened is not None
    known = engine.tangents
    if known is not False and not (isinstance(known, Tangents) and known.opened is opened):
        from ssfilters._numba.dual_copies import NotDifferentiable

        try:
            compiled = isinstance(opened, FilterPass) and opened.arguments.keeps_cov
            engine.tangents = known = Tangents(cast(FilterPass, opened)) if compiled else False
        except NotDifferentiable:
            engine.tangents = known = False
    loglike, gradient = math.nan, np.full(params.size, np.nan)
    if isinstance(known, Tangents):
        start = np.abs(np.resize(engine.model.start_params, params.size)) * (
            np.arange(params.size) < engine.count
        )
        sizes = np.where(
            space.variance, params, np.maximum(np.abs(params), 0.01 * np.where(start > 0, start, 1))
        )
        inside = (params - _STEP * sizes > space.lower) & (params + _STEP * sizes < space.upper)
        loglike, gradient = known.gradient(engine, params, free & inside, sizes)
    if not math.isfinite(loglike):
        return engine.loglike(params), np.where(free, np.nan, 0.0)
    return loglike, np.where(free, gradient, 0.0)
