"""The bank's filters, regressions and distribution, beside plain versions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from ssfilters.bank.distribution import SCORES, Tabulated, error_quantiles
from ssfilters.bank.features import Filters, filtered
from ssfilters.bank.regression import cross_fitted, ridge


def test_a_profile_is_exponential_smoothing_of_each_phase_without_its_gaps():
    values = np.random.default_rng(0).standard_normal((300, 2))
    values[[50, 51, 54, 200]] = np.nan
    for phase in range(4):
        own = pd.DataFrame(values[phase::4])
        # At a gain of a half, the mean of the first two values is the recursion's own.
        assert_allclose(
            filtered(values, 0.5, 4)[phase::4], own.ewm(alpha=0.5, adjust=False, ignore_na=True).mean()
        )


def test_regressions_are_least_squares_on_the_other_folds():
    rng = np.random.default_rng(1)
    design, targets, weights = rng.standard_normal((61, 5)), rng.standard_normal(60), rng.random(60)

    def fitted(rows):
        roots = np.sqrt(weights[rows])
        left = np.vstack([design[rows] * roots[:, None], np.sqrt(3.0) * np.eye(5)])
        return design @ np.linalg.lstsq(left, np.append(targets[rows] * roots, np.zeros(5)))[0]

    expected = fitted(np.arange(60))
    assert_allclose(ridge(design, targets, weights, 3.0), expected)
    for fold in (np.arange(25), np.arange(25, 60)):
        expected[fold] = fitted(np.setdiff1d(np.arange(60), fold))[fold]
    assert_allclose(cross_fitted(design, targets, weights, 3.0, np.array([0, 25, 25, 60])), expected)


@pytest.mark.parametrize("step", [1, 6, 7, 50])
def test_no_feature_knows_the_series_after_its_origin(step):
    rng = np.random.default_rng(2)
    z, x = rng.standard_normal(400), rng.standard_normal((450, 1))
    changed = np.append(z[:301], z[301:][::-1])
    first, second = (Filters(y, x, x[:400], (6, 42), 7).rows(np.arange(290, 301), step) for y in (z, changed))
    assert_allclose(first.prior, second.prior)
    # The least size of an error is the whole window's, and moves the features that it scales a little.
    assert_allclose(first.features, second.features, atol=0.01)


def test_a_table_has_the_moments_and_density_of_its_distribution():
    exact = stats.lognorm(0.5)
    own = Tabulated.of(exact.ppf(special.ndtr(SCORES))[None])
    found = own.means, own.errors, own.cdf(np.array([[1.7]])), np.exp(own.log_density(np.array([[1.7]])))
    assert_allclose(np.ravel(found), [exact.mean(), exact.std(), exact.cdf(1.7), exact.pdf(1.7)], rtol=0.01)


def test_weighted_quantiles_are_those_of_repeated_errors():
    rng = np.random.default_rng(3)
    errors, counts = rng.standard_t(4, 5000), rng.integers(1, 4, 5000)
    inner = np.abs(SCORES) < 2
    expected = np.quantile(errors.repeat(counts), special.ndtr(SCORES[inner]))
    assert_allclose(error_quantiles(errors, 1.0 * counts)[0][inner], expected, atol=0.02)
