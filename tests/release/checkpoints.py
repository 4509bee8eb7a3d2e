"""The matrix-free filters that have a saved checkpoint of each format, and the writer of those files.

A folder is a record, so only the commit that it is of may write it: e6191cc for format 2, and the one that
brought in any later format. With that commit checked out in RELEASE, from this repository's root:

    PYTHONPATH=RELEASE:tests python -P -m release.checkpoints FOLDER
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ssfilters import largescale as ls

SAVED = Path(__file__).parent / "saved" / "e6191cc_checkpoints"
SIZE, SAVED_AT, END = 12, 30, 45

# NumPy promises that RandomState's stream never changes.
_RANDOM = np.random.RandomState(1)
_RING = np.arange(SIZE)
_ERRORS, _DESIGN = _RANDOM.standard_normal((5, SIZE)), np.eye(SIZE)[::2]
_COV = np.exp(np.cos(2 * np.pi * (_RING[:, None] - _RING) / SIZE) - 1)


def _advance(state, cycle):
    return 0.7 * state + 0.35 * np.roll(state, 1) - 0.1 * np.tanh(np.roll(state, -1))


# `_advance` with a bias and noise, seen with noise and gaps. A checkpoint knows them to the last bit, which
# would depend on the processor if they were computed here.
Y = np.load(SAVED / "observations.npy")
_GRID = xr.DataArray(np.zeros(SIZE), {"lon": 30.0 * _RING}, name="tracer")
_BUOYS = xr.DataArray(
    Y, {"time": pd.date_range("2024", periods=END), "lon": ("buoy", 60.0 * _RING[:6] + 10)}, ("time", "buoy")
)


def _assimilation(gain, path, **options):
    return ls.Assimilation(ls.Simulator(_advance), np.zeros(SIZE), _DESIGN, gain, checkpoint=path, **options)


def evolving(path, **options):
    gain = ls.EvolvingGain(_ERRORS[:3], _RING, 0.25, SIZE, **options)
    return _assimilation(gain, path, bias=ls.ModelBias(np.ones(SIZE)), seed=2)


def _labelled(path, flowing):
    samples = xr.DataArray(_ERRORS[:3], _GRID.coords, ("sample", "lon"))
    gain = ls.EvolvingGain(samples, ["lon"], 0.25, {"lon": 360}) if flowing else ls.Nudging(0.4)
    return ls.Assimilation(ls.Simulator(_advance), _GRID, None, gain, checkpoint=path)


def _ensemble(path, **options):
    return ls.EnsembleFilter(
        ls.Simulator(_advance), _ERRORS, _DESIGN, 0.25, inflation=1.1, seed=3, checkpoint=path, **options
    )


def _tuned(filter_):
    return filter_.tune(Y[:SAVED_AT], passes=6)


_LOCAL = {"locations": _RING, "period": SIZE, "radius": 2.0}
# Each takes the checkpoint's path, and is the whole script up to `run`.
CASES = {
    "fixed": lambda path: _assimilation(ls.CovarianceGain(_COV, 0.25), path, adapt=None, scales=0.6),
    "fixed_tuned": lambda path: _tuned(_assimilation(ls.Nudging(0.3), path, adapt=None)),
    "spsa": lambda path: _assimilation(
        ls.SubspaceGain(_ERRORS[:3].T, obs_var=0.25), path, seed=5, bias=ls.ModelBias(np.ones(SIZE))
    ),
    "xarray": lambda path: _labelled(path, flowing=False),
    "evolving_tuned": lambda path: _tuned(evolving(path)),
    "evolving_cov": lambda path: evolving(path, cov=_COV, constant=0.1),
    "evolving_xarray": lambda path: _labelled(path, flowing=True),
    "ensemble": _ensemble,
    "ensemble_local": lambda path: _ensemble(path, **_LOCAL),
    "ensemble_tuned": lambda path: _tuned(_ensemble(path, bias=ls.ModelBias(np.ones(SIZE)), **_LOCAL)),
}


def observations(name, cycles):
    return (_BUOYS if "xarray" in name else Y)[:cycles]


def outcome(filter_):
    """Return what a user can see of a filter, but for the seconds."""
    results = filter_.results
    found = {
        "state": results.state,
        "spread": results.spread,
        "bias": results.bias,
        "members": getattr(filter_, "members", None),
        "scales": results.scales.iloc[:, :3],
        "tuning": filter_.tuning and filter_.tuning.table.drop(columns="verdict"),
        **dict(results.history.drop(columns=["model_seconds", "filter_seconds"]).items()),
    }
    return {name: np.asarray(values).tolist() for name, values in found.items() if values is not None}


def _write(name, folder):
    filter_ = CASES[name](None)
    filter_.run(observations(name, SAVED_AT))
    filter_.save(folder / f"{name}.npz")
    stored = outcome(filter_)
    filter_.run(observations(name, END))
    return {"stored": stored, "end": outcome(filter_)}


if __name__ == "__main__":
    (folder := SAVED.with_name(sys.argv[1])).mkdir()
    lines = [f"{json.dumps(name)}: {json.dumps(_write(name, folder))}" for name in CASES]
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
