"""`Particle` on outliers, on data with no noise, and on models that explode."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import ssfilters as ssf
from benchmarks.counts import grid_filter
from tests.particles.test_filter import LINEAR, UC, Y, as_functions, first, walk

RICKER = "y = y[-1] + a - b*exp(y[-1]) + shock\nparams: a, b"


def radar():
    times = np.arange(40.0)
    x, y = -300 + 10 * times, 200 + 0 * times
    readings = np.c_[np.hypot(x, y), np.arctan2(y, x)] + np.random.default_rng(0).normal(
        0, [1, 0.15], (40, 2)
    )
    return ssf.SensorModel(
        {"radar": pd.DataFrame(readings, times)},
        transition=ssf.constant_velocity(2),
        diffusion_cov=0.1,
        sensors={"radar": ssf.range_bearing([1, 0.15**2], (0, 0))},
        initial_state=[-300, 200, 10, 0],
        initial_cov=[100, 100, 1, 1],
    )


def ricker(noise=0.0):
    rng, x = np.random.default_rng(0), [0.0]
    for shock in rng.normal(0, 0.4, 79):
        x.append(x[-1] + 1 - np.exp(x[-1]) + shock)
    return pd.DataFrame({"y": x + rng.normal(0, noise, 80)})


def likeliest_place(readings):
    """Return the end of the likeliest path, and its standard deviations."""
    step = np.kron([[1, 1], [0, 1]], np.eye(2))
    whiten = np.linalg.inv(np.linalg.cholesky(0.1 * np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2))))
    straight = np.array([[-300 + 10 * t, 200, 10, 0] for t in range(len(readings))], float)

    def errors(flat):
        x = flat.reshape(-1, 4)
        seen = (np.c_[np.hypot(x[:, 0], x[:, 1]), np.arctan2(x[:, 1], x[:, 0])] - readings) / [1, 0.15]
        shocks = (x[1:] - x[:-1] @ step.T) @ whiten.T
        return np.r_[(x[0] - straight[0]) / [10, 10, 1, 1], shocks.ravel(), seen.ravel()]

    found = optimize.least_squares(errors, straight.ravel())
    return found.x[-4:-2], np.diag(np.linalg.inv(found.jac.T @ found.jac))[-4:-2] ** 0.5


def test_a_wild_range_leaves_a_live_filter_no_worse_than_the_gaussian_one():
    normal, reading = ssf.Kalman(radar()), [np.hypot(100, 200) + 50, np.arctan2(200, 100)]
    place, spreads = likeliest_place(np.vstack([normal.endog, reading]))
    miss = np.linalg.norm(normal.filter().online().update(reading, time=40.0)[:2] - place)
    for seed in range(3):
        ours = ssf.Particle(radar(), seed=seed).filter().online()
        with pytest.warns(ssf.DataNotice, match="collapsed in this update"):
            assert np.linalg.norm(ours.update(reading, time=40.0)[:2] - place) < miss
        assert_allclose(np.diag(ours.state_cov)[:2] ** 0.5 / spreads, 2, atol=1)


def test_a_wild_count_keeps_the_spread():
    y = np.r_[np.random.default_rng(0).poisson(1, 40), 200]
    _, _, variances, _ = grid_filter(y, 0.02, 0, 1, -8, 8, 4000)
    online = ssf.Particle(ssf.Counts(walk(y[:-1], 0.02), steady_mean=False)).filter().online()
    with warnings.catch_warnings(action="error"), pytest.raises(ssf.DataNotice):
        online.update(200)
    with pytest.warns(ssf.DataNotice, match="collapsed in this update"):
        online.update(200)
    with pytest.warns(ssf.DataNotice):
        assert online.llf == pytest.approx(
            ssf.Particle(ssf.Counts(walk(y, 0.02), steady_mean=False)).filter().llf
        )
    assert online.state_cov[0, 0] ** 0.5 == pytest.approx(variances[-1] ** 0.5, rel=0.3)


def test_a_model_with_no_noise_has_kalmans_likelihood():
    normal = (model := ssf.Equations(RICKER, ricker())).fit()
    assert ssf.Particle(model).loglike(normal.params) == pytest.approx(normal.llf, abs=0.4)
    check = normal.check_approximation()
    assert check.verdict == "close" and "close" in check.summary() and check.plot().axes


def cliff(x, params, t):
    return 0.5 * x[0] + np.exp(1000 * (x[0] - 2.5))


def test_a_particle_that_overflows_loses_its_weight():
    common = {"obs_cov": 0.01, "state_cov": 1, "initial_state": 0, "initial_cov": 1}
    y = np.random.default_rng(0).uniform(-1.5, 1.5, 30)
    ours = ssf.Particle(ssf.NonlinearModel(y, transition=cliff, observation=first, **common)).filter()
    exact = ssf.Kalman(ssf.LinearModel(y, transition=0.5, design=1, **common)).loglike([])
    assert ours.llf == pytest.approx(exact, abs=0.3)
    with pytest.warns(ssf.DataNotice, match="explode at step 2"):
        assert np.isfinite(ours.forecast(5)).all()


def test_the_summary_has_the_states_error():
    exact = ssf.Kalman(LINEAR).filter()
    found = [ssf.Particle(as_functions(Y), 200, seed).filter().filtered_state for seed in range(30)]
    error = np.sqrt((np.var(found, axis=0) / np.diagonal(exact.filtered_state_cov).T).mean(axis=1).max())
    words = " ".join(str(ssf.Particle(as_functions(Y), 200).filter().summary()).split())
    assert float(words.split("states one of up to ")[1][:4]) == pytest.approx(error, rel=0.3)


def test_a_forecast_keeps_the_filters_density_far_in_the_tail():
    y = np.r_[np.random.default_rng(0).standard_t(6, 100), -30]
    filter_ = ssf.StochasticVolatility(UC(y, "irregular"), volatility=0.05, persistence=1, tail=0.17)
    with warnings.catch_warnings(action="ignore"):
        backtest = ssf.backtest(filter_, 100, 1, progress=False)
        params = ssf.StochasticVolatility(UC(y[:100], "irregular"), None, 0.05, 1, 0.17).fit().params
        own = filter_.filter(params).llf_obs[-1]
    assert backtest.forecasts["log_density"].iloc[0] == pytest.approx(own, abs=0.5)


def test_errors_are_the_gaussian_filters_where_its_likelihood_is_exact():
    model = ssf.Equations(
        "y = x + shock\nx = a * x[-1] + 0 * exp(x[-1]) + shock\nparams: a", ricker(0.3)[:40]
    )
    assert_allclose(ssf.Particle(model, 300).fit().bse, model.fit(cov_type="approx").bse, rtol=0.2)


def test_a_launch_that_few_particles_reach_keeps_the_grids_likelihood():
    y = np.r_[np.zeros(30), 10]
    with warnings.catch_warnings(action="ignore"):
        found = [
            ssf.Particle(ssf.Counts(walk(y, 0.09), steady_mean=False), seed=seed).loglike([])
            for seed in range(10)
        ]
    assert np.median(found) == pytest.approx(grid_filter(y, 0.09, 0, 1, -25, 8, 2500)[0], abs=1.5)
