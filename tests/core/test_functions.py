"""What a user's function reads is fixed at its first use, and its compiled form is Python's."""

import pickle
import subprocess
import sys
import types

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssfilters as ssf

Y = np.random.default_rng(0).standard_normal(30)
config = types.ModuleType("config")
ROOTS = {"root": 0.5}
root = 0.5


def observe(x, params, t):
    return x[0]


def model_of(transition, y=Y, **options):
    noises = {"obs_cov": 1, "state_cov": 1, "initial_state": [1.0], "initial_cov": 1}
    return ssf.NonlinearModel(y, transition=transition, observation=observe, **noises, **options)


def linear_llf(transition, y=Y):
    noises = {"obs_cov": 1, "state_cov": 1, "initial_state": [1.0], "initial_cov": 1}
    return ssf.LinearModel(y, design=1, transition=transition, **noises).loglike([])


@pytest.mark.slow
def test_a_new_model_sees_a_changed_attribute_of_a_module():
    for config.A in (0.5, 0.9):
        assert_allclose(model_of(lambda x, params, t: config.A * x[0]).loglike([]), linear_llf(config.A))


@pytest.mark.filterwarnings("ignore::ssfilters.SlowFunctionNotice")
@pytest.mark.parametrize(
    "transition", [lambda x, params, t: root * x[0], lambda x, params, t: ROOTS["root"] * x[0]]
)
@pytest.mark.slow
def test_results_keep_their_dynamics_when_a_global_changes(monkeypatch, transition):
    results = model_of(transition, Y[:20]).filter([])
    monkeypatch.setitem(globals(), "root", 0.9)
    monkeypatch.setitem(ROOTS, "root", 0.9)
    for kept in (results, pickle.loads(pickle.dumps(results))):
        assert_allclose(kept.append(Y[20:]).llf, linear_llf(0.5))
    assert_allclose(model_of(transition).loglike([]), linear_llf(0.9))


def test_a_compiled_function_that_indexes_past_its_array_raises():
    inputs = np.zeros(10)

    @numba.njit
    def transition(x, params, t):
        return x[0] + inputs[t]

    with pytest.raises(ssf.FilterError, match=r"transition raised .* at step 10"):
        model_of(transition).loglike([])
    with pytest.raises(IndexError):
        model_of(numba.njit(lambda x, params, t: x[5]))


def test_a_negative_power_of_a_whole_number_is_pythons():
    with pytest.warns(ssf.SlowFunctionNotice, match="where Python gives"):
        found = model_of(lambda x, params, t: 2 ** (-t) * x[0]).loglike([])
    assert_allclose(found, linear_llf(0.5 ** np.arange(30.0)[None, None]))


@pytest.mark.parametrize("name", ["lambda", "a b", "_a"])
def test_a_parameter_that_python_cannot_name_must_be_renamed(name):
    with pytest.raises(ValueError, match="Rename it"):
        model_of(observe, params={name: 1.0})


RULE = """
import constants
import ssfilters as ssf
from ssfilters.rules import Filter, Rule, apply_scale, gain_rule

@gain_rule
def scale(step):
    step.scale[:] = constants.KAPPA
    apply_scale(step)

class Scaled(Filter):
    def rule(self, values, system):
        return Rule(scale)

model = ssf.LinearModel([1.0, 2.0, 4.0], design=1, transition=1, obs_cov=1, state_cov=1)
print(Scaled(model).filter().gain_scale[-1])
"""


@pytest.mark.slow
def test_the_cache_notices_a_constant_that_changed_in_another_file(tmp_path):
    (tmp_path / "rule.py").write_text(RULE)
    for kappa in (0.5, 0.25):
        (tmp_path / "constants.py").write_text(f"KAPPA = {kappa}")
        done = subprocess.run(
            [sys.executable, tmp_path / "rule.py"], capture_output=True, text=True, check=True
        )
        assert float(done.stdout) == kappa
