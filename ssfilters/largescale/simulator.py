"""A user's model and observation operator, with their outputs checked and their cost counted."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import sparray
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ssfilters.arrays import Array, Mask
from ssfilters.io.dates import DataNotice
from ssfilters.largescale.layout import Labelled, Layout, Rows, as_state, is_labelled, variables
from ssfilters.largescale.settings import pattern
from ssfilters.notices import notify

if TYPE_CHECKING:
    import xarray as xr

# What is observed: a matrix, a sparse one, a `LinearOperator`, or a function of the state.
Operator: TypeAlias = ArrayLike | sparray | LinearOperator | Callable[[Array], ArrayLike]
# The noise's variance: one, one for each value, or one for each xarray variable by name.
ObsVar: TypeAlias = ArrayLike | Mapping[str, float]
# The most states for which an operator's matrix is found a column at a time.
_MOST_COLUMNS = 5000


class Breakdown(ValueError):
    """A run that cannot go on with these parameters. Tuning tries others."""


def all_variances(obs_var: ObsVar) -> Array:
    """Return the variances of all variables in one row."""
    parts = obs_var.values() if isinstance(obs_var, Mapping) else [obs_var]
    return np.concatenate([np.asarray(part, dtype=float).ravel() for part in parts])


def _matched(variance: Any, observed: xr.DataArray) -> Array:
    """Return a variance for each value of a variable. A labelled one goes by its labels."""
    if isinstance(variance, pd.Series):
        index = variance.index
        dims = [d for d in observed.indexes if d == index.name or observed.indexes[d].isin(index).all()]
        variance = variance.rename_axis(dims[0]).to_xarray() if dims else variance
    if is_labelled(variance) and set(variance.dims) <= set(observed.dims):
        ordered: Any = variance.reindex_like(observed)
        variance = ordered.variable.set_dims(dict(observed.sizes)).transpose(*observed.dims)
        if np.isnan(variance.to_numpy()).any():
            raise ValueError(f"obs_var lacks some of the observations' labels along {list(ordered.dims)}.")
    values = np.asarray(variance, dtype=float).ravel()
    return np.repeat(values, observed.size) if values.size == 1 else values


def _with_labels(function: Callable[..., Any], layout: Layout, *arguments: Any) -> Any:
    """Call a model on xarray objects. The last argument is the cycle."""
    result = function(*map(layout.labelled, arguments[:-1]), arguments[-1])
    if not is_labelled(result):
        (field, *others), (kept, *_) = layout.fields.values(), layout.kept.values()
        return np.ravel(result)[kept] if not others and np.shape(result) == field.shape else result
    flat = layout.flat(result, "What the model returns")
    single = all(part.dtype == np.float32 for part in variables(result).values())
    return flat.astype(np.float32) if single else flat


def _copied(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a copy of what a function returns, which may be a work array that its next call overwrites."""
    return np.array(function(*arguments))


def _checked(name: str, result: ArrayLike, size: int, cycle: int) -> Array:
    values = np.array(result, dtype=float).ravel()
    if values.size != size:
        raise ValueError(f"{name} must return {size} values, but gave {values.size} at cycle {cycle}.")
    if not np.isfinite(values).all():
        cause = (
            "The last correction may have been too large." if cycle else "It may read points that are NaN."
        )
        raise Breakdown(f"{name} returned NaN or infinity at cycle {cycle}. {cause}")
    return values


class Simulator:
    """A model that moves a flat state over one window between observations.

    Parameters
    ----------
    advance
        `advance(state, cycle)` returns the state one window later.
    adjoint
        `adjoint(state, vector, cycle)` returns the transposed Jacobian of that step at `state`, times
        `vector`.
    executor
        Any `concurrent.futures.Executor`, such as a Dask client's `get_executor()`. Runs that do not
        depend on each other go to it together.
    like
        An xarray state. The functions then take and return such objects in place of flat arrays.

    Attributes
    ----------
    runs, seconds
        The count of model and adjoint runs so far, and the time spent waiting for them.

    Examples
    --------
    >>> import numpy as np
    >>> from ssfilters import largescale as ls
    >>> simulator = ls.Simulator(lambda state, cycle: state * [1.1, 0.5])
    >>> simulator.advance([np.ones(2)], 0)
    array([[1.1, 0.5]])
    """

    def __init__(
        self,
        advance: Callable[[Any, int], Any],
        adjoint: Callable[[Any, Any, int], Any] | None = None,
        executor: Executor | None = None,
        *,
        like: Labelled | None = None,
    ) -> None:
        if like is not None and not is_labelled(like):
            raise TypeError(f"like must be an xarray DataArray or Dataset, not {type(like).__name__}.")
        self._layout = None if like is None else Layout(like)
        if self._layout:
            advance = partial(_with_labels, advance, self._layout)
            adjoint = adjoint and partial(_with_labels, adjoint, self._layout)
        self._advance, self._adjoint, self._executor = partial(_copied, advance), adjoint, executor
        self.runs, self.seconds, self._single_precision = 0, 0.0, False

    def _check_precision(self, size: float | None) -> None:
        """Warn if the last run was too coarse for perturbations of the default size."""
        if self._single_precision and not size:
            notify(
                DataNotice(
                    "The model works in single precision, whose rounding spoils perturbations of the default "
                    "size. Give a size of a thousandth of the state's norm or more."
                )
            )

    def _flat(self, state: Rows) -> Array:
        """Return a state in the order that the model takes."""
        if self._layout and is_labelled(state):
            return self._layout.flat(state, "The state")
        return as_state(state)[0]

    def advance(self, states: Sequence[Array] | Array, cycle: int) -> Array:
        """Return each state one window later, as rows."""
        start, copies = time.perf_counter(), [np.array(state) for state in states]
        mapped = self._executor.map if self._executor else map
        results = list(mapped(self._advance, copies, [cycle] * len(copies)))
        self.runs, self.seconds = self.runs + len(copies), self.seconds + time.perf_counter() - start
        self._single_precision = results[0].dtype == np.float32
        return np.array([_checked("advance", result, copies[0].size, cycle) for result in results])

    def adjoint(self, state: Array, vector: Array, cycle: int) -> Array:
        """Run the adjoint once."""
        if self._adjoint is None:
            raise ValueError(
                "This needs the simulator's adjoint. Without one, use sample_errors and adapt='spsa'."
            )
        start = time.perf_counter()
        result = self._adjoint(state.copy(), vector.copy(), cycle)
        self.runs, self.seconds = self.runs + 1, self.seconds + time.perf_counter() - start
        return _checked("adjoint", result, state.size, cycle)


