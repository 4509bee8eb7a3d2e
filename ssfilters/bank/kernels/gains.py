"""A constant-gain filter of a level or a seasonal profile."""

import math

from ssfilters._numba.compilation import entry
from ssfilters.arrays import Matrix


@entry
def run_filter(values: Matrix, gain: float, counts: Matrix, states: Matrix) -> None:
    """Fill states[t] ← states[t − lag] + gain·(values[t] − states[t − lag]), by date and series.

    `counts` (lag × series) starts at zero. The first values at each phase are averaged, and NaN is skipped.
    """
    lag = counts.shape[0]
    for t in range(values.shape[0]):
        phase = t % lag
        for j in range(values.shape[1]):
            state = states[t - lag, j] if t >= lag else 0.0
            if not math.isnan(values[t, j]):
                counts[phase, j] += 1.0
                state += max(gain, 1.0 / counts[phase, j]) * (values[t, j] - state)
            states[t, j] = state
