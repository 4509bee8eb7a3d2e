"""The shape B of an evolving gain's constant part, and the error that this part stands for."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ssfilters.arrays import Array
from ssfilters.largescale.lanczos import Function, apply_functions
from ssfilters.largescale.taper import Indices, Taper

# Up to so many states and observations, small dense matrices are quicker than sparse products.
DENSE_LIMIT = 200
_DRAWS, _SCALINGS, _ROOT_STEPS = 32, 4, 60
# Up to so many states, a given B has its exact square root.
_EXACT_ROOT = 3000
# Beyond so many states half as many draws are carried, as they are most of a cycle's cost.
_HUGE = 50_000
# The default correlation is tapered with a radius of so many lengths. Among many sites the radius is bounded.
_LENGTHS, _MANY_SITES = 2, 3000


def _pseudo_inverse_root(values: Array) -> Array:
    return 1 / np.sqrt(np.where(values > 1e-10 * values.max(), values, np.inf))


class Shape(Protocol):
    """B. Only the default depends on the `length`."""

    size: int

    def dense(self, length: float) -> Array:
        """Return B as a matrix."""

    def diagonal(self, length: float) -> Array:
        """Return B's diagonal."""

    def columns(self, length: float, states: Indices, square: bool) -> Function:
        """Return the product of rows over these states with B, at all states or at the same ones."""

    def seen_variances(self, length: float, design: sparse.csr_array) -> Array:
        """Return the diagonal of ZBZ'."""

    def draw(self, length: float, count: int, rng: np.random.Generator) -> Array:
        """Return new random rows with the covariance B."""


class GivenShape(Shape):
    """A user's matrix or operator."""

    def __init__(self, cov: ArrayLike | LinearOperator, size: int) -> None:
        given = np.asarray(cov, dtype=float) if isinstance(cov, list) else cov
        self.size, self._cov = size, aslinearoperator(given)
        self._matrix = given if isinstance(given, np.ndarray) else None
        if self._cov.shape != (size, size):
            raise ValueError(f"cov must be {size} × {size}, as the states are, not {self._cov.shape}.")
        if self._matrix is not None and not np.isfinite(self._matrix).all():
            raise ValueError("cov holds NaN or infinity, as it may for two places that share no dates.")

    def _times(self, rows: Array) -> Array:
        if self._matrix is not None:
            return np.asarray(rows @ self._matrix.T)
        products = np.empty(rows.shape)
        for product, row in zip(products, rows, strict=True):
            product[:] = self._cov @ row.copy()
        return products

    @cached_property
    def _dense(self) -> Array:
        return self._times(np.eye(self.size))

    @cached_property
    def _draws(self) -> Array:
        """Rows whose mean outer product is B: exactly for a small state, and on average for a large one."""
        if self.size <= _EXACT_ROOT:
            values, vectors = np.linalg.eigh(self._times(np.eye(self.size)))
            return np.asarray((vectors * np.sqrt(self.size * values.clip(0))).T)
        rng = np.random.default_rng(0)
        draws = rng.choice([-1.0, 1.0], (_DRAWS, self.size))
        # Ruiz's scaling gives the rows of DBD like norms, so that variables in small units are not lost.
        scale = np.ones(self.size)
        for probes in np.split(draws, _SCALINGS):
            norms = np.sqrt(np.mean((scale * self._times(scale * probes)) ** 2, axis=0))
            scale /= np.sqrt(np.where(norms > 0, norms, 1.0))

        def scaled(rows: Array) -> Array:
            return scale * self._times(scale * rows)

        # B^(−1/2) Bξ stays in B's range, where a polynomial for √B ξ would leak white noise.
        for draw in draws:
            signs = rng.choice([-1.0, 1.0], (1, self.size))
            draw[:] = apply_functions(scaled, scaled(signs), [_pseudo_inverse_root], _ROOT_STEPS)[0] / scale
        return np.asfortranarray(draws)

    @cached_property
    def _diagonal(self) -> Array:
        return np.asarray(np.mean(self._draws**2, axis=0))

    def dense(self, length: float) -> Array:
        return self._dense

    def diagonal(self, length: float) -> Array:
        return self._diagonal

    def columns(self, length: float, states: Indices, square: bool) -> Function:
        def times(rows: Array) -> Array:
            full = np.zeros((len(rows), self.size))
            full[:, states] = rows
            return self._times(full)[:, states if square else slice(None)]

        return times

    def seen_variances(self, length: float, design: sparse.csr_array) -> Array:
        return np.asarray(np.mean((design @ self._draws.T) ** 2, axis=1))

    def draw(self, length: float, count: int, rng: np.random.Generator) -> Array:
        # A rotation of the same draws costs no product with B.
        return np.asarray(np.linalg.qr(rng.standard_normal((len(self._draws), count)))[0].T @ self._draws)


