"""The compiled searches end where SciPy's does."""

from unittest import mock

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import ssfilters as ssf

UC = sm.tsa.UnobservedComponents


def series(seed):
    """Return the sum of a moving average, from white noise to a walk that overshoots, perhaps with gaps."""
    rng = np.random.default_rng(seed)
    shocks = rng.standard_t(6, rng.integers(15, 200))
    y = (shocks[1:] + rng.uniform(-1, 0.8) * shocks[:-1]).cumsum() * 10.0 ** rng.integers(-5, 6)
    return np.where(rng.random(y.size) < 0.15 * (seed % 2), np.nan, y)


def by_scipy(filter_):
    """A callback must see each iteration, so it keeps the search in Python."""
    with mock.patch("ssfilters.estimation.level.LocalLevel.of", return_value=None):
        return filter_.fit(callback=lambda params: None)


def highest_by_statsmodels(model):
    """Return the maximum over two variances, from a stiff start and from a loose one."""
    model.ssm.tolerance = 0
    ends = (
        optimize.minimize(lambda roots: -model.loglike(roots**2), start, method="Nelder-Mead", tol=1e-7)
        for start in ([2.0, 0.01], [1.0, 2.0])
    )
    return -min(end.fun for end in ends)


@pytest.mark.parametrize("seed", range(12))
def test_a_local_level_reaches_the_highest_likelihood_that_statsmodels_has(seed):
    y = series(seed)
    results, model = ssf.Kalman(UC(y, "llevel")).fit(), UC(y / np.nanstd(y), "llevel", use_exact_diffuse=True)
    model.ssm.tolerance, params = 0, results.params / np.nanvar(y)

    def profile(share):
        shares = np.array([1 - share, share]) ** 2
        found = optimize.minimize_scalar(lambda log: -model.loglike(np.exp(log) * shares), (-1, 1), tol=1e-4)
        return -found.fun

    assert results.converged
    assert_allclose(results.llf, model.loglike(params) - (np.isfinite(y).sum() - 1) * np.log(np.nanstd(y)))
    assert model.loglike(params) >= max(map(profile, np.linspace(0, 1, 9))) - 1e-9


@pytest.mark.parametrize("seed", range(24))
def test_a_scaled_level_is_what_the_search_and_the_rule_for_a_ridge_give(seed):
    filter_ = ssf.GainScaled(UC(series(seed), "llevel"))
    found, expected = filter_.fit(), by_scipy(filter_)
    assert_allclose(found.llf, expected.llf, rtol=0, atol=1e-6)
    assert_allclose(found.params, expected.params, rtol=2e-3)
    assert found.kappa_identified == expected.kappa_identified
    assert np.array_equal(np.isnan(found.bse), np.isnan(expected.bse))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", [ssf.Kalman, ssf.GainScaled])
def test_the_compiled_search_of_a_trend_ends_where_scipys_does(kind, seed):
    filter_ = kind(UC(series(seed), "lltrend", seasonal=4 * (seed % 3 == 0)))
    found, expected = (
        filter_.fit(resolve_ridge=False),
        filter_.fit(resolve_ridge=False, callback=lambda _: None),
    )
    assert found.converged
    assert found.llf >= expected.llf - 1e-6


def test_a_level_is_recognised_whatever_its_parameters_are_called():
    y = ssf.datasets.load("nile")
    model = ssf.LinearModel(y, design=1, transition=1, obs_cov=ssf.Estimate(), state_cov=ssf.Estimate())
    # Durbin and Koopman (2012), section 2.10.3.
    assert_allclose(model.fit().params, [15099, 1469.1], rtol=1e-4)
    doubled = ssf.LinearModel(y, design=2, transition=1, obs_cov=ssf.Estimate(), state_cov=ssf.Estimate())
    assert_allclose(doubled.fit().params, [15099, 1469.1 / 4], rtol=1e-4)


@pytest.mark.parametrize("options", [{"callback": len}, {"maxiter": 100}])
def test_watching_or_limiting_the_iterations_leaves_a_levels_estimates_as_they_are(options):
    """This short series has its raw maximum at κ = 1.999, where the gain takes long to settle."""
    y = np.random.default_rng(3).normal(2, 1, 24).cumsum() + np.random.default_rng(53).normal(0, 2, 24)
    model = UC(y, "llevel", use_exact_diffuse=True)
    results = ssf.GainScaled(model).fit(**options)
    assert results.params["kappa"] == 1
    assert_allclose(results.llf, highest_by_statsmodels(model), rtol=0, atol=1e-6)


@pytest.mark.parametrize("seed", [7, 10])
def test_a_trend_finds_the_higher_of_following_a_cycle_and_passing_through_it(seed):
    rng = np.random.default_rng(seed)
    cycle = 3 * np.sin(2 * np.pi * np.arange(150) / rng.uniform(4, 10))
    model = UC(
        cycle + rng.normal(size=150) + 0.2 * rng.normal(size=150).cumsum(), "strend", use_exact_diffuse=True
    )
    assert_allclose(ssf.Kalman(model).fit().llf, highest_by_statsmodels(model), rtol=0, atol=1e-6)
