"""Exact draws of counts inside the loop, from random numbers that the date's shock seeds.

A path must depend on its shocks alone, wherever it runs. Compiled code cannot seed a NumPy `Generator`, nor
can a record hold one. Numba's `np.random.seed` would change the state that a user's compiled code draws from.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ssfilters._numba.compilation import allocating
from ssfilters.counts.kernels.quadrature import LARGEST_COUNT

Stream = NDArray[np.uint64]
# Up to this mean or count of trials, events are drawn one by one.
_FEW = 16.0


@allocating
def stream_of(shock: float) -> Stream:
    """Return the random numbers that a shock seeds."""
    return np.full(1, shock).view(np.uint64)


@allocating
def _uniform(stream: Stream) -> float:
    """Return the next number of Steele, Lea and Flood's SplitMix, strictly between 0 and 1."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (stream[0] ^ (stream[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@allocating
def draw_gamma(stream: Stream, shape: float) -> float:
    """Draw by Marsaglia and Tsang's rejection from a cubed normal."""
    factor = _uniform(stream) ** (1.0 / shape) if shape < 1.0 else 1.0
    centre = shape + (2.0 if shape < 1.0 else -1.0) / 3.0
    while True:
        z = math.sqrt(-2.0 * math.log(_uniform(stream))) * math.cos(2.0 * math.pi * _uniform(stream))
        cube = (1.0 + z / math.sqrt(9.0 * centre)) ** 3
        if cube > 0.0 and math.log(_uniform(stream)) < 0.5 * z * z + centre * (1.0 - cube + math.log(cube)):
            return float(factor * centre * cube)


@allocating
def _binomial(stream: Stream, trials: float, chance: float) -> float:
    """Count the uniform numbers below `chance`. Their median has a beta law, and settles half of them."""
    count = 0.0
    while trials > _FEW:
        rank = np.floor(0.5 * trials) + 1.0
        lower = draw_gamma(stream, rank)
        median = lower / (lower + draw_gamma(stream, trials + 1.0 - rank))
        if median < chance:
            count, trials, chance = count + rank, trials - rank, (chance - median) / (1.0 - median)
        else:
            trials, chance = rank - 1.0, chance / median
    for _ in range(int(trials)):
        count += _uniform(stream) < chance
    return count


@allocating
def _poisson(stream: Stream, time: float) -> float:
    """Count a unit process's events up to this time. A gamma draw skips most of them."""
    count = 0.0
    while time > _FEW:
        events = np.floor(0.875 * time)
        taken = draw_gamma(stream, events)
        if taken > time:
            return count + _binomial(stream, events - 1.0, time / taken)
        count, time = count + events, time - taken
    time += math.log(_uniform(stream))
    while time > 0.0:
        count, time = count + 1.0, time + math.log(_uniform(stream))
    return count


@allocating
def draw_count(trials: float, dispersion: float, f: float, q: float, shock: float) -> float:
    """Draw a count whose signal is f + √q·shock. The arguments are those of `counts.condition`."""
    stream, signal = stream_of(shock), f + math.sqrt(q) * shock
    if trials >= 0.0:
        return _binomial(stream, trials, 1.0 / (1.0 + math.exp(-signal)))
    factor = dispersion * draw_gamma(stream, 1.0 / dispersion) if dispersion > 1e-14 else 1.0
    # A path that explodes stays at a count that the update can still take.
    return _poisson(stream, min(factor * math.exp(min(signal, 100.0)), 1e-4 * LARGEST_COUNT))
