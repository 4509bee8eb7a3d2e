"""A long fit shows its progress in a terminal, and nowhere else."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import statsmodels.api as sm

import ssfilters as ssf
from ssfilters.io import progress

MODEL = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local linear trend")


def fit(**options):
    return ssf.Kalman(MODEL).fit(**options)


@pytest.fixture
def terminal(monkeypatch):
    """Every run is long, and standard error passes for a terminal."""
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(progress, "_tracks", set())
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")


def test_a_long_fit_counts_its_passes_and_leaves_the_output_alone(terminal, capsys):
    fit(callback=lambda params: print("step"))
    out, err = capsys.readouterr()
    assert "Fitting" in err and "passes" in err
    assert set(out.split()) == {"step"}


def test_an_interrupted_fit_gives_the_cursor_back(terminal, capsys):
    def interrupt(params):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(callback=interrupt)
    assert "\x1b[?25h" in capsys.readouterr().err
    assert progress.Counter.current is None


@pytest.mark.parametrize("case", ["short", "no terminal", "within a bar", "thread", "worker"])
def test_other_fits_show_nothing(case, terminal, monkeypatch, capsys):
    if case == "short":
        monkeypatch.setattr(progress, "_PATIENCE", 1e9)
    if case == "no terminal":
        monkeypatch.delenv("FORCE_COLOR")
    if case == "worker":
        monkeypatch.setattr("multiprocessing.parent_process", object)
    for _ in progress.track([0], "Outer", 1) if case == "within a bar" else [0]:
        with ThreadPoolExecutor(1) as pool:
            results = pool.submit(fit).result() if case == "thread" else fit()
    assert results.converged
    assert "Fitting" not in capsys.readouterr().err
