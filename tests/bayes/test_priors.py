import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import ssfilters as ssf
from ssfilters.rules import Filter

UC = sm.tsa.UnobservedComponents
GDP, NILE = 100 * np.log(ssf.datasets.load("us_gdp")), ssf.datasets.load("nile")


def test_the_default_priors_hold_both_maxima_of_the_output_gap_model():
    priors = ssf.Kalman(UC(GDP, "smooth trend", autoregressive=2)).priors()
    for name, value in {"sigma2.ar": 0.34, "sigma2.trend": 0.3, "ar.L1": 1.54, "ar.L2": -0.59}.items():
        assert 0.05 < priors[name].cdf(value) < 0.95


def test_the_default_priors_do_not_follow_the_fit():
    class Stopped(ssf.Kalman):
        def fit(self, **options):
            return super().fit([0.01, 0.5, 0.001, -0.5, -0.2], maxiter=1, **options)

    model = UC(GDP, "smooth trend", autoregressive=2)
    assert Stopped(model).priors().summary().equals(ssf.Kalman(model).priors().summary())


@pytest.mark.slow
def test_a_prior_reaches_a_coefficient_far_from_its_start():
    y = 500 + np.random.default_rng(0).standard_normal(50)
    model = ssf.NonlinearModel(
        y,
        transition=lambda state, params, t: 0.5 * state,
        observation=lambda state, params, t: state + params.offset,
        params={"offset": 0.0},
        state_cov=0.1,
        obs_cov=1.0,
        initial_state=[0.0],
        initial_cov=0.1,
    )
    assert ssf.Kalman(model).priors()["offset"].cdf(500) < 0.95


@pytest.mark.parametrize("name", ["rate", "kappa", "kappa.level"])
def test_a_name_brings_no_prior(name):
    priors = Filter(UC(NILE, "llevel"), {name: ssf.Parameter(4.0, (3, 7))}).priors()
    assert_allclose(priors[name].ppf([0.25, 0.5]), [4, 5])


def test_a_declared_prior_is_the_default():
    declared, given = stats.norm(0.5, 0.1), stats.uniform(0, 1)
    model = ssf.LinearModel(
        NILE, design=1, transition=1, obs_cov=15000, state_cov=1500, obs_ar=ssf.Parameter(0.0, prior=declared)
    )
    assert ssf.Kalman(model).priors()["obs_ar"].mean() == 0.5
    assert ssf.Kalman(model).priors({"obs_ar": given})["obs_ar"] is given
    assert_allclose(ssf.GainScaled(UC(NILE, "llevel")).priors()["kappa"].var(), 4 * stats.beta(3, 3).var())
    assert_allclose(ssf.AdaptiveGain(UC(NILE, "llevel")).priors()["rate"].mean(), 0.5 / 5)


def test_a_bad_declared_prior_is_refused():
    with pytest.raises(TypeError, match="frozen"):
        ssf.Parameter(1.0, prior=stats.norm)
    outside = ssf.Parameter(4.0, (3, 7), prior=stats.uniform(0, 1))
    with pytest.raises(ValueError, match="'x' lies outside its bounds"):
        Filter(UC(NILE, "llevel"), {"x": outside}).priors()
