"""Runs the fast loop's likelihood and its gradient, in bounded memory."""

import functools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssfilters._numba.compilation import address_of
from ssfilters._numba.lanes import aligned_zeros, padded
from ssfilters._numba.records import Record
from ssfilters.arrays import Array, Positions
from ssfilters.kernels import wide
from ssfilters.kernels.adjoint import Adjoints, backward, backward_start
from ssfilters.kernels.affine import AffineLikelihood
from ssfilters.kernels.fast_loop import FastLoop, Tape, forward
from ssfilters.kernels.formulas import Formulas, evaluate, reverse
from ssfilters.kernels.products import empty_sparse
from ssfilters.kernels.start import begin
from ssfilters.kernels.workspace import Shape, System, Workspace, split_system

# Past this many bytes of tape, the series is cut into stretches of an eighth of that, each run twice.
TAPE_BYTES = 256 << 20

_NOTHING = np.zeros(0, np.intp)
_SLOT = np.uint64(0)


class WeightedUpdate(NamedTuple):
    """A stage that revises each date's Kalman update inside the fast loop, and gives the date's density.

    Its settings are base + matrix·values, for the stages' parameters. `allocate(work, dates, settings, rows)`
    returns its record, with two padded `rows` for adjoints, of which the first begins with the settings'.
    The entries are `forward(run, record, t, slot)` and `reverse(run, record, adjoints, t, slot)`. The scalar
    ones, for one state and one series, end in the tape's first date and a stretch's two ends.
    `family(settings)` is the innovations' distribution, whose squared scales a trace has as its variances.
    """

    base: Array
    matrix: Array
    allocate: Callable[[Workspace, int, Array, Array], Record]
    forward: Callable[..., float]
    reverse: Callable[..., None]
    forward_scalar: Callable[..., float]
    reverse_scalar: Callable[..., None]
    family: Callable[[Array], Any]


class Updates(NamedTuple):
    """How the loop updates: by `wide` or jointly, and with a `weighted` update after that or without.

    With `wide`, the dates that have a `diffuse` state are still joint.
    """

    wide: bool = False
    weighted: WeightedUpdate | None = None
    diffuse: bool = True


class AffineMap(NamedTuple):
    """base + matrix·values."""

    base: Array
    matrix: Array


@functools.cache
def _entries() -> dict[str, int]:
    return {
        "begin": address_of(begin, Workspace, np.zeros(1)),
        "forward": address_of(forward, FastLoop, 0, 0),
        "backward": address_of(backward, FastLoop, Adjoints, 0, 0),
        "backward_start": address_of(backward_start, Workspace, Adjoints),
    }


