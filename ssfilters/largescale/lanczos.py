"""Functions of a symmetric matrix that is known only by its products."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from ssfilters.arrays import Array
from ssfilters.largescale.simulator import Breakdown

Function = Callable[[Array], Array]
TOLERANCE, _MOST_STEPS = 1e-4, 1000


def apply_functions(
    multiply: Function,
    rows: Array,
    functions: Sequence[Function],
    steps: int | None = None,
    tolerance: float = TOLERANCE,
) -> Array:
    """Return f(W) times each row, with its own f, by Lanczos' method. W has no negative eigenvalue.

    It takes so many steps, or as many as conjugate gradients would to solve with I + W.
    """
    norms = np.linalg.norm(rows, axis=1)
    basis = [rows / np.where(norms > 0, norms, 1.0)[:, None]]
    diagonal, beside = [], [np.zeros(len(rows))]
    pivot, residual = np.ones(len(rows)), np.ones(len(rows))
    for _ in range(steps or _MOST_STEPS):
        product = multiply(basis[-1])
        if len(basis) > 1:
            product = product - beside[-1][:, None] * basis[-2]
        diagonal.append(np.einsum("ij,ij->i", product, basis[-1]))
        product = product - diagonal[-1][:, None] * basis[-1]
        pivot = 1 + diagonal[-1] - beside[-1] ** 2 / pivot
        beside.append(np.linalg.norm(product, axis=1))
        residual = residual * beside[-1] / pivot
        if not steps and np.abs(residual).max() < tolerance:
            break
        basis.append(product / np.where(beside[-1] > 0, beside[-1], 1.0)[:, None])
    else:
        if not steps:
            raise Breakdown(
                f"The update did not converge in {_MOST_STEPS} steps. Check that cov is a covariance, and "
                "that obs_var is not far too small."
            )
    weights = np.empty((len(diagonal), len(rows)))
    for k, function in enumerate(functions):
        values, vectors = linalg.eigh_tridiagonal(np.array(diagonal)[:, k], np.array(beside)[1:-1, k])
        weights[:, k] = norms[k] * vectors @ (function(values.clip(0)) * vectors[0])
    return np.asarray(sum(w[:, None] * vector for w, vector in zip(weights, basis, strict=False)))
