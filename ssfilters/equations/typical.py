"""Where the states of nonlinear equations lie, judged from the first values of the series."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ssfilters.arrays import Array
from ssfilters.equations.expressions import VARIABLE, Program
from ssfilters.equations.structure import Structure
from ssfilters.estimation.criteria import mean_squared_changes

_STEP = 1e-100


class Typical(NamedTuple):
    """A state's value, how far that may be off, and how much it may move in a date."""

    mean: float
    deviation: float
    change: float


def typical_states(
    structure: Structure, unknown: Collection[str], values: Array, endog: Array, rows: Array
) -> dict[str, Typical]:
    """Fit those that the series read as constants, by least squares. Other states and shocks are at zero.

    A deviation is what would, alone, move some series by its misfit. So no unit matters.
    """
    series, frame = structure.specification.series, pd.DataFrame(endog)
    program, known = Program(structure.sides[name] for name in series), structure.inputs(values, rows)
    read = [leaf for leaf in program.inputs if leaf.kind == VARIABLE]
    names = [name for name in unknown if name not in series and any(leaf.name == name for leaf in read)]
    filled, seen, changes = (
        frame.ffill().bfill().fillna(0.0),
        np.isfinite(endog.T),
        mean_squared_changes(endog),
    )
    for leaf in (leaf for leaf in read if leaf.name in series):
        column = filled[series.index(leaf.name)]
        known[leaf] = column.shift(leaf.lag, fill_value=column.iloc[0]).to_numpy()

    def misses(states: Array) -> Array:
        own = {leaf: states[names.index(leaf.name)] for leaf in read if leaf.name in names}
        found = program(dict.fromkeys(program.inputs, np.float64(0)) | known | own)
        errors = (np.array(np.broadcast_arrays(*found, endog[:, 0])[:-1]) - endog.T) / np.sqrt(changes)[
            :, None
        ]
        return np.where(seen, np.where(np.isfinite(errors), errors, 1e100), 0.0).ravel()

    def slopes(states: Array) -> Array:
        return np.array([misses(states + _STEP * 1j * unit).imag / _STEP for unit in np.eye(states.size)]).T

    if not names:
        return {}
    with np.errstate(all="ignore"):
        best = optimize.least_squares(
            misses, np.full(len(names), 0.5), slopes, x_scale="jac", gtol=None, max_nfev=200
        )
    counts = np.maximum(seen.sum(axis=1), 1)
    misfits = np.sqrt(np.sum(best.fun.reshape(seen.shape) ** 2, axis=1) / counts).clip(1.0)
    effects = np.sqrt(np.sum(best.jac.T.reshape(-1, *seen.shape) ** 2, axis=2) / counts)
    return {
        name: Typical(mean, 1 / (effect / misfits).max(), 1 / effect.max())
        for name, mean, effect in zip(names, best.x, effects, strict=True)
        if effect.any()
    }
