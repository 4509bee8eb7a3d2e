"""Bounds on the least error, and the filters between them."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssfilters as ssf
from benchmarks.experiments import TABLES, TIMES
from ssfilters.testbeds import stable_diffusion, unstable_diffusion
from tests.inference.test_posterior import assert_matches, midpoints


@pytest.mark.slow
@pytest.mark.parametrize(("build", "limit"), [(stable_diffusion, 0.0165685), (unstable_diffusion, 0.0647214)])
def test_the_published_examples(build, limit):
    diffusion, table = build(), np.array(TABLES[build])
    kalman = diffusion.kalman_bounds(TIMES)
    assert_allclose(
        np.column_stack([diffusion.bounds(TIMES), kalman["linear"]]), table[:, :3], atol=1e-5, rtol=0
    )
    assert_allclose(diffusion.limits(), limit, atol=1e-7)
    study = diffusion.study(2, seed=0)
    errors, spreads = (
        study.errors.iloc[[50, 100, 200]].to_numpy(),
        study.standard_errors.iloc[[50, 100, 200]].to_numpy(),
    )
    # The table has a Monte Carlo error of the same size as ours.
    assert (np.abs(errors - table[:, 3:]) < 3 * 2**0.5 * spreads).all()
    assert (errors[:, 1:] < kalman[["kalman", "steady"]].to_numpy()).all()
    assert (errors[2, 1] > table[2, 1]) == (build is unstable_diffusion)


def random_diffusion(seed):
    rng = np.random.default_rng(seed)
    params = {
        "a": rng.uniform(-1.5, 0.3),
        "bend": rng.uniform(0, 1),
        "c": rng.choice([-1, 1]) * rng.uniform(0.7, 1.5),
        "sag": rng.uniform(0, 0.5),
    }
    return ssf.Diffusion(
        lambda t, x, p: p.a * x + p.bend * math.sin(3 * x) / 3,
        lambda t, x, p: p.c * x + p.sag * math.tanh(2 * x) / 2,
        sigma=rng.uniform(0.3, 0.6),
        rho=rng.uniform(0.15, 0.4),
        drift_slope=lambda t, p: (p.a - p.bend, p.a + p.bend),
        observation_slope=lambda t, p: (p.c, p.c + p.sag),
        initial_var=rng.uniform(0, 0.3),
        initial_mean=rng.uniform(-1, 1),
        params=params,
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", [stable_diffusion, unstable_diffusion, 0, 1, 2, 3])
def test_the_bounds_and_filters_are_in_order(case):
    study = (case() if callable(case) else random_diffusion(case)).study(
        2, paths=2000, step=0.002, optimal=True, seed=1
    )
    bounds, errors, margin = (
        study.bounds.iloc[1:],
        study.errors.iloc[1:],
        4 * study.standard_errors["optimal"].iloc[1:],
    )
    assert (bounds["lower"] <= bounds["tight lower"]).all()
    assert (bounds["tight lower"] <= errors["optimal"] + margin).all()
    # These two are on the same paths, so their difference is known far better than either.
    assert (errors["optimal"] <= errors["bound-optimal"] + margin / 4).all()
    assert (errors["bound-optimal"] <= bounds["upper"] + margin).all()
    assert "against the optimal filter's" in " ".join(study.summary().split())
    assert len(study.plot().axes[0].lines) == 3 + errors.shape[1]
    assert len(study.plot_path().axes[0].lines) == 1 + errors.shape[1]


def linear(**options):
    return ssf.Diffusion.linear_plus_fading(
        -1, 2, **{"sigma": 0.5, "rho": 0.3, "initial_var": 0.4, **options}
    )


@pytest.mark.slow
def test_on_a_linear_system_all_coincide():
    study, root = linear().study(1, paths=3000, optimal=True, seed=0), math.sqrt(1 + 0.25 * 4 / 0.09)
    high, low = (root - 1) * 0.09 / 4, (-root - 1) * 0.09 / 4
    ratio = (0.4 - high) / (0.4 - low) * np.exp(-2 * root * study.bounds.index.to_numpy())
    exact = (high - ratio * low) / (1 - ratio)
    assert_allclose(study.bounds.T, [exact] * 3, rtol=1e-6)
    assert_allclose(study.errors["Kalman"], study.errors["bound-optimal"], rtol=1e-6)
    assert_allclose(study.errors["optimal"], study.errors["Kalman"], rtol=0.02)
    assert (np.abs(study.errors["optimal"] - exact) < 4 * study.standard_errors["optimal"]).all()
    assert_allclose(
        linear().kalman_bounds([0.5, 1])[["linear", "kalman"]].T, [exact[[50, 100]]] * 2, rtol=1e-6
    )


@pytest.mark.slow
def test_the_bound_for_a_gain_prices_its_scaling():
    diffusion = unstable_diffusion()
    assert_allclose(diffusion.gain_bound(TIMES), diffusion.bounds(TIMES)["upper"], rtol=1e-7)
    assert all(
        (diffusion.gain_bound(TIMES, kappa=kappa) > diffusion.gain_bound(TIMES)).all() for kappa in (0.5, 1.5)
    )
    assert_allclose(linear().gain_bound([20], gain=1.5), (0.25 + 0.09 * 1.5**2) / (2 * (1 + 3)))
    study = linear().study(1, kappa=0.3, seed=0)
    assert_allclose(study.errors["bound-optimal"].iloc[-1], linear().gain_bound([1], kappa=0.3), rtol=0.04)


@pytest.mark.slow
def test_a_broken_slope_is_an_error_with_its_place():
    options = {"sigma": 1, "rho": 1, "initial_var": 1, "observation_slope": (1, 1)}
    functions = (lambda t, x: -x + (t > 1) * math.exp(-50 * (x - 1) ** 2)), (lambda t, x: x)
    declared = ssf.Diffusion(*functions, drift_slope=(-1, -1), **options)
    assert declared.bounds([0.9]).attrs["proved"]
    with pytest.raises(ValueError, match=r"drift's slope is .* at t = 1\.0\d+, x = [01]\.\d+, outside"):
        declared.bounds([2])
    estimated = ssf.Diffusion(lambda t, x: math.sin(x), functions[1], slope_range=(-4, 4), **options)
    wanted = ssf.Diffusion(lambda t, x: math.sin(x), functions[1], drift_slope=(-1, 1), **options).bounds(
        TIMES
    )
    assert_allclose(estimated.bounds(TIMES), wanted, rtol=1e-3)
    assert estimated.bounds(TIMES).attrs["proved"] is False


@pytest.mark.slow
def test_the_report_says_when_the_nonlinearity_can_be_ignored():
    lasting = linear(drift_terms=[(lambda t: 0.5, lambda t, x: math.tanh(x), (0, 1))])
    reports = [diffusion.optimality() for diffusion in (stable_diffusion(), unstable_diffusion(), lasting)]
    assert [(report.bound_optimal, report.kalman) for report in reports] == [
        (True, True),
        (True, False),
        (False, False),
    ]
    assert "can be ignored" in reports[0].summary()


@pytest.mark.slow
@pytest.mark.parametrize("even", [True, False])
def test_sigma_and_rho_are_recovered_from_increments(even):
    lengths = np.full(20_000, 0.02) if even else np.random.default_rng(0).uniform(0.005, 0.035, 20_000)
    increments = stable_diffusion(0.5, 0.2).simulate(lengths.cumsum(), substeps=4, seed=1)["increment"]
    results = ssf.BoundOptimal(increments, stable_diffusion(ssf.Parameter(1.0), ssf.Parameter(1.0))).fit()
    assert results.converged
    assert (np.abs(results.params - [0.5, 0.2]) < 3 * results.bse).all()
    assert (results.bse < [0.03, 0.002]).all()
    assert "bound on its mean squared error" in " ".join(str(results.summary()).split())


@pytest.mark.slow
def test_on_short_increments_it_follows_the_bound_and_the_grid_filter():
    diffusion = unstable_diffusion()
    increments = diffusion.simulate(np.arange(1, 1001) / 500, seed=0)["increment"]
    results = ssf.BoundOptimal(increments, diffusion).filter()
    assert_allclose(
        results.predicted_state_cov[0, 0, [250, 500, 1000]], [0.052553, 0.088878, 0.084486], rtol=3e-3
    )
    kalman, steady = (
        ssf.BoundOptimal(increments, diffusion, gain=gain).filter() for gain in ("kalman", "steady")
    )
    assert_allclose(
        [kalman.predicted_state_cov[0, 0, 500], steady.predicted_state_cov[0, 0, 500]],
        [0.051827, 0.0647214],
        rtol=3e-3,
    )
    coarse = linear().simulate(np.arange(1, 101) / 50, seed=0)["increment"]
    assert_allclose(
        linear().optimal_filter(coarse)["mean"],
        ssf.BoundOptimal(coarse, linear()).filter().predicted_state[0, 1:],
        atol=1e-5,
    )


def test_it_has_the_verbs_of_every_filter():
    diffusion = stable_diffusion(ssf.Parameter(0.5), 0.2)
    y = diffusion.simulate(np.arange(1, 301) / 20, seed=0)["increment"]
    filter_ = ssf.BoundOptimal(y, diffusion, kappa=None)
    whole, first = (
        filter_.filter([0.5, 0.8]),
        ssf.BoundOptimal(y.iloc[:100], diffusion, kappa=None).filter([0.5, 0.8]),
    )
    assert_allclose([first.append(y.iloc[100:]).llf, first.llf + first.extend(y.iloc[100:]).llf], whole.llf)
    forecast = pickle.loads(pickle.dumps(whole)).forecast(2)
    assert_allclose(forecast.index, [15.05, 15.1])
    assert_allclose(forecast, first.extend(y.iloc[100:]).forecast(2))
    changed = ssf.BoundOptimal(y + (np.arange(300) >= 40), diffusion, kappa=None).filter([0.5, 0.8])
    assert np.array_equal(changed.forecasts[:, :41], whole.forecasts[:, :41])
    plain, grid = ssf.BoundOptimal(y, diffusion), midpoints(0, 2, 200)
    weights = plain.priors()["sigma"].logpdf(grid) + [plain.loglike([sigma]) for sigma in grid]
    assert_matches(plain.sample(400, 200, 1, seed=0), {"sigma": grid}, weights)


@pytest.mark.slow
def test_the_cramer_rao_bound_of_a_linear_system_is_the_kalman_covariance():
    T, y = np.array([[1.0, 1.0], [0.0, 0.9]]), np.where(np.arange(20) == 5, np.nan, 0.0)
    options = {"obs_cov": 2, "state_cov": [0, 0.3], "initial_state": [1, 0], "initial_cov": 4}
    model = ssf.NonlinearModel(
        y, transition=lambda x, p, t: T @ x, observation=lambda x, p, t: x[0], **options
    )
    wanted = ssf.LinearModel(y, design=[1, 0], transition=T, **options).filter([]).filtered_state_cov.T
    assert_allclose(ssf.cramer_rao_bound(model, paths=50).bound_cov, wanted, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_the_cramer_rao_bound_of_a_nonlinear_system():
    functions = {"transition": lambda x, p, t: 0.9 * np.sin(x), "observation": lambda x, p, t: x + 0.2 * x**3}
    model = ssf.NonlinearModel(
        np.zeros(15), **functions, obs_cov=0.5, state_cov=0.2, initial_state=0, initial_cov=1
    )
    study = ssf.cramer_rao_bound(model, filters={"unscented": ssf.Kalman}, paths=4000)
    # At the first date, J = 1 + E(1 + 0.6 x²)²/0.5 for a standard normal x.
    assert_allclose(study.bounds.iloc[0, 0], 1 / (1 + (1 + 1.2 + 3 * 0.36) / 0.5), rtol=0.06)
    ratios = study.errors["unscented"] / study.bounds["Cramér-Rao"]
    assert 1 < ratios.min() < 1.3
    assert [line.get_label() for line in study.plot().axes[0].lines] == ["Cramér-Rao bound", "unscented"]
    assert "unscented +" in " ".join(study.summary().split())
