"""The general loop's exact gradient, by one reverse pass through the start, the loop and all its plug-ins.

A first pass leaves checkpoints. Each stretch between two is then run on a tape, and reversed. That gives the
derivatives in all that Python wrote into the loop's memory, and `SetUp` takes those to the parameters.
"""

import math
from functools import partial

import numpy as np

from ssfilters._numba.reverse.listing import NotDifferentiable
from ssfilters._numba.reverse.twins import Twins
from ssfilters.arrays import Array, Mask
from ssfilters.core.algorithm import Detail
from ssfilters.core.filter_pass import FilterPass
from ssfilters.fitting.differences import measure_scales
from ssfilters.fitting.parameters import Space
from ssfilters.gaussian.engine import Engine
from ssfilters.gaussian.set_up import SetUp
from ssfilters.kernels.start import begin

# With fewer parameters, differences take no more passes over the data.
FEWEST = 4
# Compiling the reverse takes seconds, which pays from so many dates × parameters × (joint size² + 32).
LEAST_WORK = 100_000
# The loop skips zeros, and with them their derivatives. So a zero is moved off by this share of its size.
_NUDGE = 1e-20
# How many tapes' worth of checkpoints there may be.
_KEPT = 8

_agree = partial(math.isclose, rel_tol=1e-8, abs_tol=1e-8)


def serves(engine: Engine, space: Space) -> bool:
    """Say whether `gradient` is worth asking, and not differences alone."""
    if engine.exact or len(space.names) < FEWEST or not engine.stages.plan.smooth:
        return engine.exact
    part = engine.parts[0]
    shape = part.shape or part.model.system(part.model.start_params).shape
    return len(engine.endog) * len(space.names) * ((shape.states + shape.series) ** 2 + 32) >= LEAST_WORK


class _Reverse:
    """The reverse of one pass of one engine."""

    def __init__(self, engine: Engine, opened: FilterPass, space: Space, sizes: Array) -> None:
        self._sizes = sizes
        self._opened, self._stretch, self._space = opened, len(engine.endog), space
        self._starts = [np.zeros(part.start.flat.size) for part in engine.parts]
        self._opening = [
            (begin, part.work, start) for part, start in zip(engine.parts, self._starts, strict=True)
        ]
        *opening, self._loop = opened.calls
        self._opening += opening
        twins = self._twins = Twins([self._loop[1], *self._starts], engine.endog)
        # All that one date leaves for the next.
        noises = [noise for part in engine.parts for noise in (part.work.noise, part.work.obs_noise)]
        self._carried = [
            (twins.span(part), part.reshape(-1)) for part in (*noises, *opened.state(copy=False)) if part.size
        ]
        self._resumed = self._carried[len(noises) :] if engine.resume else []
        self._in_system = np.zeros(twins.size, bool)
        for part in engine.parts:
            self._in_system[twins.span(part.work.system.flat)] = True
        self._set_up: SetUp | None = None
        self._checked = False

    def _inputs(self, engine: Engine, params: Array) -> Array | None:
        """Return all that the pass reads, unless these parameters fail or need another pass."""
        engine.load(params)
        if engine.started(params, Detail.NOTHING) is not self._opened or engine.failed:
            return None
        for start, part in zip(self._starts, engine.parts, strict=True):
            start[:] = part.start.flat
        return self._twins.load().copy()

    def _make_room(self, stretching: bool) -> None:
        """Shorten the stretches, until their checkpoints would outgrow the tape. Then enlarge that."""
        kept = sum(part.size for _, part in self._carried) * len(self._opened.endog) // self._stretch
        shortens = stretching and self._stretch > 1 and kept < _KEPT * self._twins.room
        if not self._twins.grow(tape=not shortens):
            if not (stretching and self._stretch > 1):
                raise NotDifferentiable("It needs too much memory.")
            self._stretch //= 2

    def _sweep(self, inputs: Array) -> float | None:
        """Leave the inputs' adjoints in the twins. Returns the log-likelihood, or None for lack of room."""
        opened, twins, dates, checkpoints = self._opened, self._twins, len(self._opened.endog), []
        for start in range(0, dates, self._stretch):
            stop, state = min(start + self._stretch, dates), [part.copy() for _, part in self._carried]
            checkpoints.append((start, stop, state, opened.run(start, stop) if stop < dates else None))
            if checkpoints[-1][-1] == -math.inf:
                return -math.inf
        twins.clear()
        twins.values[:], loglike = inputs, 0.0
        for start, stop, state, expected in reversed(checkpoints):
            for (span, _), part in zip(self._carried, state, strict=True):
                twins.values[span] = part
            if (density := twins.differentiate((*self._loop, start, stop), 1.0)) is None:
                self._make_room(stretching=True)
                return None
            # Rounding may send the taped pass down another branch.
            if not math.isfinite(density) or not _agree(density, density if expected is None else expected):
                return -math.inf
            loglike += density
        for span, _ in self._resumed:
            twins.adjoints[span] = 0.0
        for call in reversed(self._opening):
            twins.values[:] = inputs
            if twins.differentiate(call, 0.0) is None:
                self._make_room(stretching=False)
                return None
        return loglike

    def gradient(self, engine: Engine, params: Array, wanted: Mask) -> tuple[float, Array] | None:
        """Return the log-likelihood, and the `wanted` derivatives with NaN for any that it cannot give."""
        memory = partial(self._inputs, engine)
        self._set_up = self._set_up or SetUp.probe(memory, params, self._sizes, self._space)
        while self._set_up and (inputs := memory(params)) is not None:
            if (loglike := self._sweep(inputs)) == -math.inf:
                break
            if loglike is not None:
                skipped = self._in_system & (inputs == 0)
                slopes = self._set_up.chain(memory, params, wanted, inputs, self._twins.adjoints, skipped)
                if not self._checked:
                    self._check(engine, params, np.where(wanted, slopes, np.nan))
                return loglike + engine.start.offset, slopes
        return None

    def _check(self, engine: Engine, params: Array, slopes: Array) -> None:
        """Set the first gradient against one difference, as another LLVM may write what is misread."""
        space = self._space
        sizes = np.maximum(abs(params), 0.01 * self._sizes * ~space.variance)
        steps = 1e-6 * sizes * np.cos(np.arange(params.size) + 1.0)
        inside = (params - abs(steps) > space.lower) & (params + abs(steps) < space.upper)
        steps *= np.isfinite(slopes) & inside
        rises = np.nan_to_num(slopes) * steps
        ahead, behind = engine.loglike(params + steps), engine.loglike(params - steps)
        rounding = 1e-12 * (abs(ahead) + len(engine.endog))
        if abs((ahead - behind) / 2 - rises.sum()) > 1e-4 * abs(rises).sum() + rounding:
            raise NotDifferentiable("It disagrees with a difference.")
        self._checked = bool(steps.any() and math.isfinite(ahead - behind))


