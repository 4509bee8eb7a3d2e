"""A gain that follows the flow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ssfilters.arrays import Array
from ssfilters.io.dates import DataNotice
from ssfilters.largescale.constant import DENSE_LIMIT, DistanceShape, ErrorMatrix, GivenShape, constant_error
from ssfilters.largescale.hybrid import DenseUpdate, Prior, SparseUpdate
from ssfilters.largescale.layout import Layout, Locations, Period, Rows, as_square, is_labelled, placed
from ssfilters.largescale.settings import pattern
from ssfilters.largescale.simulator import ObsVar, View, all_variances
from ssfilters.largescale.taper import Indices, Taper, radius_range
from ssfilters.notices import notify

# The online step in the parameters' logs falls from the first to the last, halving in about 150 cycles.
_FIRST_STEP, _LAST_STEP, _SETTLING = 0.05, 0.003, 50
# Cycles that only learn the slopes' sizes, and how many the mean of their squares remembers.
_WARM_UP, _MEMORY = 5, 100
# Slopes that keep one sign, as those of many observations do, lengthen the step by up to so many times.
_ACCELERATION = 4
# The mean scaled slope that it takes to hold a parameter one stride from its tuned value.
_SHRINKAGE = 0.25
# Samples have died out below this share of the constant part's variance.
_DEAD = 1e-3
# Below this share they explain no innovation.
_FADED = 0.5
# The median of n squared normals, and three standard errors of its log, times √n.
_MEDIAN_SQUARE, _MEDIAN_MARGIN = 0.455, 7.0
# With so many samples, at most half of their variance is pooled.
_HALF_POOLED = 8
NAMES = ["inflation", "radius", "constant", "length"]
# Inflation is adapted and tuned as its excess over 1.
EXCESS = np.array([1.0, 0.0, 0.0, 0.0])
# Tuning's first steps in their logs. The error is most sensitive to the radius, and least to the constant.
STRIDES = np.array([0.5, 0.25, 1.0, 0.7])


class Errors(NamedTuple):
    """What the filter holds of its error: the samples, and the constant part's.

    `left` is the share of the latter's observed variance that the last update left. `drift` is the share
    of the samples' pattern that the model has changed at each state since observations last reached it, and
    `change` is that share in the last window.
    """

    samples: Array
    constant: ErrorMatrix
    left: float
    drift: Array
    change: float = 0.0

    def drifted(self, reach: Array | float) -> Errors:
        """Return the errors after a cycle whose observations reach each state so fully."""
        return self._replace(drift=(1 - reach) * (1 - (1 - self.drift) * (1 - self.change)))


class Correction(NamedTuple):
    """One cycle's update."""

    move: Array
    errors: Errors
    variances: Array
    noise: Array
    slopes: Array | None


def _variables(site: Indices, layout: Layout | None) -> Indices:
    """Number each state's variable: the states that share a site are of different ones, as are layers."""
    starts = list(layout.starts.values()) if layout else [0]
    table = pd.DataFrame({"field": np.searchsorted(starts, np.arange(site.size), "right"), "site": site})
    table["layer"] = table.groupby(["field", "site"]).cumcount()
    return np.asarray(table.groupby(["field", "layer"]).ngroup(), np.intp)


