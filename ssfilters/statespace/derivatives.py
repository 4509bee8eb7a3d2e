"""The derivatives of a model's matrices with respect to its parameters."""

import warnings

import numpy as np
from scipy import sparse

from ssfilters.arrays import Array, Mask
from ssfilters.fitting.differences import moved
from ssfilters.statespace.reader import Reader

_COMPLEX_STEP = 2.0**-200
_DENSE_LIMIT = 100_000


class MatrixDerivatives:
    """The Jacobian of `Reader.flat`. Columns that are constant are found once, and the others each time.

    Most models are affine in all their parameters. They then need no call to `update` at all.
    """

    def __init__(self, reader: Reader, values: Array) -> None:
        self._reader, count = reader, values.size
        self._sizes = np.where(values != 0, np.abs(values), 0.1)
        wobble = np.cos(np.arange(count) + 1.0)
        first, second = (
            values + self._sizes * (0.02 + 0.01 * wobble),
            values + self._sizes * (0.05 - 0.01 * wobble),
        )
        self._complex = np.ones(count, bool)
        if not reader.trusted:
            self._complex[:] = [self._takes_complex(first, j) for j in range(count)]
        self.moving: Mask = np.zeros(reader.flat(values).size, bool)
        self.curved: list[int] = []
        self.touches, constant = [], []
        for j in range(count):
            column, other = self._column(first, j), self._column(second, j)
            self.touches.append(np.flatnonzero((column != 0) | (other != 0)))
            self.moving[self.touches[j]] = True
            if not (reader.trusted and np.array_equal(column, other)):
                self.curved.append(j)
            constant.append(np.zeros(self.touches[j].size) if j in self.curved else column[self.touches[j]])
        self.places = np.flatnonzero(self.moving)
        if self.places.size * count <= _DENSE_LIMIT:
            self.constant = np.zeros((self.places.size, count))
        else:
            self.constant = sparse.lil_array((self.places.size, count))
        for j in range(count):
            self.constant[np.searchsorted(self.places, self.touches[j]), j] = constant[j]
        if sparse.issparse(self.constant):
            self.constant = sparse.csr_array(self.constant)
        self.affine = reader.trusted and not self.curved
        self.base = reader.flat(np.zeros(count))[self.places] if self.affine else np.zeros(0)

    def _column(self, values: Array, j: int) -> Array:
        if not self._complex[j]:
            step = 1e-6 * (abs(values[j]) or self._sizes[j])
            ahead, behind = (self._reader.flat(moved(values, j, sign * step)) for sign in (1, -1))
            return np.asarray((ahead - behind) / (2 * step))
        stepped = values.astype(complex)
        stepped[j] += _COMPLEX_STEP * 1j
        return self._reader.flat(stepped, "imag") / _COMPLEX_STEP

    def _takes_complex(self, values: Array, j: int) -> bool:
        """Say whether a user's `update` carries a complex step through, as a real difference confirms."""
        self._complex[j] = False
        differenced = self._column(values, j)
        self._complex[j] = True
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
            try:
                stepped = self._column(values, j)
            except (TypeError, ValueError):
                return False
        return bool(np.allclose(stepped, differenced, rtol=1e-4, atol=1e-7 * np.abs(differenced).max()))

    def curved_columns(self, values: Array) -> list[Array]:
        """Return the columns that depend on the parameters, and note any entry that newly moves."""
        columns = [self._column(values, j) for j in self.curved]
        if not self._reader.trusted:
            for column in columns:
                self.moving |= column != 0
        return columns

    def pull_back(self, bar: Array, curved: list[Array]) -> Array:
        """Turn derivatives with respect to the flat system into those with respect to the parameters."""
        gradient: Array = bar[self.places] @ self.constant
        for j, column in zip(self.curved, curved, strict=True):
            gradient[j] = bar @ column
        return gradient
