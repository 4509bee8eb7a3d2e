"""What users and maintainers change in the package's own models."""

import numpy as np
import pytest
import statsmodels.api as sm

import ssfilters as ssf

Y = np.random.default_rng(0).normal(size=40).cumsum()
LEVEL = {"design": 1, "transition": 1, "obs_cov": ssf.Estimate(), "state_cov": ssf.Estimate()}


def test_a_start_that_update_sets_counts():
    class Started(ssf.LinearModel):
        def update(self, params, **options):
            self.ssm.initialize_known([2], [[super().update(params, **options)[1]]])

    expected = sm.tsa.UnobservedComponents(Y, "local level", loglikelihood_burn=0)
    expected.initialize_known([2], [[0.8]])
    assert Started(Y, **LEVEL).loglike([0.3, 0.8]) == pytest.approx(expected.loglike([0.3, 0.8]))


def test_entries_that_take_no_complex_step_get_their_gradient():
    class Folded(ssf.LinearModel):
        def _entries(self, values):
            return super()._entries(np.abs(values))

    expected = ssf.LinearModel(Y, **LEVEL).score([0.3, 0.8])
    np.testing.assert_allclose(Folded(Y, **LEVEL).score([0.3, 0.8]), expected, rtol=1e-6)


def test_parameters_overwrite_a_matrix_that_was_set_with_another_shape():
    model = ssf.LinearModel(Y, exog=np.cos(np.arange(40)), **LEVEL)
    expected, model["obs_intercept"] = model.loglike([1, 0.3, 0.8]), [5.0]
    assert model.loglike([1, 0.3, 0.8]) == expected
