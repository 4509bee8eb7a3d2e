"""Files that a release wrote go on to give that release's values."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from ssfilters.cli import app

from . import cases, cases_e6191cc
from .cases import CHECKPOINTS, END, SAVED, SAVED_AT, Y, write_sales
from .cases_e6191cc import OTHERS

ONLINE = cases.ONLINE | cases_e6191cc.ONLINE
FILES = {path.stem: path for folder in (SAVED, SAVED / "e6191cc") for path in folder.glob("*.npz")}
EXPECTED = {
    name: values
    for folder in (SAVED, SAVED / "e6191cc")
    for name, values in json.loads((folder / "expected.json").read_text(encoding="utf-8")).items()
}


@pytest.mark.parametrize("saved_again", [False, True], ids=["as_written", "saved_again"])
@pytest.mark.parametrize("name", ONLINE)
def test_an_online_filter_goes_on_as_the_release_did(name, saved_again, tmp_path):
    case, expected, filtered = ONLINE[name], EXPECTED[name], []
    online = case.load(FILES[name])
    for dates in (range(SAVED_AT, SAVED_AT + 5), range(SAVED_AT + 5, END)):
        if saved_again:
            online.save(tmp_path / "state")
            online = case.load(tmp_path / "state")
        filtered += case.take(online, dates)
    found = case.outcome(online)
    assert online.notes["case"] == name
    for key in ("nobs", "params", "states", "last_date", "dates", "columns"):
        assert found[key] == expected[key]
    assert_allclose(filtered, expected["filtered"], rtol=1e-8, atol=1e-10)
    assert_allclose(found["llf"], expected["llf"], rtol=1e-9)
    forecast, wanted = np.array(found["forecast"]), np.array(expected["forecast"])
    exact = 1 if case.simulated else len(wanted)
    assert_allclose(forecast[:exact], wanted[:exact], rtol=1e-8, atol=1e-10)
    # Other draws may give simulated steps. A 2.5% point of 2,000 paths errs by 0.06 standard errors.
    errors = np.repeat(wanted[:, 1::4], 4, axis=1)
    assert_allclose(forecast / errors, wanted / errors, atol=0.3)


@pytest.mark.parametrize("saved_again", [False, True], ids=["as_written", "saved_again"])
@pytest.mark.parametrize("name", OTHERS)
def test_a_live_filter_or_an_automatic_forecast_goes_on_as_the_release_did(name, saved_again, tmp_path):
    case = OTHERS[name]
    loaded = case.load(FILES[name])
    if saved_again:
        loaded.save(tmp_path / "state")
        loaded = case.load(tmp_path / "state")
    found, expected = case.go_on(loaded), dict(EXPECTED[name])
    assert found.pop("dates", None) == expected.pop("dates", None)
    for key, values in expected.items():
        assert_allclose(found[key], values, rtol=1e-8, atol=1e-10, err_msg=key)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_goes_on_as_the_release_did(name, tmp_path):
    path, expected = shutil.copy(SAVED / f"checkpoint_{name}.npz", tmp_path), EXPECTED[f"checkpoint_{name}"]
    first = CHECKPOINTS[name](path)
    assert first.cycle == SAVED_AT
    first.run(Y[: SAVED_AT + 5])
    second = CHECKPOINTS[name](path)
    assert second.cycle == SAVED_AT + 5
    results = second.run(Y[:END])
    assert_allclose(results.state, expected["state"], rtol=1e-8)
    assert_allclose(results.scales, expected["scales"], rtol=1e-8)
    assert_allclose(results.history["innovation_rms"], expected["innovation_rms"], rtol=1e-8)


@pytest.mark.parametrize("new_process", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_commands_state_goes_on_as_the_release_did(new_process, tmp_path, capfd):
    state, expected = shutil.copy(SAVED / "command.npz", tmp_path), EXPECTED["command"]
    for rows in (SAVED_AT + 5, END):
        words = ["update", state, write_sales(tmp_path / "new.csv", rows), "--forecast=3", "--json"]
        if new_process:
            subprocess.run([sys.executable, "-m", "ssfilters", *words], check=True)
        else:
            app([*map(str, words)], standalone_mode=False)
        found = json.loads(capfd.readouterr().out)
    assert found["nobs"] == expected["nobs"]
    assert found["llf"] == pytest.approx(expected["llf"], rel=1e-9)
    assert_frame_equal(pd.DataFrame(found["forecast"]), pd.DataFrame(expected["forecast"]), rtol=1e-8)