class View:
    """One cycle's observation operator, cut to the values that were seen, and linearised at a state."""

    def __init__(
        self,
        operator: Operator,
        state: Array,
        seen: Mask | None,
        cycle: int,
        parts: Mapping[Hashable, xr.DataArray] | None = None,
    ) -> None:
        self._operator, self._parts = operator, parts or {}
        self._function = operator if callable(operator) and not hasattr(operator, "matvec") else None
        matrix = np.asarray(operator) if isinstance(operator, list) else operator
        self._linear: LinearOperator = None if self._function else aslinearoperator(matrix)
        if self._linear is not None and self._linear.shape[1] != state.size:
            raise ValueError(
                f"The observation operator has {self._linear.shape[1]} columns for {state.size} states."
            )
        self.state, self._cycle = state, cycle
        self.seen = np.ones(np.size(self._raw(state)), bool) if seen is None else seen

    def _raw(self, state: Array) -> ArrayLike:
        return self._function(state.copy()) if self._function else self._linear @ state.copy()

    def probe(self) -> Array:
        """Return all the values at a state near this one, which tell one operator from another."""
        size = np.abs(self.state) + (np.sqrt(np.mean(self.state**2)) or 1.0)
        with np.errstate(all="ignore"):
            return np.array(self._raw(self.state + 0.05 * (1 + pattern(size.size)) * size), float).ravel()

    def predict(self, state: Array) -> Array:
        """Return what would be seen of a state."""
        return _checked("The observation operator", self._raw(state), self.seen.size, self._cycle)[self.seen]

    def tangent(self, directions: Array) -> Array:
        """Return Z times each row."""
        if self._linear is not None:
            return np.array([self.predict(row) for row in directions])
        centre, size = self.predict(self.state), 1e-6 * (np.linalg.norm(self.state) or 1.0)
        steps = [size / (np.linalg.norm(row) or 1.0) for row in directions]
        pairs = zip(steps, directions, strict=True)
        return np.array([(self.predict(self.state + h * row) - centre) / h for h, row in pairs])

    def transpose(self, weights: Array) -> Array:
        """Return Z' times a vector of the values seen."""
        if self._linear is None:
            raise ValueError(
                "This needs the observation operator's transpose. Pass a matrix or a LinearOperator, not a "
                "function."
            )
        full = np.zeros(self.seen.size)
        full[self.seen] = weights
        return np.array(self._linear.rmatvec(full))

    def matrix(self) -> Array | sparse.csr_array:
        """Return Z, with a row for each value seen. That of a function or `LinearOperator` is probed."""
        if sparse.issparse(self._operator):
            return sparse.csr_array(self._operator)[np.flatnonzero(self.seen)]
        if isinstance(self._operator, np.ndarray | list):
            return np.atleast_2d(np.asarray(self._operator, dtype=float))[self.seen]
        if (matrix := self._pointwise()) is not None:
            return matrix
        if (size := self.state.size) > _MOST_COLUMNS:
            raise ValueError(
                f"Beyond {_MOST_COLUMNS} states, an operator whose values each depend on several states must "
                "be a sparse matrix, so that the filter can tell where they lie."
            )
        return np.array([self.tangent(np.eye(1, size, k))[0] for k in range(size)]).T

    def _pointwise(self) -> sparse.csr_array | None:
        """Return Z if each value depends on one state. Each probe finds one bit of that state's index."""
        size, count = self.state.size, int(self.seen.sum())
        index = np.zeros(count, int)
        for bit in range(size.bit_length()):
            index[self.tangent((np.arange(size)[None] >> bit & 1).astype(float))[0] != 0] += 1 << bit
        direction = np.random.default_rng(0).uniform(0.5, 1.5, size)
        slopes, check = self.tangent(np.array([np.ones(size), direction]))
        if index.max(initial=0) >= size or not np.allclose(slopes * direction[index], check, 1e-3, 0):
            return None
        return sparse.csr_array((slopes, (np.arange(count), index)), (count, size))

    def variances(self, given: ObsVar) -> Array:
        """Return the noise variance of each value seen."""
        if isinstance(given, Mapping):
            if not self._parts or not set(self._parts) <= set(given):
                raise ValueError(
                    f"obs_var names {list(given)}, and the observations are {list(self._parts)}."
                )
            given = np.concatenate([_matched(given[str(name)], part) for name, part in self._parts.items()])
        elif (is_labelled(given) or isinstance(given, pd.Series)) and len(self._parts) == 1:
            given = _matched(given, *self._parts.values())
        values = np.asarray(given, dtype=float)
        if values.shape not in ((), self.seen.shape) or not np.all(values >= 0):
            raise ValueError(f"obs_var must be one variance or {self.seen.size} of them, none negative.")
        return np.broadcast_to(values, self.seen.shape)[self.seen]
