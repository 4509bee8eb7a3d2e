"""The kinds of filter that commit e6191cc was the first to save, and the calls that go on from each file."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from fading_memory import FadingMemory
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents as UC

import ssfilters as ssf

from .cases import END, FITTED, TOTAL, Case, X, Y, _plant, _trend, pendulum

_RANDOM = np.random.RandomState(1)
# An outlier before the save, and an outlier and a shift after it.
WILD = Y + 12 * np.isin(np.arange(TOTAL), [20, 41, 47])[:, None] + 9 * (np.arange(TOTAL) > 51)[:, None]
SIZES = _RANDOM.randint(20, 40, TOTAL).astype(float)
COUNTS = _RANDOM.poisson(0.1 * SIZES[:, None] * np.exp(0.2 * np.nan_to_num(Y))).astype(float)
COUNTS[[10, 45], 0] = np.nan
SEASONAL = Y[:, 1] + 3 * np.sin(np.arange(TOTAL) * np.pi / 2)
ROBUST = (0.2, 3.0, 0.3, 0.1, 0.9)


def _robust(build, params, values=WILD[:, 0], **options):
    return Case(lambda: ssf.Robust(build(), *ROBUST, **options), params, values, simulated=True)


def _wild_trend():
    return UC(WILD[:FITTED, 0], "lltrend")


def _counts(family, params, size=None, wrap=lambda model: model, **options):
    sizes = (lambda part: {size: SIZES[part]}) if size else (lambda part: {})
    return Case(
        lambda: ssf.Counts(wrap(UC(COUNTS[:FITTED, 0], "rwalk")), family, **sizes(slice(FITTED)), **options),
        params,
        COUNTS[:, 0],
        sizes,
        lambda: sizes(slice(END, TOTAL)),
        simulated=True,
    )


def _structural(**options):
    return ssf.StructuralModel(SEASONAL[:FITTED], "damped", 4, **options)


# With `params=None`, the filter is fitted.
ONLINE = {
    "robust": _robust(_wild_trend, (1.0, 0.3, 0.01)),
    "robust_estimated": Case(
        lambda: ssf.Robust(_wild_trend()), (1.0, 0.3, 0.01, *ROBUST), WILD[:, 0], simulated=True
    ),
    "robust_jointly": _robust(_plant, (), WILD),
    "robust_by_series": _robust(_plant, (), WILD * [1, 0] + Y * [0, 1], groups="series"),
    "robust_on_scaled": _robust(lambda: ssf.GainScaled(_wild_trend(), 1.2), (1.0, 0.3, 0.01)),
    "robust_on_constant": Case(
        lambda: ssf.Robust(ssf.ConstantGain(_structural()), *ROBUST), None, SEASONAL, simulated=True
    ),
    "robust_unscented": Case(
        lambda: ssf.Robust(pendulum(), *ROBUST), (0.3,), needs_model=True, simulated=True
    ),
    "scaled_on_fading": Case(lambda: ssf.GainScaled(FadingMemory(_trend(), 0.9), 0.8), (1.0, 0.3, 0.01)),
    "scaled_on_adaptive": Case(
        lambda: ssf.GainScaled(ssf.AdaptiveGain(_trend(), 0.1), 0.9), (1.0, 0.3, 0.01), simulated=True
    ),
    "constant_structural": Case(lambda: ssf.ConstantGain(_structural()), None, SEASONAL),
    "constant_regressors": Case(
        lambda: ssf.ConstantGain(_structural(autoregressive=1, exog=X[:FITTED])),
        None,
        SEASONAL,
        lambda t: {"exog": X[t]},
        lambda: {"exog": X[END:]},
    ),
    "constant_entries": Case(
        lambda: ssf.ConstantGain(SARIMAX(Y[:FITTED, 1], order=(0, 1, 1))), None, Y[:, 1]
    ),
    "kalman_structural": Case(lambda: ssf.Kalman(_structural()), None, SEASONAL),
    "kalman_horizon": Case(
        lambda: ssf.Kalman(UC(Y[:FITTED, 1], "llevel")),
        None,
        Y[:, 1],
        fit={"criterion": "innovation", "horizon": 2},
    ),
    "poisson": _counts("poisson", (0.05,)),
    "poisson_exposure": _counts("poisson", (0.05,), "exposure"),
    "poisson_scaled": _counts("poisson", (0.05,), kappa=0.8),
    "poisson_adaptive": _counts("poisson", (0.05,), wrap=lambda model: ssf.AdaptiveGain(model, 0.1)),
    "negative_binomial": _counts("negative_binomial", (0.05, 0.3), "exposure"),
    "binomial": _counts("binomial", (0.05,), "trials"),
    "binomial_same_trials": _counts("binomial", (0.05,), trials=40),
}

_SECONDS = np.arange(120) / 10
_SPEED = 2 + _RANDOM.normal(0, 0.1, 120).cumsum()
_PLACE = np.c_[30 + _SPEED.cumsum() / 10, 20 + np.sin(_SECONDS)]
_LOGS = {
    "gps": pd.DataFrame(_PLACE + _RANDOM.normal(0, 0.5, (120, 2)), _SECONDS, ["x", "y"]).iloc[::4],
    "wheel": pd.DataFrame({"v": _SPEED + _RANDOM.normal(0, 0.2, 120)}, _SECONDS + 0.03).iloc[::2],
    "radar": pd.DataFrame(
        {"range": np.hypot(*_PLACE.T), "bearing": np.arctan2(_PLACE[:, 1], _PLACE[:, 0])}, _SECONDS + 0.05
    ).iloc[::5],
}
_LOGS["gps"].iloc[[10, 25]] += 15


@dataclass(frozen=True)
class Live:
    """A tracker that is tuned on 8 seconds, and saved after 9. The first reading after that is late."""

    sensors: tuple
    wrap: Callable = ssf.Kalman
    turning: bool = False
    origin: object = None

    def _times(self, seconds):
        return seconds if self.origin is None else self.origin + pd.to_timedelta(seconds, "s").round("ms")

    def model(self):
        sensors = {
            "gps": ssf.Sensor(["x", "y"], 0.25),
            "wheel": ssf.Sensor("speed" if self.turning else "vx", 0.04),
            "radar": ssf.range_bearing([0.1, 1e-4]),
        }
        logs = {name: _LOGS[name][_LOGS[name].index < 8] for name in self.sensors}
        return ssf.SensorModel(
            {name: log.set_axis(self._times(log.index)) for name, log in logs.items()},
            transition=ssf.constant_turn_rate() if self.turning else ssf.constant_velocity(2),
            diffusion_cov=0.2,
            sensors={name: sensors[name] for name in self.sensors},
            initial_state=[30, 20, 0.3, 2, 0] if self.turning else [30, 20, 2, 1],
            initial_cov=0.5,
        )

    def _take(self, live, first, last, late=()):
        rows = [(t, name) for name in self.sensors for t in _LOGS[name].index if first <= t < last]
        return [
            live.update(_LOGS[name].loc[t].to_numpy(), self._times(t), name).tolist()
            for t, name in sorted(rows)
            if name not in late
        ]

    def write(self, path):
        live = self.wrap(self.model()).filter().online(window=0.7)
        self._take(live, 8, 8.7)
        self._take(live, 8.7, 9, late=["gps"])
        live.save(path)

    def load(self, path):
        return ssf.load(path, self.model() if self.turning or "radar" in self.sensors else None)

    def go_on(self, live):
        saved = {"saved_state": live.state.tolist(), "saved_innovation": live.innovation.tolist()}
        states = self._take(live, 8.7, 9, late=["wheel", "radar"]) + self._take(live, 9, 12)
        state, cov = live.predict(self._times(12.5))
        ends = {"nobs": live.nobs, "llf": live.llf, "weight": live.weight, "window": live.window}
        return saved | ends | {"states": states, "ahead": state.tolist(), "ahead_cov": cov.tolist()}


def _robustly(model):
    return ssf.Robust(model, *ROBUST)


_MONTHS = pd.date_range("2010", periods=100, freq="MS")
_DAYS = pd.date_range("2021-01-04", periods=500)
_HOURS = pd.date_range("2021-03-01", periods=700, freq="h", tz="Europe/Berlin")
_WALK, _NOISE = _RANDOM.standard_normal(700).cumsum(), _RANDOM.standard_normal(700)
_GROWING = 50 * np.exp(0.02 * np.arange(100) + 0.2 * np.sin(np.arange(100) * np.pi / 6) + 0.02 * _NOISE[:100])
_WEEKLY = pd.Series(100 + 0.3 * _WALK[:500] + 10 * (_DAYS.day_of_week > 3) + _NOISE[:500], _DAYS)
_CLOSED = pd.to_datetime(["2021-05-31", "2021-07-05", "2021-09-06", "2021-11-25", "2021-12-24", "2022-01-17"])
_PRICE = pd.DataFrame({"price": _NOISE[200:304]}, pd.date_range("2010", periods=104, freq="MS"))


@dataclass(frozen=True)
class Auto:
    """`auto` on all but the last 12 values, saved after 2 updates. Then come 10 updates and a forecast."""

    series: pd.Series
    options: Callable = dict
    exog: object = None
    steps: int = 4

    def _take(self, online, first, stop):
        for t in range(len(self.series) + first, len(self.series) + stop):
            online.update(self.series.iloc[t], None if self.exog is None else self.exog.iloc[t])

    def write(self, path):
        exog = None if self.exog is None else self.exog.iloc[: len(self.series) - 12]
        online = ssf.auto(self.series.iloc[:-12], exog=exog, **self.options()).online()
        self._take(online, -12, -10)
        online.save(path)

    def load(self, path):
        return ssf.load(path)

    def go_on(self, online):
        self._take(online, -10, 0)
        frame = online.get_forecast(self.steps, None if self.exog is None else self.exog.iloc[-4:])
        return {"nobs": online.nobs, "dates": [*map(str, frame.index)], "forecast": frame.to_numpy().tolist()}


def _monthly(values):
    return pd.Series(values, _MONTHS, dtype=float)


def _with_holidays(given):
    return Auto(_WEEKLY - 30 * _DAYS.isin(_CLOSED), lambda: {"holidays": given}, steps=14)


OTHERS = {
    "live_linear": Live(("gps", "wheel")),
    "live_timestamps": Live(("gps", "wheel"), origin=pd.Timestamp("2024-03-01 12:00", tz="UTC")),
    "live_scaled": Live(("gps", "wheel"), lambda model: ssf.GainScaled(model, 0.8)),
    "live_robust": Live(("gps", "wheel"), _robustly),
    "live_radar": Live(("gps", "radar")),
    "live_turning": Live(("gps", "wheel"), turning=True),
    "live_turning_robust": Live(("gps", "wheel", "radar"), _robustly, turning=True),
    "auto_positions": Auto(pd.Series(_WALK[:60] + _NOISE[:60])),
    "auto_logarithm": Auto(_monthly(_GROWING)),
    "auto_outliers": Auto(_monthly(_WALK[:100] + 40 * np.isin(np.arange(100), [30, 60, 95]))),
    "auto_scaled": Auto(_monthly(np.convolve(_WALK[:103], np.ones(4), "valid"))),
    "auto_regressor": Auto(_monthly(_WALK[:100] + 4 * _PRICE["price"][:100]), exog=_PRICE),
    "auto_country": _with_holidays("US"),
    "auto_listed_days": _with_holidays([*_CLOSED, pd.Timestamp("2022-05-30")]),
    "auto_weeks_with_holidays": Auto(
        (_WEEKLY - 30 * _DAYS.isin(_CLOSED)).resample("W-SUN").sum()[:-1], lambda: {"holidays": "US"}
    ),
    "auto_closed_days": Auto(_WEEKLY[:120] * (_DAYS[:120].day_of_week != 6), steps=8),
    "auto_zoned_hours": Auto(pd.Series(20 + 5 * np.sin(_HOURS.hour * np.pi / 12) + _NOISE, _HOURS), steps=30),
    "auto_counts": Auto(_monthly(_RANDOM.poisson(0.5, 100))),
    "auto_yes_or_no": Auto(_monthly(_RANDOM.rand(100) < 0.5)),
    "auto_lumpy": Auto(_monthly((_RANDOM.rand(100) < 0.3) * _RANDOM.gamma(3, 2, 100))),
    "auto_constant": Auto(_monthly(np.full(100, 3.0))),
}
