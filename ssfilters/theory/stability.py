"""Detectability, and the gain scales under which a filter stays bounded."""

import functools

import numpy as np
from scipy import linalg

from ssfilters.arrays import Array, Mask
from ssfilters.theory.steady import Plant

_RANK = 1e-9
# A root that is repeated k times is computed only to about the k-th root of the rounding error.
_CLUSTER = 1e-3


def roots(matrix: Array) -> Array:
    """Return the eigenvalues, with each cluster that rounding makes of a repeated one put back together."""
    values = linalg.eigvals(matrix)
    near = np.abs(values[:, None] - values) < _CLUSTER
    means = near @ values / near.sum(axis=1)
    return np.asarray(np.where(np.abs(np.abs(means) - 1) < 1e-9, means, values))


def unobserved_space(design: Array, transition: Array) -> Array:
    """Return an orthonormal basis of the states that no observation, now or later, ever shows."""
    norms = np.linalg.norm(design, axis=1, keepdims=True)
    seen = linalg.orth((design / np.where(norms > 0, norms, 1.0)).T, _RANK)
    size = np.linalg.norm(transition, 2) or 1.0
    while 0 < seen.shape[1] < len(transition):
        wider = linalg.orth(np.hstack([seen, transition.T @ seen / size]), _RANK)
        if wider.shape[1] == seen.shape[1]:
            break
        seen = wider
    return np.asarray(linalg.null_space(seen.T) if seen.size else np.eye(len(transition)))


def undetected_roots(design: Array, transition: Array) -> Array:
    """Return the roots on or outside the unit circle that the observations do not show."""
    hidden = unobserved_space(design, transition)
    values = roots(hidden.T @ transition @ hidden) if hidden.size else np.zeros(0)
    return values[np.abs(values) > 1 - 1e-9]


@functools.lru_cache(maxsize=8)
def _explosive_moduli(entries: bytes, size: int) -> Array:
    matrix = np.frombuffer(entries).reshape(size, size)
    moduli = np.abs(roots(matrix)) if np.isfinite(matrix).all() else np.ones(1)
    return np.asarray(moduli[moduli > 1 + 1e-9])


def explosiveness(transition: Array) -> float:
    """Return the product of the moduli of the roots outside the unit circle."""
    return float(_explosive_moduli(transition.tobytes(), len(transition)).prod())


def stable_scales(plant: Plant) -> tuple[float, float]:
    """Return the range of κ in which a detectable system's scaled filter keeps a bounded covariance.

    The recursion is that of a Kalman filter that gets each observation with probability 1 − (1 − κ)².
    So |1 − κ| must be below one over the largest root, and it is enough for it to be below one over
    the product of the explosive roots. With one series the second limit is exact.
    """
    moduli = _explosive_moduli(plant.transition.tobytes(), len(plant.transition))
    safe, unsafe = 1 / moduli.prod(), 1 / moduli.max(initial=1.0)
    while len(plant.design) > 1 and unsafe - safe > 1e-4:
        middle = (safe + unsafe) / 2
        safe, unsafe = (safe, middle) if plant.steady_cov(1 - middle) is None else (middle, unsafe)
    return float(1 - safe), float(1 + safe)


def diffuse_dates(designs: Array, transition: Array, basis: Array, seen: Mask) -> int:
    """Return the dates that it takes the values which are `seen` to show these directions of the state."""
    # A regressor's coefficient may show only late, and no parameter moves its term.
    basis, dates, idle = basis[:, ~basis[np.ptp(designs, axis=0).any(axis=0)].any(axis=0)], 0, 0
    for t, row in enumerate(seen):
        if not basis.size or idle > len(transition):
            break
        shown, idle = designs[0, row] @ basis, idle + 1 if row.all() else 0
        if (shows := np.abs(shown) > _RANK * np.abs(designs[0, row]).max(axis=1, keepdims=True)).any():
            shown = shown[shows.any(axis=1)]
            rest = linalg.null_space(shown / np.abs(shown).max(axis=1, keepdims=True), _RANK)
            basis, dates, idle = basis @ rest, t + 1, 0
        basis = linalg.orth(transition @ basis, 1e-12) if basis.size else basis
    return dates
