"""Derivatives of the likelihood by date, and the information matrices made of them."""

from collections.abc import Callable

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.estimation.search import likelihood_objective, natural_scales
from ssfilters.fitting.differences import STEP, jacobian
from ssfilters.fitting.parameters import Space
from ssfilters.gaussian import reverse
from ssfilters.gaussian.engine import Engine
from ssfilters.kernels.update import counted_values
from ssfilters.theory.covariances import generalized_inverse


class Information:
    """Derivatives at one point. Rows and columns outside `free` are zero."""

    def __init__(self, engine: Engine, space: Space, params: Array, free: Mask) -> None:
        self.engine, self.params, self._space = engine, params, space
        self.scales = natural_scales(likelihood_objective(engine, space), params, free)
        self._limits = space.lower, space.upper

    def differentiate(self, function: Callable[[Array], Array | float], step: float = STEP) -> Array:
        """Return the Jacobian of any function of the parameters."""
        return jacobian(function, self.params, step * self.scales, *self._limits)

    def score(self) -> Array:
        """Return the gradient by differences."""
        return self.differentiate(self.engine.loglike)

    def score_obs(self) -> Array:
        """Return each date's gradient."""
        return self.differentiate(self.engine.loglikeobs)

    def outer_product(self) -> Array:
        """Return the sum of the dates' squared gradients."""
        scores = self.score_obs()
        return scores.T @ scores

    def hessian(self) -> Array:
        """Return the log-likelihood's second derivatives."""
        engine, space, free = self.engine, self._space, self.scales > 0
        serves = reverse.serves(engine, space)

        def known(params: Array) -> Array:
            if not serves:
                return np.where(free, np.nan, 0.0)
            return reverse.gradient(engine, space, params, free)[1] * free

        def gradient(params: Array) -> Array:
            score = known(params)
            if not (steps := 1e-2 * self.scales * np.isnan(score)).any():
                return score
            return np.where(steps > 0, jacobian(engine.loglike, params, steps, *self._limits), score)

        exact = engine.exact or (serves and np.isfinite(known(self.params)).all())
        second = self.differentiate(gradient, STEP if exact else 1e-2)
        return 0.5 * (second + second.T)

    def curvature(self, function: Callable[[Array], float]) -> Array:
        """Return the second derivatives of any function of the parameters."""
        second = self.differentiate(lambda at: jacobian(function, at, 0.1 * self.scales, *self._limits), 0.1)
        return 0.5 * (second + second.T)

    def expected(self) -> Array:
        """Return Harvey's information, Σ v̇'F⁻¹v̇ + ½ tr(F⁻¹ḞF⁻¹Ḟ), past the diffuse dates."""
        if not (self.engine.stages.additive and self.engine.fixed(self.params).gaussian):
            raise NotImplementedError(
                "Harvey's information matrix is that of normal data. For counts, gamma data or a mixture use "
                "'opg', 'approx' or 'robust_approx'."
            )
        history = self.engine.history(self.params)
        counted = counted_values(history.kinds, self.engine.skipped)
        inverse = generalized_inverse(history.error_covs * (counted[:, :, None] & counted[:, None, :]))

        def moments(params: Array) -> Array:
            other = self.engine.history(params)
            return np.concatenate([other.forecasts[..., None], other.error_covs], axis=2)

        slopes = self.differentiate(moments)
        means, covs = slopes[:, :, 0], np.einsum("tij,tjka->tika", inverse, slopes[:, :, 1:])
        information: Array = np.einsum("tia,tij,tjb->ab", means, inverse, means, optimize=True)
        return np.asarray(information + 0.5 * np.einsum("tija,tjib->ab", covs, covs, optimize=True))


def invert_information(information: Array, free: Mask) -> tuple[Array, Mask]:
    """Return the inverse over the free parameters, and those of them that it leaves undetermined."""
    sizes = np.sqrt(np.abs(np.nan_to_num(np.diag(information), posinf=0.0, neginf=0.0)))
    used = free & (sizes > 0)
    block, outer = np.ix_(used, used), np.outer(sizes[used], sizes[used])
    values, vectors = np.linalg.eigh(np.nan_to_num(information[block] / outer))
    flat = values < 1e-9
    inverse = np.zeros_like(information)
    inverse[block] = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T / outer
    undetermined = free & ~used
    undetermined[used] = np.linalg.norm(vectors[:, flat], axis=1) > 1e-3
    return inverse, undetermined


def loglike_and_score(engine: Engine, space: Space, params: Array, free: Mask) -> tuple[float, Array]:
    """Return the log-likelihood and its gradient, by a reverse pass or else by differences."""
    if reverse.serves(engine, space):
        loglike, score = reverse.gradient(engine, space, params, free)
    else:
        loglike, score = engine.loglike(params), np.where(free, np.nan, 0.0)
    if np.isfinite(loglike) and (unknown := np.isnan(score) & free).any():
        score[unknown] = Information(engine, space, params, unknown).score()[unknown]
    return loglike, score
