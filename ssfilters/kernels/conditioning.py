"""Conditioning the joint moments on one series at a time.

With r the series' row of the joint covariance, F its variance, v its innovation and k any gain,

    mean ← mean + k v          cov ← cov − k r' − r k' + F k k'

The Kalman gain is r/F, and a diffuse series has r∞/F∞. Scaling the states' part of k gives the
scaled update exactly, for all the series jointly, since later series' rows never read the states'.
"""

import math

from ssfilters.arrays import Flags, Mask, Vector
from ssfilters.kernels.compilation import inlined, kernel
from ssfilters.kernels.core import UNRESOLVED, Core
from ssfilters.kernels.lanes import LANES, fma, load, store, times
from ssfilters.kernels.linear import DIFFUSE_TOLERANCE
from ssfilters.kernels.products import add_scaled, clear, dot

# What a series contributed at a date. A singular one is fixed by the others and by the past.
MISSING, REGULAR, DIFFUSE, SINGULAR = 0, 1, 2, 3

LOG_TWO_PI = math.log(2 * math.pi)
_SINGULAR_SHARE = 1e-13


def counted_values(kinds: Flags, burn: int) -> Mask:
    """Say which innovations belong in diagnostics: regular, past the burn-in, and not at a diffuse date."""
    counted: Mask = (kinds == REGULAR) & ~(kinds == DIFFUSE).any(axis=1, keepdims=True)
    counted[:burn] = False
    return counted


@kernel
def diffuse_variance(core: Core, i: int) -> float:
    """Return F∞ of series i, or zero where it is rounding."""
    row = core.states + i
    variance = dot(core.diffuse[row], core.diffuse[row])
    return variance if math.sqrt(variance) > DIFFUSE_TOLERANCE * core.reach[row] else 0.0


@inlined
def classify(core: Core, i: int) -> tuple[int, float]:
    """Return the kind of an observed series, and the variance that its density uses."""
    if core.counters[UNRESOLVED] > 0:
        infinite = diffuse_variance(core, i)
        if infinite > 0.0:
            return DIFFUSE, infinite
    variance = core.cov[core.states + i, core.states + i]
    if variance <= _SINGULAR_SHARE * abs(core.marginal[i]):
        return SINGULAR, 0.0
    return REGULAR, variance


@inlined
def is_possible(core: Core, i: int, value: float, innovation: float) -> bool:
    """Say whether a series with no variance left took the one value open to it, up to rounding."""
    return bool(abs(innovation) <= 1e-5 * math.sqrt(abs(core.marginal[i])) + 1e-9 * abs(value))


@inlined
def log_density(kind: int, innovation: float, variance: float) -> float:
    """Return one series' term of the exact diffuse log-likelihood."""
    surprise = innovation * innovation / variance if kind == REGULAR else 0.0
    return -0.5 * (LOG_TWO_PI + math.log(variance) + surprise)


@inlined
def scaled_gain(core: Core, i: int, scale: Vector, gain: Vector) -> None:
    """gain ← scale ∘ r/F."""
    row = core.states + i
    inverse = 1.0 / core.cov[row, row]
    for lane in range(0, gain.size, LANES):
        store(gain, lane, times(times(load(scale, lane), load(core.cov, (row, lane))), inverse))


@kernel
def resolve_diffuse(core: Core, i: int, variance: float, gain: Vector) -> None:
    """gain ← r∞/F∞, and take the direction that series i shows out of the diffuse factor."""
    m, diffuse = core.states, core.diffuse
    clear(gain)
    for row in range(m + core.series):
        if row < m or row > m + i:
            gain[row] = dot(diffuse[row], diffuse[m + i]) / variance
            add_scaled(diffuse[row], -gain[row], diffuse[m + i])
    core.counters[UNRESOLVED] -= 1


@inlined
def condition_cov(core: Core, i: int, gain: Vector) -> None:
    """cov ← cov + k h' + h k' with h = F k/2 − r, in the states' rows and those of the later series."""
    m, cov, half = core.states, core.cov, core.spare
    weight = 0.5 * cov[m + i, m + i]
    for lane in range(0, gain.size, LANES):
        store(half, lane, fma(weight, load(gain, lane), times(-1.0, load(cov, (m + i, lane)))))
    for lane in range(0, gain.size, LANES):
        gains, halves = load(gain, lane), load(half, lane)
        for row in range(m if lane < m else 0):
            store(cov, (row, lane), fma(gain[row], halves, fma(half[row], gains, load(cov, (row, lane)))))
        for row in range(m + i + 1, m + core.series):
            store(cov, (row, lane), fma(gain[row], halves, fma(half[row], gains, load(cov, (row, lane)))))


@kernel
def resolves(core: Core, values: Vector) -> bool:
    """Say whether the observed series of this date resolve a diffuse direction."""
    found = False
    for i in range(core.series):
        found |= not math.isnan(values[i]) and diffuse_variance(core, i) > 0.0
    return found
