"""Figures with their labels: parameters by name, and states by date."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssfilters.adapters.data import Data
from ssfilters.api.output import FilterOutput
from ssfilters.arrays import Array
from ssfilters.estimation.problem import Problem

ByParameter: TypeAlias = Array | pd.Series | pd.DataFrame


class NamedArray(np.ndarray):
    """An array of parameters that also takes their names as indices."""

    names: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.names:
                raise KeyError(f"{key!r} is not one of the parameters {list(self.names)}.")
            key = self.names.index(key)
        return self.view(np.ndarray)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


def by_parameter(problem: Problem, values: Array) -> ByParameter:
    """Label a vector or a square matrix with the parameters' names."""
    names = problem.names
    if problem.data.pandas:
        return pd.Series(values, index=names) if values.ndim == 1 else pd.DataFrame(values, names, names)
    if values.ndim > 1:
        return values
    named = values.copy().view(NamedArray)
    named.names = tuple(names)
    return named


class States:
    """The predicted, filtered and smoothed states and their covariances, by date and name."""

    def __init__(self, output: FilterOutput, data: Data, names: list[str]) -> None:
        self._output, self._data, self._names = output, data, names

    def __dir__(self) -> list[str]:
        return [kind + part for kind in ("predicted", "filtered", "smoothed") for part in ("", "_cov")]

    def __getattr__(self, name: str) -> Array | pd.DataFrame:
        if name not in dir(self):
            raise AttributeError(f"states has no {name!r}, but {', '.join(dir(self))}.")
        kind, _, cov = name.partition("_")
        values = np.moveaxis(getattr(self._output, f"{kind}_state" + ("_cov" if cov else "")), -1, 0)
        if not self._data.pandas:
            return values
        index = self._data.state_index(kind == "predicted")
        if cov:
            index = pd.MultiIndex.from_product([index, self._names]).swaplevel()
        return pd.DataFrame(values.reshape(-1, len(self._names)), index=index, columns=self._names)