class EvolvingGain:
    """A gain from a few error samples that the model moves beside the state, at one more run for each.

    The error covariance is the inflated samples' mean outer product, tapered by distance, plus a constant
    part. After each update the samples shrink as in a square-root filter. The constant part's error builds up
    wherever observations are lacking. `Assimilation` adapts the inflation, radius, constant and length online
    with no further run, and `Assimilation.tune` tunes them offline.

    Parameters
    ----------
    samples
        Errors that the first state might have, as rows, or an xarray object with a dimension for them.
    locations
        A row of coordinates for each state, in one unit. With xarray: the state, the names of its
        coordinates, or None for all the numeric ones.
    obs_var
        The observations' variance: one, one for each value, or one for each xarray variable by name.
    period
        The length after which the coordinates repeat: one for all, one for each with None for an open axis,
        or a mapping by name.
    inflation
        The factor on the samples before each update but the first. At 1 it is neither adapted nor tuned.
    radius
        The taper's standard deviation. By default three times the spacing of the locations.
    constant
        The factor on `cov` where observations are steady. By default 1, or with no `cov` what adds a
        twentieth to the observations' variance. At 0 it is neither adapted nor tuned.
    cov
        The constant part's shape, as a matrix, a labelled table or a `LinearOperator`. By default a tapered
        exp(−distance / length) within each variable, with the variables' sizes taken from the samples.
    length
        The default `cov`'s length, at first. By default one and a half times the spacing of the locations, or
        half the radius if that is less. At 0 the `cov` is the identity, and it is neither adapted nor tuned.

    References
    ----------
    Gaspari and Cohn, "Construction of correlation functions in two and three dimensions", 1999,
    doi:10.1002/qj.49712555417.

    Examples
    --------
    >>> import numpy as np
    >>> from ssfilters import largescale as ls
    >>> simulator = ls.Simulator(lambda state, cycle: 0.9 * state)
    >>> gain = ls.EvolvingGain([[1.0, 1.0, 1.0]], [0, 0, 50], obs_var=1.0, radius=2.0, constant=0.0)
    >>> ls.Assimilation(simulator, np.zeros(3), [[1.0, 0.0, 0.0]], gain).step([4.0]).round(6)
    array([2., 2., 0.])
    """

    def __init__(
        self,
        samples: Rows,
        locations: Locations,
        obs_var: ObsVar,
        period: Period | Mapping[str, float] = None,
        *,
        inflation: float = 1.05,
        radius: float | None = None,
        constant: float | None = None,
        cov: ArrayLike | LinearOperator | None = None,
        length: float | None = None,
    ) -> None:
        self._samples, self._layout, places, lengths, period = placed("samples", samples, locations, period)
        if not self._samples.any():
            raise ValueError(
                "The samples are all zero. Give errors of the size that the first state may have."
            )
        if 0 < 10 * self._samples.std(axis=0).mean() < np.abs(self._samples.mean(axis=0)).mean():
            notify(
                DataNotice(
                    "The samples are nearly alike, as states are. They must be errors: take off their mean."
                )
            )
        if not (1 <= inflation < np.inf and (radius is None or radius > 0) and 0 <= (constant or 0) < np.inf):
            raise ValueError("inflation must be at least 1, radius positive, and constant zero or more.")
        size = self._samples.shape[1]
        if isinstance(cov, pd.DataFrame) or is_labelled(cov):
            cov = as_square("cov", cast("pd.DataFrame", cov), self._layout)
        self._taper = Taper(places, lengths, size)
        radius, variable = radius or self._taper.usual_radius(), _variables(self._taper.site, self._layout)
        squares = np.mean(self._samples**2, axis=0)
        sizes = (np.bincount(variable, squares) / np.bincount(variable))[variable] / squares.mean()
        self._sizes = np.where(sizes > 0, sizes, 1.0)
        self._shape = (
            DistanceShape(self._taper, variable, self._sizes, radius_range(radius)[1])
            if cov is None
            else GivenShape(cov, size)
        )
        if length is None:
            length = min(radius, self._taper.usual_radius()) / 2 if cov is None and constant != 0 else 0.0
        if not 0 <= length < np.inf or (length and cov is not None):
            raise ValueError(
                "length must be zero or more. It shapes the default cov, so give only one of them."
            )
        variances = all_variances(obs_var)
        if not np.all((variances > 0) & np.isfinite(variances)):
            raise ValueError("An EvolvingGain needs a finite and positive obs_var.")
        self._obs_var, self._period = obs_var, period
        self._given = inflation, radius, constant, length

    def _settings(self) -> dict[str, Any]:
        size, given = self._shape.size, isinstance(self._shape, GivenShape)
        return dict(zip(NAMES, self._given, strict=True)) | {
            "the count of samples": len(self._samples),
            "samples": self._samples,
            "obs_var": self._obs_var,
            "locations or period": lambda: self._taper.points[self._taper.site],
            "cov": (lambda: self._shape.columns(0.0, np.arange(size), True)(pattern(size)[None]))
            if given
            else None,
        }

    def _first_params(self, view: View | None) -> Array:
        """Return the parameters. Interpolated observations come with no view."""
        inflation, radius, constant, length = self._given
        if constant is None and isinstance(self._shape, DistanceShape):
            design = sparse.csr_array(view.matrix()) if view else None
            seen = 1.0 if design is None else np.mean(design**2 @ self._shape.diagonal(length))
            constant = 0.05 * float(np.mean(all_variances(self._obs_var)) / (seen or 1.0))
        return np.array([inflation, radius, 1.0 if constant is None else constant, length])

    def _start(self, samples: Array, params: Array, rng: np.random.Generator) -> Errors:
        error = constant_error(samples.shape[1]).plus(0.0, params[2], self._shape, params[3], rng)
        return Errors(samples, error, 1.0, np.zeros(samples.shape[1]))

    def _level(self, variances: Array, weights: Array | None = None) -> float:
        """Return a mean of the states' variances that does not depend on the variables' units."""
        return float(np.average(variances / self._sizes, weights=weights))

    def _pooled(self, errors: Errors) -> tuple[Array, float]:
        """Return the share of the samples' variance to replace by its mean at each state, and that mean.

        With no observations to hold them, a few samples drift from the error's pattern, and keep its size.
        """
        shares = errors.drift**2 * _HALF_POOLED / (_HALF_POOLED + len(errors.samples))
        return shares, self._level(np.mean(errors.samples**2, axis=0), shares) if shares.any() else 0.0

    def _spread(self, errors: Errors) -> Array:
        shares, level = self._pooled(errors)
        flow = (1 - shares) * np.mean(errors.samples**2, axis=0) + shares * level * self._sizes
        return np.asarray(np.sqrt(flow + errors.constant.variances()))

    def _share(self, errors: Errors) -> float:
        """Return the samples' variance over the constant part's."""
        steady = self._level(errors.constant.variances())
        return self._level(np.mean(errors.samples**2, axis=0)) / steady if steady else np.inf

    def _shortfall(self, found: Correction, innovation: Array) -> float:
        """Return the log of the factor by which the constant is clearly too small, where it alone acts.

        Small steps would take dozens of cycles to make that up. The median passes over outliers.
        """
        if self._share(found.errors) > _FADED:
            return 0.0
        ratio = np.median(innovation**2 / found.variances) / _MEDIAN_SQUARE
        return float(np.log(max(ratio / max(2.0, np.exp(_MEDIAN_MARGIN / innovation.size**0.5)), 1.0)))

    def _perturbations(self, errors: Errors, rng: np.random.Generator) -> Array:
        """Return the errors for the model to move: the samples, or if those have died the constant part's."""
        dead = self._share(errors) < _DEAD
        return errors.constant.sample(len(errors.samples), rng) if dead else errors.samples

    def _advance(
        self, errors: Errors, before: Array, after: Array, params: Array, rng: np.random.Generator
    ) -> Errors:
        """Return the errors a window on, given what the model made of the perturbations.

        The constant part's error takes no run. It fades as they do: the share of them that persists stays
        in place, and the rest that survives is spread out in the shape of B. Model error is added, so much
        that under steady observations the sum is `constant` times B where they lie.
        """
        products = [
            np.vdot(a / self._sizes, b) for a, b in ((before, before), (before, after), (after, after))
        ]
        slope, growth = np.divide(products[1:], products[0] or np.inf)
        samples = after if before is errors.samples else np.sqrt(growth) * errors.samples
        if not params[2]:
            return errors._replace(samples=samples)
        variances, unseen = errors.constant.variances(), errors.drift
        # Its growth in a gap goes to the samples, as only the model can tell where growth ends.
        if growth > 1 and unseen.any() and (flow := self._level(np.mean(samples**2, axis=0), unseen)):
            samples = samples * np.sqrt(
                1 + (unseen > 0) * (growth - 1) * self._level(variances, unseen) / flow
            )
        change = max(1 - slope**2 / growth, 0.0) if growth else 0.0
        survives, level = min(growth, 1), self._level(variances) / self._shape_level(params)
        added = params[2] * (1 - survives * errors.left) + survives * change * level
        constant = errors.constant.plus(survives * (1 - change), added, self._shape, params[3], rng)
        return errors._replace(samples=samples, constant=constant, change=change)

    def _shape_level(self, params: Array) -> float:
        return self._level(self._shape.diagonal(params[3])) or 1.0

    def _correct(
        self,
        errors: Errors,
        params: Array,
        innovation: Array,
        view: View,
        rng: np.random.Generator,
        adapt: bool,
    ) -> Correction:
        """Update by one cycle's innovation. To adapt, also find the slopes."""
        noise, design = view.variances(self._obs_var), view.matrix()
        scale = noise[:, None] ** -0.5
        if max(design.shape) <= DENSE_LIMIT:
            design = (design if isinstance(design, np.ndarray) else design.toarray()) * scale
        else:
            design = sparse.csr_array(sparse.csr_array(design) * scale)
        samples, constant, reach = errors.samples, errors.constant, self._taper.reach(design, params[1])
        shares, level = self._pooled(errors)
        # Where observations return, the pooled share joins the constant part, which they can correct fully.
        if (shares := shares * reach).any():
            constant = constant.plus(
                1.0, shares * level / self._shape_level(params), self._shape, params[3], rng
            )
            samples = samples * np.sqrt(1 - shares)
        prior = Prior(samples, constant, params, self._taper, self._shape, self._sizes, reach)
        update = DenseUpdate(prior, design) if isinstance(design, np.ndarray) else SparseUpdate(prior, design)
        move, samples, weights = update.correct(innovation * scale[:, 0])
        shrunk = constant.after(update.shrink) if params[2] else constant
        left = float(shrunk.variances(design).sum() / (constant.variances(design).sum() or 1.0))
        errors = errors.drifted(reach)._replace(samples=samples, constant=shrunk, left=min(left, 1.0))
        slopes = update.slopes(weights, rng) if adapt else None
        return Correction(move, errors, noise * (1 + update.variances), noise, slopes)


