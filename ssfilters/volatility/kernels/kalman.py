"""The Kalman filter given a factor on each part's variance at each date, and the passes back over it.

They work on the joint vector (state, observation), as `kernels.update` does. Going back, r and N are the
slope and the negative curvature of the later log densities in the joint mean.
"""

import math

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.records import Record, at
from ssfilters.arrays import Flags, Matrix, Stack, Vector
from ssfilters.kernels.predict import (
    predict_cov,
    predict_mean,
    predict_observation_cov,
    predict_observation_mean,
)
from ssfilters.kernels.products import (
    Sparse,
    add_row,
    add_scaled,
    assign,
    clear,
    compress,
    dot,
    row_dot,
    symmetrize,
    transpose,
)
from ssfilters.kernels.unpadded import copy_vector
from ssfilters.kernels.update import (
    DIFFUSE,
    MISSING,
    REGULAR,
    SINGULAR,
    classify,
    condition_cov,
    is_possible,
    resolve_diffuse,
)
from ssfilters.kernels.workspace import Workspace
from ssfilters.volatility.kernels.roots import Roots, cholesky_rows

# A running product is logged before it can overflow.
FAR = 1e100


class Conditional(Record):
    """A linear normal model, given the factors. A shock belongs to the date that it moves the state to."""

    work: Workspace
    roots: Roots
    endog: Matrix
    # `work.moments` at the first date.
    first: Vector
    # Date × part. `slopes` is the log-likelihood's derivative in each factor's logarithm, and `shares` is
    # how much of the part's variance the data remove.
    factors: Matrix
    slopes: Matrix
    shares: Matrix
    # By date and series: the kind, the innovation, one over its variance, and the joint gain.
    kinds: Flags
    innovations: Matrix
    precisions: Matrix
    gains: Stack
    # For each diffuse value in turn, the gain's term of first order in one over the infinite variance.
    corrections: Matrix
    # Padded scratch: three vectors, and N.
    vectors: Matrix
    curvature: Matrix


@inlined
def load_maps(work: Workspace, design_date: int, transition_date: int) -> None:
    """Bring Z and T up to these dates."""
    system = work.system
    if system.design.shape[0] > 1:
        compress(system.design[design_date], work.design, work.states)
    if system.transition.shape[0] > 1:
        compress(system.transition[transition_date], work.transition, work.states)


@inlined
def _load_obs_noise(run: Conditional, t: int) -> None:
    root, noise, shocks = at(run.roots.noises, t), run.work.obs_noise, run.roots.shocks.shape[1]
    p = noise.shape[0]
    for i in range(p):
        for j in range(i, p):
            noise[i, j] = 0.0
        for k in range(i + 1):
            if root[k, i] != 0.0:
                for j in range(i, p):
                    noise[i, j] += run.factors[t, shocks + k] * root[k, i] * root[k, j]


@inlined
def _load_noise(run: Conditional, t: int) -> None:
    loadings, noise = at(run.roots.loadings, t), run.work.noise
    for i in range(run.work.states):
        clear(noise[i])
        for k in range(loadings.shape[0]):
            if loadings[k, i] != 0.0:
                add_scaled(noise[i], run.factors[t + 1, k] * loadings[k, i], loadings[k])


@kernel
def filter_given(run: Conditional) -> float:
    """Return the log-likelihood but for a constant, and keep the gains."""
    work, m, dates = run.work, run.work.states, run.endog.shape[0]
    assign(work.moments, 1.0, run.first)
    squares, product, resolved = 0.0, 1.0, 0
    for t in range(dates):
        load_maps(work, t, t)
        _load_obs_noise(run, t)
        predict_observation_mean(work, t)
        predict_observation_cov(work)
        for i in range(work.series):
            value, gain = run.endog[t, i], run.gains[t, i]
            kind, variance = (MISSING, 0.0) if math.isnan(value) else classify(work, i)
            run.kinds[t, i], innovation = kind, value - work.mean[m + i]
            if kind == SINGULAR and not is_possible(work, i, value, innovation):
                return -math.inf
            if kind == MISSING or kind == SINGULAR:
                continue
            run.innovations[t, i], run.precisions[t, i] = innovation, 1.0 / variance
            if kind == DIFFUSE:
                resolve_diffuse(work, i, variance, gain)
                assign(run.corrections[resolved], 1.0 / variance, work.cov[m + i])
                add_scaled(run.corrections[resolved], -work.cov[m + i, m + i] / variance, gain)
                resolved += 1
            else:
                assign(gain, 1.0 / variance, work.cov[m + i])
                squares += innovation * innovation / variance
            add_scaled(work.mean, innovation, gain)
            condition_cov(work, i, gain)
            product *= variance
            if not 1.0 / FAR < product < FAR:
                squares, product = squares + math.log(product), 1.0
        if t + 1 < dates:
            _load_noise(run, t)
            predict_mean(work, t)
            predict_cov(work)
            if m > 1:
                symmetrize(work.cov, m, work.right)
    return -0.5 * (squares + math.log(product))


