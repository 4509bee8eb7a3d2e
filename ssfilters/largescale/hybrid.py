"""One update under a covariance of tapered samples plus a constant part: P = taper ∘ S'S/r + DBD.

The diagonal D sizes B to the constant part's error at the nearby observations. A small state has that error's
covariance in place of DBD. With the observations scaled
to unit noise, W = ZPZ'. The state moves by PZ'(I + W)⁻¹v, and an error s by −PZ'(I + W + √(I + W))⁻¹Zs,
which is the square-root filter's step.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssfilters.arrays import Array
from ssfilters.largescale.constant import ErrorMatrix, Shape
from ssfilters.largescale.lanczos import TOLERANCE, Function, apply_functions
from ssfilters.largescale.taper import Taper

_AT_ONCE, _STEP = 100_000, 0.01
# Inflation fades where the samples' variance is over so many times what nearby observations see of it.
_UNSEEN = 4
# The draws' own sampling error is far greater than this.
_ROUGH_TOLERANCE = 0.01


def _inverse(values: Array) -> Array:
    return 1 / (1 + values)


def _inverse_root(values: Array) -> Array:
    return 1 / np.sqrt(1 + values)


def _shrinking(values: Array) -> Array:
    return 1 / (1 + values + np.sqrt(1 + values))


class Prior(NamedTuple):
    """What P is made of.

    `sizes` holds the usual variance of each state's variable, and `reach` how fully observations reach it.
    """

    samples: Array
    error: ErrorMatrix
    params: Array
    taper: Taper
    shape: Shape
    sizes: Array
    reach: Array


class Update:
    """What the dense and the sparse form share. `design` is Z over the noise's standard deviation."""

    design: Array | sparse.csr_array
    samples: Array
    variances: Array

    def _near(self, values: Array) -> Array:
        """Return, for each state, the tapered sums of columns that have a row for each observation."""
        raise NotImplementedError

    def _apply(self, rows: Array, functions: list[Function], tolerance: float = TOLERANCE) -> Array:
        """Return a function of W times each row."""
        raise NotImplementedError

    def _spread(self, rows: Array) -> Array:
        """Return PZ' times each row."""
        raise NotImplementedError

    def slopes(self, weights: Array, rng: np.random.Generator) -> Array:
        """Return twice the log-likelihood's slopes in the logs of the samples' variance and the other params.

        `weights` is (I + W)⁻¹v.
        """
        raise NotImplementedError

    def _sized(self, prior: Prior, seen_shape: Array) -> tuple[Array, Array]:
        """Return the inflated samples, and D's diagonal.

        Only errors that the observations see are inflated: nothing would shrink the others.
        """
        samples, design = prior.samples, self.design
        shown = np.mean((design @ samples.T) ** 2, axis=1)
        columns = np.column_stack(
            [shown, (design * design) @ prior.sizes, prior.error.variances(design), seen_shape]
        )
        # Far from all observations, their mean counts.
        shown, usual, error, shape = (self._near(columns) + 1e-9 * columns.mean(axis=0)).T
        own = np.mean(samples**2, axis=0) / prior.sizes * usual
        seen = np.divide(_UNSEEN * shown, own, out=np.ones(own.size), where=own > _UNSEEN * shown)
        inflated = samples * (1 + (prior.params[0] - 1) * prior.reach * seen)
        level, steady = np.divide(error, shape, out=np.zeros(own.size), where=shape > 0), prior.params[2]
        # The steady level holds unless the error's lies beyond sampling error from it.
        alike = (level < steady * prior.error.margin) & (steady < level * prior.error.margin)
        return inflated, np.sqrt(np.where(alike, steady, level))

    def correct(self, innovation: Array) -> tuple[Array, Array, Array]:
        """Return the state's correction, the shrunken samples and (I + W)⁻¹v."""
        rows = np.vstack([innovation, (self.design @ self.samples.T).T])
        weights = self._apply(rows, [_inverse, *[_shrinking] * len(self.samples)])
        moves = self._spread(weights)
        return moves[0], self.samples - moves[1:], weights[0]

    def shrink(self, errors: Array) -> Array:
        """Return what the update leaves of each row."""
        weights = self._apply((self.design @ errors.T).T, [_shrinking] * len(errors), _ROUGH_TOLERANCE)
        return errors - self._spread(weights)