class DistanceShape(Shape):
    """A tapered exp(−distance / length) within each variable, and none between them. Length 0 gives I.

    `variable` numbers each state's variable, and `sizes` gives that variable's variance.
    """

    def __init__(self, taper: Taper, variable: Indices, sizes: Array, widest: float) -> None:
        # A taper remembers one search for neighbours, and this one goes to another distance.
        self._taper, self._variable, self._sizes, self.size = copy.copy(taper), variable, sizes, sizes.size
        self._widest = widest if taper.count > _MANY_SITES else np.inf

    def _radius(self, length: float) -> float:
        return min(_LENGTHS * length, self._widest)

    @cached_property
    def _blocks(self) -> Array:
        return np.asarray((self._variable[:, None] == self._variable) * self._sizes)

    def dense(self, length: float) -> Array:
        return self._blocks * self._taper.dense(self._radius(length), length) if length else np.eye(self.size)

    def diagonal(self, length: float) -> Array:
        return self._sizes if length else np.ones(self.size)

    def columns(self, length: float, states: Indices, square: bool) -> Function:
        wanted = states if square else slice(None)
        if not length:
            identity = sparse.eye_array(self.size, format="csr")[states][:, wanted]
            return lambda rows: np.asarray(rows @ identity)
        sites, column = np.unique(self._taper.site[states], return_inverse=True)
        near = self._taper.towards(sites, self._radius(length), sites if square else None, length)
        row, variables = column if square else self._taper.site, self._variable.max() + 1

        def times(rows: Array) -> Array:
            fields = np.zeros((sites.size, variables, len(rows)))
            fields[column, self._variable[states]] = (rows * self._sizes[states]).T
            spread = (near @ fields.reshape(sites.size, -1)).reshape(-1, variables, len(rows))
            return np.asarray(spread[row, self._variable[wanted]].T)

        return times

    def seen_variances(self, length: float, design: sparse.csr_array) -> Array:
        if not length or np.diff(design.indptr).max() <= 1:
            return np.asarray(design.multiply(design) @ self.diagonal(length))
        states, sites, summing = self._taper.gather(design)
        near, read = self._taper.towards(sites, self._radius(length), sites, length), design[:, states]
        total = np.zeros(design.shape[0])
        for variable in np.unique(self._variable[states]):
            sizes = np.sqrt(self._sizes[states]) * (self._variable[states] == variable)
            seen = sparse.csr_array(read * sizes) @ summing
            total += (seen @ near).multiply(seen).sum(axis=1)
        return total

    def draw(self, length: float, count: int, rng: np.random.Generator) -> Array:
        if not length:
            return rng.standard_normal((count, self.size))
        # Random waves: the exponential's spectrum is Cauchy's, drawn here in strata, and the taper's normal.
        points = self._taper.points
        divisors = length * special.ndtri(0.5 + 0.5 * (rng.permutation(count) + rng.random(count)) / count)
        rough, smooth = rng.standard_normal((2, count, points.shape[1]))
        angles = (rough / divisors[:, None] + smooth / self._radius(length)) @ points.T
        phases = rng.uniform(0, 2 * np.pi, (count, self._variable.max() + 1))
        return np.asarray(
            np.sqrt(2 * self._sizes) * np.cos(angles[:, self._taper.site] + phases[:, self._variable])
        )


class ErrorMatrix:
    """The constant part's error in a small state, as its covariance."""

    def __init__(self, values: Array) -> None:
        self.values = values

    @property
    def margin(self) -> float:
        """The factor by which chance may put a variance off: two standard errors."""
        return 1.0

    def plus(
        self, kept: float, added: Array | float, shape: Shape, length: float, rng: np.random.Generator
    ) -> ErrorMatrix:
        """Return the error with so much of its variance kept, and B added with a factor for each state."""
        root = np.sqrt(added)
        return ErrorMatrix(kept * self.values + np.outer(root, root) * shape.dense(length))

    def scaled(self, factor: float) -> ErrorMatrix:
        """Return the error with so many times its variance."""
        return ErrorMatrix(factor * self.values)

    def after(self, update: Callable[[Array], Array]) -> ErrorMatrix:
        """Return what a linear map of rows leaves."""
        return ErrorMatrix(update(update(self.values).T))

    def variances(self, design: Array | sparse.csr_array | None = None) -> Array:
        """Return the variance of each state, or of each value that a design reads."""
        if design is None:
            return self.values.diagonal().clip(0)
        return np.asarray((design * (design @ self.values)).sum(axis=1)).clip(0)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return so many such errors."""
        mean = np.zeros(len(self.values))
        return rng.multivariate_normal(mean, self.values, count, check_valid="ignore", method="eigh")


class ErrorDraws(ErrorMatrix):
    """The same in a large state, as random draws."""

    @property
    def margin(self) -> float:
        return float(np.exp(2 * np.sqrt(2 / len(self.values))))

    def plus(
        self, kept: float, added: Array | float, shape: Shape, length: float, rng: np.random.Generator
    ) -> ErrorDraws:
        fresh = shape.draw(length, len(self.values), rng)
        return ErrorDraws(np.sqrt(kept) * self.values + np.sqrt(added) * fresh)

    def scaled(self, factor: float) -> ErrorDraws:
        return ErrorDraws(np.sqrt(factor) * self.values)

    def after(self, update: Callable[[Array], Array]) -> ErrorDraws:
        blocks = np.array_split(self.values, min(-(-self.values.size // 2_000_000), len(self.values)))
        return ErrorDraws(np.vstack([update(block) for block in blocks]))

    def variances(self, design: Array | sparse.csr_array | None = None) -> Array:
        return np.asarray(np.mean((self.values.T if design is None else design @ self.values.T) ** 2, axis=1))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return np.asarray(self.values[rng.choice(len(self.values), count)])


def constant_error(size: int, values: Array | None = None) -> ErrorMatrix:
    """Return the error in the form that suits the state's size: one that was saved, or else zero."""
    if size <= DENSE_LIMIT:
        return ErrorMatrix(np.zeros((size, size)) if values is None else values)
    return ErrorDraws(np.zeros((_DRAWS // (1 + (size > _HUGE)), size)) if values is None else values)
