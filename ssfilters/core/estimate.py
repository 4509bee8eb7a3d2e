"""Covariances that are held fixed or estimated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.covariances import as_covariances, check_covariances
from ssfilters.options import choose

KINDS = ("scalar", "diagonal", "full")


@dataclass(frozen=True, eq=False)
class Estimate:
    """A covariance to estimate.

    Parameters
    ----------
    kind
        `"scalar"` estimates a multiple of `start`, or of the identity. `"diagonal"` estimates each
        variance, and `"full"` the covariances too.
    start
        A matrix, its diagonal, or one variance. Without it, the search starts from the data's scale.
        A variance of zero stays zero, and is no parameter.

    Examples
    --------
    >>> import numpy as np, ssfilters as ssf
    >>> pair = {"design": [1, 1], "transition": 1, "state_cov": 1}
    >>> ssf.LinearModel(np.eye(5, 2), obs_cov=ssf.Estimate("full"), **pair).param_names
    ['obs_cov.y1', 'obs_cov.y2.y1', 'obs_cov.y2']
    """

    kind: str = "diagonal"
    start: Any = None

    def __post_init__(self) -> None:
        choose("Estimate's kind", self.kind, KINDS)


class Covariance:
    """One covariance of a model: its parameters, and the matrices that they give."""

    def __init__(
        self,
        name: str,
        given: Any,
        labels: list[str],
        guess: Array,
        dates: int | None,
        date: Callable[[int], str],
        row: str = "date",
    ) -> None:
        if given is None:
            raise ValueError(
                f"{name} is None. Pass Estimate() to estimate it, or 0 if there is no such noise."
            )
        size, self.is_noise = len(labels), name.startswith("obs_cov")
        self.kind = given.kind if isinstance(given, Estimate) else "fixed"
        start = given.start if isinstance(given, Estimate) else given
        varies = self.kind in ("fixed", "scalar")
        self.base = as_covariances(
            name, guess if start is None else start, size, dates if varies else None, row
        )
        check_covariances(name, self.base, date)
        if self.kind != "fixed" and start is not None and not self.base.any():
            raise ValueError(
                f"{name} starts at zero, where it would stay. Pass Estimate() to estimate it, or 0."
            )
        self._noisy = np.arange(size) if start is None else np.flatnonzero(np.diag(self.base[0]))
        count = self._noisy.size
        self.kind = "diagonal" if self.kind == "full" and count == 1 else self.kind
        self._entries = np.tril_indices(count) if self.kind == "full" else np.diag_indices(count)
        self.rows, self.columns = (self._noisy[places] for places in self._entries)
        self.start: Array = self.base[0, self.rows, self.columns]
        pairs = zip(self.rows, self.columns, strict=True)
        self.names = [f"{name}.{labels[i]}" + (f".{labels[j]}" if i != j else "") for i, j in pairs]
        if self.kind == "fixed":
            self.names, self.start = [], np.zeros(0)
        elif self.kind == "scalar":
            self.start = np.array([guess.mean() if start is None else 1.0])
            self.base = np.eye(size)[None] if start is None else self.base
        elif self.kind == "full" and np.linalg.eigvalsh(self._noisy_part(self.base[0]))[0] <= 0:
            raise ValueError(f"The start of a full {name} must be positive definite.")
        if self.kind == "scalar" or (self.names and size == 1):
            self.names = [name]

    def _noisy_part(self, cov: Array) -> Array:
        return cov[np.ix_(self._noisy, self._noisy)]

    def matrices(self, values: Array) -> Array:
        """Return the covariance at these parameters, with time first."""
        if self.kind in ("fixed", "scalar"):
            return np.asarray(self.base * (values[0] if len(values) else 1.0))
        cov = np.zeros(self.base.shape, dtype=values.dtype)
        cov[0, self.rows, self.columns] = cov[0, self.columns, self.rows] = values
        return cov

    def constrain(self, free: Array) -> Array:
        """Map free numbers to parameters: square roots, or a Cholesky factor's rows in the start's units."""
        if self.kind != "full":
            return free**2
        factor = np.zeros(self.base.shape[1:], dtype=free.dtype)
        factor[self.rows, self.columns] = free * np.sqrt(np.diag(self.base[0]))[self.rows]
        return (factor @ factor.T)[self.rows, self.columns]

    def unconstrain(self, values: Array) -> Array:
        """Invert `constrain`."""
        if self.kind != "full":
            return np.sqrt(values)
        cov, sizes = self._noisy_part(self.matrices(values)[0]), np.diag(self.base[0])[self._noisy]
        # A singular estimate has a factor too, which rounding must not hide.
        factor = np.linalg.cholesky(cov + np.diag(1e-13 * np.diag(cov) + 1e-30 * sizes))
        return np.asarray((factor / np.sqrt(sizes)[:, None])[self._entries])
