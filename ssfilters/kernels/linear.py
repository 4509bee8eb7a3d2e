"""How a linear system moves and is observed."""

import math

from ssfilters.arrays import Matrix
from ssfilters.kernels.compilation import inlined, kernel
from ssfilters.kernels.core import UNRESOLVED, Core, at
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

# A diffuse direction counts as resolved once it has shrunk to this share of its largest size.
DIFFUSE_TOLERANCE = 1e-9


@kernel
def load_noise(core: Core, t: int) -> None:
    """noise ← R Q R'."""
    selection, state_cov = at(core.system.selection, t), at(core.system.state_cov, t)
    m, shocks = selection.shape
    columns, weighted = core.right, core.square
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
        clear(core.noise[i])
        for k in range(shocks):
            if selection[i, k] != 0.0:
                add_scaled(core.noise[i], selection[i, k], weighted[k])


@inlined
def noise_varies(core: Core) -> bool:
    """Say whether R Q R' changes with the date."""
    return bool(core.system.selection.shape[0] > 1 or core.system.state_cov.shape[0] > 1)


@inlined
def gain_can_settle(core: Core) -> bool:
    """Say whether all that the gain depends on is constant."""
    system = core.system
    dates = max(system.design.shape[0], system.obs_cov.shape[0], system.transition.shape[0])
    return bool(dates == 1 and not noise_varies(core))


@kernel
def load_date(core: Core, t: int) -> None:
    """Bring the matrices that change with the date up to date t."""
    system = core.system
    if system.design.shape[0] > 1:
        compress(system.design[t], core.design, core.states)
    if system.transition.shape[0] > 1:
        compress(system.transition[t], core.transition, core.states)
    if noise_varies(core):
        load_noise(core, t)


@inlined
def observe_mean(core: Core, t: int) -> None:
    """Fill in the series' mean, Z a + d."""
    mean, intercept = core.mean, at(core.system.obs_intercept, t)
    for i in range(core.series):
        mean[core.states + i] = row_dot(core.design, i, mean, intercept[i])


@inlined
def observe_cov(core: Core, t: int) -> None:
    """Fill in the series' rows of the joint covariance, [Z P, Z P Z' + H]."""
    m, cov, obs_cov = core.states, core.cov, at(core.system.obs_cov, t)
    multiply(core.design, cov, cov, m, cov[:0])
    for i in range(core.series):
        row = cov[m + i]
        for j in range(i, core.series):
            row[m + j] = row_dot(core.design, j, row, obs_cov[i, j])
        core.marginal[i] = row[m + i]
    if core.counters[UNRESOLVED] > 0:
        _observe_diffuse(core)


@kernel
def _observe_diffuse(core: Core) -> None:
    m, design = core.states, core.design
    multiply(design, core.diffuse, core.diffuse, m, core.diffuse[:0])
    for i in range(core.series):
        reach = 0.0
        for k in range(design.starts[i], design.starts[i + 1]):
            reach += abs(design.values[k]) * core.reach[design.columns[k]]
        core.reach[m + i] = reach


@inlined
def advance_mean(core: Core, t: int) -> None:
    """a ← T a + c."""
    mean, spare, intercept = core.mean, core.spare, at(core.system.state_intercept, t)
    for i in range(core.states):
        spare[i] = row_dot(core.transition, i, mean, intercept[i])
    for i in range(core.states):
        mean[i] = spare[i]


@inlined
def advance_cov(core: Core) -> None:
    """P ← T P T' + R Q R', leaving P T' in `right` and the last diffuse factor in `square`."""
    sandwich(core.transition, core.cov, core.noise, core.left, core.right)
    if core.counters[UNRESOLVED] > 0:
        _advance_diffuse(core, core.diffuse)


@kernel
def _advance_diffuse(core: Core, diffuse: Matrix) -> None:
    copy_rows(diffuse, core.square, core.states)
    multiply(core.transition, core.square, diffuse, 0, diffuse[:0])
    left = False
    for i in range(core.states):
        norm = math.sqrt(dot(diffuse[i], diffuse[i]))
        if norm <= DIFFUSE_TOLERANCE * core.reach[i]:
            clear(diffuse[i])
        else:
            core.reach[i] = max(core.reach[i], norm)
            left = True
    if not left:
        core.counters[UNRESOLVED] = 0
