"""Smoothing from the fast loop's tape, for Kalman's gain, or for one series under one scale κ.

Going back, each series of the joint vector changes the smoother's r and N in its own row alone:

    r_i ← κ v/F − g'r          N_i ← −N g          N_ii ← κ(2 − κ)/F + g'N g          with g = κ(2 − κ) K

The states then follow with no covariance, as a ← T a + c + R Q R' r (Koopman, 1993), and their covariances
are P − P N P. Through a diffuse start, r has a second part and N two more, which P∞ multiplies.
"""

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.lanes import LANES, fma, load, store, zeros
from ssfilters._numba.records import Record
from ssfilters.arrays import Matrix, Stack, Vector
from ssfilters.kernels.fast_loop import FULL, RESOLVING, STEADY, WIDE, FastLoop
from ssfilters.kernels.predict import has_steady_state, load_date, predict_mean
from ssfilters.kernels.products import (
    Sparse,
    add_row,
    add_scaled,
    assign,
    clear,
    compress,
    dot,
    sandwich,
    transform,
)
from ssfilters.kernels.update import DIFFUSE, REGULAR
from ssfilters.kernels.workspace import Workspace

# A variance of which no more than this share is left has cancelled.
_ROUNDING = 1e-14


class Backward(Record):
    """r and N, with their diffuse parts, of the joint vector. `scores` gets the states' r after each date."""

    run: FastLoop
    score: Vector
    diffuse_score: Vector
    weights: Stack
    scores: Matrix
    transposed: Sparse


@inlined
def _source(run: FastLoop, t: int, last: int) -> int:
    """Return the date whose gain date t used, given that of the date after it."""
    source = min(t, last)
    while run.tape.modes[source] == STEADY:
        source -= 1
    return source


@kernel
def _load(back: Backward, t: int) -> None:
    work, system = back.run.work, back.run.work.system
    if system.design.shape[0] > 1:
        compress(system.design[t], work.design, work.states)
    if system.transition.shape[0] > 1 or t == back.run.endog.shape[0] - 1:
        compress(system.transition[t % system.transition.shape[0]].T, back.transposed, work.states)


@entry
def smooth_scores(back: Backward, first: int) -> None:
    """Fill in `scores` from the last date back to the `first`, and leave r as it is before that date."""
    run, work, tape, score, infinite = back.run, back.run.work, back.run.tape, back.score, back.diffuse_score
    m, source = work.states, run.endog.shape[0]
    clear(score)
    clear(infinite)
    for t in range(source - 1, first - 1, -1):
        source = _source(run, t, source)
        mode = tape.modes[source]
        kappa, diffuse = 1.0 if mode == RESOLVING else run.scale[0], mode != FULL and mode != WIDE
        for j in range(m):
            back.scores[t, j] = score[j]
        _load(back, t)
        transform(back.transposed, score, work.spare)
        if diffuse:
            transform(back.transposed, infinite, work.spare)
        for i in range(work.series - 1, -1, -1):
            kind, innovation, variance = tape.kinds[t, i], tape.innovations[t, i], tape.variances[t, i]
            if kind == REGULAR and mode == WIDE:
                add_row(work.design, i, (innovation - dot(tape.wide_rows[t, i], score)) / variance, score)
            elif kind == REGULAR:
                score[m + i] = kappa * innovation / variance - (2.0 - kappa) * dot(
                    tape.gains[source, i], score
                )
            elif kind == DIFFUSE:
                gain, row = tape.gains[t, i], tape.rows[t, i]
                along = dot(gain, score)
                infinite[m + i] = (innovation - dot(row, score) + row[m + i] * along) / variance - dot(
                    gain, infinite
                )
                score[m + i] = -along
        if mode != WIDE:
            for i in range(work.series):
                add_row(work.design, i, score[m + i], score)
                if diffuse:
                    add_row(work.design, i, infinite[m + i], infinite)


@entry
def smooth_states(back: Backward, first: int, states: Matrix) -> None:
    """Move the workspace's mean, which is the smoothed state of date `first`, through the later `states`."""
    work, m = back.run.work, back.run.work.states
    constant = has_steady_state(work)
    for t in range(first, states.shape[0]):
        if not constant:
            load_date(work, t)
        for j in range(m):
            states[t, j] = work.mean[j]
        predict_mean(work, t)
        for j in range(m):
            if work.noise[j, j] != 0.0:
                add_scaled(work.mean, back.scores[t, j], work.noise[j])


@kernel
def _combine(weights: Vector, rows: Matrix, out: Vector, count: int, width: int) -> None:
    """out ← Σ weights[j]·rows[j] over the first `count` rows and `width` columns, four vectors at a time."""
    last = (width - 1) // LANES * LANES
    for lane in range(0, width, 4 * LANES):
        second, third, fourth = (
            min(lane + LANES, last),
            min(lane + 2 * LANES, last),
            min(lane + 3 * LANES, last),
        )
        a, b, c, d = zeros(), zeros(), zeros(), zeros()
        for j in range(count):
            a, b = fma(weights[j], load(rows, (j, lane)), a), fma(weights[j], load(rows, (j, second)), b)
            if third > second:
                c, d = fma(weights[j], load(rows, (j, third)), c), fma(weights[j], load(rows, (j, fourth)), d)
        if third > second:
            store(out, third, c)
            store(out, fourth, d)
        store(out, lane, a)
        store(out, second, b)


