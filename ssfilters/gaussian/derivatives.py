"""The derivatives of a model's matrices with respect to its parameters."""

import threading

import numpy as np
from scipy import sparse

from ssfilters.arrays import Array, Mask
from ssfilters.core.model import Model, Table
from ssfilters.fitting.differences import moved
from ssfilters.kernels.formulas import evaluate, reverse
from ssfilters.notices import hiding

_COMPLEX_STEP = 2.0**-200
_DENSE_LIMIT = 100_000


def _agree(first: Array, second: Array) -> bool:
    return bool(np.all(np.abs(first - second) <= 1e-13 * (np.abs(first) + np.abs(second))))


class _ByThread(threading.local):
    def __init__(self, table: Table, count: int) -> None:
        self.formulas = table.formulas(np.zeros(count), np.ones(count, bool), count)


class MatrixDerivatives:
    """The Jacobian of `System.flat`. Columns that are constant are found once, and the others each time.

    Most models are affine in their parameters, and seasonal ARIMA models and Cholesky factors are quadratic.
    Such a `polynomial` model needs no call to `system` at all, which would make a seasonal ARIMA's fit take
    1.3 to 2.3 times as long. Nor does one that declares a table.
    """

    def __init__(self, model: Model, values: Array) -> None:
        self._model, count = model, values.size
        self._sizes = np.where(values != 0, np.abs(values), 0.1)
        wobble = np.cos(np.arange(count) + 1.0)
        first = values + self._sizes * (0.02 + 0.01 * wobble)
        second = values + self._sizes * (0.05 - 0.01 * wobble)
        self._complex = np.ones(count, bool)
        if not model.analytic:
            self._complex[:] = [self._takes_complex(first, j) for j in range(count)]
        self.moving: Mask = np.zeros(model.system(values).flat.size, bool)
        self.curved: list[int] = []
        self.touches, constant = [], []
        for j in range(count):
            column, other = self._column(first, j), self._column(second, j)
            self.touches.append(np.flatnonzero((column != 0) | (other != 0)))
            self.moving[self.touches[j]] = True
            if not (model.analytic and np.array_equal(column, other)):
                self.curved.append(j)
            constant.append(np.zeros(self.touches[j].size) if j in self.curved else column[self.touches[j]])
        self.table = model.table if self.curved else None
        self.places = np.flatnonzero(self.moving) if self.table is None else self.table.places
        if self.places.size * count <= _DENSE_LIMIT:
            self.constant = np.zeros((self.places.size, count))
        else:
            self.constant = sparse.lil_array((self.places.size, count))
        for j in range(count):
            self.constant[np.searchsorted(self.places, self.touches[j]), j] = constant[j]
        if sparse.issparse(self.constant):
            self.constant = sparse.csr_array(self.constant)
        self.affine = model.analytic and not self.curved
        fitted = self.affine or (model.analytic and self.table is None and self._fit_quadratic(first))
        self.base = model.system(np.zeros(count)).flat[self.places] if fitted else np.zeros(0)
        self.polynomial = fitted or self.table is not None
        self._own = self.table and _ByThread(self.table, count)

    def _column(self, values: Array, j: int) -> Array:
        if not self._complex[j]:
            step = 1e-6 * (abs(values[j]) or self._sizes[j])
            ahead, behind = (self._model.system(moved(values, j, sign * step)).flat for sign in (1, -1))
            return np.asarray((ahead - behind) / (2 * step))
        stepped = values.astype(complex)
        stepped[j] += _COMPLEX_STEP * 1j
        return self._model.system(stepped).flat.imag / _COMPLEX_STEP

    def _takes_complex(self, values: Array, j: int) -> bool:
        """Say whether a user's `update` carries a complex step through, as a real difference confirms."""
        self._complex[j] = False
        differenced = self._column(values, j)
        self._complex[j] = True
        with hiding(np.exceptions.ComplexWarning):
            try:
                stepped = self._column(values, j)
            except (TypeError, ValueError):
                return False
        return bool(np.allclose(stepped, differenced, rtol=1e-4, atol=1e-7 * np.abs(differenced).max()))

    def _fit_quadratic(self, check: Array) -> bool:
        """Write the curved columns as slopes + bends·values, and say whether that holds at another point."""
        if self.places.size * len(self.curved) ** 2 > _DENSE_LIMIT:
            return False

        def columns(values: Array) -> Array:
            return np.column_stack([self._column(values, j)[self.places] for j in self.curved])

        try:
            with np.errstate(all="ignore"):
                self._slopes, expected = columns(np.zeros(check.size)), columns(check)
                # A straight line is a cheap test, which nearly every other model fails.
                if not _agree(2 * columns(check / 2), self._slopes + expected):
                    return False
                units = np.eye(check.size)[self.curved]
                self._bends = np.stack([columns(unit) - self._slopes for unit in units], axis=-1)
        # Zeros and ones need not be valid parameters.
        except (ValueError, np.linalg.LinAlgError):
            return False
        return _agree(self._slopes + self._bends @ check[self.curved], expected)

    def entries(self, values: Array) -> Array:
        """Return the entries at `places` of a polynomial model."""
        if self.table and self._own:
            self._own.formulas.values[:] = values
            evaluate(self._own.formulas)
            # An overflow at a trial point is reported as the filter's fault.
            with np.errstate(invalid="ignore"):
                return self.table.matrix @ self._own.formulas.results
        entries: Array = self.base + self.constant @ values
        if self.curved:
            bent = values[self.curved]
            entries += (self._slopes + 0.5 * self._bends @ bent) @ bent
        return entries

    def curved_columns(self, values: Array) -> Array:
        """Return the columns that depend on the parameters, and note any entry that newly moves.

        Their rows are those of `places` for a polynomial model, and the whole system for any other.
        """
        if not self.curved or self.table:
            return np.zeros((self.places.size, 0))
        if self.polynomial:
            return np.asarray(self._slopes + self._bends @ values[self.curved])
        columns = np.column_stack([self._column(values, j) for j in self.curved])
        if not self._model.analytic:
            self.moving |= columns.any(axis=1)
        return columns

    def chain(self, values: Array, adjoint: Array, curved: Array) -> Array:
        """Turn derivatives with respect to the flat system into those with respect to the parameters."""
        moving = adjoint[self.places]
        if self.table and self._own:
            self._own.formulas.values[:] = values
            evaluate(self._own.formulas)
            self._own.formulas.result_adjoints[:] = moving @ self.table.matrix
            reverse(self._own.formulas)
            return self._own.formulas.gradient
        gradient: Array = moving @ self.constant
        if self.curved:
            gradient[self.curved] = (moving if self.polynomial else adjoint) @ curved
        return gradient
