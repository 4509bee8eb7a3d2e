"""Runs the constant-scale likelihood and its gradient, in bounded memory."""

import math
from functools import cached_property

import numpy as np

from ssfilters.arrays import Array, Positions
from ssfilters.kernels.core import Core, Shape, System, split_system
from ssfilters.kernels.gradient import Bars, backward, backward_start
from ssfilters.kernels.lanes import aligned_zeros
from ssfilters.kernels.likelihood import Scaled, Tape, forward
from ssfilters.kernels.products import empty_sparse
from ssfilters.kernels.start import begin

# Past this many bytes of tape, the series is cut into stretches of an eighth of that, each run twice.
TAPE_BYTES = 256 << 20

_NOTHING = np.zeros(0, np.intp)


class ScaledLikelihood:
    """The likelihood of whatever system `core` holds when a method is called."""

    def __init__(self, core: Core, shape: Shape, endog: Array, burn: int) -> None:
        self._core, self._shape, self._endog, self._burn = core, shape, endog, burn
        self._width = core.mean.size
        self._ones = aligned_zeros(2, self._width)
        self._ones += 1.0
        self._previous = aligned_zeros(core.states, self._width)
        self.scale = self._ones[0, : core.states]
        self._moving = _NOTHING, _NOTHING

    def _run(self, dates: int, stretch: int, moving: tuple[Positions, Positions]) -> Scaled:
        p, m, width = self._core.series, self._core.states, self._width
        kept = stretch if moving[0].size or moving[1].size else 0
        tape = Tape(
            kinds=np.zeros((dates, p), np.int8),
            innovations=np.zeros((dates, p)),
            variances=np.zeros((dates, p)),
            modes=np.zeros(stretch, np.int64),
            gains=aligned_zeros(stretch, p, width),
            rows=aligned_zeros(stretch, p, width),
            means=aligned_zeros(kept, 2, width),
            covs=aligned_zeros(kept, 4 * m, width),
            moving_design=moving[0].astype(np.uint64),
            moving_transition=moving[1].astype(np.uint64),
        )
        return Scaled(self._core, self._endog, self._burn, self._ones[0], self._ones[1], self._previous, tape)

    @cached_property
    def _bare(self) -> Scaled:
        return self._run(1, 1, (_NOTHING, _NOTHING))

    @cached_property
    def _traced(self) -> Scaled:
        return self._run(len(self._endog), 1, (_NOTHING, _NOTHING))

    @cached_property
    def _taped(self) -> Scaled:
        dates, (design, transition) = len(self._endog), self._moving
        rows = 2 * self._core.series + (4 * self._core.states + 2 if design.size or transition.size else 0)
        fitting = TAPE_BYTES // (8 * rows * self._width)
        stretch = dates if dates <= fitting else max(fitting // 8, math.isqrt(dates) + 1)
        return self._run(dates, min(stretch, dates), self._moving)

    @cached_property
    def _bars(self) -> Bars:
        m, width = self._core.states, self._width
        block = aligned_zeros(4 * width + 4, width)
        cov, diffuse, noise, gains = block[4:].reshape(4, width, width)
        system = System(*split_system(self._shape))
        scale, mean, variances, row = block[:4]
        flat = block.reshape(-1)
        return Bars(system, flat, scale, mean, cov, diffuse, noise, gains, variances, row, empty_sparse(m, m))

    def watch(self, design: Positions, transition: Positions) -> None:
        """Name the entries of Z and T, as row·states + column, whose derivatives are wanted."""
        if not (np.array_equal(design, self._moving[0]) and np.array_equal(transition, self._moving[1])):
            self._moving = design, transition
            self.__dict__.pop("_taped", None)

    def whole_tape(self) -> tuple[Scaled, Bars] | None:
        """Return the records of the gradient, if one tape holds the whole series."""
        return (self._taped, self._bars) if self._taped.tape.modes.size == len(self._endog) else None

    def loglike(self, origin: Array) -> float:
        """Return the log-likelihood, or −∞ with the cause in `core.fault`."""
        return -math.inf if begin(self._core, origin) else forward(self._bare, 0, len(self._endog))

    def trace(self, origin: Array) -> Tape:
        """Return a tape with every date's innovations and variances. The next call overwrites it."""
        if not begin(self._core, origin):
            forward(self._traced, 0, len(self._endog))
        return self._traced.tape

    def gradient(self, origin: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood and its derivatives with respect to `system.flat` and `scale`."""
        core, run, bars = self._core, self._taped, self._bars
        bars.padded.fill(0.0)
        bars.system.flat.fill(0.0)
        dates, stretch = len(self._endog), run.tape.modes.size
        loglike = -math.inf if begin(core, origin) else 0.0
        checkpoints = []
        for start in range(0, dates, stretch):
            if loglike > -math.inf:
                checkpoints.append((start, min(start + stretch, dates), core.moments.copy()))
                loglike += forward(run, start, checkpoints[-1][1])
        if loglike > -math.inf:
            for start, stop, moments in reversed(checkpoints):
                if stop < dates:
                    core.moments[:] = moments
                    forward(run, start, stop)
                backward(run, bars, start, stop)
            core.moments[:] = checkpoints[0][2]
            backward_start(core, bars)
        return loglike, bars.system.flat, bars.scale[: core.states]
