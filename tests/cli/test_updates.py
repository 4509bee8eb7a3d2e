"""`update` never loses a row or spoils a state."""

import json
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents as UC

import ssfilters as ssf
from tests.examples import live_filter

VALUES = np.random.default_rng(0).normal(size=(2, 38)).cumsum(axis=1)[0] + np.sin(np.arange(38) ** 2)


@pytest.fixture
def fitted(command, tmp_path):
    """Return a function that saves a filter of 36 dates, by default the months up to March 2020."""

    def fit(freq="MS", end="2020-03-01"):
        series = pd.Series(VALUES[:36], pd.date_range(end=end, periods=36, freq=freq, name="date"))
        series.rename("sales").to_csv(tmp_path / "old.csv")
        assert (
            command("fit", tmp_path / "old.csv", "--filter", "kalman", "--save", tmp_path / "state")[0] == 0
        )
        return tmp_path / "state"

    return fit


def rows(state, text, name="new.csv"):
    (path := state.with_name(name)).write_text(text.replace(" ", "\n") + "\n")
    return path


@pytest.mark.parametrize(
    ("freq", "end", "text", "cause"),
    [
        ("MS", "2020-03", "date,costs 2020-04,1", "fitted to 'sales', but"),
        ("MS", "2020-03", "date,sales 2020Q2,1", "date for a quarter"),
        ("MS", "2020-12", "date,sales 2021,1.5", "date for a year"),
        ("QS", "2020-01", "date,sales 2020-04,1", "date for a month"),
        ("MS", "2020-03", "date,sales 2020-04-01,1 2020-07-01,2 2020-10-01,3", "further apart"),
        ("MS", "2020-03", "date,sales 2030-04,1", "120 dates missing"),
        ("MS", "2020-03", "date,sales 2020-04,1 2021-05,1", "12 dates missing"),
        ("YS", "2019", "date,sales 2030,1.5", "10 dates missing"),
        ("D", "2020-03-01", "date,sales 2020-04-02,1", "31 dates missing"),
    ],
)
def test_a_doubtful_row_is_taken_only_by_force(command, fitted, freq, end, text, cause):
    state = fitted(freq, end)
    before, data = state.read_bytes(), rows(state, text)
    message = command("update", state, data)[0]
    assert cause in message
    assert "--force" in message
    assert state.read_bytes() == before
    assert json.loads(command("update", state, data, "--force", "--json")[1])["added"] == text.count(" ")


@pytest.mark.parametrize(
    ("freq", "end", "text", "last"),
    [
        ("MS", "2020-03", "date,Sales 2020-04,1", "2020-04-01"),
        ("MS", "2020-03", "2020-04-01,1 2020-05-01,2", "2020-05-01"),
        ("MS", "2020-03", "date,sales 2020-06,1", "2020-06-01"),
        ("QS", "2020-01", "date,sales 2020Q2,1", "2020-04-01"),
        ("B", "2020-03-05", "date,sales 2020-03-06,1 2020-03-09,2 2020-03-11,2", "2020-03-11"),
        ("W-FRI", "2020-04-03", "date,sales 2020-04-09,1", "2020-04-10"),
        ("W-FRI", "2020-04-03", "date,sales 2020-04-09,1 2020-04-17,2 2020-04-24,2", "2020-04-24"),
    ],
)
def test_usual_rows_need_no_force(command, fitted, freq, end, text, last):
    state = fitted(freq, end)
    assert json.loads(command("update", state, rows(state, text), "--json")[1])["added"] == text.count("2020")
    assert ssf.load(state).last_date == pd.Timestamp(last)


def test_a_row_that_a_later_one_overtook_is_refused(command, fitted):
    state = fitted()
    assert command("update", state, rows(state, "date,sales 2020-05,2"))[0] == 0
    late = rows(state, "date,sales 2020-04,1")
    assert "2020-04-01 comes too late" in command("update", state, late)[0]
    assert command("update", state, late, "--force")[0] == command("update", state, late)[0] == 0


# The first update stops between its load and its save, until it is told to go on.
PAUSED = """
import pathlib, sys, time, numpy
from ssfilters.cli import main
folder, savez = pathlib.Path(sys.argv[2]).parent, numpy.savez
def paused(*arguments, **options):
    (folder / "loaded").touch()
    while not (folder / "go").exists():
        time.sleep(0.01)
    savez(*arguments, **options)
numpy.savez = paused
main()
"""


@pytest.mark.slow
def test_two_updates_at_once_keep_both_rows(command, fitted):
    state = fitted()
    april, may = (rows(state, f"date,sales 2020-0{k},{VALUES[32 + k]}", f"{k}.csv") for k in (4, 5))
    with subprocess.Popen([sys.executable, "-c", PAUSED, "update", state, april]) as first:
        while not state.with_name("loaded").exists() and first.poll() is None:
            time.sleep(0.02)
        threading.Timer(1.0, state.with_name("go").touch).start()
        assert command("update", state, may)[0] == 0
    assert first.returncode == 0
    online = ssf.load(state)
    expected = UC(VALUES, "llevel", use_exact_diffuse=True).filter(list(online.params.values()))
    assert_allclose([online.llf, *online.forecast()], [expected.llf, *expected.forecast()])


def test_a_quarter_by_name_joins_a_state_that_is_dated_at_quarter_ends(command, fitted):
    state = fitted("QE", "2020-03-31")
    assert command("update", state, rows(state, "date,sales 2020Q2,1 2020Q3,2"))[0] == 0
    assert ssf.load(state).last_date == pd.Timestamp("2020-09-30")


def test_a_live_filter_is_refused_and_stays_as_it_was(command, tmp_path):
    live_filter().save(state := tmp_path / "state")
    before = state.read_bytes()
    assert "from Python" in command("update", state, "nile")[0]
    assert state.read_bytes() == before
