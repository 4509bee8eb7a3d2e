"""Coefficients that jump."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import ssfilters as ssf
from benchmarks.experiments import breaking_regression, regression_model, sine_errors
from ssfilters.testbeds import lorenz63


def plain_filter(y, x, trigger):
    a, P, llf, ratios, alarms = np.zeros(2), 10 * np.eye(2), 0.0, [], []
    u, V, J = np.zeros(2), np.zeros((2, 2)), np.zeros((2, 2))
    for t, (value, z) in enumerate(zip(y, x.to_numpy(), strict=True)):
        v, F = value - z @ a, z @ P @ z + 1
        llf += stats.norm.logpdf(v, 0, F**0.5)
        ratios = [*ratios[-9:], v * v / F]
        limit = 1 + 2 * np.sqrt(2 / len(ratios))
        if trigger == "residual" and np.mean(ratios) >= limit:
            values, vectors = np.linalg.eigh(P)
            s = np.sqrt(2 * values[0] * (1 - limit / np.mean(ratios))) * vectors[:, 0]
            a, P = min(a + s, a - s, key=lambda shifted: abs(value - z @ shifted)), P + np.outer(s, s)
            alarms.append(t)
        K = P @ z / (z @ P @ z + 1)
        a, P = a + K * (value - z @ a), P - np.outer(K, z @ P)
        u, V, J = (
            29 / 30 * u + z * v / F,
            (29 / 30) ** 2 * V + np.outer(z, z) / F,
            29 / 30 * J + np.outer(z, z) / F,
        )
        if trigger == "score" and u @ np.linalg.pinv(V) @ u > stats.chi2.isf(1e-3, 2):
            d = np.linalg.solve(J, u)
            P, u = P + np.outer(d, d) + np.linalg.inv(J), np.zeros(2)
            alarms.append(t)
    return llf, a, alarms


@pytest.mark.parametrize("trigger", ["residual", "score"])
def test_the_triggers_equal_their_formulas(trigger):
    y, x, _ = breaking_regression(0)
    results, (llf, state, alarms) = (
        ssf.Suboptimal(regression_model(y, x), trigger).filter(),
        plain_filter(y, x, trigger),
    )
    assert alarms
    assert results.alarms["date"].tolist() == y.index[alarms].tolist()
    assert_allclose([results.llf, *results.filtered_state[:, -1]], [llf, *state], rtol=1e-9)


def test_an_economists_regression_names_the_coefficient_that_broke():
    y, x, _ = breaking_regression(1)
    results = ssf.Suboptimal(
        sm.tsa.UnobservedComponents(y, "local level", exog=x, mle_regression=False), "score"
    ).fit()
    first = results.alarms.query("date >= '1995'").iloc[0]
    assert results.converged
    assert first["state"] == "beta.rate"
    assert first["date"] < pd.Timestamp("1998")
    assert first["change"] > 0.3
    assert_allclose(results.filtered_state[-1, -1], 0.5, atol=0.2)
    assert [axis.get_title("left") for axis in results.plot_alarms().axes] == ["beta.income", "beta.rate"]


def test_false_alarms_come_no_more_often_than_asked():
    y, x, _ = breaking_regression(2, dates=3000, jump=0)
    assert (
        0 < len(ssf.Suboptimal(regression_model(y, x), "score", false_alarm_rate=0.02).filter().alarms) < 60
    )


def test_the_threshold_is_profiled_and_has_no_standard_error():
    y, x, _ = breaking_regression(0)
    results = ssf.Suboptimal(regression_model(y, x), threshold=None).fit(estimate_scale=False)
    assert results.llf >= max(
        ssf.Suboptimal(regression_model(y, x), threshold=level).loglike([]) for level in (0.5, 1, 2, 3)
    )
    assert np.isnan(results.bse["threshold"])
    assert results.profile("threshold").llf.max() >= results.llf


def test_watch_needs_states():
    with pytest.raises(ValueError, match="holds no state constant"):
        ssf.Suboptimal(sm.tsa.UnobservedComponents(np.arange(9.0), "llevel"), "score")


@pytest.mark.slow
def test_the_sine_map_figures():
    untuned, tuned = sine_errors(ssf.Kalman, 10), sine_errors(ssf.Kalman, 10, drift_var=1e-4)
    published = sine_errors(ssf.Suboptimal, 10, linearization="statistical")
    score = sine_errors(lambda model: ssf.Suboptimal(model, "score"), 10, linearization="statistical")
    assert_allclose([untuned, tuned], [[0.251, 0.242, 0.37], [0.093, 0.064, 0.96]], rtol=0.1)
    assert score[0] < tuned[0] < published[0] < untuned[0]
    assert_allclose(score, [0.084, 0.032, 0.92], atol=0.01, rtol=0.05)


@pytest.mark.slow
def test_lorenz63_is_tuned_from_its_observations():
    experiment = lorenz63()
    results = ssf.Kalman(experiment.model).fit()
    assert_allclose(results.params["obs_cov"], 2, rtol=0.1)
    assert np.sqrt(np.mean(experiment.errors(results)[64:] ** 2, axis=1)).mean() < 0.60


def test_smoothing_an_output_gap_through_a_crash_is_sound_or_refused():
    gdp = 100 * np.log(ssf.datasets.load("us_gdp").to_numpy())
    calm = 0.6 + 0.5 * np.random.default_rng(0).standard_normal(41)
    y = np.r_[gdp, gdp[-1] + np.cumsum([*calm, -1.3, -8.2, 7.5, 1, 1.5, 1.5, 0.8, 1.7, -0.5, 0, 0.6, 0.6])]
    model = sm.tsa.UnobservedComponents(y, "smooth trend", autoregressive=2)
    filter_ = ssf.Suboptimal(model)
    assert np.abs(filter_.filter(ssf.Kalman(model).fit().params).smoothed_state[2]).max() < 15
    # With a root this near one, the data cannot tell the cycle from the trend.
    with pytest.raises(ssf.FilterError, match="Smoothing is unstable"):
        filter_.filter([0.05, 0.002, 0.3, 1.3, -0.3 - 1e-10]).smoothed_state  # noqa: B018