def _sizes(engine: Engine, space: Space, params: Array) -> Array:
    """Return a usual size for each parameter: its start, or else about its standard error."""
    if engine.sizes is None:
        own = [parameter.start for parameter in engine.stages.parameters.values()]
        starts = np.abs(np.r_[engine.model.start_params, own, [1.0] * engine.scaled])
        errors = measure_scales(
            engine.loglike, params, starts == 0, space.lower, space.upper, 0 * starts + 0.1
        )
        engine.sizes = starts + errors
    return engine.sizes


def _reversed(engine: Engine, space: Space, params: Array, wanted: Mask) -> tuple[float, Array] | None:
    engine.load(params)
    opened = engine.started(params, Detail.NOTHING)
    if engine.failed or not isinstance(opened, FilterPass) or not opened.reversible:
        return None
    try:
        if opened not in engine.reverses:
            engine.reverses[opened] = _Reverse(engine, opened, space, _sizes(engine, space, params))
        reverse = engine.reverses[opened]
        return reverse.gradient(engine, params, wanted) if isinstance(reverse, _Reverse) else None
    except NotDifferentiable:
        engine.reverses[opened] = None
        return None


def gradient(engine: Engine, space: Space, params: Array, free: Mask) -> tuple[float, Array]:
    """Return the log-likelihood, and its derivatives with NaN for the free ones that must be differenced.

    Such are all if some code has no reverse. Else they are those on a bound or at zero, where code may take
    another branch. One linear model and a `closed` stage have no branches but those that skip zeros.
    """
    if engine.exact:
        return engine.gradient(params)
    plain = np.full(params.size, engine.model.linear and len(engine.parts) == 1)
    plain[engine.own] = [d.closed for d in engine.stages.declarations for _ in range(d.estimated.sum())]
    edge = (params == 0) | (params <= space.lower) | (params >= space.upper)
    wanted, point = free & (plain | ~edge), params
    if (zeros := wanted & (params == 0)).any():
        point = params + zeros * np.where(space.upper > 0, _NUDGE, -_NUDGE) * _sizes(engine, space, params)
    found = _reversed(engine, space, point, wanted) if wanted.any() else None
    if found is None or point is not params:
        loglike = engine.loglike(params)
        if found is None or not _agree(found[0], loglike):
            return loglike, np.where(free, np.nan, 0.0)
    return found[0], np.where(free, np.where(wanted & np.isfinite(found[1]), found[1], np.nan), 0.0)