@inlined
def _taken(run: Conditional, t: int, i: int) -> bool:
    return bool(run.kinds[t, i] == REGULAR or run.kinds[t, i] == DIFFUSE)


@inlined
def _through_design(work: Workspace, slope: Vector) -> None:
    """r ← [I Z'] r."""
    for i in range(work.series):
        add_row(work.design, i, slope[work.states + i], slope)
        slope[work.states + i] = 0.0


@inlined
def _through_transition(work: Workspace, slope: Vector) -> None:
    """r ← T' r."""
    assign(work.spare, 1.0, slope)
    clear(slope)
    for i in range(work.states):
        add_row(work.transition, i, work.spare[i], slope)


@inlined
def _add_rows(sparse: Sparse, source: Matrix, first: int, target: Matrix) -> None:
    """target ← target + A' source[first:]."""
    for i in range(sparse.starts.size - 1):
        for k in range(sparse.starts[i], sparse.starts[i + 1]):
            add_scaled(target[sparse.columns[k]], sparse.values[k], source[first + i])


@inlined
def _clear_rows(matrix: Matrix, count: int) -> None:
    for i in range(count):
        clear(matrix[i])


@inlined
def _score_part(run: Conditional, t: int, part: int, loading: Vector, first: int) -> None:
    """With w = √f·loading in the rows from `first` on: share ← w' N w, and slope ← ((w' r)² − share)/2."""
    pull, share, count = 0.0, 0.0, run.work.series if first else run.work.states
    for i in range(count):
        if loading[i] != 0.0:
            pull += loading[i] * run.vectors[0, first + i]
            for j in range(count):
                share += loading[i] * run.curvature[first + i, first + j] * loading[j]
    run.shares[t, part] = run.factors[t, part] * share
    run.slopes[t, part] = 0.5 * run.factors[t, part] * (pull * pull - share)


@kernel
def differentiate(run: Conditional) -> None:
    """Fill the slopes and the shares, after `filter_given`."""
    work, slope, pulled, curvature = run.work, run.vectors[0], run.vectors[1], run.curvature
    m, p, shocks, other = work.states, work.series, run.roots.shocks.shape[1], work.power
    clear(slope)
    _clear_rows(curvature, m + p)
    for t in range(run.endog.shape[0] - 1, -1, -1):
        load_maps(work, t, max(t - 1, 0))
        for i in range(p - 1, -1, -1):
            if _taken(run, t, i):
                gain, precision = run.gains[t, i], run.precisions[t, i] * (run.kinds[t, i] == REGULAR)
                clear(pulled)
                for j in range(m + p):
                    add_scaled(pulled, gain[j], curvature[j])
                slope[m + i] = precision * run.innovations[t, i] - dot(gain, slope)
                for j in range(m + p):
                    curvature[m + i, j], curvature[j, m + i] = -pulled[j], -pulled[j]
                curvature[m + i, m + i] = precision + dot(gain, pulled)
        for k in range(p):
            _score_part(run, t, shocks + k, at(run.roots.noises, t)[k], m)
        if t == 0:
            break
        _through_design(work, slope)
        _add_rows(work.design, curvature, m, curvature)
        for i in range(m, m + p):
            clear(curvature[i])
        transpose(curvature, other, m + p)
        _add_rows(work.design, other, m, other)
        for i in range(m):
            assign(curvature[i], 1.0, other[i])
        for k in range(shocks):
            _score_part(run, t, k, at(run.roots.loadings, t - 1)[k], 0)
        _through_transition(work, slope)
        _clear_rows(other, m + p)
        _add_rows(work.transition, curvature, 0, other)
        transpose(other, work.right, m)
        _clear_rows(curvature, m)
        _add_rows(work.transition, work.right, 0, curvature)


