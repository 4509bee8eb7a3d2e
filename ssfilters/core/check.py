"""How odd a reading is, under the distribution that predicted it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ssfilters.arrays import Array
from ssfilters.core.distribution import NORMAL, Predictive

# A smaller tail is lost in the rounding of a distribution function, or lies beyond a table of quantiles.
_RESOLVED = 1e-13
# Such a tail goes on as the quantiles at these normal scores do.
_ANCHORS = np.array([3.5, 4.0])


class Check(NamedTuple):
    """What an online filter's `check` says of a reading.

    Attributes
    ----------
    pvalue
        The chance of a reading at least as far out, on either side. It is 1 if no value can be judged.
    log_density
        Its log density, or its counts' log probability, given the earlier readings.
    scores
        Each value as a standard normal one, given the reading's earlier values. NaN for one that is missing,
        certain, or has a diffuse prediction.
    """

    pvalue: float
    log_density: float
    scores: Array


def joint_pvalue(scores: Array) -> float:
    """Return the p-value of the sum of independent normal scores' squares. NaN counts for nothing."""
    squares = [z * z for z in scores.ravel().tolist() if not math.isnan(z)]
    return float(special.chdtrc(len(squares), sum(squares))) if squares else 1.0


def step_scores(below: Array, own: Array, above: Array) -> tuple[Array, Array]:
    """Return the normal scores of the middle of a value's step, and of its point that is nearest the median.

    The arguments are the chance of less, the log chance of the value itself, and the chance of more.
    """
    with np.errstate(divide="ignore"):
        sides, tails = np.sign(above - below), np.log(np.minimum(below, above).clip(0))
    middle, inner = (np.logaddexp(tails, own + share).clip(None, -math.log(2)) for share in (-math.log(2), 0))
    return sides * special.ndtri_exp(middle), sides * special.ndtri_exp(inner)


def check_value(predicted: Predictive, value: float) -> Check:
    """Judge a value by the prediction of one series at one date."""
    if math.isnan(value):
        return Check(1.0, 0.0, np.full(1, np.nan))
    if not predicted.errors.item() > 0:
        gap = value - predicted.means.item()
        return Check(0.0, -math.inf, np.array([gap * math.inf])) if gap else check_value(predicted, math.nan)
    at, discrete = np.full((1, 1), value), predicted.family.discrete
    below, above = predicted.cdf(np.nextafter(at, -np.inf))[0], 1 - predicted.cdf(at)[0]
    density = predicted.log_density(at)[0]
    with np.errstate(divide="ignore"):
        own = density if discrete else np.log((1 - below - above).clip(0))
    scores, inner = step_scores(below, own, above)
    if not discrete and joint_pvalue(inner) < _RESOLVED:
        side = np.sign(inner.item())
        near, far = predicted.quantiles(special.ndtr(side * _ANCHORS).tolist()).ravel()
        if (slope := abs(far - near) / np.ptp(_ANCHORS)) > 0:
            scores = inner = np.array([side * _ANCHORS[1] + (value - far) / slope])
            density = np.where(np.isfinite(density), density, NORMAL.log_density(scores) - math.log(slope))
    return Check(joint_pvalue(inner), density.item(), scores)
