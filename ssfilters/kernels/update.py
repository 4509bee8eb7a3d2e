"""The update: conditioning the joint moments on one series at a time.

With r the series' row of the joint covariance, F its variance, v its innovation and k any gain,

    mean ← mean + k v          cov ← cov − k r' − r k' + F k k'

The Kalman gain is r/F, and a diffuse series has r∞/F∞. Scaling the states' part of k gives the
scaled update exactly, for all the series jointly, since later series' rows never read the states'.
"""

import math

from ssfilters._numba.compilation import inlined, kernel
from ssfilters._numba.lanes import LANES, fma, load, store, times
from ssfilters.arrays import Flags, Mask, Vector
from ssfilters.kernels.predict import DIFFUSE_TOLERANCE
from ssfilters.kernels.products import add_scaled, clear, dot
from ssfilters.kernels.workspace import UNRESOLVED, Workspace

# What a series contributed at a date. A singular one is fixed by the others and by the past.
MISSING, REGULAR, DIFFUSE, SINGULAR = 0, 1, 2, 3

LOG_TWO_PI = math.log(2 * math.pi)
SINGULAR_SHARE = 1e-13


def counted_values(kinds: Flags, burn: int) -> Mask:
    """Say which innovations belong in diagnostics: regular, past the burn-in, and not at a diffuse date."""
    counted: Mask = (kinds == REGULAR) & ~(kinds == DIFFUSE).any(axis=1, keepdims=True)
    counted[:burn] = False
    return counted


@kernel
def diffuse_variance(work: Workspace, i: int) -> float:
    """Return F∞ of series i, or zero where it is rounding."""
    row = work.states + i
    variance = dot(work.diffuse[row], work.diffuse[row])
    return variance if math.sqrt(variance) > DIFFUSE_TOLERANCE * work.reach[row] else 0.0


@inlined
def classify(work: Workspace, i: int) -> tuple[int, float]:
    """Return the kind of an observed series, and the variance that its density uses."""
    if work.counters[UNRESOLVED] > 0:
        infinite = diffuse_variance(work, i)
        if infinite > 0.0:
            return DIFFUSE, infinite
    variance = work.cov[work.states + i, work.states + i]
    if variance <= SINGULAR_SHARE * abs(work.marginal[i]):
        return SINGULAR, 0.0
    return REGULAR, variance


@inlined
def is_possible(work: Workspace, i: int, value: float, innovation: float) -> bool:
    """Say whether a series with no variance left took the one value open to it, up to rounding."""
    slack = 1e-5 * math.sqrt(abs(work.marginal[i]))
    if work.marginal[i] < 0.0:
        # What cancellation leaves of a huge variance says nothing of the data's scale.
        slack = min(slack, 1e-9 * math.sqrt(dot(work.mean, work.mean)))
    return bool(abs(innovation) <= slack + 1e-9 * abs(value))


@inlined
def log_density(kind: int, innovation: float, variance: float) -> float:
    """Return one series' term of the exact diffuse log-likelihood."""
    surprise = innovation * innovation / variance if kind == REGULAR else 0.0
    return -0.5 * (LOG_TWO_PI + math.log(variance) + surprise)


@inlined
def scaled_gain(work: Workspace, i: int, scale: Vector, gain: Vector) -> None:
    """gain ← scale ∘ r/F."""
    row = work.states + i
    inverse = 1.0 / work.cov[row, row]
    for lane in range(0, gain.size, LANES):
        store(gain, lane, times(times(load(scale, lane), load(work.cov, (row, lane))), inverse))


@kernel
def resolve_diffuse(work: Workspace, i: int, variance: float, gain: Vector) -> None:
    """gain ← r∞/F∞, and take the direction that series i shows out of the diffuse factor."""
    m, diffuse = work.states, work.diffuse
    clear(gain)
    for row in range(m + work.series):
        if row < m or row > m + i:
            gain[row] = dot(diffuse[row], diffuse[m + i]) / variance
            add_scaled(diffuse[row], -gain[row], diffuse[m + i])
    work.counters[UNRESOLVED] -= 1


@inlined
def condition_cov(work: Workspace, i: int, gain: Vector) -> None:
    """cov ← cov + k h' + h k' with h = F k/2 − r, in the states' rows and those of the later series."""
    m, cov, half = work.states, work.cov, work.spare
    weight = 0.5 * cov[m + i, m + i]
    for lane in range(0, gain.size, LANES):
        store(half, lane, fma(weight, load(gain, lane), times(-1.0, load(cov, (m + i, lane)))))
    for lane in range(0, gain.size, LANES):
        gains, halves = load(gain, lane), load(half, lane)
        if lane < m:
            for row in range(m):
                store(cov, (row, lane), fma(gain[row], halves, fma(half[row], gains, load(cov, (row, lane)))))
        for row in range(m + i + 1, m + work.series):
            store(cov, (row, lane), fma(gain[row], halves, fma(half[row], gains, load(cov, (row, lane)))))


@kernel
def resolves(work: Workspace, values: Vector) -> bool:
    """Say whether the observed series of this date resolve a diffuse direction."""
    found = False
    for i in range(work.series):
        found |= not math.isnan(values[i]) and diffuse_variance(work, i) > 0.0
    return found
