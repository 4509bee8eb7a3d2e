"""Sampling on either ArviZ, on workers, and without nutpie."""

import sys

import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents as UC

import ssfilters as ssf
from ssfilters.bayes.container import smoothed_weights
from ssfilters.workers import Workers

NILE = ssf.datasets.load("nile")


@pytest.mark.parametrize(
    "log_ratios",
    [np.arange(20.0), np.r_[np.arange(60.0), np.full(40, 99)], np.r_[np.zeros(99), 1], 1e4 * np.arange(100)],
    ids=["few", "tied", "all_but_one_tied", "one_holds_all"],
)
def test_weights_without_a_tail_ask_for_a_refit(log_ratios):
    weights, shape = smoothed_weights(log_ratios)
    assert shape == np.inf
    assert np.exp(weights).sum() == pytest.approx(1)


def test_few_draws_are_sampled_anew_at_each_date():
    scores = ssf.leave_future_out(
        {"k": ssf.Kalman(UC(NILE, "llevel"))}, 97, draws=10, tune=30, chains=1, seed=0
    )
    assert scores.refits["k"] == list(NILE.index[98:])
    assert np.isfinite(scores.pointwise["k"]).all()


def test_metropolis_stands_in_for_a_missing_nutpie(monkeypatch):
    filter_ = ssf.Kalman(UC(NILE, "llevel"))
    expected = filter_.sample(30, 30, 1, seed=0, sampler="metropolis")
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.warns(UserWarning, match="nutpie, which is not installed"):
        samples = filter_.sample(30, 30, 1, seed=0)
    assert samples.posterior.attrs["sampler"] == "metropolis"
    assert samples.posterior.equals(expected.posterior)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:A worker process was left out")
def test_chains_on_a_running_worker_equal_those_drawn_here():
    filter_ = ssf.GainScaled(UC(NILE, "llevel", autoregressive=1), 0.9)
    expected = filter_.sample(200, 200, 4, seed=1, cores=1)
    with Workers(1, ["nutpie"]) as workers:
        # Sampling would not wait for a new worker to start.
        list(workers.map(abs, [1], lambda: filter_.loglike(filter_.start_params)))
    assert filter_.sample(200, 200, 4, seed=1, cores=2).posterior.equals(expected.posterior)


def test_compiled_chains_on_threads_equal_those_that_step_through_python(monkeypatch):
    filter_ = ssf.GainScaled(UC(NILE, "llevel"))
    compiled = filter_.sample(2, 5, 3, seed=1, cores=2)
    monkeypatch.setattr("ssfilters.bayes.density.Density.framed", lambda *arguments: None)
    plain = filter_.sample(2, 5, 3, seed=1, cores=1)
    # The chains are short, as a long one magnifies the differences in rounding.
    assert np.allclose(compiled.posterior["kappa"], plain.posterior["kappa"], atol=1e-5)
    assert np.ptp(compiled.posterior["kappa"].to_numpy()) > 0.01
