"""Regressors that go where the sample has not been, and series in extreme units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssfilters as ssf


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("blip", [1e-12, 1e-7, 1e-4, 0.01])
def test_a_price_that_hardly_varied_leaves_the_forecast_and_other_effects(blip, seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"price": np.r_[np.full(48, 4.2), [4.9] * 3], "warmth": rng.normal(size=51)})
    x.loc[10:12, "price"] += blip
    expected = 300 + 15 * x["warmth"].to_numpy()
    found = ssf.auto(expected[:48] + rng.normal(0, 5, 48), exog=x[:48])
    limits = found.get_forecast(3, x[48:]).conf_int()
    assert ((limits["lower"] < expected[48:]) & (expected[48:] < limits["upper"])).all()
    assert_allclose(found.forecast(3, x[48:]), expected[48:], rtol=0.2)
    (online := found.online()).update(expected[48], x.to_numpy()[48])
    assert_allclose(online.forecast(2, x[49:]), expected[49:], rtol=0.2)


def test_the_intervals_of_an_effect_that_chance_has_proved_reach_back_to_none():
    rng = np.random.default_rng(0)
    noise, price = rng.normal(0, 5, 80), 4.99 + 0.01 * (np.arange(80) % 4 == 0)
    # This sample's noise happens to follow the cents, with a t statistic of 4.
    x = np.c_[np.ones(80), price - price.mean()]
    noise += x @ ([0, 4 * 5 / np.linalg.norm(x[:, 1])] - np.linalg.lstsq(x, noise)[0])
    lower, upper = ssf.auto(300 + noise, exog=price).get_forecast(1, [5.49]).conf_int().iloc[0]
    assert lower < 300 < upper


def test_regressors_that_were_nearly_equal_may_part():
    rng = np.random.default_rng(0)
    first = rng.normal(size=60)
    x = np.column_stack([first, first + rng.normal(0, 1e-5, 60)])
    found = ssf.auto(300 + 15 * first + rng.normal(0, 5, 60), exog=x)
    lower, upper = found.get_forecast(1, [[1.0, -1.0]]).conf_int().iloc[0]
    assert lower < 285 < 315 < upper < 3000


def test_the_intervals_allow_for_an_effect_that_the_data_could_not_show():
    price = np.r_[np.full(47, 4.2), 4.201]
    y = 300 - 300 * (price - 4.2) + np.random.default_rng(0).normal(0, 5, 48)
    assert ssf.auto(y, exog=price).get_forecast(1, [4.9]).conf_int()["lower"].item() < 90


def test_a_proven_effect_is_extrapolated_with_the_error_of_least_squares():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 200)
    y = -500 + 3 * x + rng.normal(size=200)
    (slope, intercept), cov = np.polyfit(x, y, 1, cov=True)
    forecast = ssf.auto(y, exog=x).get_forecast(1, [5000.0])
    error = 4995 * np.sqrt(cov[0, 0])
    assert forecast.predicted_mean.item() == pytest.approx(intercept + 5000 * slope, abs=error)
    assert forecast.se_mean.item() == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("scale", [1e-200, 1e140, 1e160, 1e250])
@pytest.mark.parametrize("sign", [1, -1])
def test_forecasts_do_not_depend_on_the_units(scale, sign):
    y = sign * ssf.datasets.load("air_passengers")
    found = ssf.auto(y * scale)
    assert_allclose(
        found.get_forecast(24).summary_frame() / scale,
        ssf.auto(y).get_forecast(24).summary_frame(),
        rtol=1e-3,
    )
    assert "season" in found.summary()
