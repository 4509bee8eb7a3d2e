"""Checks of a system, and the moments at its first date."""

import math

from ssfilters.arrays import Matrix, Stack, Vector
from ssfilters.kernels.compilation import entry, kernel
from ssfilters.kernels.core import Core, Fault, report
from ssfilters.kernels.linear import load_noise
from ssfilters.kernels.products import (
    add_scaled,
    assign,
    clear,
    compress,
    copy_rows,
    multiply,
    row_dot,
    sandwich,
    symmetrize,
)

# 2⁴⁵ steps: a root closer to one than about 1e-12 counts as a unit root.
_DOUBLINGS = 45
_NEGLIGIBLE = 1e-30
_ROUNDING = 1e-10


@kernel
def _is_semidefinite(cov: Matrix, work: Matrix) -> bool:
    """Run a Cholesky factorisation of the correlations, with room for rounding."""
    size = cov.shape[0]
    correlated = False
    for i in range(size):
        if not 0.0 <= cov[i, i] < math.inf:
            return False
        work[i, i] = 1.0 + _ROUNDING
        for j in range(i):
            work[i, j] = 0.0
            if cov[i, j] != 0.0 or cov[j, i] != 0.0:
                correlated = True
                spread = math.sqrt(cov[i, i]) * math.sqrt(cov[j, j])
                work[i, j] = cov[i, j] / spread
                if not abs(cov[i, j] - cov[j, i]) <= _ROUNDING * spread:
                    return False
    for k in range(size if correlated else 0):
        if not work[k, k] > 0.0:
            return False
        for i in range(k + 1, size):
            for j in range(k + 1, i + 1):
                work[i, j] -= work[i, k] * work[j, k] / work[k, k]
    return True


@kernel
def _check(core: Core, covs: Stack, fault: int) -> None:
    for t in range(covs.shape[0]):
        if not _is_semidefinite(covs[t], core.square):
            report(core, fault, t, t)
            return


@kernel
def same_group(core: Core, i: int, j: int) -> bool:
    """Say whether two states start from one stationary distribution."""
    return bool(core.groups[i] > 0 and core.groups[i] == core.groups[j])


@kernel
def sum_stationary(core: Core, transition: Matrix, mean: Vector, cov: Matrix) -> bool:
    """mean ← Σ Tᵏ mean and cov ← Σ Tᵏ cov T'ᵏ within the stationary groups, by doubling.

    Returns whether the sums converge. Overwrites `core.transition`.
    """
    m, power, sparse = core.states, core.power, core.transition
    for i in range(m):
        clear(power[i])
        for j in range(m):
            if same_group(core, i, j):
                power[i, j] = transition[i, j]
    for _ in range(_DOUBLINGS):
        remains = False
        for k in range(compress(power, sparse, m)):
            remains |= not abs(sparse.values[k]) < _NEGLIGIBLE
        if not remains:
            symmetrize(cov, m, core.right)
            return True
        assign(core.spare, 1.0, mean)
        for i in range(m):
            mean[i] = row_dot(sparse, i, core.spare, mean[i])
        sandwich(sparse, cov, cov, core.left, core.right)
        copy_rows(power, core.square, m)
        multiply(sparse, core.square, power, 0, power[:0])
    return False


@kernel
def _start_moments(core: Core) -> None:
    m, system, mean, cov = core.states, core.system, core.mean, core.cov
    stationary = False
    clear(mean)
    for i in range(m):
        clear(cov[i])
        if core.groups[i] > 0:
            stationary = True
            mean[i] = system.state_intercept[0, i]
            for j in range(m):
                if core.groups[j] == core.groups[i]:
                    cov[i, j] = core.noise[i, j]
    if stationary and not sum_stationary(core, system.transition[0], mean, cov):
        report(core, Fault.NOT_STATIONARY.value, 0, 0)
    for i in range(m):
        mean[i] += system.initial_state[i]
        for j in range(m):
            cov[i, j] += system.initial_cov[i, j]


@entry
def begin(core: Core, origin: Vector) -> int:
    """Check the system and set the moments of its first date. Returns a `Fault`.

    `origin` is a copy of `core.moments` that holds what no parameter moves: the diffuse factor and the
    counters, and a mean and covariance that are added to the system's own.
    """
    m, system = core.states, core.system
    core.fault[0] = Fault.NONE.value
    _check(core, system.obs_cov, Fault.OBS_COV.value)
    _check(core, system.state_cov, Fault.STATE_COV.value)
    load_noise(core, 0)
    clear(core.moments)
    if core.fault[0] == Fault.NONE.value:
        _start_moments(core)
    add_scaled(core.moments, 1.0, origin)
    compress(system.design[0], core.design, m)
    compress(system.transition[0], core.transition, m)
    return int(core.fault[0])
