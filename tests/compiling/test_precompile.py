"""`ssfilters compile`, and the process that compiles ahead."""

import importlib
import os
import subprocess
import sys

import joblib
import numpy as np
import pytest

from ssfilters import precompile
from ssfilters._numba import cache, compilation, helper
from ssfilters._numba.signatures import argument_types
from ssfilters.cli import app
from ssfilters.kernels import mean_loop


def test_every_piece_is_found_by_its_name_and_says_its_types():
    names = precompile.pieces()
    assert {"ssfilters.gamma.observe_gamma", "ssfilters.sensors.kernels.live.take_reading"} <= set(names)
    for module, _, member in (name.rpartition(".") for name in names):
        piece = getattr(importlib.import_module(module), member)
        assert isinstance(piece, precompile.Plugin) or argument_types(getattr(piece, "py_func", piece))


def test_the_command_compiles_what_a_call_then_finds(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cache, "_folders", lambda: ([tmp_path], tmp_path))
    monkeypatch.setattr(compilation, "ENTRIES", [])
    monkeypatch.setattr(precompile, "pieces", lambda: ["ssfilters.kernels.mean_loop.horizon_loss"])
    monkeypatch.setattr(mean_loop, "horizon_loss", fresh := compilation.vectorized(_loss))
    app(["compile"], standalone_mode=False)
    assert str(tmp_path) in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.nbc"))) == 1
    assert fresh(np.ones(3), 2) == 2.0
    assert len(fresh.signatures) == 1


def _loss(errors: mean_loop.Vector, weight: int) -> float:
    return weight * errors[0]


def test_the_command_refuses_if_it_can_keep_nothing(monkeypatch):
    monkeypatch.setattr(cache, "_folders", lambda: ([], None))
    with pytest.raises(OSError, match="NUMBA_CACHE_DIR"):
        precompile.compile_all()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("multiprocessing.parent_process", object),
        ("joblib.cpu_count", lambda: 1),
        ("sys.executable", "/usr/bin/uwsgi"),
    ],
)
def test_no_helper_starts_in_a_worker_on_one_core_or_in_another_program(name, value, monkeypatch):
    started = []
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    monkeypatch.setattr(name, value)
    monkeypatch.setattr(subprocess, "Popen", lambda *words, **options: started.append(words))
    helper.start()
    assert not started


@pytest.mark.slow
def test_the_helper_ends_when_its_parent_does(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-m", "ssfilters.precompile"], input=b"", env=env)
    assert done.returncode == 0
    assert not list(tmp_path.glob("*/*.nbc"))
