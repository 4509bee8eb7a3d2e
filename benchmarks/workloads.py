"""The models that speed is measured on, each with parameters near its optimum."""

import numpy as np
import statsmodels.api as sm

import ssfilters as ssf


def structural(dates, period, **options):
    """Return a local level, or a trend with seasons, on data simulated from it."""
    rng = np.random.default_rng(0)
    y = 0.5 * rng.standard_normal(dates).cumsum() + rng.standard_normal(dates)
    if period == 1:
        return sm.tsa.UnobservedComponents(y, "local level", **options), [1.0, 0.25]
    season = list(rng.standard_normal(period - 1))
    while len(season) < dates:
        season.append(0.2 * rng.standard_normal() - sum(season[1 - period :]))
    y += 0.03 * rng.standard_normal(dates).cumsum().cumsum() + season
    return sm.tsa.UnobservedComponents(y, "local linear trend", seasonal=period, **options), [
        1.0,
        0.25,
        9e-4,
        0.04,
    ]


def airline(**options):
    y = np.log(ssf.datasets.load("air_passengers"))
    return sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), **options), [-0.4, -0.55, 0.00135]


WORKLOADS = {
    "local level, n = 100,000": lambda: structural(100_000, 1),
    "trend and 12 seasons, n = 500": lambda: structural(500, 12),
    "trend and 52 seasons, n = 1000": lambda: structural(1000, 52),
    "airline, n = 144": airline,
}
