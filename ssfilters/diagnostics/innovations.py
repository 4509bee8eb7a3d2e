"""Tests that standardised innovations are independent standard normal draws.

Each takes an array of dates by series, with NaN where a value does not count, and pools the series.
"""

import numpy as np
from scipy import stats

from ssfilters.arrays import Array, Mask

# An outlier misleads the filter for some dates, whose innovations say nothing more.
_ECHO = 5
# The dates over which innovations are summed to show a drift, and their sizes to show a cluster.
_SHORT = 5
# The least count for which the tests of kurtosis and of changing variance hold their level.
_LEAST = 20


def _count(values: Array) -> int:
    return int(np.isfinite(values).sum())


def _unit(values: Array) -> Array:
    """Return each series with a mean square of one, and zeros at its gaps."""
    filled = np.nan_to_num(values)
    sizes = np.sqrt(np.sum(filled**2, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1))
    return np.asarray(filled / np.where(sizes > 0, sizes, 1.0))


def autocorrelations(values: Array, lags: int) -> Array:
    """Return the autocorrelations from lag 1, averaged over the series."""
    unit = _unit(values)
    return np.array([np.sum(unit[lag:] * unit[:-lag]) for lag in range(1, lags + 1)]) / max(_count(values), 1)


def drift(values: Array, lags: int, level: float) -> float:
    """Return a positive score if innovations persist, a negative one if they reverse, and else zero."""
    scores = autocorrelations(values, lags) * np.sqrt(_count(values))
    early = max(scores[0], scores[:_SHORT].sum() / np.sqrt(len(scores[:_SHORT])), key=abs)
    if abs(early) > stats.norm.isf(level / 2):
        return float(early)
    return float(max(scores, key=abs)) if stats.chi2.sf(scores @ scores, lags) < level else 0.0


def is_seasonal(values: Array, lags: int, period: int, level: float) -> bool:
    """Say whether the autocorrelation at the season's lag is clearly positive, and above that at lag 1."""
    if not 1 < period <= lags:
        return False
    scores = autocorrelations(values, period) * np.sqrt(_count(values))
    return bool(scores[-1] > max(stats.norm.isf(level), scores[0]))


def excess_variance(values: Array, level: float) -> int:
    """Return 1 if the variance is clearly above one, −1 if it is clearly below, and else 0."""
    low, high = stats.chi2.ppf([level / 2, 1 - level / 2], max(_count(values), 1))
    total = np.nansum(values**2)
    return int(total > high) - int(total < low and _count(values) > 0)


def outliers(values: Array, level: float) -> Mask:
    """Mark the values that are too large beside the others of their series, whatever its variance.

    The largest is tested as by Grubbs, and then the next. Several may hide each other, so a kurtosis that is
    too high (Anscombe and Glynn's test) marks the largest as well.
    """
    unit, seen = _unit(values), np.isfinite(values)
    marked, count = np.zeros(values.shape, bool), _count(values)
    order = np.argsort(-np.abs(unit), axis=None)[: count // 10 + 1]
    squares = unit.ravel()[order] ** 2
    freedom = count - 1 - np.arange(order.size)
    rest = (np.sum(unit**2) - np.cumsum(squares)) / np.maximum(freedom, 1)
    # Where most innovations are exactly zero, the rest is rounding.
    ratios = squares / np.maximum(rest, 1e-12)
    large = stats.f.sf(ratios, 1, freedom) * count < level / 2
    found = int(np.argmin(np.append(large, False)))
    testable = count >= _LEAST and np.ptp(unit[seen]) > 0
    if not found and testable and stats.kurtosistest(unit[seen], alternative="greater").pvalue < level / 2:
        found = max(int(np.sum(squares > 9)), 1)
    marked.flat[order[:found]] = True
    return marked


def aftermath(marked: Mask) -> Mask:
    """Mark the dates of outliers in any series, and those just after."""
    dates: Mask = np.convolve(marked.any(axis=1), np.ones(_ECHO + 1))[: len(marked)] > 0
    return dates


def without_echoes(marked: Mask, values: Array) -> Mask:
    """Keep the outliers that come with no larger one, in any series, at their date or just before."""
    sizes = np.where(marked, np.abs(values), 0.0)
    padded = np.append(np.zeros(_ECHO), sizes.max(axis=1))
    recent = np.lib.stride_tricks.sliding_window_view(padded, _ECHO + 1).max(axis=1)
    # The reversal that follows an outlier can be the larger of the two.
    first = marked & (sizes >= recent[:, None])
    for t in np.flatnonzero(first.any(axis=1))[::-1]:
        if t and (first[t - 1] & first[t]).any():
            first[t] = False
    return np.asarray(first)


def _size_scores(series: Array, whiten: bool) -> Array:
    """Return the sizes of one series' values as standardised scores of their ranks."""
    if whiten:
        past = np.lib.stride_tricks.sliding_window_view(np.append(np.zeros(_SHORT), series[:-1]), _SHORT)
        past = np.c_[past, np.ones(series.size)]
        series = series - past @ np.linalg.lstsq(past, series, rcond=None)[0]
    scores = stats.halfnorm.ppf(stats.rankdata(np.abs(series)) / (series.size + 1))
    return np.asarray((scores - scores.mean()) / (scores.std() or 1.0))


def variance_changes(series: Array, level: float, whiten: bool) -> bool:
    """Say whether one series' sizes shift (a cumulative sum) or cluster (their autocorrelation).

    Ranks keep an outlier from passing for either. Correlated values have correlated sizes, so `whiten`
    first removes an autoregression.
    """
    series = series[np.isfinite(series)]
    if series.size < _LEAST:
        return False
    scores = _size_scores(series, whiten)
    shift = stats.kstwobign.sf(np.abs(np.cumsum(scores)).max() / np.sqrt(scores.size))
    # The sum of autocorrelations is skewed to the right, so the normal tail flatters it.
    cluster = 2 * stats.norm.sf(
        autocorrelations(scores[:, None], _SHORT).sum() * np.sqrt(scores.size / _SHORT)
    )
    return bool(min(shift, cluster) < level / 2)
