"""Model error that adds up between observations, and the few directions in which it ends up."""

import numpy as np
from scipy import linalg

from ssfilters.arrays import Array


def leading_schur(transition: Array, rank: int | None = None) -> Array:
    """Return orthonormal columns that span the `rank` largest modes, or all unstable and neutral ones.

    A complex pair is never split, so there may be one column more than `rank`.
    """
    moduli = np.sort(np.abs(linalg.eigvals(transition)))[::-1]
    if rank is not None and not 1 <= rank <= len(moduli):
        raise ValueError(f"rank must lie between 1 and the {len(moduli)} states, not {rank}.")
    least = 1 - 1e-4 if rank is None else moduli[rank - 1] * (1 - 1e-4)
    form, vectors, count = linalg.schur(
        transition, sort=lambda real, imaginary: np.hypot(real, imaginary) >= least
    )
    if rank is not None and rank < count:
        count = rank + int(form[rank, rank - 1] != 0)
    basis = vectors[:, :count]
    return np.asarray(basis * np.sign(basis[np.abs(basis).argmax(axis=0), range(count)]))


def accumulate(transition: Array, bias: Array, noise: Array, steps: int) -> tuple[Array, Array, Array]:
    """Return Tⁿ, Σ Tⁱ b and Σ Tⁱ Q T'ⁱ over i < n: the system as seen every n steps."""
    power, summed, spread = np.eye(len(transition)), np.zeros_like(bias), np.zeros_like(noise)
    for _ in range(steps):
        power = transition @ power
        summed = transition @ summed + bias
        spread = transition @ spread @ transition.T + noise
    return power, summed, spread
