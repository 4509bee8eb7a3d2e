"""The bank beside `auto`'s filters."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ssfilters as ssf
from ssfilters.forecasting.blend import blended
from ssfilters.forecasting.online import AutoOnline

from .series import driven

LEVELS = [0.025, 0.3, 0.5, 0.975]
Y, X = driven(2412)
END = 2400


@pytest.fixture(scope="module")
def filters():
    """Those of the last 20 days, which are too few for the bank."""
    return ssf.auto(Y[END - 480 : END], 24, exog=X[END - 480 : END], horizon=6).online()._forecaster


def blend_with(filters, error):
    """Return the blend with filters whose past forecasts had errors of this size."""
    y = Y.to_numpy()[:END]
    targets = sliding_window_view(np.append(y[-600:], np.zeros(5)), 6)
    centres = targets + error * np.random.default_rng(0).standard_normal(targets.shape)
    x = X.to_numpy()[:END] - X[END - 480 : END].mean().to_numpy()
    return blended(filters, y, x, [24], 6, centres)


def test_the_weight_follows_the_evidence(filters):
    assert blend_with(filters, 10.0)[0].weights[:6].min() > 0.9
    # The bank's own errors are about 0.6, and independent errors of one size share the weight evenly.
    assert_allclose(blend_with(filters, 0.6)[0].weights[:6], 0.5, atol=0.2)
    assert blend_with(filters, 0.01)[0] is filters


@pytest.mark.parametrize(
    ("count", "periods"), [(1100, [7, 365.25]), (144, [12]), (2400, [52.18]), (1999, [])]
)
def test_shorter_series_do_not_try_the_bank(filters, count, periods):
    assert blended(filters, Y.to_numpy()[:count], X.to_numpy()[:count], periods, 6, np.zeros((100, 6))) == (
        filters,
        [],
    )


def test_quantiles_are_weighted_means_and_paths_and_scenarios_agree(filters):
    blend = replace(blend_with(filters, 1.0)[0], weights=np.full(4, 0.25))
    forecast, own = (f.forecast(6, X[END:], "price") for f in (blend, filters))
    bank = ssf.FilterBank(Y[:END], 24, exog=X).fit().get_forecast(6).quantiles(LEVELS)
    weights, found = np.array([0.25] * 4 + [0, 0])[:, None], forecast.quantiles(LEVELS)
    assert_allclose(found, weights * bank + (1 - weights) * own.quantiles(LEVELS), rtol=1e-4)
    below = (forecast.paths(20_000, 0).to_numpy()[..., None] <= found.to_numpy()[:, None]).mean(axis=1)
    assert_allclose(below, np.tile(LEVELS, (6, 1)), atol=0.012)
    scenario = blend.forecast(6, X[END:], "price", [high := found.iloc[0, -1]]).predicted_mean
    assert scenario.iloc[0] == high
    assert scenario.iloc[1] > forecast.predicted_mean.iloc[1]


def test_online_and_saved_it_is_the_blend_of_its_parts(filters, tmp_path):
    blend = replace(blend_with(filters, 1.0)[0], weights=np.full(6, 0.5))
    online, own = (AutoOnline(f, "price", END, {}) for f in (blend, filters))
    for t in range(END, END + 6):
        for each in (online, own):
            each.update(Y.iloc[t], X.iloc[[t]])
    online.save(tmp_path / "blend")
    found = ssf.load(tmp_path / "blend").get_forecast(6, X[-6:])
    assert_frame_equal(found, online.get_forecast(6, X[-6:]))
    bank = ssf.FilterBank(Y[:-6], 24, exog=X).fit().get_forecast(6).summary_frame()
    assert_allclose(found.iloc[:, 2:], (bank + own.get_forecast(6, X[-6:])).iloc[:, 2:] / 2, rtol=1e-4)


def test_after_a_record_shift_the_filters_take_over_and_the_bank_alone_says_so(filters):
    blend, shifted = blend_with(filters, 10.0)[0], Y[:END] + 200 * (np.arange(END) >= END - 12)
    blend = replace(blend, history=replace(blend.history, y=shifted.to_numpy()))
    found, own = (f.forecast(6, X[END:], "price").quantiles(0.5) for f in (blend, filters))
    with pytest.warns(ssf.DataNotice, match="as large as any before"):
        bank = ssf.FilterBank(shifted, 24, exog=X).fit().get_forecast(6).quantiles(0.5)
    assert ((found - own) / (bank - own) < 0.2).all(axis=None)
