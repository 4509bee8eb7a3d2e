"""statsmodels' models by short names, and in words."""

from typing import Any

from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

from ssfilters.adapters.native import NativeModel
from ssfilters.io.dates import seasonal_period


def local_level(endog: Any, season: int | None) -> MLEModel:
    """Return a local level, with any season."""
    return UnobservedComponents(endog, "local level", seasonal=season)


def library_model(kind: str, numbers: list[int], endog: Any, exog: Any, in_state: bool) -> MLEModel | None:
    """Return the model of this kind with these orders and period, if there is one."""
    trends = {"level": "local level", "locallevel": "local level", "trend": "local linear trend"}
    options = {"exog": exog, "mle_regression": not (in_state and exog is not None)}
    if min(numbers, default=0) >= 0:
        if kind in trends and not numbers:
            return UnobservedComponents(endog, trends[kind], **options)
        if kind == "seasonal" and len(numbers) <= 1:
            return UnobservedComponents(
                endog, "local linear trend", seasonal=_period(numbers, endog), **options
            )
        if kind in ("arima", "sarima", "") and len(numbers) in (3, 6, 7):
            season = (*numbers[3:6], _period(numbers[6:], endog)) if len(numbers) > 3 else (0, 0, 0, 0)
            trend = "c" if numbers[1] + season[1] == 0 else None
            return SARIMAX(endog, **options, order=tuple(numbers[:3]), seasonal_order=season, trend=trend)
    return None


def _period(given: list[int], endog: Any) -> int:
    period = given[0] if given else seasonal_period(endog.index)
    if period < 2:
        raise ValueError("The dates show no season. Give its length, as in --model seasonal:12.")
    if period >= len(endog):
        raise ValueError(f"A season of {period} dates needs more than the {len(endog)} in the data.")
    return period


def describe_model(model: MLEModel) -> str:
    """Return the model's parts in words."""
    parts = model._parts if isinstance(model, NativeModel) else [type(model).__name__]
    if isinstance(model, UnobservedComponents):
        periods = [model.seasonal_periods] * model.seasonal + list(model.freq_seasonal_periods)
        parts = [model.trend_specification or "structural model"]
        parts += [f"a season of {period:.4g} dates" for period in periods]
        parts += ["a cycle"] * model.cycle
        parts += [f"an autoregression of order {model.ar_order}"] * model.autoregressive
    elif isinstance(model, SARIMAX):
        *orders, period = model.seasonal_order
        parts = [f"ARIMA{tuple(model.order)}"]
        parts += [f"a seasonal part {tuple(orders)} of {period} dates"] * any(orders)
    if getattr(model, "k_exog", 0):
        parts.append(f"a regression on {', '.join(map(str, model.exog_names))}")
    return parts[0] + (f", with {' and '.join(parts[1:])}" if parts[1:] else "")
