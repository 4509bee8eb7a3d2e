"""The likelihood with its gradient beside dynamax's, in double precision, after compiling.

dynamax gets the matrices as a linear function of the parameters, which is exact in value and slope at the
point and spares it the model's own code. It has no exact diffuse start, so it starts from a variance of 10⁴,
and no missing values, so a gap is a date with a design of zero. The check runs ours from that same start.
"""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import LinearGaussianSSM, lgssm_filter

import ssfilters as ssf
from benchmarks.measure import at_least, at_most, race, versus
from benchmarks.workloads import WORKLOADS


def _matrices(model, params):
    model.update(params)
    ssm = model.ssm
    start = ssm.initialization(model=ssm)[2]
    noise = ssm["selection"] @ ssm["state_cov"] @ ssm["selection"].T
    return [np.array(matrix) for matrix in (start, ssm["transition"], noise, ssm["design"], ssm["obs_cov"])]


def _dynamax(model, point):
    bases, seen = _matrices(model, point), np.isfinite(model.endog)
    steps = np.diag(1e-5 * np.abs(point))
    rises = [zip(_matrices(model, point + h), _matrices(model, point - h), strict=True) for h in steps]
    columns = zip(*([ahead - behind for ahead, behind in rise] for rise in rises), strict=True)
    slopes = [np.stack(column, -1) / (2 * np.diag(steps)) for column in columns]
    y, template = jnp.array(np.nan_to_num(model.endog)), LinearGaussianSSM(model.k_states, model.k_endog)

    def loglike(params):
        start, transition, noise, design, obs_cov = (
            base + slope @ (params - point) if slope.any() else jnp.array(base)
            for base, slope in zip(bases, slopes, strict=True)
        )
        if not seen.all():
            design, obs_cov = design * seen[:, :, None], jnp.where(seen[:, :, None], obs_cov, 1 / (2 * np.pi))
        system = template.initialize(
            initial_covariance=start,
            dynamics_weights=transition,
            dynamics_covariance=noise,
            emission_weights=design,
            emission_covariance=obs_cov,
        )[0]
        return lgssm_filter(system, y).marginal_loglik

    return jax.jit(jax.value_and_grad(loglike))


def run():
    jax.config.update("jax_enable_x64", True)
    for name, build in WORKLOADS.items():
        model, params = build()
        kalman, params = ssf.Kalman(model), np.array(params)
        model.ssm.initial_variance = 1e4
        if hasattr(model, "initialize_default"):
            model.initialize_default(1e4)
        model.loglikelihood_burn = 0
        peer = _dynamax(model, params)
        ours, theirs = race(
            lambda: kalman.loglike_and_score(params), lambda: jax.block_until_ready(peer(params))
        )
        yield at_least(name, theirs / ours, 3, detail=versus(ours, theirs))
        gap = (ssf.Kalman(model, diffuse="inherit").score(params) - np.array(peer(params)[1])) * params
        yield at_most("its gradients' largest difference, per relative change", np.abs(gap).max(), 1e-2)