class FastPass:
    """The likelihood of whatever system `work` holds when a method is called.

    `settings` are the gain's scale for each state or, if the updates are weighted, that stage's.
    """

    def __init__(
        self, work: Workspace, shape: Shape, endog: Array, burn: int, updates: Updates | None = None
    ) -> None:
        # Those whose addresses a likelihood holds.
        self._formulas: list[Formulas] = []
        self._work, self._shape, self._endog, self._burn = work, shape, endog, burn
        self.updates, self._width = updates or Updates(), work.mean.size
        self._ones = aligned_zeros(2, self._width)
        self._ones += 1.0
        self._previous = aligned_zeros(work.states, self._width)
        weighted = self.updates.weighted
        self.settings = np.zeros(weighted.base.size) if weighted else self._ones[0, : work.states]
        self._weights = weighted and weighted.allocate(work, len(endog), self.settings, self._block[5:7])
        self._scalar = weighted if work.states + work.series == 2 else None
        self._moving = _NOTHING, _NOTHING

    @cached_property
    def _block(self) -> Array:
        """The memory of all the padded adjoints."""
        return aligned_zeros(4 * self._width + 7, self._width)

    def _run(self, dates: int, stretch: int, kept: int = 0, scored: int = 0) -> FastLoop:
        """Return a loop whose tape keeps so many matrices of the states by date: none, one or four."""
        p, m, width, updates = self._work.series, self._work.states, self._width, self.updates
        joint, weighted, scalar = (
            stretch * (updates.diffuse or not updates.wide),
            updates.weighted,
            self._scalar,
        )
        design, transition = self._moving if kept > 1 else (_NOTHING, _NOTHING)
        tape = Tape(
            kinds=np.zeros((dates, p), np.int8),
            innovations=np.zeros((dates, p)),
            variances=np.zeros((dates, p)),
            densities=np.zeros(scored),
            modes=np.zeros(stretch, np.int64),
            gains=aligned_zeros(joint, p, width),
            rows=aligned_zeros(joint, p, width),
            wide_rows=aligned_zeros(stretch * updates.wide, p, padded(m)),
            means=aligned_zeros(stretch * (kept > 1), 2, width),
            covs=aligned_zeros(stretch * (kept > 0), kept * m, width),
            moving_design=design.astype(np.uint64),
            moving_transition=transition.astype(np.uint64),
        )
        return FastLoop(
            work=self._work,
            endog=self._endog,
            burn=self._burn,
            scale=self._ones[0],
            ones=self._ones[1],
            previous=self._previous,
            tape=tape,
            update_wide=address_of(wide.update, FastLoop, 0, _SLOT) if updates.wide else 0,
            weigh=address_of(weighted.forward, FastLoop, self._weights, 0, _SLOT) if weighted else 0,
            weigh_scalar=address_of(scalar.forward_scalar, FastLoop, self._weights, 0, 0, 0) if scalar else 0,
            weights=self._weights.address if self._weights else 0,
        )

    @cached_property
    def _bare(self) -> FastLoop:
        return self._run(1, 1)

    @cached_property
    def _traced(self) -> FastLoop:
        return self._run(len(self._endog), 1, scored=len(self._endog))

    def _fitting(self, kept: int) -> int:
        """Return how many dates a tape has room for."""
        p, m, updates = self._work.series, self._work.states, self.updates
        rows = 2 * p * (updates.diffuse or not updates.wide) + (kept * m + 2) * (kept > 0)
        return TAPE_BYTES // (8 * (rows * self._width + updates.wide * p * padded(m)))

    @cached_property
    def _taped(self) -> FastLoop:
        dates, kept = len(self._endog), 4 * any(entries.size for entries in self._moving)
        fitting = self._fitting(kept)
        stretch = dates if dates <= fitting else max(fitting // 8, math.isqrt(dates) + 1)
        return self._run(dates, min(stretch, dates), kept)

    @cached_property
    def _adjoints(self) -> Adjoints:
        m, width, block, (is_wide, weighted, _) = self._work.states, self._width, self._block, self.updates
        (cov, diffuse, noise, gains), scalar = block[7:].reshape(4, width, width), self._scalar
        return Adjoints(
            system=split_system(self._shape),
            padded=block.reshape(-1),
            scale=block[0],
            mean=block[1],
            cov=cov,
            diffuse=diffuse,
            noise=noise,
            gains=gains,
            variances=block[2],
            innovations=block[3],
            row=block[4],
            transposed=empty_sparse(m, m),
            reverse_wide=address_of(wide.reverse_update, FastLoop, Adjoints, 0, 0) if is_wide else 0,
            reverse_weigh=(
                address_of(weighted.reverse, FastLoop, self._weights, Adjoints, 0, _SLOT) if weighted else 0
            ),
            reverse_weigh_scalar=(
                address_of(scalar.reverse_scalar, FastLoop, self._weights, Adjoints, 0, 0, 0) if scalar else 0
            ),
        )

    @property
    def _setting_adjoints(self) -> Array:
        return self._block[5 if self.updates.weighted else 0, : self.settings.size]

    @property
    def diffuse_adjoint(self) -> Array:
        """After `gradient`, that of the start's infinite covariance. It is kept only if Z or T is watched."""
        return self._adjoints.diffuse

    def watch(self, design: Positions, transition: Positions) -> None:
        """Name the entries of Z and T, as row·states + column, whose derivatives are wanted."""
        if not (np.array_equal(design, self._moving[0]) and np.array_equal(transition, self._moving[1])):
            self._moving = design, transition
            self.__dict__.pop("_taped", None)

    def affine(
        self,
        initial: Array,
        places: Positions,
        system: AffineMap,
        settings: AffineMap,
        formulas: Formulas | None,
    ) -> AffineLikelihood | None:
        """Return the likelihood as one record, if one tape holds the whole series."""
        if self._taped.tape.modes.size < len(self._endog):
            return None
        values, gradient = (
            (formulas.values, formulas.gradient) if formulas else np.zeros((2, system.matrix.shape[1]))
        )
        self._formulas += [formulas] if formulas else []
        return AffineLikelihood(
            inputs=formulas.results if formulas else values,
            input_adjoints=formulas.result_adjoints if formulas else gradient,
            formulas=formulas.address if formulas else 0,
            evaluate=address_of(evaluate, Formulas) if formulas else 0,
            reverse=address_of(reverse, Formulas) if formulas else 0,
            values=values,
            gradient=gradient,
            run=self._taped,
            adjoints=self._adjoints,
            initial=initial,
            places=places,
            base=system.base,
            matrix=np.ascontiguousarray(system.matrix),
            settings=self.settings,
            setting_adjoints=self._setting_adjoints,
            setting_base=settings.base,
            setting_matrix=np.ascontiguousarray(settings.matrix),
            **_entries(),
        )

    def whole_tape(self, kept: int) -> FastLoop | None:
        """Return a loop that keeps each date's gains, and `kept` matrices, if there is room for the gains."""
        dates = len(self._endog)
        return self._run(dates, dates, kept) if dates <= self._fitting(0) else None

    def loglike(self, initial: Array) -> float:
        """Return the log-likelihood, or −∞ with the cause in `work.fault`."""
        return -math.inf if begin(self._work, initial) else forward(self._bare, 0, len(self._endog))

    def trace(self, initial: Array) -> Tape:
        """Return a tape with every date's innovations, variances and density. The next call overwrites it."""
        if not begin(self._work, initial):
            forward(self._traced, 0, len(self._endog))
        return self._traced.tape

    def gradient(self, initial: Array) -> tuple[float, System, Array]:
        """Return the log-likelihood and its derivatives with respect to the system and the `settings`."""
        work, run, adjoints = self._work, self._taped, self._adjoints
        adjoints.padded.fill(0.0)
        adjoints.system.flat.fill(0.0)
        dates, stretch = len(self._endog), run.tape.modes.size
        loglike = -math.inf if begin(work, initial) else 0.0
        checkpoints = []
        for start in range(0, dates, stretch):
            if loglike > -math.inf:
                checkpoints.append((start, min(start + stretch, dates), work.moments.copy()))
                loglike += forward(run, start, checkpoints[-1][1])
        if loglike > -math.inf:
            for start, stop, moments in reversed(checkpoints):
                if stop < dates:
                    work.moments[:] = moments
                    forward(run, start, stop)
                backward(run, adjoints, start, stop)
            work.moments[:] = checkpoints[0][2]
            backward_start(work, adjoints)
        return loglike, adjoints.system, self._setting_adjoints
