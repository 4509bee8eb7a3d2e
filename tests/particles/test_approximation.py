"""`check_approximation` and `sample(correct=True)`, beside sums over a grid and over all paths."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ssfilters as ssf
from benchmarks.counts import grid_filter
from ssfilters.bayes.diagnosis import Diagnosis
from tests.particles.test_filter import LAUNCH, LINEAR, as_functions, walk
from tests.switching import plain
from tests.switching.test_recursion import CHAIN, LEVELS, Y, level


def test_an_exact_filter_is_close():
    check = ssf.Kalman(as_functions()).filter().check_approximation()
    assert check.verdict == "close"
    assert abs(check.exact_llf - ssf.Kalman(LINEAR).loglike([])) < 4 * check.llf_error < 0.5


def test_zeros_at_the_start_are_far_by_the_grids_distance():
    results = ssf.Counts(walk(LAUNCH, 0.05), steady_mean=False).filter()
    llf, states, variances, _ = grid_filter(LAUNCH, 0.05, 0, 1, -25, 8, 4000)
    check = results.check_approximation()
    assert check.exact_llf == pytest.approx(llf, abs=0.05)
    gaps = (results.filtered_state[0] - states) / variances**0.5
    assert_allclose(check.gaps["filtered"].squeeze(), gaps, atol=0.3)
    assert "far from the exact one in its likelihood" in " ".join(str(check.summary()).split())
    assert len(check.plot().axes) == 2


def test_the_exact_likelihood_of_regimes_is_the_sum_over_all_paths():
    logs = []
    for path in itertools.product(range(2), repeat=len(Y)):
        shocks = np.r_[1, [LEVELS[j]["Q"][0, 0] for j in path[1:]]].cumsum()
        cov = np.minimum.outer(shocks, shocks) + 0.25 * np.eye(len(Y))
        chance = plain.stationary(CHAIN)[path[0]] * CHAIN[path[:-1], path[1:]].prod()
        logs.append(np.log(chance) + stats.multivariate_normal(cov=cov).logpdf(Y))
    check = level(method="imm").check_approximation()
    assert abs(check.exact_llf - special.logsumexp(logs)) < 4 * check.llf_error < 0.2


@pytest.mark.slow
def test_corrected_draws_have_the_grids_posterior():
    y, prior = np.r_[np.zeros(12), LAUNCH[20:35]], stats.lognorm(1, scale=0.3)
    variances = prior.ppf(np.linspace(0.005, 0.995, 100))
    weights = special.softmax([grid_filter(y, q, 0, 1, -30, 8)[0] for q in variances])
    filter_ = ssf.Counts(walk(y, ssf.Estimate()), steady_mean=False)
    options = {"priors": {"state_cov": prior}, "seed": 0, "cores": 1}
    corrected = filter_.sample(300, 200, 2, correct=True, **options)
    for samples in (corrected, ssf.Particle(filter_, 500).sample(500, 200, 2, **options)):
        found = np.log(samples.posterior["state_cov"]).mean()
        assert found == pytest.approx(weights @ np.log(variances), abs=0.08)
    assert ssf.diagnose(corrected).pareto_k < 0.7


def test_a_gain_rule_has_no_exact_posterior():
    with pytest.raises(ValueError, match="needs Kalman's gain"):
        ssf.GainScaled(as_functions()).sample(correct=True)


def test_a_posterior_that_is_wider_than_its_prior_is_not_called_informed():
    table = pd.DataFrame({"2.5%": 0.0, "97.5%": 0.8, "sd_over_prior": 2.27}, ["persistence"])
    draws = {"persistence": (np.linspace(0.8, 1), np.linspace(0, 0.8))}
    assert "do not narrow it" in Diagnosis(table, 0.0, "gibbs", draws)._learned("persistence")
