"""Checkpoints that the release wrote open whole, and go on to give the release's values."""

import json
import shutil

import pytest
from numpy.testing import assert_allclose

from .checkpoints import CASES, END, SAVED, SAVED_AT, observations, outcome

pytestmark = pytest.mark.filterwarnings("error::ssfilters.DataNotice")
EXPECTED = json.loads((SAVED / "expected.json").read_text(encoding="utf-8"))


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-7, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("saved_again", [False, True], ids=["as_written", "saved_again"])
@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_opens_whole(name, saved_again, tmp_path):
    path = shutil.copy(SAVED / f"{name}.npz", tmp_path)
    if saved_again:
        CASES[name](path).save(path)
    filter_ = CASES[name](path)
    assert filter_.cycle == SAVED_AT
    assert_same(outcome(filter_), EXPECTED[name]["stored"])


def resumed(name, folder):
    path = shutil.copy(SAVED / f"{name}.npz", folder)
    for cycles in (SAVED_AT + 5, END):
        (filter_ := CASES[name](path)).run(observations(name, cycles))
    return outcome(filter_)


@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_goes_on_as_the_release_did(name, tmp_path):
    assert_same(resumed(name, tmp_path), EXPECTED[name]["end"])
