"""The start of states that share trends: diffuse along T's unit roots, and stationary about them.

With U = [I; X] a basis of those directions and Π = [−X, I], the deviations w = Π x follow
w ← A w + Π (c + R η), where A = Π T[:, tied] is stable. The trends' own states are wholly diffuse.

Where regressors move c, its past is not known. It is taken to have scattered about its first value as it
does over the next few dates.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ssfilters.arrays import Array, Integers, Mask
from ssfilters.core.model import TIED_STATE, TREND_STATE
from ssfilters.kernels.workspace import UNRESOLVED, Moments, System

_DOUBLINGS, _EARLY = 45, 8


def trend_basis(transition: Array, count: int) -> Array:
    """Return an orthonormal basis of the directions of so many of the largest roots."""
    if count in (0, len(transition)):
        return np.eye(len(transition), count)
    real, imaginary = lapack.dgeev(transition, compute_vl=0, compute_vr=0)[:2]
    edge = np.sort(real**2 + imaginary**2)[-count - 1 :][:2].mean()
    return np.asarray(lapack.dgees(lambda x, y: x * x + y * y > edge, transition, sort_t=1)[4][:, :count])


def _lyapunov(transition: Array, cov: Array) -> Array:
    """Return Σ Tᵏ cov T'ᵏ, by doubling."""
    for _ in range(_DOUBLINGS):
        if np.abs(transition).max(initial=0.0) < 1e-9:
            break
        cov, transition = cov + transition @ cov @ transition.T, transition @ transition
    return cov


class CommonTrends:
    """Sets that start from a system's first matrices, and carries its derivatives back to them."""

    def __init__(self, kinds: Integers) -> None:
        trends = np.flatnonzero(kinds == TREND_STATE)
        self.states, self._count = np.append(trends, np.flatnonzero(kinds == TIED_STATE)), trends.size
        self._block, self._transition = np.ix_(self.states, self.states), np.zeros(0)
        self._moves = False

    def watch(self, moving: Mask) -> None:
        """Take the entries of T whose derivatives are wanted."""
        self._moves = bool(moving[self._block].any())

    def _split(self, transition: Array) -> bool:
        """Find U, Π and A, and say whether the roots are as many unit ones as trends, and else stable."""
        count = self._count
        if not np.isfinite(transition).all():
            return False
        basis, self._transition = trend_basis(transition, count), np.zeros(0)
        # A root that has left the unit circle would be among the largest, and change their product.
        if abs(abs(np.linalg.det(basis.T @ transition @ basis)) - 1) > 1e-8 or not np.linalg.det(
            basis[:count]
        ):
            return False
        self._basis = basis @ np.linalg.inv(basis[:count])
        # Rounding would show a trend where it has no part.
        self._basis[np.abs(self._basis) < 1e-13] = 0.0
        self._deviation = np.hstack([-self._basis[count:], np.eye(len(basis) - count)])
        self._stable = self._deviation @ transition[:, count:]
        if np.abs(np.linalg.eigvals(self._stable)).max(initial=0.0) > 1 - 1e-9:
            return False
        self._level = np.linalg.inv(np.eye(len(self._stable)) - self._stable)
        self._transition = transition
        return True

    def start(self, system: System, others: Array) -> Array | None:
        """Return the `others`' first moments with these states' too, or None if they have no such start."""
        transition, states, count = system.transition[0][self._block], self.states, self._count
        if not (np.array_equal(transition, self._transition) or self._split(transition)):
            return None
        self._loadings = self._deviation @ system.selection[0, states]
        self._mean = self._level @ self._deviation @ system.state_intercept[0, states]
        # The last date's c may wait for its regressors.
        early = system.state_intercept[1:-1][:_EARLY, states] - system.state_intercept[0, states]
        self._early = early / np.sqrt(max(len(early), 1))
        scatter = self._deviation @ self._early.T
        self._cov = _lyapunov(
            self._stable, self._loadings @ system.state_cov[0] @ self._loadings.T + scatter @ scatter.T
        )
        moments, tied = Moments.of(flat := others.copy(), system.initial_state.size), states[count:]
        moments.mean[tied], moments.cov[tied[:, None], tied] = self._mean, 0.5 * (self._cov + self._cov.T)
        moments.diffuse[states[:, None], states[:count]] = self._basis
        moments.reach[states] = np.linalg.norm(self._basis, axis=1)
        moments.counters[UNRESOLVED] += count
        return flat

    def pull_back(self, system: System, adjoint: System, diffuse: Array) -> None:
        """Add the start's part to the matrices' adjoints. `diffuse` is that of U U'."""
        states, count, tied = self.states, self._count, self.states[self._count :]
        cov = adjoint.initial_cov[tied[:, None], tied]
        weights = _lyapunov(self._stable.T, 0.5 * (cov + cov.T))
        shift, loadings = self._level.T @ adjoint.initial_state[tied], weights @ self._loadings
        scatter = 2 * weights @ self._deviation @ self._early.T
        early = scatter.T @ self._deviation / np.sqrt(max(len(self._early), 1))
        adjoint.state_intercept[1 : 1 + len(early), states] += early
        adjoint.state_intercept[0, states] += self._deviation.T @ shift - early.sum(axis=0)
        adjoint.state_cov[0] += self._loadings.T @ loadings
        loadings = 2 * loadings @ system.state_cov[0]
        adjoint.selection[0, states] += self._deviation.T @ loadings
        if not self._moves:
            return
        stable = np.outer(shift, self._mean) + 2 * weights @ self._stable @ self._cov
        deviation = stable @ self._transition[:, count:].T + loadings @ system.selection[0, states].T
        deviation += np.outer(shift, system.state_intercept[0, states]) + scatter @ self._early
        basis = (diffuse + diffuse.T)[tied[:, None], states] @ self._basis - deviation[:, :count]
        # Π T U = 0 ties U to T.
        roots = self._transition[:count] @ self._basis
        moved = linalg.solve_sylvester(self._stable.T, -roots.T, basis) if basis.size else basis
        transition = -moved @ self._basis.T
        transition[:, count:] += stable
        adjoint.transition[0][self._block] += self._deviation.T @ transition
