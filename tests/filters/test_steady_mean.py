"""The drift that keeps a wandering rate's mean steady."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssfilters as ssf

RNG = np.random.default_rng(0)
Y, X = RNG.poisson(3, 60).astype(float), RNG.normal(size=60)
UC = sm.tsa.UnobservedComponents


def test_sales_that_were_out_of_stock_are_forecast_near_their_rate():
    rates = np.tile([1.2, 1.2, 1.2, 1.2, 1.5, 2.1, 2.1], 60) * (np.arange(420) % 140 >= 50)
    model = ssf.StructuralModel(np.random.default_rng(1).poisson(rates), "level", periods=7)
    assert ssf.Counts(model, "negative_binomial").fit().forecast(28).sum() == pytest.approx(42, rel=0.35)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (UC(Y, "rwalk"), [0.1]),
        (UC(Y, "rwalk", seasonal=4), [0.02, 0.05]),
        (UC(Y, "rwalk", autoregressive=1), [0.02, 0.05, 0.5]),
        (ssf.StructuralModel(Y, "damped", periods=4), [0, 0.02, 0.002, 0.01, 0.6]),
        (sm.tsa.SARIMAX(Y, order=(1, 1, 1)), [0.5, -0.3, 0.03]),
        (ssf.Equations("y = level\nlevel = level[-1] + shock", {"y": Y}), [0.05]),
    ],
)
def test_far_means_neither_grow_nor_fade(model, params):
    params = [0] * (len(model.param_names) - len(params)) + params
    means = np.asarray(ssf.Counts(model).filter(params).forecast(84))
    assert_allclose(means[-4:], means[-44:-40], rtol=1e-4)


@pytest.mark.parametrize("wrap", [lambda counts: counts, lambda counts: ssf.Particle(counts, 100)])
def test_it_is_a_level_whose_intercept_is_minus_half_its_variance(wrap):
    level = {"design": 1, "transition": 1, "obs_cov": 0, "state_cov": 0.1}
    ours = wrap(ssf.Counts(ssf.LinearModel(Y, **level))).filter()
    for steady in (True, False):
        model = ssf.LinearModel(Y, **level, state_intercept=-0.05)
        written = wrap(ssf.Counts(model, steady_mean=steady)).filter()
        assert ours.llf == pytest.approx(written.llf)
        assert_allclose(ours.forecast(5), written.forecast(5))
        assert_allclose(*(each.simulate(5, anchor="end", rng=0) for each in (ours, written)))


@pytest.mark.parametrize("as_state", [True, False])
def test_new_data_keep_the_drift_by_every_route(as_state):
    def filtered(stop):
        model = UC(Y[:stop], "rwalk", exog=X[:stop], mle_regression=not as_state)
        return ssf.Counts(model).filter([0.1, 0.2][: 2 - as_state])

    early, later, wanted = filtered(59), np.zeros(6), filtered(60).forecast(6, exog=np.zeros(6))
    online = early.online()
    online.update(Y[59], exog=X[59])
    assert_allclose(wanted, wanted[0])
    assert_allclose(online.forecast(6, exog=later), wanted)
    assert_allclose(early.append(Y[59:], exog=X[59:]).forecast(6, exog=later), wanted)
    assert_allclose(early.extend(Y[59:], exog=X[59:]).forecast(6, exog=later), wanted)


def test_a_mean_that_no_drift_holds_gets_a_notice():
    with pytest.warns(UserWarning, match="more than doubles"):
        ssf.Counts(UC(Y, "lltrend")).filter([0.1, 1e-4]).get_forecast(28)
    with pytest.warns(UserWarning, match="From step 15 on"):
        means = ssf.Counts(UC(Y, "rwalk"), steady_mean=False).filter([0.1]).get_forecast(28).predicted_mean
    assert_allclose(means[1:] / means[:-1], np.exp(0.05))
