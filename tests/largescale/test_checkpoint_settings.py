"""A checkpoint belongs to its settings and its observations."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from ssfilters import largescale as ls
from tests.release import checkpoints as release

RNG = np.random.default_rng(0)
ROWS, Y, LINE, DESIGN = RNG.normal(size=(5, 6)), RNG.normal(size=(20, 3)), np.arange(6), np.eye(6)[::2]
SIMULATOR = ls.Simulator(lambda x, cycle: 0.9 * np.roll(x, 1))


def fixed(path, gain=None, state=ROWS[4], operator=DESIGN, **options):
    return ls.Assimilation(SIMULATOR, state, operator, gain or ls.Nudging(0.5), checkpoint=path, **options)


def evolving(path, samples=ROWS[:3], locations=LINE, obs_var=1.0, **options):
    return fixed(path, ls.EvolvingGain(samples, locations, obs_var, **options))


def interpolating(path, cov=None, obs_var=1.0):
    return fixed(path, ls.CovarianceGain(aslinearoperator(np.eye(6) + (cov or 0)), obs_var))


def ensemble(path, members=ROWS, obs_var=1.0, **options):
    return ls.EnsembleFilter(SIMULATOR, members, DESIGN, obs_var, locations=LINE, checkpoint=path, **options)


@pytest.mark.parametrize(
    ("build", "change", "cause"),
    [
        (evolving, {"obs_var": 4.0}, "obs_var was 1 and is now 4"),
        (evolving, {"obs_var": [1, 1, 2]}, "obs_var differs"),
        (evolving, {"radius": 1.0, "inflation": 1.5}, "inflation was 1.05 and is now 1.5; radius was 3"),
        (evolving, {"samples": ROWS}, "count of samples was 3 and is now 5"),
        (evolving, {"samples": ROWS[1:4]}, "samples differs"),
        (evolving, {"cov": np.eye(6)}, "cov differs"),
        (evolving, {"period": 6}, "locations or period"),
        (interpolating, {"cov": 0.1}, "cov differs"),
        (interpolating, {"obs_var": 2}, "obs_var was"),
        (ensemble, {"members": ROWS[:4]}, "count of members was 5"),
        (ensemble, {"obs_var": 2}, "obs_var was"),
        (ensemble, {"radius": 2}, "radius was"),
        (ensemble, {"inflation": 1.1}, "inflation was"),
        (fixed, {"operator": np.eye(6)[1::2]}, "operator differs"),
        (fixed, {"operator": lambda x: x[::2] ** 2}, "operator differs"),
        (fixed, {"gain": ls.Nudging(0.4)}, "share was 0.5"),
        (fixed, {"gain": ls.SubspaceGain(ROWS.T)}, "gain was 'Nudging'"),
        (fixed, {"state": ROWS[3]}, "state differs"),
        (fixed, {"adapt": None}, "adapt was 'spsa' and is now None"),
        (fixed, {"seed": 1}, "seed was"),
    ],
)
def test_a_changed_setting_is_named(build, change, cause, tmp_path):
    build(path := tmp_path / "run").run(Y[:5])
    with pytest.raises(ValueError, match=cause):
        build(path, **change)
    assert build(path).cycle == 5


def test_the_same_settings_in_another_form_are_accepted(tmp_path):
    fixed(path := tmp_path / "run").run(Y[:5])
    again = fixed(path, state=list(ROWS[4] * (1 + 1e-14)), operator=sparse.csr_array(DESIGN), history=3)
    assert again.cycle == 5


def test_changed_observations_are_named_and_change_nothing(tmp_path):
    evolving(path := tmp_path / "run").run(Y[:10])
    before, swapped, missing, moved = path.read_bytes(), Y.copy(), list(Y), list(Y)
    swapped[2], missing[3], moved[4] = Y[2, ::-1], None, (Y[4], DESIGN[::-1])
    for observed, cause in (
        (swapped, "cycle 2"),
        (missing, "cycle 3"),
        (moved, "cycle 4"),
        (Y[:5], "after 5"),
    ):
        with pytest.raises(ValueError, match=cause):
            evolving(path).run(observed)
    assert path.read_bytes() == before
    assert np.array_equal(evolving(path).run(Y).state, evolving(None).run(Y).state)


def test_a_date_that_was_dropped_or_filled_in_is_a_change():
    frame = pd.DataFrame(Y, pd.date_range("2020", periods=20))
    (filter_ := fixed(None)).run(frame[:10])
    with pytest.raises(ValueError, match="cycle 4"):
        filter_.run(frame.drop(frame.index[4]))


def test_a_tuning_belongs_to_its_settings(tmp_path):
    evolving(path := tmp_path / "run").tune(Y, 2)
    for arguments, cause in (
        ({"passes": 3}, "passes=2"),
        ({"criterion": "log_score"}, "criterion 'squares'"),
        ({"observations": Y[::-1]}, "these observations"),
    ):
        with pytest.raises(ValueError, match=cause):
            evolving(path).tune(**{"observations": Y, "passes": 2} | arguments)
    with pytest.raises(ValueError, match="obs_var was"):
        evolving(path, obs_var=25.0)


def test_a_file_of_format_2_is_held_to_what_it_shows(tmp_path):
    path = shutil.copy(release.SAVED / "evolving_cov.npz", tmp_path)
    with pytest.raises(ValueError, match="radius was"):
        release.evolving(path, radius=1.0)
    with pytest.raises(ValueError, match="cycle 29"):
        release.CASES["evolving_cov"](path).run(release.Y + 1)
