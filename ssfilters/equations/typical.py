"""Where the states of nonlinear equations lie, judged from the first values of the series."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ssfilters.arrays import Array, Mask
from ssfilters.core.model import Start
from ssfilters.equations.expressions import VARIABLE, Leaf, Program
from ssfilters.equations.start import COMPLEX_STEP
from ssfilters.equations.structure import Structure
from ssfilters.estimation.criteria import mean_squared_changes

# In how many orders the states are fitted one by one.
_ORDERS = 4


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
    filled, seen = frame.ffill().bfill().fillna(0.0), np.isfinite(endog.T)
    counts, changes = np.maximum(seen.sum(axis=1), 1), np.sqrt(mean_squared_changes(endog))[:, None]
    known = dict.fromkeys(program.inputs, np.float64(0)) | known
    for leaf in (leaf for leaf in read if leaf.name in series):
        column = filled[series.index(leaf.name)]
        known[leaf] = column.shift(leaf.lag, fill_value=column.iloc[0]).to_numpy()

    def misses(states: Array) -> Array:
        own = {leaf: states[names.index(leaf.name)] for leaf in read if leaf.name in names}
        found = program(known | own)
        errors = (np.array(np.broadcast_arrays(*found, endog[:, 0])[:-1]) - endog.T) / changes
        return np.where(seen, np.where(np.isfinite(errors), errors, 1e100), 0.0).ravel()

    def slopes(states: Array, among: Mask | slice = slice(None)) -> Array:
        steps = COMPLEX_STEP * 1j * np.eye(states.size)[among]
        return np.array([misses(states + step).imag / COMPLEX_STEP for step in steps]).T

    def fitted(states: Array, free: Mask) -> Array:
        def whole(part: Array) -> Array:
            return np.where(free, part[np.cumsum(free) - 1], states)

        functions = (lambda x: misses(whole(x))), states[free], (lambda x: slopes(whole(x), free))
        return whole(optimize.least_squares(*functions, x_scale="jac", gtol=None, max_nfev=200).x)

    def cost(states: Array) -> float:
        """Add to the misfit what it costs to take the states' errors as independent."""
        columns = slopes(states, unknown)
        columns = np.nan_to_num(columns / np.linalg.norm(columns, axis=0))
        overlap = -np.linalg.slogdet(columns.T @ columns + 1e-8 * np.eye(unknown.sum()))[1]
        return float(seen.sum() * np.log(np.sum(misses(states) ** 2)) + overlap)

    def effects(states: Array) -> Array:
        squares = np.sum(slopes(states).T.reshape(-1, *seen.shape) ** 2, axis=2)
        return np.asarray(np.sqrt(squares / counts))

    with np.errstate(all="ignore"):
        if unknown.any():
            # Fitted together, the factors of a product can run off to zero and infinity for a small gain.
            first, alone = np.where(unknown, 0.5, means), np.eye(len(names), dtype=bool)[unknown]
            turns = (reduce(fitted, np.roll(alone, -k, 0), first) for k in range(min(len(alone), _ORDERS)))
            means = min(turns, key=cost)
            means = min(means, fitted(means, unknown), fitted(first, unknown), key=cost)
        misfits = np.sqrt(np.sum(misses(means).reshape(seen.shape) ** 2, axis=1) / counts).clip(1.0)
        # A factor that fits to about zero would hide the others, so it is taken at its deviation.
        found = effects(means)
        deviations = 1 / (found / misfits).max(axis=1)
        for j in np.argsort(abs(means) / deviations)[:1]:
            if unknown[j] and abs(means[j]) < deviations[j] < np.inf:
                own = np.arange(means.size) == j
                found[~own] = effects(np.where(own, np.copysign(deviations, means), means))[~own]
    return {
        name: Typical(mean, 1 / (effect / misfits).max(), 1 / effect.max())
        for name, mean, effect in zip(names, means, found, strict=True)
        if effect.any()
    }