@inlined
def _take_errors(run: Conditional, t: int, normals: Matrix, error: Vector) -> None:
    """Add a drawn noise to the drawn error of the prediction, and take its innovations off the data's."""
    work, root, shocks = run.work, at(run.roots.noises, t), run.roots.shocks.shape[1]
    m, p = work.states, work.series
    for i in range(p):
        error[m + i] = row_dot(work.design, i, error, 0.0)
    for k in range(p):
        size = math.sqrt(run.factors[t, shocks + k]) * normals[t, shocks + k]
        for i in range(k, p):
            error[m + i] += size * root[k, i]
    for i in range(p):
        if _taken(run, t, i):
            run.innovations[t, i] -= error[m + i]
            add_scaled(error, -error[m + i], run.gains[t, i])


@inlined
def _move(run: Conditional, t: int, normals: Matrix, state: Vector) -> None:
    """state ← T state + R C √f z, from date t to the next."""
    work, loadings = run.work, at(run.roots.loadings, t)
    clear(work.spare)
    for i in range(work.states):
        work.spare[i] = row_dot(work.transition, i, state, 0.0)
    assign(state, 1.0, work.spare)
    for k in range(loadings.shape[0]):
        add_scaled(state, math.sqrt(run.factors[t + 1, k]) * normals[t + 1, k], loadings[k])


@kernel
def _smooth_shocks(run: Conditional, normals: Matrix, resolved: int) -> None:
    """Add its smoothed mean to each standardised shock. Leaves r, and its diffuse term, of the first date."""
    work, slope, infinite, m = run.work, run.vectors[0], run.vectors[1], run.work.states
    clear(slope)
    clear(infinite)
    for t in range(run.endog.shape[0] - 1, -1, -1):
        load_maps(work, t, max(t - 1, 0))
        for i in range(work.series - 1, -1, -1):
            if _taken(run, t, i):
                gain, weighted = run.gains[t, i], run.precisions[t, i] * run.innovations[t, i]
                infinite[m + i] = -dot(gain, infinite)
                if run.kinds[t, i] == DIFFUSE:
                    resolved -= 1
                    infinite[m + i] += weighted - dot(run.corrections[resolved], slope)
                    weighted = 0.0
                slope[m + i] = weighted - dot(gain, slope)
        _through_design(work, slope)
        _through_design(work, infinite)
        if t:
            loadings = at(run.roots.loadings, t - 1)
            for k in range(loadings.shape[0]):
                normals[t, k] += math.sqrt(run.factors[t, k]) * dot(loadings[k], slope)
            _through_transition(work, slope)
            _through_transition(work, infinite)


@entry
def draw_states(run: Conditional, first_normals: Vector, normals: Matrix, states: Matrix) -> None:
    """Draw the states given the data, after `filter_given`, by Durbin and Koopman's simulation smoother.

    It takes a standard normal for each state, and for each date and part. Zeros give the smoothed means.
    """
    work, state, dates, m = run.work, run.vectors[2], run.endog.shape[0], run.work.states
    assign(work.moments, 1.0, run.first)
    cholesky_rows(work.cov, run.curvature[:m])
    clear(state)
    for k in range(m):
        for i in range(k, m):
            state[i] += first_normals[k] * run.curvature[k, i]
    copy_vector(state, states[0])
    resolved = 0
    for t in range(dates):
        load_maps(work, t, t)
        _take_errors(run, t, normals, state)
        for i in range(work.series):
            resolved += run.kinds[t, i] == DIFFUSE
        if t + 1 < dates:
            _move(run, t, normals, state)
    _smooth_shocks(run, normals, resolved)
    clear(work.spare)
    for i in range(m):
        add_scaled(work.spare, run.vectors[1, i], work.diffuse[i])
    for i in range(m):
        state[i] = work.mean[i] + dot(work.cov[i], run.vectors[0]) + dot(work.diffuse[i], work.spare)
        states[0, i] = state[i] = state[i] + states[0, i]
    for t in range(dates - 1):
        load_maps(work, t, t)
        _move(run, t, normals, state)
        for i in range(m):
            states[t + 1, i] = state[i] = state[i] + at(work.system.state_intercept, t)[i]


@kernel
def effective_gains(run: Conditional, shares: Matrix) -> None:
    """Fill in the share of each innovation that its series' filtered value takes up, after `filter_given`."""
    work, moved, m = run.work, run.vectors[0], run.work.states
    for t in range(run.endog.shape[0]):
        load_maps(work, t, t)
        for i in range(work.series):
            clear(moved)
            for j in range(i, work.series):
                if _taken(run, t, j):
                    add_scaled(moved, (j == i) - moved[m + j], run.gains[t, j])
            shares[t, i] = row_dot(work.design, i, moved, 0.0)
