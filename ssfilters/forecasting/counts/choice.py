"""Whether `auto` forecasts a series as counts, and as which kind."""

import numpy as np
import pandas as pd
from scipy import special

from ssfilters.arrays import Array, Positions
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.counts.fitting import Fitted, fit_counts
from ssfilters.forecasting.counts.forecaster import CountForecaster
from ssfilters.forecasting.counts.loop import ACTIVE, CHANCE, DENSITY
from ssfilters.forecasting.counts.predictive import CountMixture
from ssfilters.forecasting.counts.results import CountAutoResults, CountPast
from ssfilters.forecasting.regressors import Regressors
from ssfilters.forecasting.results import AutoResults, AutoSettings

# Counts are low if, from the first above zero, a fifth of them are at most this.
_LOW, _LEAST_DATES = 10, 6
# The log odds at which a series of 0 and 1 can have no 2, and at which whole numbers are not counts at all.
_YES_OR_NO, _NOT_COUNTS = 5.0, 12.0
_HALVES = np.array([[-0.5], [0.5]])


def _is_low(values: Array) -> bool:
    """Say whether these are low whole numbers that vary."""
    if values.size < _LEAST_DATES or not 0 <= values.min() < values.max() or (values % 1).any():
        return False
    return bool(np.quantile(values[np.argmax(values > 0) :], 0.2) <= _LOW)


def _rounded_normal(gaps: Array, ends: Array) -> float:
    """Return the log probability, less BIC's penalty, of normal errors that are rounded to these `gaps`.

    The two rows of `ends` are the least and the greatest errors that would be.
    """
    deviation = max(np.sqrt(np.mean(gaps**2)), 0.01 * np.diff(ends, axis=0).min())
    tails = special.ndtr(np.where(gaps > 0, -ends, ends) / deviation)
    return float(np.log(np.abs(tails[1] - tails[0]) + 1e-300).sum() - np.log(gaps.size))


def _rival(fitted: Fitted, y: Array) -> float:
    """Return the log odds for the better of two other accounts of whole numbers.

    In one, each is normal about a regression on its mean and the last value, as a smooth series is. In the
    other, those above zero are log-normal about one size, as sales in packs are.
    """
    seen = np.flatnonzero(np.isfinite(y))
    own = CountMixture.of(fitted.bank, fitted.states[seen], fitted.factors[seen], np.zeros(seen.size))
    values, logs = y[seen], fitted.figures[seen, DENSITY]
    columns = np.column_stack([np.ones(seen.size - 1), own.means[1:], values[:-1]])
    gaps = values[1:] - columns @ np.linalg.lstsq(columns, values[1:])[0]
    smooth = _rounded_normal(gaps, gaps + _HALVES) - logs[1:].sum()
    sold = np.flatnonzero(values)
    sizes = values[sold] / np.exp(np.log(values[sold]).mean())
    given_sale = logs[sold] - np.log1p(-own.at(sold).cdf(np.zeros((sold.size, 1)))[:, 0])
    packs = _rounded_normal(np.log(sizes), np.log(sizes * (1 + _HALVES / values[sold]))) - given_sale.sum()
    return float(max(smooth, packs))


def _explain(now: CountForecaster, periods: dict[float, float]) -> list[str]:
    bank = now.bank
    reasons = [
        "The values are all 0 or 1, so the forecast's mean is the chance of a 1."
        if bank.capped
        else "The values are low whole numbers, so they are forecast as counts, with whole-number limits. "
        f"They are negative binomial with the variance μ + {bank.dispersion:.2g} μ², and μ has no slope."
    ]
    for steps, dates in periods.items():
        reasons += [
            f"A season of {dates:g} is {'clear' if now.effects.shows(steps) else 'not clear, and is shrunk'}."
        ]
    if closed := now.steps.closed.sum():
        reasons += [f"{closed} of every {now.steps.closed.size} dates are always zero, and are forecast so."]
    if (paused := bank.state[:, CHANCE] @ (1 - bank.regimes[:, ACTIVE])) > 0.5:
        reasons += [f"The last zeros are a pause, as when out of stock, with a chance of {paused:.0%}."]
    return reasons


def count_results(
    series: pd.Series,
    y: Array,
    x: Array,
    ticks: Positions,
    steps: Steps,
    regressors: Regressors,
    periods: dict[float, float],
    settings: AutoSettings,
) -> AutoResults | None:
    """Fit low whole numbers as counts, unless they clearly are not. `y` and `x` are on even, open steps."""
    if not _is_low(values := y[np.isfinite(y)]):
        return None
    fitted = fit_counts(y, x, tuple(periods), False)
    if values.max() == 1:
        capped = fit_counts(y, x, tuple(periods), True)
        fitted = capped if np.sum(capped.figures - fitted.figures, axis=0)[DENSITY] > _YES_OR_NO else fitted
    elif _rival(fitted, y) > _NOT_COUNTS:
        return None
    now = CountForecaster(steps, regressors, fitted.bank, fitted.effects)
    past = CountPast(fitted, ticks, periods)
    return CountAutoResults(series, _explain(now, periods), now, past, settings)
