"""Where the states of nonlinear equations lie, judged from the first values of the series."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ssfilters.arrays import Array
from ssfilters.core.model import Start
from ssfilters.equations.expressions import VARIABLE, Leaf, Program
from ssfilters.equations.structure import Structure
from ssfilters.estimation.criteria import mean_squared_changes

_STEP = 1e-100


class Typical(NamedTuple):
    """A state's value, how far that may be off, and how much it may move in a date."""

    mean: float
    deviation: float
    change: float


def typical_states(
    structure: Structure, start: Start, values: Array, endog: Array, rows: Array
) -> dict[str, Typical]:
    """Describe the states that the series read. Those with no `start` are fitted as constants.

    A deviation is what would, alone, move some series by its misfit. So no unit matters.
    """
    series, frame = structure.specification.series, pd.DataFrame(endog)
    program, known = Program(structure.sides[name] for name in series), structure.inputs(values, rows)
    read = [leaf for leaf in program.inputs if leaf.kind == VARIABLE]
    names = [*dict.fromkeys(leaf.name for leaf in read if leaf.name not in series)]
    places = [structure.places[Leaf(VARIABLE, name)] for name in names]
    unknown, means = start.kinds[places] < 0, start.mean[places]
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

    def whole(fitted: Array) -> Array:
        means[unknown] = fitted
        return means

    with np.errstate(all="ignore"):
        if unknown.any():
            functions = (
                (lambda x: misses(whole(x))),
                np.full(unknown.sum(), 0.5),
                (lambda x: slopes(whole(x))[:, unknown]),
            )
            whole(optimize.least_squares(*functions, x_scale="jac", gtol=None, max_nfev=200).x)
        errors, jacobian = misses(means), slopes(means)
    counts = np.maximum(seen.sum(axis=1), 1)
    misfits = np.sqrt(np.sum(errors.reshape(seen.shape) ** 2, axis=1) / counts).clip(1.0)
    effects = np.sqrt(np.sum(jacobian.T.reshape(-1, *seen.shape) ** 2, axis=2) / counts)
    return {
        name: Typical(mean, 1 / (effect / misfits).max(), 1 / effect.max())
        for name, mean, effect in zip(names, means, effects, strict=True)
        if effect.any()
    }
