"""An evolving gain's spread against the true errors, in outages and where nothing is observed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import distance
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from benchmarks.spread import field, ring
from ssfilters import largescale as ls


@pytest.mark.parametrize("given", [True, False], ids=["right_cov", "default_cov"])
def test_the_spread_is_near_that_of_the_kalman_filter_that_knows_the_noise(given):
    rng, size, phi = np.random.default_rng(0), 45, 0.9
    cov, design = 4 * np.exp(-distance.cdist(*[np.arange(size)[:, None]] * 2) / 7), np.eye(size)[::3]
    truth = rng.multivariate_normal(np.zeros(size), cov, 400)
    for t in range(1, 400):
        truth[t] = phi * truth[t - 1] + np.sqrt(1 - phi**2) * truth[t]
    y = truth[:, ::3] + rng.normal(0, 0.5, (400, 15))
    y[300:330], y[350:380, :7] = np.nan, np.nan
    system = {"transition": phi * np.eye(size), "selection": np.eye(size), "state_cov": (1 - phi**2) * cov}
    peer = KalmanFilter(15, size, design=design, obs_cov=0.25 * np.eye(15), tolerance=0, **system)
    peer.bind(y)
    peer.initialize_known(np.zeros(size), cov)
    expected = np.sqrt(np.diagonal(peer.filter().filtered_state_cov))
    gain = ls.EvolvingGain(rng.normal(size=(3, size)), np.arange(size), 0.25, cov=cov if given else None)
    filter_ = ls.Assimilation(ls.Simulator(lambda x, cycle: phi * x), np.zeros(size), design, gain)
    # Bands hold 90% to 98% where the spread is 0.84 to 1.19 times the right one.
    ratios = filter_.run(y, keep=True).spreads[200:] / expected[200:]
    assert ratios.min() > 0.84
    assert ratios.max() < 1.19


@pytest.mark.parametrize("given", [True, False], ids=["right_cov", "default_cov"])
@pytest.mark.slow
def test_bands_hold_on_a_plane_too_large_for_a_matrix(given):
    assert_allclose(field(0.8, 3, [0], (16, 16), given)[:3, 0], 0.94, atol=0.04)


@pytest.mark.slow
def test_bands_hold_through_outages_on_lorenz96():
    assert_allclose(ring([20, 21])[:, 0], 0.94, atol=0.04)


def test_the_default_cov_does_not_depend_on_a_variables_units():
    def run(unit):
        rng, units = np.random.default_rng(1), np.repeat([1.0, unit], 10)
        gain = ls.EvolvingGain(rng.normal(size=(2, 20)) * units, np.tile(np.arange(10), 2), 1.0)
        filter_ = ls.Assimilation(ls.Simulator(lambda x, cycle: 0.8 * x), 0 * units, np.eye(20)[:10:2], gain)
        results = filter_.run(rng.normal(size=(12, 5)))
        return np.array([results.state, results.spread]) / units

    assert_allclose(run(1e4), run(1.0), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("obs_var", [0.01, 1.0])
def test_untuned_bands_hold_early_where_the_model_error_is_far_above_the_noise(obs_var):
    rng, size = np.random.default_rng(0), 150
    cov = 25 * np.exp(-distance.cdist(*[np.arange(size)[:, None]] * 2) / 5)
    truth = rng.multivariate_normal(np.zeros(size), cov, 44)
    for t in range(1, 44):
        truth[t] = 0.6 * truth[t - 1] + 0.8 * truth[t]
    gain, model = ls.EvolvingGain(truth[:4], np.arange(size), obs_var), ls.Simulator(lambda x, cycle: 0.6 * x)
    filter_, held = ls.Assimilation(model, np.zeros(size), np.eye(size)[::2], gain), []
    for state in truth[4:]:
        error = filter_.step(state[::2] + rng.normal(0, obs_var**0.5, size // 2)) - state
        held.append((np.abs(error) < 1.96 * filter_.spread)[1::2])
    assert 0.9 < np.mean(held[15:]) < 0.99
