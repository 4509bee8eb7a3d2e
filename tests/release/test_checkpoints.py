"""Checkpoints of each format open whole, and go on to give the values that their writer did."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .checkpoints import CASES, END, SAVED, SAVED_AT, observations, outcome

pytestmark = pytest.mark.filterwarnings("error::ssfilters.DataNotice")
FOLDERS = {2: SAVED, 3: SAVED.with_name("checkpoints_v3")}
EXPECTED = {
    k: json.loads((path / "expected.json").read_text(encoding="utf-8")) for k, path in FOLDERS.items()
}
# Format 2 lacks the error of an evolving gain's constant part, so such a run goes on only within its spread.
MENDED = [name for name in CASES if name.startswith("evolving")]


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-7, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("saved_again", [False, True], ids=["as_written", "saved_again"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("version", FOLDERS)
def test_a_checkpoint_opens_whole(version, name, saved_again, tmp_path):
    path = shutil.copy(FOLDERS[version] / f"{name}.npz", tmp_path)
    if saved_again:
        CASES[name](path).save(path)
    filter_ = CASES[name](path)
    assert filter_.cycle == SAVED_AT
    assert_same(outcome(filter_), EXPECTED[version][name]["stored"])


def resumed(version, name, folder):
    path = shutil.copy(FOLDERS[version] / f"{name}.npz", folder)
    for cycles in (SAVED_AT + 5, END):
        (filter_ := CASES[name](path)).run(observations(name, cycles))
    return outcome(filter_)


@pytest.mark.parametrize(
    ("version", "name"), [(k, name) for k in FOLDERS for name in CASES if k > 2 or name not in MENDED]
)
def test_a_checkpoint_goes_on_as_its_writer_did(version, name, tmp_path):
    assert_same(resumed(version, name, tmp_path), EXPECTED[version][name]["end"])


@pytest.mark.parametrize("name", MENDED)
def test_an_evolving_gain_of_format_2_goes_on_from_the_releases_forecast(name, tmp_path):
    found, expected = resumed(2, name, tmp_path), EXPECTED[2][name]["end"]
    assert found.keys() == expected.keys()
    for key in found.keys() & {"tuning", "observed", "runs"}:
        assert_allclose(found[key], expected[key])
    for key in ("scales", "residual_rms", "expected_rms", "log_score"):
        assert_allclose(found[key][:SAVED_AT], expected[key][:SAVED_AT])
    assert_allclose(found["innovation_rms"][: SAVED_AT + 1], expected["innovation_rms"][: SAVED_AT + 1])
    assert np.all(np.abs(np.subtract(found["state"], expected["state"])) < expected["spread"])
