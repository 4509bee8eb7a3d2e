"""A process imports only what it uses, and still finds whatever a file or a pickle names."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm

import ssfilters as ssf
from ssfilters.cli import flags
from ssfilters.estimation.criteria import CRITERIA
from ssfilters.io.moments import COUNTS
from ssfilters.models.named import FORMS
from ssfilters.named import COUNT_FILTERS, FILTERS

ROOT = Path(__file__).parents[1]
MODEL = sm.tsa.UnobservedComponents(np.random.default_rng(0).poisson(9, 40).astype(float), "local level")


def fresh(code, *arguments, given=b""):
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], input=given, capture_output=True, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


@pytest.mark.parametrize(
    ("words", "needed"), [("--help", []), ("fit --help", []), ("datasets", []), ("read nile", ["pandas"])]
)
def test_a_command_imports_only_what_it_needs(words, needed):
    code = (
        "import sys; from ssfilters.cli import app; app(sys.argv[1:], standalone_mode=False)\n"
        "print([name for name in ('numba', 'pandas', 'scipy', 'statsmodels') if name in sys.modules])"
    )
    assert fresh(code, *words.split()).decode().splitlines()[-1] == str(needed)


def test_the_help_lists_what_the_package_takes():
    assert flags.MODELS == FORMS
    for listed, table in [
        (flags.FILTERS, FILTERS | COUNT_FILTERS),
        (flags.CRITERIA, CRITERIA),
        (flags.DATE_COUNTS, COUNTS),
    ]:
        assert listed.split(", ") == list(table)


def test_every_public_name_is_offered_and_found():
    assert {"Kalman", "datasets", "largescale", "load"} <= set(ssf.__all__) <= set(dir(ssf))
    assert all(getattr(ssf, name).__name__.endswith(name) for name in ssf.__all__)
    with pytest.raises(AttributeError, match="Kalmann"):
        _ = ssf.Kalmann


def test_a_fresh_process_knows_every_saved_kind_once_it_loads_a_file():
    # No module of the package, however it is imported later, may add a name that a file could hold.
    code = """
import importlib, pkgutil, sys, ssfilters as ssf
print(type(ssf.load(sys.argv[1])).__name__)
def known():
    modules = [module for name, module in sys.modules.items() if name.startswith("ssfilters.")]
    classes = {kind for module in modules for kind in vars(module).values() if isinstance(kind, type)}
    tables = {kind: vars(kind).get("known", vars(kind).get("__known__")) for kind in classes}
    return {kind: len(table) for kind, table in tables.items() if isinstance(table, dict | list)}
before = known()
for module in pkgutil.walk_packages(ssf.__path__, "ssfilters."):
    if not module.name.endswith(("compiled_model", "pymc_term")):
        importlib.import_module(module.name)
print(len(before) > 5, known() == before)
"""
    assert fresh(code, "tests/switching/saved/online.npz").split() == [b"RegimeOnline", b"True", b"True"]


@pytest.mark.parametrize("kind", ["Robust", "Counts", "StochasticVolatility"])
@pytest.mark.slow
def test_a_pickle_brings_its_feature_to_a_fresh_process(kind):
    filter_ = getattr(ssf, kind)(MODEL)
    online = filter_.filter(filter_.start_params, includes_fixed=True).online()
    code = "import pickle, sys; pickle.dump(pickle.load(sys.stdin.buffer).get_forecast(2), sys.stdout.buffer)"
    assert pickle.loads(fresh(code, given=pickle.dumps(online))).equals(online.get_forecast(2))
