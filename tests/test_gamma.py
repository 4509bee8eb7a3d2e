"""Gamma observations, against statsmodels' GLM and against quadrature."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.signal import lfilter

import ssfilters as ssf

UC = sm.tsa.UnobservedComponents


def drawn(dispersion, dates=150, seed=0):
    rng = np.random.default_rng(seed)
    signal = 3 + rng.normal(0, 0.1, dates).cumsum()
    return rng.gamma(1 / dispersion, dispersion * np.exp(signal)), signal


@pytest.mark.parametrize("dispersion", [0.01, 0.5, 3.0])
@pytest.mark.parametrize("variance", [0.001, 0.3, 2.0])
def test_one_value_has_the_exact_density_moments_and_quantiles(dispersion, variance):
    start = {"initial_state": [0.4], "initial_cov": variance}
    model = ssf.LinearModel([1.7], design=1, transition=1, obs_cov=0, state_cov=0, **start)
    results, prior = ssf.Gamma(model, dispersion).filter(), stats.norm(0.4, variance**0.5)
    signals = np.linspace(*prior.ppf([1e-12, 1 - 1e-12]), 20_001)
    family = stats.gamma(1 / dispersion, scale=dispersion * np.exp(signals))

    def mean(values):
        return integrate.simpson(values * prior.pdf(signals), x=signals)

    density = mean(family.pdf(1.7))
    assert_allclose(results.llf, np.log(density), atol=1e-5)
    assert_allclose(results.filtered_state[0], mean(signals * family.pdf(1.7)) / density, atol=1e-5)
    predicted = results.get_prediction()
    assert_allclose(predicted.predicted_mean, np.exp(0.4 + variance / 2))
    assert_allclose(predicted.cdf(1.7), mean(family.cdf(1.7)), atol=1e-4)
    assert_allclose([mean(family.cdf(limit)) for limit in predicted.conf_int()[0]], [0.025, 0.975], atol=1e-4)


@pytest.mark.parametrize("dispersion", [0.05, 1.0])
def test_constant_coefficients_agree_with_the_glm(dispersion):
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(400, 2)))
    y = rng.gamma(1 / dispersion, dispersion * np.exp(x @ [5, 0.5, -0.3]))
    glm = sm.GLM(y, x, sm.families.Gamma(sm.families.links.Log())).fit()
    results = ssf.Gamma(UC(y, "irregular", exog=x, mle_regression=False)).fit()
    assert (np.abs(results.smoothed_state[-3:, -1] - glm.params) < 0.1 * glm.bse).all()
    assert_allclose(np.sqrt(np.diag(results.smoothed_state_cov[-3:, -3:, -1])), glm.bse, rtol=0.1)
    # The GLM's own scale is Pearson's estimate, not the likelihood's.
    assert_allclose(results.params["dispersion"], 1 / stats.gamma.fit(y / glm.mu, floc=0)[0], rtol=0.02)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_fit_does_not_depend_on_the_units(unit):
    y = drawn(0.3)[0]
    plain, scaled = (ssf.Gamma(UC(factor * y, "local level")).fit() for factor in (1, unit))
    assert_allclose(scaled.params, plain.params, rtol=1e-3)
    assert_allclose(scaled.llf, plain.llf - y.size * np.log(unit), atol=1e-5)
    assert_allclose(scaled.get_forecast(3).conf_int(), unit * plain.get_forecast(3).conf_int(), rtol=1e-3)


def test_bands_hold_and_residuals_are_normal():
    held, residuals = [], []
    for seed in range(20):
        y, signal = drawn(0.5, seed=seed)
        results = ssf.Gamma(UC(y, "random walk"), 0.5).filter([0.01])
        rate = results.rate()
        held.append((rate["mean_ci_lower"] < np.exp(signal)) & (np.exp(signal) < rate["mean_ci_upper"]))
        residuals.append(results.quantile_residuals()[1:])
    assert_allclose(np.mean(held), 0.95, atol=0.02)
    assert stats.kstest(np.ravel(residuals), "norm").pvalue > 0.01


def test_paths_have_the_forecasts_mean_and_limits():
    results = ssf.Gamma(UC(drawn(0.5)[0], "random walk"), 0.5).filter([0.01])
    paths, forecast = (
        results.simulate(5, anchor="end", repetitions=4000, rng=0)[:, 0],
        results.get_forecast(5),
    )
    lower, upper = forecast.conf_int().T[..., None]
    assert_allclose(paths.mean(axis=1), forecast.predicted_mean, rtol=0.05)
    assert_allclose(np.mean((lower < paths) & (paths < upper), axis=1), 0.95, atol=0.015)


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_a_value_that_is_not_positive_is_refused(value):
    with pytest.raises(ValueError, match="at step 2, and a gamma value is positive"):
        ssf.Gamma(UC([1.0, 2.0, value], "random walk"))
    online = ssf.Gamma(UC([1.0, 2.0], "random walk"), 0.5).filter([0.01]).online()
    with pytest.raises(ValueError, match="a gamma value is positive"):
        online.update(value)
    assert online.nobs == 2


@pytest.mark.slow
def test_the_fit_is_no_lower_than_one_from_its_start_values():
    """With no dispersion, the best fit gives that noise to the autoregression, and stays there."""
    years = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"][49:174]
    noise = lfilter([1], [1, -0.3], np.random.default_rng(0).normal(size=1500))
    y = np.round((np.interp(np.arange(1500) / 12, range(125), years) ** 0.5 + noise).clip(0) ** 2) + 1
    model = ssf.LinearModel(
        y,
        design=[[1, 1]],
        transition=lambda p: [[1, 0], [0, 0.3 + p.rest]],
        obs_cov=0,
        state_cov=ssf.Estimate("diagonal"),
        params={"rest": ssf.Parameter(0.0)},
    )
    gamma = ssf.Gamma(model)
    assert gamma.fit().llf > gamma.fit(gamma.start_params).llf - 1e-3
