"""`Particle` beside Kalman's filter, and beside filters on a grid."""

import numba
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ssfilters as ssf
from benchmarks import terrain
from benchmarks.counts import grid_filter
from ssfilters.kernels import elementary

UC = sm.tsa.UnobservedComponents
NOISES = {"obs_cov": 1, "state_cov": [0.3, 0.05], "initial_state": [0, 0], "initial_cov": 1}
Y = np.where(np.arange(40) == 7, np.nan, np.random.default_rng(0).normal(size=40).cumsum())
LINEAR = ssf.LinearModel(Y, design=[1, 0], transition=[[1, 1], [0, 0.8]], **NOISES)
LAUNCH = np.r_[np.zeros(20), np.random.default_rng(0).poisson(6, 30)]


def damped(x, params, t):
    return x[0] + x[1], 0.8 * x[1]


def first(x, params, t):
    return x[0]


def square(x, params, t):
    return x[0] ** 2


def as_functions(y=Y):
    return ssf.NonlinearModel(y, transition=damped, observation=first, **NOISES)


def walk(y, variance):
    return ssf.LinearModel(
        y, design=1, transition=1, obs_cov=0, state_cov=variance, initial_state=0, initial_cov=1
    )


def test_on_matrices_it_is_kalmans_filter():
    model = UC(ssf.datasets.load("nile"), "local level")
    ours, exact = (kind(model).filter([15000, 1500]) for kind in (ssf.Particle, ssf.Kalman))
    assert ours.llf == pytest.approx(exact.llf, rel=1e-10)
    assert_allclose(ours.filtered_state, exact.filtered_state, rtol=1e-10)


def test_the_likelihood_of_linear_functions_is_unbiased_for_kalmans():
    model, exact = as_functions(), ssf.Kalman(LINEAR).loglike([])
    ratios = np.exp([ssf.Particle(model, 300, seed).loglike([]) - exact for seed in range(200)])
    assert abs(ratios.mean() - 1) < 3 * stats.sem(ratios) < 0.15


def test_the_smoother_and_forecasts_of_linear_functions_are_kalmans():
    ours, exact = ssf.Particle(as_functions(), 4000).smooth(), ssf.Kalman(LINEAR).smooth()
    spreads = np.sqrt(np.diagonal(exact.smoothed_state_cov)).T
    assert_allclose((ours.smoothed_state - exact.smoothed_state) / spreads, 0, atol=0.25)
    assert_allclose(np.sqrt(np.diagonal(ours.smoothed_state_cov)).T, spreads, rtol=0.15)
    assert_allclose(ours.get_forecast(4).conf_int(), exact.get_forecast(4).conf_int(), atol=0.4)


def test_the_stated_error_is_the_spread_over_seeds():
    spread = np.std([ssf.Particle(as_functions(), 200, seed).loglike([]) for seed in range(60)])
    assert ssf.Particle(as_functions(), 200).filter().llf_error == pytest.approx(spread, rel=0.5)


def test_a_square_leaves_two_places_in_view():
    model = ssf.NonlinearModel(
        [4.0] * 3,
        transition=first,
        observation=square,
        obs_cov=0.04,
        state_cov=0.01,
        initial_state=0,
        initial_cov=4,
    )
    last = ssf.Particle(model, 4000).filter().draw_states("filtered").iloc[-1]
    assert np.mean(last > 0) == pytest.approx(0.5, abs=0.15)
    assert_allclose(last.abs(), 2, atol=0.25)


@pytest.mark.parametrize("y", [LAUNCH, np.random.default_rng(1).poisson(0.1, 60)], ids=["launch", "rare"])
def test_counts_agree_with_the_grid(y):
    llf, states, variances, _ = grid_filter(y, 0.2, 0, 1, -25, 8, 4000)
    ours = ssf.Particle(ssf.Counts(walk(y, 0.2), steady_mean=False), 8000).filter()
    assert ours.llf == pytest.approx(llf, abs=0.4)
    assert_allclose((ours.filtered_state[0] - states) / variances**0.5, 0, atol=0.3)


def test_a_fit_finds_the_grids_maximum_after_zeros_at_the_start():
    variances = np.arange(0.1, 0.5, 0.02)
    best = variances[np.argmax([grid_filter(LAUNCH, q, 0, 1, -25, 8)[0] for q in variances])]
    results = ssf.Particle(ssf.Counts(walk(LAUNCH, ssf.Estimate()))).fit()
    assert abs(results.params[0] - best) < 0.5 * results.bse[0] < 0.1


def test_a_seed_fixes_the_draws_on_any_number_of_cores():
    filter_ = ssf.Particle(ssf.Counts(walk(LAUNCH[20:], ssf.Estimate())), 200)
    one, two = (filter_.sample(20, 20, 2, seed=0, cores=cores).posterior for cores in (1, 2))
    assert one.equals(two)


def test_an_online_filter_that_is_saved_goes_on_as_one_pass(tmp_path):
    whole, early = (ssf.Particle(ssf.Counts(walk(y, 0.2)), 200).filter() for y in (LAUNCH, LAUNCH[:30]))
    early.online().save(tmp_path / "filter.npz")
    online = ssf.load(tmp_path / "filter.npz")
    for count in LAUNCH[30:]:
        online.update(count)
    assert online.llf == pytest.approx(whole.llf, rel=1e-12)
    assert_array_equal(online.forecast(2), whole.forecast(2))


def test_a_vehicle_finds_its_place_among_hills():
    rows, columns = np.ogrid[:87, :61]
    hills = 20 * np.sin(rows / 7) * np.cos(columns / 5) + rows / 2 + 10 * np.sin(rows * columns / 400)
    places, model = terrain.trip(terrain.altimeter(hills), 0)
    results = ssf.Particle(model).smooth()
    assert np.linalg.norm(results.smoothed_state.T - places, axis=1).max() < 25


def test_a_collapse_is_reported():
    with pytest.warns(ssf.DataNotice, match="collapsed at"):
        ssf.Particle(ssf.Counts(walk(np.r_[[1] * 10, 10**6, 0, 10**6], 0.01))).filter()


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: ssf.Particle(ssf.GainScaled(LINEAR)), TypeError, "no gain to change"),
        (lambda: ssf.Particle(ssf.Particle(LINEAR)), TypeError, "mixture already|no filter|cannot take"),
        (lambda: ssf.Particle(LINEAR, 0), ValueError, "particles"),
        (lambda: ssf.Particle(LINEAR, seed=0.5), ValueError, "seed"),
        (lambda: ssf.Particle(LINEAR).filter().draw_states("later"), ValueError, "which"),
    ],
)
def test_refusals(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_the_vectorised_functions_are_numpys():
    both = numba.njit(lambda x: (elementary.exp(x), elementary.softplus(x)))
    x = np.r_[np.linspace(-699, 699, 201), np.random.default_rng(0).normal(0, 3, 200)]
    assert_allclose([*map(both, x)], np.column_stack([np.exp(x), np.logaddexp(0, x)]), rtol=1e-14)
