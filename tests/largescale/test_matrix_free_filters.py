"""The matrix-free filters and their testbeds."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import ssfilters as ssf
from benchmarks.experiments import ensemble, reaction_scores, ring_error
from ssfilters import largescale as ls
from ssfilters import testbeds
from ssfilters.testbeds import shallow_water as water

RNG = np.random.default_rng(0)
VECTORS = np.eye(6) + 0.3 * RNG.standard_normal((6, 6))
T = VECTORS @ np.diag([1.1, -1.0, 0.4, 0.3, 0.2, 0.1]) @ np.linalg.inv(VECTORS)
Z, Y = RNG.standard_normal((4, 6)), RNG.standard_normal((30, 4))


def linear():
    return ls.Simulator(lambda x, cycle: T @ x, lambda x, w, cycle: T.T @ w)


def dense(y, **options):
    return ssf.LinearModel(y, design=Z, transition=T, obs_cov=0.5, state_cov=0, initial_cov=1, **options)


def states_of(filter_, observations):
    states = []
    filter_.run(observations, lambda cycle, state: states.append(state))
    return np.array(states)


def test_sampled_vectors_span_the_schur_subspace():
    modes = ls.sample_errors(linear(), np.ones(6), 2, 40, follow=False)
    schur = linalg.schur(T, sort=lambda value: abs(value) > 0.9)[1][:, :2]
    assert linalg.subspace_angles(modes.basis, schur).max() < 1e-7
    assert_allclose(modes.growth.prod(), 1.1, rtol=1e-6)


@pytest.mark.parametrize("operator", [Z, sparse.csr_array(Z), aslinearoperator(Z), lambda x: Z @ x])
@pytest.mark.parametrize("basis", ["singular", "schur"])
def test_the_matrix_free_path_equals_the_dense_one(basis, operator):
    start = np.ones(6)
    modes = (
        ls.singular_modes(linear(), start, 2)
        if basis == "singular"
        else ls.sample_errors(linear(), start, 2, 40, follow=False)
    )
    y = np.where(np.arange(30)[:, None] == 7, np.nan, Y)
    filter_ = ls.Assimilation(linear(), start, operator, ls.SubspaceGain(modes.basis), adapt=None, scales=0.8)
    wanted = ssf.ReducedOrder(dense(y, initial_state=start), 2, basis, scales=0.8).filter()
    assert_allclose(states_of(filter_, y), wanted.filtered_state.T, atol=1e-6)


def test_gains_equal_their_formulas_on_a_changing_set_of_points():
    cov, basis, state = np.cov(np.random.default_rng(3).standard_normal((6, 20))), VECTORS[:, :3], np.zeros(6)
    observations = [Y[0], None, np.where([1, 0, 0, 1], Y[2], np.nan), (Y[3, :1], np.ones((1, 6)))]
    designs = [(Z, Y[0]), (Z[:0], Y[0, :0]), (Z[[0, 3]], Y[2, [0, 3]]), (np.ones((1, 6)), Y[3, :1])]
    for gain, M in (
        (ls.CovarianceGain(cov, 0.5, tolerance=1e-12), cov),
        (ls.SubspaceGain(basis, cov[:3, :3], 0.5), basis @ cov[:3, :3] @ basis.T),
    ):
        wanted = []
        for design, values in designs:
            prior = T @ wanted[-1] if wanted else state
            wanted.append(
                prior
                + M
                @ design.T
                @ np.linalg.solve(design @ M @ design.T + 0.5 * np.eye(len(values)), values - design @ prior)
            )
        assert_allclose(
            states_of(ls.Assimilation(linear(), state, Z, gain, adapt=None), observations), wanted, atol=1e-9
        )


def test_the_ensemble_filter_is_kalmans_on_a_linear_system():
    members = 6**0.5 * linalg.helmert(7).T
    assert_allclose(
        states_of(ls.EnsembleFilter(linear(), members, Z, 0.5), Y),
        dense(Y).filter([]).filtered_state.T,
        atol=1e-8,
    )


def test_a_separable_covariance_is_a_kronecker_product_and_can_be_estimated():
    vertical, lags = np.array([[4.0, 1.0], [1.0, 1.0]]), np.arange(40)
    factors = [vertical, linalg.toeplitz(0.5**lags), linalg.toeplitz(0.2 ** lags[:3])]
    whole, vector = np.kron(np.kron(*factors[:2]), factors[2]), np.cos(np.arange(243))
    assert_allclose(
        ls.SeparableCovariance(factors, 243) @ vector, np.r_[whole @ vector[:240], 0, 0, 0], atol=1e-12
    )
    found = ls.SeparableCovariance.from_samples(
        np.random.default_rng(1).multivariate_normal(np.zeros(240), whole, 400), (2, 40, 3), 20
    )
    assert_allclose(found.factors[0], vertical, atol=0.1)
    assert_allclose(found.factors[1], factors[1], atol=0.03)
    added, leading = (
        found.with_model_error(1).factors[0] - found.factors[0],
        np.linalg.eigh(found.factors[0])[1][:, 1],
    )
    assert_allclose(added, np.trace(found.factors[0]) * np.outer(leading, leading))


def test_the_offline_start_minimises_the_sampled_errors():
    basis, errors = VECTORS[:, :2], np.random.default_rng(2).standard_normal((20, 6)) @ T.T
    coefficients = np.linalg.solve(basis.T @ Z.T @ Z @ basis + 5 * np.eye(2), basis.T @ Z.T)
    direct = optimize.minimize(
        lambda s: np.sum((errors.T - basis * s @ coefficients @ Z @ errors.T) ** 2),
        [1, 1],
        bounds=[(0.2, 5)] * 2,
    )
    assert_allclose(
        ls.offline_scales(ls.SubspaceGain(basis, obs_var=5), errors, np.zeros(6), Z), direct.x, rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(("adapt", "runs"), [("spsa", 3), ("adjoint", 2)])
def test_lorenz96_is_tuned_with_no_q(adapt, runs):
    twin = testbeds.lorenz96(cycles=2500)
    filter_ = twin.filter(testbeds.wave_gain(), adapt=adapt, history=100)
    assert ring_error(twin, filter_) < 0.42
    results = filter_.results
    assert results.history.index.tolist() == list(range(2400, 2500))
    assert set(results.history["runs"]) == {runs}
    assert f"{runs} model runs a cycle" in " ".join(results.summary().split())
    assert len(results.plot().axes) == 2


@pytest.mark.slow
def test_the_ensemble_reproduces_the_published_lorenz96_error():
    twin = testbeds.lorenz96(cycles=2500)
    assert 0.18 < ring_error(twin, ensemble(twin, 20, 1.04)) < 0.22


@pytest.mark.parametrize("build", [lambda: testbeds.lorenz96(cycles=2), testbeds.reaction_diffusion])
def test_the_testbeds_adjoints_are_their_transposed_jacobians(build):
    twin = build()
    state, (step, weights) = twin.truth[-1], np.random.default_rng(0).standard_normal((2, twin.start.size))
    ahead, behind = twin.simulator.advance([state + 1e-5 * step, state - 1e-5 * step], 0)
    assert_allclose(
        twin.simulator.adjoint(state, weights, 0) @ step, weights @ (ahead - behind) / 2e-5, rtol=1e-7
    )


@pytest.mark.slow
def test_the_reaction_diffusion_figures():
    scores = reaction_scores(3)
    assert_allclose(
        [scores[name] for name in ("none", "nudging", "constant 0.85")],
        [[1.09, 0.89], [0.30, 0.77], [0.084, 0.74]],
        rtol=0.1,
    )
    assert all(
        scores[name][0] < scores["nudging"][0]
        for name in ("extended Kalman", "scaled", "adaptive diagonal", "adaptive full")
    )


def test_the_ocean_keeps_its_mass_and_a_balanced_eddy():
    rows, columns = np.ogrid[-20:20, -20:20]
    state = water.balanced(np.multiply.outer([10.0, 5, 0, 0], np.exp(-(rows**2 + columns**2) / 50)))
    later, unbalanced = (
        water.integrate(s, water.coriolis(40), np.zeros(40), 60)
        for s in (state, state * [[[[1]]], [[[0]]], [[[0]]]])
    )
    assert_allclose(later[0, :, 1:-1, 1:-1].sum(axis=(1, 2)), state[0].sum(axis=(1, 2)), atol=1e-8)
    assert np.abs(later - state)[0].max() < 0.2 * np.abs(unbalanced - state)[0].max()


def test_assimilation_halves_the_small_oceans_error():
    twin = testbeds.ocean((32, 40), cycles=12, steps=300)
    errors = {name: twin.errors(filter_) for name, filter_ in twin.filters().items()}
    free, *others = (twin.scores(found) for found in errors.values())
    assert all((scores < 0.5 * free).all() for scores in others)
    assert len(twin.plot_errors({name: found[-1] for name, found in errors.items()}).axes) == 12


@pytest.mark.slow
def test_model_runs_go_through_a_dask_cluster():
    from distributed import Client, LocalCluster

    def advance(state, cycle, transition=T):
        return transition @ state

    def run(executor):
        return states_of(
            ls.Assimilation(
                ls.Simulator(advance, executor=executor), np.ones(6), Z, ls.SubspaceGain(VECTORS[:, :2])
            ),
            Y[:8],
        )

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        remote = run(client.get_executor(pure=False))
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) == 21
    assert np.array_equal(remote, run(None))


def ring_filter(**options):
    twin = testbeds.lorenz96(cycles=40)
    return twin.filter(testbeds.wave_gain(), **options), twin.observations


KILLED = """
import os, signal, sys
from tests.largescale.test_matrix_free_filters import ring_filter
filter_, observations = ring_filter(checkpoint=sys.argv[1], checkpoint_every=3)
replace = os.replace
os.replace = lambda *paths: os.kill(os.getpid(), signal.SIGKILL) if filter_.cycle > 20 else replace(*paths)
filter_.run(observations)
"""


@pytest.mark.slow
def test_a_run_killed_while_it_saves_resumes_to_the_same_result(tmp_path):
    path = tmp_path / "run.npz"
    assert (
        subprocess.run(
            [sys.executable, "-c", KILLED, path], cwd=Path(__file__).parents[2], check=False
        ).returncode
        == -9
    )
    (resumed, observations), (whole, _) = ring_filter(checkpoint=path), ring_filter()
    assert resumed.cycle == 18
    assert np.array_equal(resumed.run(observations).state, whole.run(observations).state)
    assert resumed.results.scales.equals(whole.results.scales)


@pytest.mark.parametrize("kind", ["assimilation", "ensemble"])
def test_a_checkpoint_of_format_1_still_opens(kind, tmp_path):
    def build(path):
        if kind == "ensemble":
            return ls.EnsembleFilter(linear(), linalg.helmert(7).T, Z, 0.5, checkpoint=path)
        return ls.Assimilation(linear(), np.ones(6), Z, ls.SubspaceGain(VECTORS[:, :2]), checkpoint=path)

    resumed = build(shutil.copy(Path(__file__).parents[1] / "release" / "saved" / f"{kind}_v1.npz", tmp_path))
    assert resumed.cycle == 10
    assert_allclose(resumed.run(Y).state, build(None).run(Y).state, rtol=1e-7)


def test_a_damaged_or_newer_checkpoint_is_refused(tmp_path):
    np.savez(tmp_path / "newer.npz", kind="Assimilation", format_version=99)
    (tmp_path / "cut.npz").write_bytes((tmp_path / "newer.npz").read_bytes()[:-30])
    for name, message in (("newer.npz", "format version 99"), ("cut.npz", "damaged")):
        with pytest.raises(ValueError, match=message):
            ring_filter(checkpoint=tmp_path / name)


def test_a_failed_run_is_named_and_loses_nothing():
    filter_ = ls.Assimilation(
        ls.Simulator(lambda x, cycle: x if cycle < 2 else x * np.nan), np.ones(6), Z, ls.Nudging(0.1)
    )
    with pytest.raises(ValueError, match="advance returned NaN or infinity at cycle 2"):
        filter_.run(Y)
    assert filter_.cycle == 3
    assert np.isfinite(filter_.state).all()


def test_a_dense_filter_refuses_a_huge_state_at_once():
    with pytest.raises(MemoryError, match=r"302,400 states.*ssfilters\.largescale"):
        ssf.LinearModel(
            np.zeros(5), design=np.ones(302_400), transition=sparse.eye_array(302_400), obs_cov=1, state_cov=1
        )


def test_a_huge_dense_matrix_is_refused_before_it_is_copied():
    square = np.broadcast_to(0.0, (302_400, 302_400))
    with pytest.raises(MemoryError, match="largescale"):
        ssf.LinearModel(np.zeros(5), design=square[0], transition=square, obs_cov=1, state_cov=1)


def test_masked_observations_are_missing():
    def filtered(observed):
        simulator = ls.Simulator(lambda state, cycle: state)
        return ls.Assimilation(simulator, np.zeros(2), np.eye(2), ls.Nudging(0.5), adapt=None).step(observed)

    assert filtered(np.ma.masked_equal([4.0, 1e20], 1e20)).tolist() == [2.0, 0.0]


def test_a_frame_gives_a_cycle_for_each_row_and_wrong_parts_are_named():
    def advance(state, cycle):
        return state

    start, operator, rows = np.zeros(2), np.eye(2), pd.DataFrame([[4.0, 8.0]] * 2)
    filter_ = ls.Assimilation(ls.Simulator(advance), start, operator, ls.Nudging(0.5), adapt=None)
    assert filter_.run(rows).state.tolist() == [3.0, 6.0]
    with pytest.raises(TypeError, match=r"Simulator\(advance\)"):
        ls.Assimilation(advance, start, operator, None)
    with pytest.raises(TypeError, match="gain must be"):
        ls.Assimilation(ls.Simulator(advance), start, operator, np.eye(2))


def test_an_ensemble_ignores_a_value_of_infinite_variance():
    members = linalg.helmert(7).T
    found = ls.EnsembleFilter(linear(), members, Z, [0.5, np.inf, 0.5, 0.5]).run(Y)
    assert_allclose(
        found.state, ls.EnsembleFilter(linear(), members, Z[[0, 2, 3]], 0.5).run(Y[:, [0, 2, 3]]).state
    )
