"""Smooths a linear model on the fast loop, and leaves to `smoothing` only the dates that need its care.

Those are the first ones, up to the last whose variance is so wide that a subtraction would lose digits.
By `smoothing` alone, the states take 1.5 to 15 times as long, and their covariances 1.5 to 7 times.
"""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from ssfilters._numba.lanes import aligned_zeros
from ssfilters.arrays import Array
from ssfilters.core.algorithm import Detail, Smoothed
from ssfilters.core.fixed import FixedFilter, Labels
from ssfilters.gaussian.shortcuts import is_diagonal, is_wide
from ssfilters.gaussian.smoothing import smooth
from ssfilters.kernels.fast_loop import PARTLY_DIFFUSE, RESOLVING, STEADY, FastLoop, forward
from ssfilters.kernels.fast_pass import FastPass, Updates
from ssfilters.kernels.fast_smoother import Backward, smooth_covs, smooth_scores, smooth_states
from ssfilters.kernels.products import empty_sparse
from ssfilters.kernels.start import begin
from ssfilters.kernels.step import constant_scale
from ssfilters.kernels.update import REGULAR
from ssfilters.kernels.workspace import UNRESOLVED

# A variance is wide at so many times the least of the later ones, and lost if smoothing leaves this share.
_WIDE, _LOST = 1e3, 1e-4
# The states' recursion must end this near the filter's last state, as a share of their sizes.
_CLOSES = 1e-10


def _diagonals(covs: Array) -> Array:
    return np.diagonal(covs, axis1=1, axis2=2)


class PlainSmoother:
    """A forward pass whose tape is whole."""

    def __init__(self, fixed: FixedFilter, labels: Labels, run: FastLoop) -> None:
        self._fixed, self._labels, self._run = fixed, labels, run
        m, width = run.work.states, run.work.mean.size
        rows, scores = aligned_zeros(3 * width + 2, width), np.empty((len(run.endog), m))
        self._back = Backward(
            run, rows[0], rows[1], rows[2:].reshape(3, width, width), scores, empty_sparse(m, m)
        )
        self._last_mean, self._last_cov = run.work.mean[:m].copy(), run.work.cov[:m, :m].copy()
        self._full = np.flatnonzero(run.tape.modes != STEADY)

    @classmethod
    def of(cls, fixed: FixedFilter, endog: Array, labels: Labels, with_covs: bool) -> Self | None:
        """Run the forward pass, if the gain is Kalman's or there is one series with one scale."""
        rules, shape = [rule for rule in fixed.rules if not rule.is_kalman], fixed.shape
        if not fixed.family.additive:
            return None
        if fixed.dynamics is not None or any(r.correct is not constant_scale or r.prepare for r in rules):
            return None
        scales = math.prod((np.asarray(rule.settings) for rule in rules), start=np.ones(1))
        if rules and (shape.series > 1 or np.ptp(scales) > 0):
            return None
        work, endog = fixed.workspace(len(endog)), np.array(endog, dtype=float, order="C")
        wide = is_wide(work.system, endog) and is_diagonal(work.system.obs_cov)
        fast = FastPass(work, shape, endog, 0, Updates(wide, diffuse=fixed.start.moments.unresolved))
        fast.settings[:] = scales
        if (run := fast.whole_tape(int(with_covs))) is None or begin(work, fixed.start.flat):
            return None
        failed = forward(run, 0, len(endog)) == -math.inf or work.counters[UNRESOLVED] > 0
        return None if failed else cls(fixed, labels, run)

    def _with_care(self, count: int, covariances: bool) -> Smoothed:
        """Smooth so many first dates, from the r and N that the later ones have left."""
        early, m = self._fixed.window(0, count, self._fixed.start), self._run.work.states
        found = early.run(self._run.endog[:count], Detail.COVARIANCES, self._labels)
        noise = early.matrices["selection"] @ early.matrices["state_cov"] @ early.matrices["selection"].mT
        later = self._back.score[:m], self._back.weights[0, :m, :m]
        return smooth(found.history, found.state.moments.cov, noise, early.is_kalman, covariances, later)

    def states(self) -> Array | None:
        """Return the smoothed states, or None if rounding would spoil them."""
        run, work, back, m = self._run, self._run.work, self._back, self._run.work.states
        variances = np.where(run.tape.kinds[self._full] == REGULAR, run.tape.variances[self._full], np.nan)
        ratios, states = (
            np.fmax.reduce(variances / np.fmin.reduce(variances), axis=1),
            np.empty_like(back.scores),
        )
        count = 2 * int(self._full[ratios > _WIDE][-1]) + 2 if (ratios > _WIDE**2).any() else 0
        if count >= len(states):
            return None
        smooth_scores(back, count)
        begin(work, self._fixed.start.flat)
        if count:
            # The careful pass rounds in its own way, so the later states start from this one's moments.
            states[:count] = self._with_care(count, False).states
            forward(run, 0, count)
        infinite = work.diffuse[:m, :m] * (not count)
        work.mean[:m] += work.cov[:m, :m] @ back.score[:m] + infinite @ (back.diffuse_score[:m] @ infinite)
        smooth_states(back, count, states)
        sizes = np.abs(self._last_mean) + np.abs(states[0]) + np.sqrt(np.abs(np.diag(self._last_cov)))
        return states if np.all(np.abs(work.mean[:m] - self._last_mean) <= _CLOSES * sizes) else None

    def _smooth_diffuse(self, covs: Array) -> None:
        """Run the diffuse dates again, with P∞ on the tape, and fill in their covariances."""
        run, dates = self._run, len(covs)
        fast = FastPass(run.work, self._fixed.shape, run.endog[:dates], 0)
        fast.settings[:] = run.scale[: run.work.states]
        early = fast.whole_tape(4)
        assert early is not None
        begin(run.work, self._fixed.start.flat)
        forward(early, 0, dates)
        smooth_covs(replace(self._back, run=early), 0, covs)

    def covariances(self) -> Array | None:
        """Return the smoothed covariances, or None if all dates need care."""
        tape, (dates, m) = self._run.tape, self._back.scores.shape
        diffuse = int(np.isin(tape.modes[self._full], (PARTLY_DIFFUSE, RESOLVING)).sum())
        covs, full = np.empty((dates, m, m)), self._full[diffuse:]
        smooth_covs(self._back, diffuse, covs)
        before, after = _diagonals(tape.covs)[full], _diagonals(covs)[full]
        least = np.minimum.accumulate(before[::-1])[::-1]
        # Variances at the level of rounding are not wide, however they fall.
        wide = before > np.maximum(_WIDE * least, 1e-13 * before.max(axis=0, initial=0.0))
        if not (lost := full[(wide & (after < _LOST * before)).any(axis=1)]).size:
            if diffuse:
                self._smooth_diffuse(covs[:diffuse])
            return covs if diffuse < dates else None
        if (count := 2 * int(lost[-1]) + 2) >= dates:
            return None
        self._back.weights[:] = 0.0
        smooth_covs(self._back, count, covs)
        covs[:count] = self._with_care(count, True).covs
        return covs
