"""A filter's settings in a few numbers each, by which it knows its own checkpoint."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.largescale.layout import is_labelled, variables

# Another machine's linear algebra may round a computed setting otherwise.
_TOLERANCE = 1e-9


def pattern(size: int) -> Array:
    """Return values that show no symmetry, to probe an operator with."""
    return np.asarray(np.sin(np.arange(1.0, size + 1) ** 1.5))


def _sums(values: Any) -> list[float]:
    flat = np.nan_to_num(np.asarray(values, dtype=float).ravel(), posinf=-1.0)
    return [flat.size, float(np.linalg.norm(flat)), float(flat @ pattern(flat.size))]


def described(value: Any) -> Any:
    """Return a setting as plain data: itself, or for an array its size, its norm and a weighted sum.

    A function of no arguments gives the setting.
    """
    value = value() if callable(value) else value
    if value is None or isinstance(value, str):
        return value
    if is_labelled(value) and hasattr(value, "data_vars"):
        value = variables(value)
    if isinstance(value, Mapping):
        return {str(name): described(part) for name, part in value.items()}
    if isinstance(value, pd.Series):
        value = value.sort_index()
    elif is_labelled(value):
        value = value.sortby(list(value.indexes))
    return float(np.ravel(value)[0]) if np.size(value) == 1 else _sums(value)


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_same(old[name], new[name]) for name in old)
    if isinstance(old, list) and isinstance(new, list):
        return old[0] == new[0] and bool(np.allclose(old[1:], new[1:], 0, _TOLERANCE * old[1]))
    if isinstance(old, float) and isinstance(new, float):
        return bool(np.isclose(old, new, _TOLERANCE, 0))
    return bool(old == new)


def _shown(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else repr(value)


def changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Describe each setting that both have, and that differs."""
    return [
        f"{name} differs"
        if any(isinstance(value, list | dict) for value in (old[name], new[name]))
        else f"{name} was {_shown(old[name])} and is now {_shown(new[name])}"
        for name in new
        if name in old and not _same(old[name], new[name])
    ]
