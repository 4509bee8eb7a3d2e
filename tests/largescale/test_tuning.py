"""Offline tuning of the matrix-free filters, and their checkpoints."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssfilters as ssf
from benchmarks.experiments import evolving, ring_error
from ssfilters import largescale as ls
from ssfilters import testbeds
from ssfilters.largescale.tuning import Knob, search

STILL = ls.Simulator(lambda x, cycle: x)
RING = testbeds.lorenz96(cycles=40, forcing=7.5, every=2)
SAVED = Path(__file__).parents[1] / "release" / "saved"


def test_the_tuned_share_is_a_random_walks_steady_gain():
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(size=(300, 200)), axis=0) + rng.normal(size=(300, 200))
    filter_ = ls.Assimilation(STILL, np.zeros(200), np.eye(200), ls.Nudging(0.1), adapt=None)
    tuned = filter_.tune(iter(y))
    assert (tuned.cycle, filter_.cycle) == (0, 0)
    # With Q = R the gain is the golden ratio's inverse, and the innovations' variance its square.
    assert_allclose(0.1 * tuned.run(y).scales.iloc[-1, 0], 0.618, rtol=0.06)
    assert_allclose(tuned.tuning.criterion, 2.618, rtol=0.03)
    assert tuned.tuning.table["verdict"].tolist() == ["settled"]
    assert_allclose(tuned.results.log_score, -0.5 * np.log(2 * np.pi * np.e * 2.618), atol=0.02)


@pytest.mark.slow
def test_three_runs_a_cycle_reach_the_target_on_another_run():
    other = testbeds.lorenz96(cycles=3000, seed=12)
    tuned = evolving(other, 3).tune(testbeds.lorenz96(cycles=600, seed=11).observations, passes=20)
    assert ring_error(other, tuned) < 0.33
    assert_allclose(np.sqrt(np.mean(tuned.spread**2)), 0.33, rtol=0.25)
    assert all(word in tuned.summary() for word in ("inflation", "radius", "constant", "log score"))


@pytest.mark.slow
def test_tuned_parameters_move_only_when_the_model_worsens():
    right, wrong = (testbeds.lorenz96(cycles=2000, seed=13, forcing=forcing) for forcing in (8.0, 7.0))
    model = [right]
    simulator = ls.Simulator(lambda x, cycle: model[0].simulator.advance([x], cycle)[0])
    gain = ls.EvolvingGain(right.truth[1:4] - right.start, np.arange(40), 1.0, 40)
    tuned = ls.Assimilation(simulator, right.start, right.operator, gain).tune(right.observations[:400], 6)
    before = tuned.run(right.observations[:1000]).scales["constant"]
    assert before.max() < 2 * before.min()
    model[0] = wrong
    assert tuned.run(right.observations).scales["constant"].iloc[1500:].min() > before.max()


def test_a_parameter_that_changes_nothing_is_not_called_settled():
    gain = ls.EvolvingGain([[1.0]], [0.0], 1.0)
    y = np.cumsum(np.random.default_rng(1).normal(size=(60, 1)), axis=0)
    tuning = ls.Assimilation(STILL, [0.0], [[1.0]], gain).tune(y, passes=10).tuning
    assert tuning.table.loc["radius", "verdict"].startswith("not settled")
    assert "ran out of passes" in " ".join(tuning.summary().split())


@pytest.mark.parametrize("seed", range(3))
def test_the_search_ends_within_its_passes_on_a_rough_criterion(seed):
    rng, knobs = np.random.default_rng(seed), dict.fromkeys("abc", Knob(1.0, 0.01, 100.0))

    def losses(params):
        return 1 + np.sum(np.log(list(params.values())) ** 2) + rng.normal(0, 0.1, 20)

    for passes in range(1, 120, 3):
        found = search(losses, np.ones(20), knobs, passes, False)
        assert found.passes <= passes + 9
        assert_allclose(found.params, 1, rtol=0.5)


def test_tuning_says_why_it_cannot():
    broken = ls.Simulator(lambda x, cycle: x * np.nan)
    for simulator, gain, cycles, cause in (
        (STILL, ls.Nudging(0.5), 5, "10 cycles"),
        (STILL, None, 20, "no parameter"),
        (broken, ls.Nudging(0.5), 20, "every setting tried. advance returned NaN"),
    ):
        with pytest.raises(ValueError, match=cause):
            ls.Assimilation(simulator, [0.0], [[1.0]], gain).tune(np.ones((cycles, 1)))


def build(kind, path=None):
    options = {"bias": ls.ModelBias(np.ones(40)), "checkpoint": path}
    samples, ring = np.sin(np.outer([1, 2, 3], np.arange(40) ** 2)), np.arange(40)
    if kind == "evolving":
        return RING.filter(ls.EvolvingGain(samples, ring, 1.0, 40), **options)
    members = RING.start + samples
    return ls.EnsembleFilter(
        RING.simulator, members, RING.operator, 1.0, locations=ring, period=40, **options
    )


@pytest.mark.parametrize("kind", ["evolving", "ensemble"])
def test_a_script_that_tunes_and_runs_goes_on_from_its_checkpoint(kind, tmp_path):
    path, y = tmp_path / "run.npz", RING.observations
    whole = build(kind).tune(y, 5)
    first = build(kind, path).tune(y, 5)
    first.run(y[:25])
    runs, resumed = RING.simulator.runs, build(kind, path).tune(y, 5)
    assert (resumed.cycle, RING.simulator.runs) == (25, runs)
    assert np.array_equal(resumed.spread, first.spread)
    assert resumed.tuning.summary() == whole.tuning.summary()
    found, expected = resumed.run(y), whole.run(y)
    for name in ("state", "spread", "bias", "scales", "log_score"):
        assert np.array_equal(getattr(found, name), getattr(expected, name))
    with pytest.raises(ValueError, match="not tuned on these observations"):
        build(kind, path).tune(y[:30])
    with pytest.raises(ValueError, match=r"with a ModelBias|holds a saved Ens"):
        RING.filter(ls.Nudging(0.1), checkpoint=path)


@pytest.mark.parametrize("kind", ["evolving", "ensemble"])
def test_a_checkpoint_of_format_2_still_opens(kind, tmp_path):
    resumed = build(kind, shutil.copy(SAVED / f"{kind}_v2.npz", tmp_path))
    assert resumed.cycle == 20
    assert "bias_rate" in resumed.tuning.summary()
    expected = np.load(SAVED / "ends_v2.npz")[kind]
    with warnings.catch_warnings(action="error", category=ssf.DataNotice):
        results = resumed.run(RING.observations)
    # The evolving gain has since come to carry its constant part's error, so it goes on a little otherwise.
    gap = np.linalg.norm(results.state - expected)
    assert gap < (np.linalg.norm(results.spread) if kind == "evolving" else 1e-6)
