"""Checks of a system, and the moments at its first date."""

import math

from ssfilters._numba.compilation import entry, kernel
from ssfilters.arrays import Matrix, Stack, Vector
from ssfilters.kernels.predict import load_noise, load_obs_noise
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
from ssfilters.kernels.workspace import Fault, Workspace, report

# 2⁴⁵ steps: a root closer to one than about 1e-12 counts as a unit root.
_DOUBLINGS = 45
_NEGLIGIBLE = 1e-30
_ROUNDING = 1e-10


@kernel
def _is_semidefinite(cov: Matrix, scratch: Matrix) -> bool:
    """Run a Cholesky factorisation of the correlations, with room for rounding."""
    size = cov.shape[0]
    correlated = False
    for i in range(size):
        if not 0.0 <= cov[i, i] < math.inf:
            return False
        scratch[i, i] = 1.0 + _ROUNDING
        for j in range(i):
            scratch[i, j] = 0.0
            if cov[i, j] != 0.0 or cov[j, i] != 0.0:
                correlated = True
                spread = math.sqrt(cov[i, i]) * math.sqrt(cov[j, j])
                scratch[i, j] = cov[i, j] / spread
                if not abs(cov[i, j] - cov[j, i]) <= _ROUNDING * spread:
                    return False
    if correlated:
        for k in range(size):
            if not scratch[k, k] > 0.0:
                return False
            for i in range(k + 1, size):
                for j in range(k + 1, i + 1):
                    scratch[i, j] -= scratch[i, k] * scratch[j, k] / scratch[k, k]
    return True


@kernel
def _check(work: Workspace, covs: Stack, fault: int) -> None:
    for t in range(covs.shape[0]):
        if not _is_semidefinite(covs[t], work.square):
            report(work, fault, t, t)
            return


@kernel
def same_group(work: Workspace, i: int, j: int) -> bool:
    """Say whether two states start from one stationary distribution."""
    return bool(work.groups[i] > 0 and work.groups[i] == work.groups[j])


@kernel
def sum_stationary(work: Workspace, transition: Matrix, mean: Vector, cov: Matrix) -> bool:
    """mean ← Σ Tᵏ mean and cov ← Σ Tᵏ cov T'ᵏ within the stationary groups, by doubling.

    Returns whether the sums converge. Overwrites `work.transition`.
    """
    m, power, sparse = work.states, work.power, work.transition
    for i in range(m):
        clear(power[i])
        for j in range(m):
            if same_group(work, i, j):
                power[i, j] = transition[i, j]
    for _ in range(_DOUBLINGS):
        remains = False
        for k in range(compress(power, sparse, m)):
            remains |= not abs(sparse.values[k]) < _NEGLIGIBLE
        if not remains:
            symmetrize(cov, m, work.right)
            return True
        assign(work.spare, 1.0, mean)
        for i in range(m):
            mean[i] = row_dot(sparse, i, work.spare, mean[i])
        sandwich(sparse, cov, cov, work.left, work.right)
        copy_rows(power, work.square, m)
        multiply(sparse, work.square, power, 0, power[:0])
    return False


@kernel
def _start_moments(work: Workspace) -> None:
    m, system, mean, cov = work.states, work.system, work.mean, work.cov
    stationary = False
    clear(mean)
    for i in range(m):
        clear(cov[i])
        if work.groups[i] > 0:
            stationary = True
            mean[i] = system.state_intercept[0, i]
            for j in range(m):
                if work.groups[j] == work.groups[i]:
                    cov[i, j] = work.noise[i, j]
    if stationary and not sum_stationary(work, system.transition[0], mean, cov):
        report(work, Fault.NOT_STATIONARY.value, 0, 0)
    for i in range(m):
        mean[i] += system.initial_state[i]
        for j in range(m):
            cov[i, j] += system.initial_cov[i, j]


@entry
def begin(work: Workspace, initial: Vector) -> int:
    """Check the system and set the moments of its first date. Returns a `Fault`.

    `initial` is a copy of `work.moments` that holds what no parameter moves: the diffuse factor and the
    counters, and a mean and covariance that are added to the system's own.
    """
    m, system = work.states, work.system
    work.fault[0] = Fault.NONE.value
    _check(work, system.obs_cov, Fault.OBS_COV.value)
    _check(work, system.state_cov, Fault.STATE_COV.value)
    load_noise(work, 0)
    load_obs_noise(work, 0)
    clear(work.moments)
    if work.fault[0] == Fault.NONE.value:
        _start_moments(work)
    add_scaled(work.moments, 1.0, initial)
    compress(system.design[0], work.design, m)
    compress(system.transition[0], work.transition, m)
    return int(work.fault[0])
