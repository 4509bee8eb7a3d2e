"""Bounds on a nonlinear model's states."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssfilters as ssf
from benchmarks.experiments import careful_gradient
from ssfilters.gaussian import reverse

Y = np.sin(np.arange(40) / 4) + np.random.default_rng(0).normal(0, 0.3, 40)


def sink(x, params, t):
    return x[0] - params.loss


def level(x, params, t):
    return x[0]


def tank(y=Y, **changes):
    arguments = {"obs_cov": 0.1, "state_cov": 0.05, "initial_state": 0.2, "initial_cov": 1.0}
    arguments |= {"params": {"loss": 0.1}, "state_names": ["level"], "bounds": {"level": (0, None)}}
    return ssf.NonlinearModel(y, transition=sink, observation=level, **(arguments | changes))


def test_one_bounded_state_is_the_clipped_kalman_filter_also_online(tmp_path):
    mean, variance, expected = 0.2, 1.0, []
    for value in Y:
        gain = variance / (variance + 0.1)
        expected.append(mean := max(mean + gain * (value - mean), 0))
        mean, variance = max(mean - 0.1, 0), (1 - gain) * variance + 0.05
    results, early = tank().smooth([0.1]), tank(Y[:15]).filter([0.1])
    assert_allclose(results.filtered_state[0], expected, atol=1e-12)
    assert min(expected) == results.predicted_state.min() == 0 <= results.smoothed_state.min()
    assert_allclose(early.extend(Y[15:]).filtered_state[0], expected[15:], atol=1e-12)
    early.online().save(tmp_path / "online")
    online = ssf.load(tmp_path / "online", model=tank())
    assert_allclose([online.update(value)[0] for value in Y[15:]], expected[15:], atol=1e-12)


def test_a_parameter_in_the_state_can_have_bounds():
    dual = tank().dual("loss")
    assert dual.filter().filtered_state[0].min() == 0 > dual.filter().filtered_state[1].min()
    assert dual.clone(Y, bounds={"loss": (0, 1)}).filter().filtered_state[1].min() == 0


@pytest.mark.slow
def test_the_reverse_pass_goes_through_the_projection(monkeypatch):
    monkeypatch.setattr(reverse, "LEAST_WORK", 0)
    monkeypatch.setattr(reverse, "FEWEST", 0)
    kalman = ssf.Kalman(tank(obs_cov=ssf.Estimate(), state_cov=ssf.Estimate()).dual("loss"))
    point = np.array([0.1, 0.05])
    problem = kalman.__problem__()
    score = reverse.gradient(problem.engine, problem.space, point, problem.free)[1]
    assert_allclose(score, careful_gradient(kalman.loglike, point), rtol=1e-6)


def test_a_filter_that_cannot_keep_bounds_refuses_them():
    same = {"transition": lambda x, params, t: x, "observation": lambda x, params, t: x}
    model = ssf.NonlinearModel(
        [0.1, 0.2], **same, obs_cov=1, state_cov=1, initial_state=0, initial_cov=1, bounds={0: (0, 1)}
    )
    with pytest.raises(ValueError, match="cannot keep the bounds"):
        ssf.ConditionallyOptimal(model)