def limits(first: Array) -> tuple[Array, Array]:
    """Return the least and the greatest parameters, less `EXCESS`."""
    excess, radius, constant, length = first - EXCESS
    narrowest, widest = radius_range(radius)
    return (
        np.array([min(excess, 1e-3), narrowest, constant / 1e3, length / 10]),
        np.array([max(excess, 1.0) if excess else 0.0, widest, constant * 1e6, length * 100]),
    )


class Adaptation(NamedTuple):
    """Online ascent of the innovations' likelihood, in the logs of the parameters.

    Each slope is divided by its running RMS. Tuning minimises another criterion, so it leaves a mean slope,
    the `anchor`. That is taken off, and shrinkage to the tuned values offsets its sampling error. So they
    move only when the innovations change.
    """

    count_: float
    settled: float
    squares: Array
    mean: Array
    anchor: Array

    @classmethod
    def start(cls, anchor: Array | None = None) -> Adaptation:
        """Begin with long steps, or after tuning with the shortest."""
        zeros = np.zeros(len(NAMES))
        return cls(0, 0, zeros, zeros, zeros) if anchor is None else cls(0, 1, zeros, zeros, anchor)

    def to_array(self) -> Array:
        """Return the fields in one row."""
        return np.hstack(self)

    @classmethod
    def from_array(cls, row: Array) -> Adaptation:
        """Undo `to_array`."""
        return cls(row[0], row[1], *row[2:].reshape(3, -1))

    def step(self, slopes: Array, params: Array, first: Array) -> tuple[Adaptation, Array]:
        """Return the next adaptation, and the step in the parameters' logs."""
        count = self.count_ + 1
        # Later cycles count for more, so that both means forget the start.
        squares = self.squares + (slopes**2 - self.squares) * max(3 / (count + 2), 1 / _MEMORY)
        scaled = np.clip(slopes / np.sqrt(np.where(squares > 0, squares, 1.0)), -4, 4)
        length = _LAST_STEP if self.settled else max(_FIRST_STEP / np.sqrt(1 + count / _SETTLING), _LAST_STEP)
        mean = self.mean + 2 * (scaled - self.mean) / (count + 1)
        acceleration = 1 + _ACCELERATION * (mean - self.anchor) ** 2
        change = length * (count > _WARM_UP) * acceleration * (scaled - self.anchor)
        if self.settled:
            free = (first > EXCESS) & np.isfinite(first)
            change *= STRIDES
            change[free] -= length * _SHRINKAGE * np.log((params - EXCESS)[free] / (first - EXCESS)[free])
        return self._replace(count_=count, squares=squares, mean=mean), change
