"""The gain that follows the flow, the local ensemble filter and the model bias, against dense algebra."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import aslinearoperator
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from benchmarks.experiments import evolving, ring_error
from ssfilters import largescale as ls
from ssfilters import testbeds
from ssfilters.largescale import constant, hybrid, taper
from ssfilters.largescale.taper import Taper
from ssfilters.testbeds import shallow_water as water

STILL = ls.Simulator(lambda x, cycle: x)


def gaspari_cohn(distances, radius):
    """Their equation 4.10, with c = √(10/3) radii."""
    z = np.maximum(distances / (radius * np.sqrt(10 / 3)), 1e-300)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.select([z <= 1, z <= 2], [near, far])


def default_cov(distances, length):
    """Within each of two variables of one size."""
    same = np.kron(np.eye(2), np.ones((len(distances) // 2,) * 2))
    return same * np.exp(-distances / length) * gaspari_cohn(distances, 2 * length)


def scattered(size, seed):
    """Two variables at each of some points of a plane, and observations that each mix three states."""
    rng = np.random.default_rng(seed)
    places = np.tile(rng.uniform(0, np.sqrt(size), (size // 2, 2)), (2, 1))
    design = np.zeros((size // 3, size))
    for row in design:
        row[rng.choice(size, 3, replace=False)] = rng.normal(size=3)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    return rng, places, distances, design, rng.uniform(0.5, 2, len(design))


@pytest.mark.parametrize("size", [30, 300])
@pytest.mark.parametrize("shaped", [False, True])
def test_an_update_is_kalmans_under_the_tapered_covariance(size, shaped):
    rng, places, distances, design, noise = scattered(size, size)
    samples, y = rng.normal(size=(3, size)), rng.normal(size=len(design))
    samples[:, size // 2 :] = -samples[::-1, : size // 2]
    shape = np.exp(-(distances**2) / 8) if shaped else default_cov(distances, 0.7)
    given = {"cov": shape} if shaped else {"length": 0.7}
    gain = ls.EvolvingGain(samples, places, noise, radius=2.0, constant=0.3, **given)
    filter_ = ls.Assimilation(STILL, np.zeros(size), sparse.csr_array(design), gain)
    y[1], seen = np.nan, np.arange(len(y)) != 1
    results = filter_.run([y])

    z, cov = design[seen], samples.T @ samples / 3 * gaspari_cohn(distances, 2.0) + 0.3 * shape
    total = z @ cov @ z.T + np.diag(noise[seen])
    assert_allclose(
        results.state, cov @ z.T @ np.linalg.solve(total, y[seen]), atol=2e-3 if size > 200 else 1e-9
    )
    # Sakov and Bertino's form of the symmetric square root.
    shrink = linalg.inv(linalg.sqrtm(np.eye(size) + cov @ z.T @ (z / noise[seen, None]))).real
    assert_allclose(filter_._errors.samples, samples @ shrink.T, atol=2e-3 if size > 200 else 1e-8)
    variances = np.mean((samples @ shrink.T) ** 2, axis=0) + 0.3 * np.diag(shrink @ shape @ shrink.T)
    score = stats.norm.logpdf(y[seen], scale=np.sqrt(np.diag(total))).mean()
    # A large state's constant part is judged by 32 draws.
    assert np.mean(np.abs(results.spread**2 / variances - 1)) < (0.1 if size > 200 else 1e-8)
    assert_allclose(results.log_score, score, atol=0.02 if size > 200 and shaped else 1e-9)


@pytest.mark.parametrize("size", [30, 300])
def test_the_slopes_are_the_likelihoods(size):
    rng, places, distances, design, _ = scattered(size, 1)
    samples, y = rng.normal(size=(2, size)), 3 * rng.normal(size=len(design))

    def twice_loglike(logs):
        level, radius, factor, length = np.exp(logs) * [1, 2.0, 0.3, 0.7]
        cov = level * samples.T @ samples / 2 * gaspari_cohn(distances, radius)
        cov += factor * default_cov(distances, length)
        return 2 * stats.multivariate_normal.logpdf(y, cov=design @ cov @ design.T + np.eye(len(y)))

    kind, given = (
        (hybrid.DenseUpdate, design) if size < 200 else (hybrid.SparseUpdate, sparse.csr_array(design))
    )
    near, ones = Taper(places, None, size), np.ones(size)
    shape = constant.DistanceShape(near, np.arange(size) // (size // 2), ones, np.inf)
    error = constant.ErrorMatrix(0.3 * default_cov(distances, 0.7))
    update = kind(hybrid.Prior(samples, error, np.array([1, 2.0, 0.3, 0.7]), near, shape, ones, ones), given)
    found = np.array([update.slopes(update.correct(y)[2], rng) for _ in range(30)])
    expected = [(twice_loglike(1e-5 * unit) - twice_loglike(-1e-5 * unit)) / 2e-5 for unit in np.eye(4)]
    assert np.all(np.abs(found.mean(axis=0) - expected) < 4 * stats.sem(found) + 0.03 * np.abs(expected))


def test_with_full_rank_and_no_taper_both_filters_are_kalmans():
    rng = np.random.default_rng(2)
    transition, design, y = 0.4 * rng.normal(size=(5, 5)), rng.normal(size=(3, 5)), rng.normal(size=(12, 3))
    y[4], y[7, 0] = np.nan, np.nan
    peer = KalmanFilter(3, 5, design=design, transition=transition, obs_cov=0.5 * np.eye(3), tolerance=0)
    peer.bind(y)
    peer.initialize_known(np.zeros(5), np.eye(5))
    expected = peer.filter()
    simulator, line = ls.Simulator(lambda x, cycle: transition @ x), np.arange(5)
    gain = ls.EvolvingGain(np.sqrt(5) * np.eye(5), line, 0.5, inflation=1, radius=np.inf, constant=0)
    members = np.sqrt(5) * linalg.helmert(6).T
    for filter_ in (
        ls.Assimilation(simulator, np.zeros(5), design, gain),
        ls.EnsembleFilter(simulator, members, design, 0.5, locations=line, radius=np.inf),
    ):
        results = filter_.run(y, keep=True)
        assert_allclose(results.states, expected.filtered_state.T, atol=1e-9)
        assert_allclose(results.spreads**2, np.diagonal(expected.filtered_state_cov), atol=1e-9)
        scores = stats.norm.logpdf(
            y, expected.forecasts.T, np.sqrt(np.diagonal(expected.forecasts_error_cov))
        )
        assert_allclose(results.log_score, np.nanmean(scores[2:]))


@pytest.mark.parametrize("size", [30, 300])
def test_the_local_ensemble_is_a_kalman_update_at_each_place(size):
    rng, places, distances, _, _ = scattered(size, 3)
    members, y = rng.normal(size=(5, size)), rng.normal(size=size // 3)
    filter_ = ls.EnsembleFilter(STILL, members, np.eye(size)[::3], 0.5, locations=places, radius=1.5)
    filter_.step(y)
    cov, mean = np.cov(members.T), members.mean(axis=0)
    for i in range(0, size, 7):
        weights = gaspari_cohn(distances[i, ::3], 1.5)
        near = 3 * np.flatnonzero(weights > 1e-12)
        gain = np.linalg.solve(cov[np.ix_(near, near)] + np.diag(0.5 / weights[near // 3]), cov[near, i])
        assert_allclose(filter_.state[i], mean[i] + gain @ (y[near // 3] - mean[near]), atol=1e-8)
        assert_allclose(filter_.spread[i] ** 2, cov[i, i] - gain @ cov[near, i], atol=1e-8)


def test_a_periodic_axis_wraps():
    gain = ls.EvolvingGain(np.ones((1, 360)), np.arange(360), 1.0, 360, radius=2.0, constant=0)
    state = ls.Assimilation(STILL, np.zeros(360), np.eye(360)[:1], gain).step([2.0])
    assert_allclose(state[[-3, 0, 3, 180]], gaspari_cohn(np.array([3, 0, 3, 180]), 2.0), atol=1e-3)


@pytest.mark.parametrize("size", [12, 6000])
def test_every_kind_of_operator_gives_the_same_update(size):
    rng = np.random.default_rng(4)
    start, gain = rng.uniform(1, 2, size), ls.EvolvingGain(rng.normal(size=(2, size)), np.arange(size), 1.0)
    slopes, innovation = sparse.diags_array(2 * start, format="csr")[::3], rng.normal(size=size // 3)
    expected = ls.Assimilation(STILL, start, slopes, gain).step(slopes @ start + innovation)
    for operator, seen in (
        (aslinearoperator(slopes), slopes @ start),
        (lambda x: x[::3] ** 2, start[::3] ** 2),
    ):
        assert_allclose(
            ls.Assimilation(STILL, start, operator, gain).step(seen + innovation), expected, atol=1e-3
        )


def test_a_function_of_several_states_is_probed_or_refused():
    def build(size, operator):
        gain = ls.EvolvingGain(np.cos(np.arange(size)), np.arange(size), 1.0)
        return ls.Assimilation(STILL, np.zeros(size), operator, gain)

    expected = build(8, np.diff(np.eye(8), axis=0)).step(np.ones(7))
    assert_allclose(build(8, np.diff).step(np.ones(7)), expected, atol=1e-7)
    with pytest.raises(ValueError, match="must be a sparse matrix"):
        build(6000, np.diff)


def test_the_constant_parts_draws_keep_a_variable_in_small_units(monkeypatch):
    monkeypatch.setattr(constant, "_EXACT_ROOT", 0)
    places = np.arange(200.0)
    shape = np.kron([[1e4, 0.5], [0.5, 1e-4]], np.exp(-((places[:, None] - places) ** 2) / 18))
    variances = np.mean(constant.GivenShape(shape, 400).diagonal(0).reshape(2, 200), axis=1)
    assert_allclose(variances, [1e4, 1e-4], rtol=0.15)


@pytest.mark.slow
def test_memory_is_linear_in_the_states():
    def peak(size):
        rng = np.random.default_rng(0)
        gain = ls.EvolvingGain(rng.normal(size=(2, size)), np.arange(size), 1.0)
        filter_ = ls.Assimilation(STILL, np.zeros(size), sparse.eye_array(size, format="csr")[::2], gain)
        tracemalloc.start()
        filter_.run(rng.normal(size=(2, size // 2)))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1000)
    assert peak(40_000) < 5 * peak(10_000)


def test_a_taper_past_its_limit_is_refused_before_it_takes_memory(monkeypatch):
    monkeypatch.setattr(taper, "_MOST_PAIRS", 10_000_000)
    size = 20_000
    gain = ls.EvolvingGain(np.cos(np.arange(size)), np.arange(size), 1.0, radius=100.0)
    filter_ = ls.Assimilation(STILL, np.zeros(size), sparse.eye_array(size, format="csr"), gain)
    tracemalloc.start()
    with pytest.raises(ValueError, match="10,000,000 pairs"):
        filter_.step(np.zeros(size))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The pairs within the limit would take 120 MB.
    assert peak < 20e6


def test_inflation_does_not_grow_what_is_never_seen():
    # The second state shares the first one's place, and the third is out of reach.
    gain = ls.EvolvingGain([[0.0, 1.0, 1.0]], [0, 0, 100], 1.0, inflation=1.5, radius=1.0, constant=0)
    filter_ = ls.Assimilation(STILL, np.zeros(3), [[1.0, 0, 0]], gain, adapt=None)
    spread = filter_.run(np.random.default_rng(0).normal(size=(300, 1))).spread
    assert_allclose(spread, [0, 1, 1])


@pytest.mark.slow
def test_online_adaptation_alone_passes_the_best_constant_gain():
    twin = testbeds.lorenz96(cycles=2500, seed=7)
    adapting, held = evolving(twin, 7), evolving(twin, 7, adapt=None)
    assert ring_error(twin, adapting) < min(0.27, 0.95 * ring_error(twin, held))
    assert adapting.results.log_score > held.results.log_score
    assert set(adapting.results.history["runs"].iloc[1:]) == {7}


def test_a_bias_in_the_modes_is_recovered():
    rng, transition = np.random.default_rng(5), np.array([[1.02, 0.1], [0, 0.9]])
    truth = [np.zeros(2)]
    for _ in range(400):
        truth.append(transition @ truth[-1] + [0.3, 0])
    y = np.sum(truth, axis=1)[:, None] + 0.05 * rng.normal(size=(401, 1))
    simulator = ls.Simulator(lambda x, cycle: transition @ x)
    modes = ls.sample_errors(simulator, np.ones(2), 1, 200, follow=False)
    bias = ls.ModelBias(modes, 0.03)
    for filter_ in (
        ls.Assimilation(
            simulator, np.zeros(2), [[1, 1]], ls.SubspaceGain(modes.basis, obs_var=1.0), bias=bias
        ),
        ls.EnsembleFilter(simulator, rng.normal(size=(4, 2)), [[1, 1]], 0.0025, inflation=1.1, bias=bias),
    ):
        assert_allclose(filter_.run(y).bias, [0.3, 0], atol=0.01)


def test_an_executor_changes_nothing():
    twin = testbeds.lorenz96(cycles=20)
    gain = ls.EvolvingGain(twin.truth[:3] - twin.start, np.arange(40), 1.0, 40)
    with ThreadPoolExecutor(2) as pool:
        simulator = ls.Simulator(twin.simulator._advance, executor=pool)
        found = ls.Assimilation(simulator, twin.start, twin.operator, gain).run(twin.observations).state
    assert np.array_equal(found, twin.filter(gain).run(twin.observations).state)


def test_the_balance_operator_is_the_balance():
    thickness = np.random.default_rng(0).normal(size=(4, 17, 19))
    assert_allclose(
        water.balance_operator(17, 19) @ thickness.ravel(), water.balanced(thickness).ravel(), atol=1e-14
    )


@pytest.mark.slow
def test_the_evolving_gain_beats_the_fixed_one_on_a_small_ocean():
    twin = testbeds.ocean((32, 32), cycles=12, steps=100)
    fixed, flowing = twin.filters()["fixed gain"], twin.filter(twin.evolving_gain())
    assert (twin.scores(twin.errors(flowing)) < twin.scores(twin.errors(fixed)))[["height", "velocity"]].all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"samples": np.zeros((2, 4))}, "all zero"),
        ({"samples": [[1, np.nan, 1, 1]]}, "NaN"),
        ({"samples": np.ones((2, 5)), "locations": np.arange(5)}, "5 values, and the state 4"),
        ({"locations": np.arange(3)}, "each of the 4 states"),
        ({"locations": None}, "no coordinates"),
        ({"obs_var": 0.0}, "positive obs_var"),
        ({"period": 2}, "more than their period"),
        ({"period": [4, 4]}, "period must be"),
        ({"inflation": 0.9}, "at least 1"),
        ({"radius": 0}, "radius positive"),
        ({"constant": np.nan}, "zero or more"),
        ({"cov": np.eye(3)}, "4 × 4"),
        ({"cov": np.eye(4), "length": 1}, "only one"),
    ],
)
def test_bad_input_is_named(change, cause):
    given = {"samples": np.ones((2, 4)), "locations": np.arange(4), "obs_var": 1.0} | change
    with pytest.raises(ValueError, match=cause):
        ls.Assimilation(STILL, np.zeros(4), np.eye(4), ls.EvolvingGain(**given))