@kernel
def _fold(design: Sparse, i: int, weight: Matrix, row: Vector, corner: float, size: int) -> None:
    """N ← N + z row' + row z' + corner·z z', over the first `size` rows and columns."""
    add_row(design, i, 0.5 * corner, row)
    for k in range(design.starts[i], design.starts[i + 1]):
        for j in range(size):
            weight[design.columns[k], j] += design.values[k] * row[j]
            weight[j, design.columns[k]] += design.values[k] * row[j]


@kernel
def _set_series(work: Workspace, weight: Matrix, i: int, row: Vector, corner: float) -> None:
    for j in range(work.states + work.series):
        weight[work.states + i, j] = weight[j, work.states + i] = row[j]
    weight[work.states + i, work.states + i] = corner


@kernel
def _reverse_regular(back: Backward, t: int, source: int, i: int, part: int) -> None:
    """Move a part of N back over a regular series."""
    run, work, tape, weight, row = (
        back.run,
        back.run.work,
        back.run.tape,
        back.weights[part],
        back.run.work.spare,
    )
    m, wide, inverse = work.states, tape.modes[source] == WIDE, 1.0 / tape.variances[t, i]
    kappa = 1.0 if tape.modes[source] == RESOLVING else run.scale[0]
    gain, factor = tape.wide_rows[t, i] if wide else tape.gains[source, i], inverse if wide else 2.0 - kappa
    _combine(gain, weight, row, m if wide else m + work.series, gain.size)
    corner = kappa * (2.0 - kappa) * inverse * (part == 0) + factor * factor * dot(gain, row)
    assign(row[: gain.size], -factor, row)
    if wide:
        _fold(work.design, i, weight, row, corner, m)
    else:
        _set_series(work, weight, i, row, corner)


@kernel
def _reverse_diffuse(back: Backward, t: int, i: int) -> None:
    """Move N's three parts back over a diffuse series, whose gain is K⁰ + K¹/k for P = P* + k P∞."""
    work, tape, weights = back.run.work, back.run.tape, back.weights
    gain, inverse, size = tape.gains[t, i], 1.0 / tape.variances[t, i], work.states + work.series
    finite, second, row, lower = tape.rows[t, i, work.states + i], work.power[0], work.spare, work.power[1]
    assign(second, inverse, tape.rows[t, i])
    add_scaled(second, -finite * inverse, gain)
    _combine(second, weights[0], lower, size, size)
    corner = dot(second, lower) - finite * inverse * inverse
    for part in range(2, -1, -1):
        _combine(gain, weights[part], row, size, size)
        _combine(second, weights[max(part - 1, 0)], lower, size * (part > 0), size)
        corner += dot(gain, row) + 2.0 * dot(gain, lower)
        add_scaled(row, 1.0, lower)
        assign(row, -1.0, row)
        _set_series(work, weights[part], i, row, corner)
        corner = inverse * (part == 2)


@kernel
def _fold_series(work: Workspace, weight: Matrix) -> None:
    """N ← E'N E with E = [I; Z]."""
    m, row = work.states, work.spare
    for i in range(work.series - 1, -1, -1):
        assign(row, 1.0, weight[m + i])
        corner, row[m + i] = row[m + i], 0.0
        for j in range(m + work.series):
            weight[m + i, j] = weight[j, m + i] = 0.0
        _fold(work.design, i, weight, row, corner, m + i)


@kernel
def _subtract(
    work: Workspace, first: Matrix, weight: Matrix, second: Matrix, out: Matrix, both: bool
) -> None:
    """out ← out − A N B, in the lower triangle. With `both`, its transpose is taken off too."""
    m, product, row = work.states, work.square[0], work.spare
    for i in range(m):
        _combine(first[i], weight, product, m, m)
        _combine(product, second, row, m, m if both else i + 1)
        for j in range(i + 1):
            out[i, j] -= row[j]
        if both:
            for j in range(i, m):
                out[j, i] -= row[j]


@entry
def smooth_covs(back: Backward, first: int, covs: Stack) -> None:
    """Fill in `covs` from the last date back to the `first`, and leave N as it is before that date.

    At a diffuse date, the tape must have P∞ too.
    """
    run, work, tape, weights = back.run, back.run.work, back.run.tape, back.weights
    m, source = work.states, run.endog.shape[0]
    for t in range(source - 1, first - 1, -1):
        source = _source(run, t, source)
        mode, cov, out = tape.modes[source], tape.covs[source], covs[t]
        parts = 1 if mode == FULL or mode == WIDE else 3
        _load(back, t)
        for part in range(parts):
            sandwich(back.transposed, weights[part], cov[:0], work.left, work.right)
        for i in range(work.series - 1, -1, -1):
            if tape.kinds[t, i] == DIFFUSE:
                _reverse_diffuse(back, t, i)
            if tape.kinds[t, i] == REGULAR:
                for part in range(parts):
                    _reverse_regular(back, t, source, i, part)
        if mode != WIDE:
            for part in range(parts):
                _fold_series(work, weights[part])
        for i in range(m):
            for j in range(i + 1):
                out[i, j] = cov[i, j]
        _subtract(work, cov, weights[0], cov, out, False)
        if parts > 1:
            _subtract(work, cov[2 * m :], weights[1], cov, out, True)
            _subtract(work, cov[2 * m :], weights[2], cov[2 * m :], out, False)
        for i in range(m):
            for j in range(i):
                out[j, i] = out[i, j]
        for i in range(m):
            if out[i, i] <= _ROUNDING * abs(cov[i, i]):
                for j in range(m):
                    out[i, j] = out[j, i] = 0.0
