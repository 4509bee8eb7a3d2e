"""The models that speed is measured on, each with parameters near its optimum."""

import numpy as np
import statsmodels.api as sm
from scipy import signal

import ssfilters as ssf


def structural(dates, period):
    """Return a local level, or a trend with seasons, on data simulated from it."""
    rng = np.random.default_rng(0)
    y = 0.5 * rng.standard_normal(dates).cumsum() + rng.standard_normal(dates)
    if period == 1:
        return sm.tsa.UnobservedComponents(y, "local level"), [1.0, 0.25]
    season = list(rng.standard_normal(period - 1))
    while len(season) < dates:
        season.append(0.2 * rng.standard_normal() - sum(season[1 - period :]))
    y += 0.03 * rng.standard_normal(dates).cumsum().cumsum() + season
    model = sm.tsa.UnobservedComponents(y, "local linear trend", seasonal=period)
    return model, [1.0, 0.25, 9e-4, 0.04]


def airline():
    y = np.log(ssf.datasets.load("air_passengers"))
    return sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)), [-0.4, -0.55, 0.00135]


def factor():
    """Return one AR(2) factor behind ten series, on data simulated from it."""
    rng = np.random.default_rng(0)
    loadings, variances = np.linspace(0.5, 1.4, 10), np.linspace(1.2, 0.3, 10)
    common = signal.lfilter([1.0], [1.0, -0.6, -0.2], rng.standard_normal(500))
    y = np.outer(common, loadings) + np.sqrt(variances) * rng.standard_normal((500, 10))
    return sm.tsa.DynamicFactor(y, k_factors=1, factor_order=2), [*loadings, *variances, 0.6, 0.2]


def gaps():
    """Return a trend and three yearly harmonics on weekly CO₂, which lacks 59 values."""
    seasons = [{"period": 365.25 / 7, "harmonics": 3}]
    model = sm.tsa.UnobservedComponents(ssf.datasets.load("co2"), "local linear trend", freq_seasonal=seasons)
    return model, [0.08, 0.004, 1e-7, 2e-5]


WORKLOADS = {
    "local level, n = 100,000": lambda: structural(100_000, 1),
    "trend and 12 seasons, n = 500": lambda: structural(500, 12),
    "trend and 52 seasons, n = 1000": lambda: structural(1000, 52),
    "airline, n = 144": airline,
    "factor of ten series, n = 500": factor,
    "CO₂ with gaps, n = 2284": gaps,
}
