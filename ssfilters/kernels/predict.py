"""The prediction of a linear system's state, and of its observations."""

import math

from ssfilters._numba.compilation import inlined, kernel
from ssfilters._numba.records import at
from ssfilters.arrays import Matrix
from ssfilters.kernels.products import (
    add_scaled,
    clear,
    compress,
    copy_rows,
    dot,
    multiply,
    row_dot,
    sandwich,
)
from ssfilters.kernels.unpadded import copy_whole
from ssfilters.kernels.workspace import UNRESOLVED, Workspace

# A diffuse direction counts as resolved once it has shrunk to this share of its largest size.
DIFFUSE_TOLERANCE = 1e-9


@kernel
def load_noise(work: Workspace, t: int) -> None:
    """noise ← R Q R'."""
    selection, state_cov = at(work.system.selection, t), at(work.system.state_cov, t)
    m, shocks = selection.shape
    columns, weighted = work.right, work.square
    for k in range(shocks):
        clear(columns[k])
        clear(weighted[k])
        for i in range(m):
            columns[k, i] = selection[i, k]
    for k in range(shocks):
        for j in range(shocks):
            if state_cov[k, j] != 0.0:
                add_scaled(weighted[k], state_cov[k, j], columns[j])
    for i in range(m):
        clear(work.noise[i])
        for k in range(shocks):
            if selection[i, k] != 0.0:
                add_scaled(work.noise[i], selection[i, k], weighted[k])


@kernel
def load_obs_noise(work: Workspace, t: int) -> None:
    """obs_noise ← H."""
    copy_whole(at(work.system.obs_cov, t), work.obs_noise)


@inlined
def noise_varies(work: Workspace) -> bool:
    """Say whether R Q R' changes with the date."""
    return bool(work.system.selection.shape[0] > 1 or work.system.state_cov.shape[0] > 1)


@inlined
def has_steady_state(work: Workspace) -> bool:
    """Say whether all that the gain depends on is constant."""
    system = work.system
    dates = max(system.design.shape[0], system.obs_cov.shape[0], system.transition.shape[0])
    return bool(dates == 1 and not noise_varies(work))


@kernel
def load_date(work: Workspace, t: int) -> None:
    """Bring the matrices that change with the date up to date t."""
    system = work.system
    if system.design.shape[0] > 1:
        compress(system.design[t], work.design, work.states)
    if system.transition.shape[0] > 1:
        compress(system.transition[t], work.transition, work.states)
    if system.obs_cov.shape[0] > 1:
        load_obs_noise(work, t)
    if noise_varies(work):
        load_noise(work, t)


@inlined
def predict_observation_mean(work: Workspace, t: int) -> None:
    """Fill in the series' mean, Z a + d."""
    mean, intercept = work.mean, at(work.system.obs_intercept, t)
    for i in range(work.series):
        mean[work.states + i] = row_dot(work.design, i, mean, intercept[i])


@inlined
def predict_observation_cov(work: Workspace) -> None:
    """Fill in the series' rows of the joint covariance, [Z P, Z P Z' + H]."""
    m, cov, obs_cov = work.states, work.cov, work.obs_noise
    multiply(work.design, cov, cov, m, cov[:0])
    for i in range(work.series):
        row = cov[m + i]
        for j in range(i, work.series):
            row[m + j] = row_dot(work.design, j, row, obs_cov[i, j])
        work.marginal[i] = row[m + i]
    if work.counters[UNRESOLVED] > 0:
        _predict_observation_diffuse(work)


@kernel
def _predict_observation_diffuse(work: Workspace) -> None:
    m, design = work.states, work.design
    multiply(design, work.diffuse, work.diffuse, m, work.diffuse[:0])
    for i in range(work.series):
        reach = 0.0
        for k in range(design.starts[i], design.starts[i + 1]):
            reach += abs(design.values[k]) * work.reach[design.columns[k]]
        work.reach[m + i] = reach


@inlined
def predict_mean(work: Workspace, t: int) -> None:
    """a ← T a + c."""
    mean, spare, intercept = work.mean, work.spare, at(work.system.state_intercept, t)
    for i in range(work.states):
        spare[i] = row_dot(work.transition, i, mean, intercept[i])
    for i in range(work.states):
        mean[i] = spare[i]


@inlined
def predict_cov(work: Workspace) -> None:
    """P ← T P T' + R Q R', leaving P T' in `right` and the last diffuse factor in `square`."""
    sandwich(work.transition, work.cov, work.noise, work.left, work.right)
    if work.counters[UNRESOLVED] > 0:
        _predict_diffuse(work, work.diffuse)


@kernel
def _predict_diffuse(work: Workspace, diffuse: Matrix) -> None:
    copy_rows(diffuse, work.square, work.states)
    multiply(work.transition, work.square, diffuse, 0, diffuse[:0])
    left = False
    for i in range(work.states):
        norm = math.sqrt(dot(diffuse[i], diffuse[i]))
        if norm <= DIFFUSE_TOLERANCE * work.reach[i]:
            clear(diffuse[i])
        else:
            work.reach[i] = max(work.reach[i], norm)
            left = True
    if not left:
        work.counters[UNRESOLVED] = 0
