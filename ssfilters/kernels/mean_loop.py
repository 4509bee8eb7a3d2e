"""The loop of a constant gain on one series. It keeps no covariance, so a date costs about 5 m operations.

Nothing here may be NaN: `seen` is 1 for each value that is observed, and 0 for each that is not.
On the general loop, `auto` takes 10 times as long for hours with a daily and a weekly season.
"""

import numpy as np

from ssfilters._numba.compilation import vectorized
from ssfilters.arrays import Array, Matrix, Vector


def split_transition(transition: Matrix) -> tuple[Matrix, Matrix]:
    """Return T's three central diagonals, and a row of place, place and value for each other entry."""
    bands = np.zeros((3, len(transition)))
    bands[0, 1:], bands[1], bands[2, :-1] = (np.diagonal(transition, k) for k in (-1, 0, 1))
    rows, columns = np.divmod(np.flatnonzero(transition != 0), len(transition))
    far = np.abs(rows - columns) > 1
    return bands, np.column_stack([rows[far], columns[far], transition[rows[far], columns[far]]])


@vectorized
def filter_means(
    bands: Matrix,
    others: Matrix,
    design: Vector,
    gain: Vector,
    drifts: Matrix,
    values: Vector,
    seen: Vector,
    drawn: int,
    mean: Vector,
    states: Matrix,
) -> Array:
    """Move the predicted `mean` through the values by a ← T (a + G v) + c, and return each date's Z a.

    If `drawn`, the values are the innovations. `drifts` has c for each date, or for all, or no rows.
    `states` gets each date's a, if it has rows.
    """
    m, predictions, filtered = mean.size, np.empty(values.size), np.zeros(mean.size + 2)
    below, on, above = bands[0], bands[1], bands[2]
    for t in range(values.size):
        predicted = 0.0
        for i in range(m):
            predicted += design[i] * mean[i]
        if states.shape[0]:
            for i in range(m):
                states[t, i] = mean[i]
        predictions[t] = predicted
        innovation = seen[t] * (values[t] if drawn else values[t] - predicted)
        for i in range(m):
            filtered[i + 1] = mean[i] + gain[i] * innovation
        for i in range(m):
            mean[i] = below[i] * filtered[i] + on[i] * filtered[i + 1] + above[i] * filtered[i + 2]
        for k in range(others.shape[0]):
            mean[int(others[k, 0])] += others[k, 2] * filtered[int(others[k, 1]) + 1]
        if drifts.shape[0]:
            for i in range(m):
                mean[i] += drifts[min(t, drifts.shape[0] - 1), i]
    return predictions


@vectorized
def reach(design: Matrix, transition: Matrix, steps: int) -> Array:
    """Return Z Tᵏ for k from 0, by k."""
    rows = np.zeros((steps, design.shape[0], design.shape[1]))
    for i in range(design.shape[0]):
        for j in range(design.shape[1]):
            rows[0, i, j] = design[i, j]
        for k in range(1, steps):
            for j in range(design.shape[1]):
                weight, source, target = rows[k - 1, i, j], transition[j], rows[k, i]
                if weight:
                    for n in range(source.size):
                        target[n] += weight * source[n]
    return rows


@vectorized
def horizon_loss(innovations: Vector, seen: Vector, response: Vector) -> float:
    """Return the mean squared error of the forecasts from every origin, up to as many steps as `response`.

    The error k steps ahead is that of k − 1 steps, plus the innovation k − 1 dates ago times its `response`.
    """
    errors, total, count = innovations.copy(), 0.0, 0.0
    for lag in range(min(response.size, errors.size)):
        later, weights, weight = errors[lag:], seen[lag:], response[lag] if lag else 0.0
        for t in range(later.size):
            later[t] += weight * innovations[t]
            total += weights[t] * later[t] * later[t]
            count += weights[t]
    return total / max(count, 1.0)
