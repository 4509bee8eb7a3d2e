"""Models with missing data and regressors, and parameters to evaluate them at."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ssfilters as ssf
from benchmarks.experiments import level

__all__ = ["EXAMPLES", "HandWritten", "example", "level", "live_filter", "slow_for"]


class HandWritten(sm.tsa.statespace.MLEModel):
    """Two series with correlated noise, a design that changes by date, and a start set by a parameter."""

    param_names = ("loading", "root", "noise", "shock", "origin")
    start_params = (0.5, 0.5, 1.0, 1.0, 0.0)

    def __init__(self, endog, exog):
        super().__init__(endog, k_states=2, k_posdef=2, exog=exog)
        self.k_exog = 1
        self["selection"] = np.eye(2)

    def clone(self, endog, exog=None, **kwargs):
        return HandWritten(endog, exog)

    def transform_params(self, free):
        return np.array([free[0], np.tanh(free[1]), free[2] ** 2, np.exp(free[3]), free[4]])

    def untransform_params(self, params):
        return np.array([params[0], np.arctanh(params[1]), params[2] ** 0.5, np.log(params[3]), params[4]])

    def update(self, params, **kwargs):
        loading, root, noise, shock, origin = params = super().update(params, **kwargs)
        design = np.ones((2, 2, self.nobs), dtype=params.dtype)
        design[0, 1], design[1, 0] = self.exog[:, 0], loading
        self["design"] = design
        self["transition"] = np.array([[root, 0.1], [0, 0.8]])
        self["obs_cov"] = noise * np.array([[1, 0.4], [0.4, 2]])
        self["state_cov"] = np.diag([shock, 0.3])
        self.ssm.initialize_known(np.array([origin, 0]), np.diag([2 * shock, 1]))


def _data(series, dates=90, future=6):
    rng = np.random.default_rng(5)
    index = pd.date_range("1990", periods=dates + future, freq="QS")
    endog = pd.DataFrame(
        rng.standard_normal((dates, series)).cumsum(0) * 0.3 + rng.standard_normal((dates, series)),
        index[:dates],
    )
    endog = endog.add_prefix("y")
    endog.iloc[[1, 20, 21, 22, 60], 0] = np.nan
    endog.iloc[40] = endog.iloc[70, -1] = np.nan
    exog = pd.DataFrame({"x": rng.standard_normal(dates + future)}, index)
    return endog if series > 1 else endog["y0"], exog[:dates], exog[dates:]


def _structural(y, x):
    options = {"cycle": True, "damped_cycle": True, "stochastic_cycle": True, "autoregressive": 1}
    model = sm.tsa.UnobservedComponents(
        y, "local linear trend", seasonal=4, exog=x, use_exact_diffuse=True, **options
    )
    return model, [0.8, 0.1, 0.01, 0.05, 0.2, 0.3, 0.7, 0.8, -0.4, 0.2]


def _state_regression(y, x):
    return sm.tsa.UnobservedComponents(
        y, "local level", exog=x, mle_regression=False, use_exact_diffuse=True
    ), [0.9, 0.2]


def _sarimax(y, x):
    model = sm.tsa.SARIMAX(
        y, x, order=(2, 1, 1), seasonal_order=(1, 0, 1, 4), trend="ct", use_exact_diffuse=True
    )
    return model, [0.1, -0.002, 0.2, 0.3, -0.2, -0.5, 0.3, 0.2, 1.4]


def _varmax(y, x):
    model = sm.tsa.VARMAX(y, x, order=(1, 0), trend="ct", measurement_error=True)
    return model, [0.1, 0.01, -0.1, 0.0, 0.5, 0.1, -0.2, 0.6, 0.3, -0.1, 1.0, 0.3, 0.8, 0.2, 0.4]


def _factor(y, x):
    model = sm.tsa.DynamicFactor(y, k_factors=1, factor_order=2, exog=x)
    return model, [0.8, 0.4, -0.3, 0.1, 0.2, -0.1, 1.0, 1.3, 0.7, 0.5, 0.2]


def _hand_written(y, x):
    return HandWritten(y, x), [0.4, 0.7, 0.9, 0.5, 0.3]


_BUILDERS = {
    "structural": (1, _structural),
    "state_regression": (1, _state_regression),
    "sarimax": (1, _sarimax),
    "varmax": (2, _varmax),
    "factor": (3, _factor),
    "hand_written": (2, _hand_written),
}
EXAMPLES = list(_BUILDERS)


def example(name, dates=90):
    """Return a model, parameters, and regressors for six further dates."""
    series, build = _BUILDERS[name]
    endog, exog, future = _data(series, dates)
    model, params = build(endog, exog)
    # statsmodels would otherwise freeze its gain at an absolute tolerance.
    model.ssm.tolerance = 0
    return model, np.array(params), future


def live_filter():
    """Return the live filter after four readings of one sensor."""
    log = {"gps": pd.Series([0.1, 1.0, 2.1, 2.9], index=[0.0, 1.0, 2.0, 3.0])}
    motion = {"transition": ssf.constant_velocity(1), "diffusion_cov": 0.001}
    return ssf.SensorModel(log, sensors={"gps": ssf.Sensor("x", 0.01)}, **motion).filter().online()


def slow_for(cases, *slow):
    """Return a test's cases, with these left to `-m slow`."""
    return [pytest.param(case, marks=[pytest.mark.slow] if case in slow else []) for case in cases]