class DenseUpdate(Update):
    """For a small state."""

    def __init__(self, prior: Prior, design: Array) -> None:
        self.design, self._prior, self._tapering = design, prior, prior.taper.dense(prior.params[1])
        self._shape = prior.shape.dense(prior.params[3])
        self.samples, scale = self._sized(prior, np.sum(design @ self._shape * design, axis=1))
        self._outer, self._scales = self.samples.T @ self.samples / len(self.samples), scale[:, None] * scale
        self._cross = design @ (self._outer * self._tapering + prior.error.values)
        seen = self._cross @ design.T
        values, self._vectors = np.linalg.eigh(seen)
        self._values, self.variances = values.clip(0), seen.diagonal()

    def _near(self, values: Array) -> Array:
        return np.asarray(self._tapering @ ((self.design != 0).T @ values))

    def _apply(self, rows: Array, functions: list[Function], tolerance: float = TOLERANCE) -> Array:
        factors = {function: function(self._values) for function in set(functions)}
        return np.asarray((rows @ self._vectors * [factors[f] for f in functions]) @ self._vectors.T)

    def _spread(self, rows: Array) -> Array:
        return np.asarray(rows @ self._cross)

    def slopes(self, weights: Array, rng: np.random.Generator) -> Array:
        """Return the slopes exactly."""
        excess = np.outer(weights, weights) - (self._vectors * _inverse(self._values)) @ self._vectors.T
        flow, steady = (self.design.T @ excess @ self.design * part for part in (self._outer, self._scales))
        _, radius, _, length = self._prior.params * (1 - _STEP)
        widening = (self._tapering - self._prior.taper.dense(radius)) / _STEP
        lengthening = (self._shape - self._prior.shape.dense(length)) / _STEP
        pairs = (flow, self._tapering), (flow, widening), (steady, self._shape), (steady, lengthening)
        return np.array([np.vdot(*pair) for pair in pairs])


class SparseUpdate(Update):
    """For a large state. Its cost is that of the pairs of a site and an observed one within the taper."""

    def __init__(self, prior: Prior, design: sparse.csr_array) -> None:
        self.design, self._prior, (_, radius, _, length) = design, prior, prior.params
        self._states, self._sites, self._summing = prior.taper.gather(design)
        self._outward, self._read = prior.taper.towards(self._sites, radius), design[:, self._states]
        self._among = self._outward[self._sites]
        self.samples, self._scale = self._sized(prior, prior.shape.seen_variances(length, design))
        self._scaled = sparse.csr_array(self._read * self._scale[self._states])
        self._shape_among = prior.shape.columns(length, self._states, square=True)
        self._shape_outward = prior.shape.columns(length, self._states, square=False)
        # What each observation sees of a sample at each site. W's tapered part is Σ A·taper·A' over them.
        self._seen = [sparse.csr_array(self._read * s[self._states]) @ self._summing for s in self.samples]
        tapered = sum((seen @ self._among).multiply(seen).sum(axis=1) for seen in self._seen)
        steady = prior.shape.seen_variances(length, sparse.csr_array(design * self._scale))
        self.variances = tapered / len(self.samples) + steady

    def _near(self, values: Array) -> Array:
        by_site = self._summing.T @ ((self._read != 0).T @ values)
        return np.asarray((self._outward @ by_site)[self._prior.taper.site])

    def _tapered(self, rows: Array, among: sparse.csr_array) -> Array:
        return np.asarray(np.mean([seen @ (among @ (seen.T @ rows.T)) for seen in self._seen], axis=0).T)

    def _steady(self, rows: Array, shape: Function) -> Array:
        # A small state takes all rows at once, as each product's overhead is most of its cost.
        count = max(_AT_ONCE // self.design.shape[1], 1)
        blocks = (shape(rows[k : k + count] @ self._scaled) for k in range(0, len(rows), count))
        return np.vstack([(self._scaled @ block.T).T for block in blocks])

    def _apply(self, rows: Array, functions: list[Function], tolerance: float = TOLERANCE) -> Array:
        def multiply(x: Array) -> Array:
            return self._tapered(x, self._among) + self._steady(x, self._shape_among)

        return apply_functions(multiply, rows, functions, tolerance=tolerance)

    def _spread(self, rows: Array) -> Array:
        total = self._scale * self._shape_outward(rows @ self._scaled)
        for sample, seen in zip(self.samples / len(self.samples), self._seen, strict=True):
            total += sample * (self._outward @ (seen.T @ rows.T)).T[:, self._prior.taper.site]
        return total

    def slopes(self, weights: Array, rng: np.random.Generator) -> Array:
        """Return the slopes with one random probe for the trace, so that they are right on average."""
        probe = self._apply(rng.choice([-1.0, 1.0], (1, weights.size)), [_inverse_root])
        rows, (_, radius, _, length) = np.vstack([weights, probe]), self._prior.params * (1 - _STEP)
        tapered, steady = self._tapered(rows, self._among), self._steady(rows, self._shape_among)
        narrower = self._tapered(rows, self._prior.taper.towards(self._sites, radius, self._sites))
        shorter = self._steady(rows, self._prior.shape.columns(length, self._states, square=True))
        parts = tapered, (tapered - narrower) / _STEP, steady, (steady - shorter) / _STEP
        return np.array([rows[0] @ part[0] - rows[1] @ part[1] for part in parts])
