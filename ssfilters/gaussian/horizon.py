"""A filter's errors several steps ahead, from every origin of its sample."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ssfilters.arrays import Array, Mask
from ssfilters.kernels import mean_loop
from ssfilters.kernels.general_loop import History


def reach(design: Array, transition: Array, steps: int) -> Array:
    """Return Z Tᵏ for k from 0, by k."""
    return mean_loop.reach(np.ascontiguousarray(design), np.ascontiguousarray(transition), int(steps))


def _dated(matrices: Array, first: int, count: int) -> Array:
    return matrices[first : first + count] if len(matrices) > 1 else matrices


def horizon_errors(
    history: History, designs: Array, transitions: Array, counted: Mask, steps: int
) -> tuple[Array, Mask]:
    """Return the errors by date, step and series, and which of them count. The others are zero.

    The error k steps ahead is that of k − 1 steps, plus what the correction k − 1 dates ago has since added.
    Intercepts cancel in that. An origin counts from the first date that does.
    """
    (dates, series), first = counted.shape, int(counted.any(axis=1).argmax())
    moved = history.filtered_states - history.predicted_states
    errors, counts = np.zeros((dates, steps, series)), np.zeros((dates, steps, series), bool)
    errors[:, 0] = np.where(counted, history.errors, 0.0)
    if constant := len(designs) == len(transitions) == 1:
        rows = reach(designs[0], transitions[0], steps)
        added = (moved @ rows.reshape(steps * series, -1).T).reshape(errors.shape)
    for lag in range(1, min(steps, dates)):
        if constant:
            errors[lag:, lag] = added[:-lag, lag]
        else:
            moved = (_dated(transitions, lag - 1, dates - lag) @ moved[: dates - lag, :, None])[..., 0]
            errors[lag:, lag] = (_dated(designs, lag, dates - lag) @ moved[..., None])[..., 0]
    for lag in range(steps):
        counts[first + lag :, lag] = counted[first + lag :]
    return np.where(counts, errors.cumsum(axis=1), 0.0), counts


def constant_gain_errors(innovations: Array, response: Array, counted: Mask) -> Array:
    """Return `horizon_errors` for one series, in which each innovation has this `response` by lag."""
    steps, first = response.size, int(counted.argmax())
    recent = sliding_window_view(np.append(np.zeros(steps - 1), innovations), steps)[:, ::-1]
    errors = recent @ (np.tri(steps).T * response[:, None])
    errors[first : first + steps] = np.tril(errors[first : first + steps])
    errors[~counted] = 0.0
    return errors[..., None]
