"""A model's function may return the same array at each call, and may change its arguments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssfilters as ssf
from tests.largescale.test_work_arrays import tidy, untidy

pytestmark = pytest.mark.filterwarnings("ignore:Numba cannot compile")
Y, INPUTS = np.random.default_rng(0).normal(size=(2, 25))
START = {"initial_state": [0.5, 0], "initial_cov": 0.5}


def swing(x, params, t, inputs):
    return np.array([x[0] + 0.1 * x[1], 0.9 * x[1] - 0.3 * np.sin(x[0]) + 2 * inputs[0]])


def swing_in_place(x, params, t, inputs):
    inputs *= 2
    x[0], x[1] = x[0] + 0.1 * x[1], 0.9 * x[1] - 0.3 * np.sin(x[0]) + inputs[0]
    return x


def height(x, params, t):
    return x[0] + 0.2 * np.sin(x[0])


def pendulum(transition, observation, linearization):
    noises = {"obs_cov": 1.0, "state_cov": 0.1, "inputs": INPUTS, "linearization": linearization}
    return ssf.NonlinearModel(Y, transition=transition, observation=observation, **noises, **START)


@pytest.mark.parametrize("linearization", ["unscented", "extended"])
@pytest.mark.slow
def test_a_nonlinear_model(linearization):
    def outcome(*functions):
        model = pendulum(*functions, linearization)
        simulated = ssf.ConditionallyOptimal(model, kappa=1, paths=60).filter()
        return [ssf.Kalman(model).filter([]).filtered_state, simulated.filtered_state]

    expected, seen = outcome(swing, height), untidy(height)
    assert_allclose(outcome(untidy(swing), lambda x, params, t: seen(x, params, t)), expected)
    assert_allclose(outcome(swing_in_place, height), expected)


@pytest.mark.slow
def test_a_sensor_model_and_its_first_guess():
    def outcome(wrap):
        read = wrap(lambda x, params: x[:1] + 0.2 * np.sin(x[:1]))
        model = ssf.SensorModel(
            {"a": pd.Series(Y, np.arange(25.0))},
            transition=wrap(lambda x, params, dt, inputs: x + dt * np.array([x[1], -0.1 * x[0]])),
            diffusion_cov=ssf.Estimate(),
            sensors={"a": ssf.Sensor(lambda x, params: read(x, params), 1.0)},
            **START,
        )
        return np.r_[model.start_params, model.filter([0.1, 0.2]).filtered_state.ravel()]

    assert_allclose(outcome(untidy), outcome(tidy))


def test_a_simulated_model():
    def outcome(wrap):
        def noises(rng, paths):
            while True:
                shock = rng.normal(size=(paths, 1))
                yield shock, shock

        model = ssf.SimulatedModel(
            Y,
            transition=wrap(lambda x, w, t: 0.9 * x + w),
            observation=wrap(lambda x, v, t: x + v),
            initial=wrap(lambda rng, paths: rng.normal(size=(paths, 1))),
            noises=noises,
        )
        return ssf.ConditionallyOptimal(model, kappa=1, paths=50).filter().filtered_state

    assert_allclose(outcome(untidy), outcome(tidy))


@pytest.mark.slow
def test_a_diffusion_with_its_paths_and_grid_filter():
    def outcome(wrap):
        diffusion = ssf.Diffusion(
            wrap(lambda t, x: -x + 0.1 * np.sin(x)),
            wrap(lambda t, x: x),
            sigma=wrap(lambda t: 1 + t),
            rho=wrap(lambda t: 0.5),
            drift_slope=wrap(lambda t: (-1.1, -0.9)),
            observation_slope=(1, 1),
            initial_var=0.1,
        )
        path = diffusion.simulate([0.1, 0.2, 0.3], seed=0)
        return np.c_[path, diffusion.optimal_filter(path["increment"]), diffusion.bounds(path.index)]

    assert_allclose(outcome(untidy), outcome(tidy))
