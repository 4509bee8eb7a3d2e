"""The matrices of a linear model that are functions of its parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.core.covariances import as_covariances
from ssfilters.core.functions import Example, UserFunction
from ssfilters.fitting.differences import moved
from ssfilters.fitting.parameters import Parameter, Space
from ssfilters.models.base import as_matrices


class MatrixFunctions:
    """Those of a constructor's arguments that are functions: `wrapped`, and their `first` values."""

    def __init__(self, arguments: Mapping[str, Any], params: Mapping[str, Parameter]) -> None:
        names, self.start = tuple(params), np.array([p.start for p in params.values()], float)
        self.nearby = Space().declaring(dict(params)).nearby(self.start)
        self.wrapped: dict[str, UserFunction] = {}
        for name, given in arguments.items():
            if isinstance(given, UserFunction):
                same = given.names == names
                self.wrapped[name] = given if same else self._wrap(name, given.function, names)
            elif callable(given) and not isinstance(given, type):
                self.wrapped[name] = self._wrap(name, given, names)
        self.first = {name: self._call(name, self.start) for name in self.wrapped}
        self.dated: dict[str, Array] = {}

    def _wrap(self, name: str, function: Any, names: tuple[str, ...]) -> UserFunction:
        return UserFunction(name, function, names, False, Example(np.zeros(0), self.start))

    def _call(self, name: str, values: Array) -> Any:
        function = self.wrapped[name]
        try:
            return function.of_params(values)
        except AttributeError as error:
            if type(error.obj).__name__ != "Params":
                raise
            cause = f"{name} reads {error.name!r}, which is not among the params {list(function.names)}."
            raise ValueError(cause) from None

    def expect(self, shapes: Mapping[str, tuple[int, ...]], dates: int) -> None:
        """Take the shape of each argument that may be a function."""
        for name in set(self.wrapped) - set(shapes):
            raise TypeError(f"{name} cannot be a function of the parameters.")
        self._shapes, self._dates = shapes, dates
        self.dated = {name: first for name, first in self.at(self.start).items() if first.shape[-1] > 1}

    def _shaped(self, name: str, given: Array) -> Array:
        """Lay real values out as the constructor does. A trial point's NaN is for the filter to report."""
        shape, finite = self._shapes[name], np.isfinite(given).all()
        if given.shape == shape:
            return given[..., None]
        if name.endswith("cov"):
            return np.moveaxis(as_covariances(name, given, shape[0], self._dates), 0, -1)
        return as_matrices(name, np.nan_to_num(given), shape, self._dates) * (1.0 if finite else np.nan)

    def at(self, values: Array) -> dict[str, Array]:
        """Return the matrices with time last. They are complex if the parameters are."""
        found = {}
        for name in self.wrapped:
            given = np.array(self._call(name, values), values.dtype)
            found[name] = self._shaped(name, given.real)
            if np.iscomplexobj(given):
                found[name] = found[name] + 1j * self._shaped(name, given.imag)
        return found

    def moving(self, name: str) -> Mask:
        """Say which parameters move this matrix."""
        if name not in self.wrapped:
            return np.zeros(self.start.size, bool)
        points = (moved(self.nearby, j, 1e-6 * value) for j, value in enumerate(self.nearby))
        here, *others = (self._call(name, at) for at in (self.nearby, *points))
        return np.array([not np.array_equal(other, here) for other in others], bool)
