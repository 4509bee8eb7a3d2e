"""The predictive distribution: the family of a filter's innovations, and predictions by date."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special, stats

from ssfilters._numba.plugins import Plugin
from ssfilters.arrays import Array, Mask, Positions
from ssfilters.options import check_alpha

# The midpoints over which the pinball loss is integrated.
CRPS_LEVELS = (np.arange(200) + 0.5) / 200


def crps(quantiles: Array, values: Array) -> Array:
    """Return the continuous ranked probability score, from quantiles at `CRPS_LEVELS` on the first axis."""
    errors = values - quantiles
    levels = CRPS_LEVELS.reshape(-1, *[1] * (errors.ndim - 1))
    return np.asarray(2 * np.maximum(levels * errors, (levels - 1) * errors).mean(axis=0))


def interval_score(lower: Array, upper: Array, values: Array, alpha: float) -> Array:
    """Return the interval's width, plus 2/alpha times the distance of a value outside it."""
    return np.asarray(upper - lower + 2 / alpha * np.maximum(np.maximum(lower - values, values - upper), 0))


@dataclass(frozen=True)
class Family:
    """The normal distribution, of an innovation over its scale. A subclass gives another."""

    # By the `name` in a saved file, which must never change.
    known: ClassVar[dict[str, type["Family"]]] = {}
    name: ClassVar[str] = "normal"
    # Whether a value is its signal plus a noise. If not, its innovation has no family of its own.
    additive: ClassVar[bool] = True
    # Whether the values are whole numbers.
    discrete: ClassVar[bool] = False
    # If they are not additive, their compiled log density at the signals of many particles.
    weigh: ClassVar[Plugin]

    def __init_subclass__(cls, name: str) -> None:
        cls.name, Family.known[name] = name, cls

    @property
    def variance(self) -> float:
        """The variance over the squared scale."""
        return 1.0

    @property
    def width(self) -> float:
        """How many times as wide as the normal one its 95% interval is."""
        return 1.0 if self is NORMAL else float(self.quantile(np.array(0.975)) / special.ndtri(0.975))

    def log_density(self, z: Array) -> Array:
        """Return the log density."""
        return -0.5 * (z * z + math.log(2 * math.pi))

    def cdf(self, z: Array) -> Array:
        """Return the probability of no more than z."""
        return np.asarray(special.ndtr(z))

    def quantile(self, probabilities: Array) -> Array:
        """Return the quantiles."""
        return np.asarray(special.ndtri(probabilities))

    def draw(self, rng: np.random.Generator | np.random.RandomState, shape: tuple[int, ...]) -> Array:
        """Draw standardised innovations. The last axis is that of the series."""
        return rng.standard_normal(shape)

    def standardize(self, z: Array) -> Array:
        """Turn whitened innovations (date × series, NaN where none counts) into standard normal residuals."""
        return z


NORMAL = Family()


def _by_sorting(draws: Array, probabilities: Sequence[float]) -> Array:
    """Return `np.quantile` along the first axis, in a quarter of the time that its partitions take."""
    places = np.multiply(probabilities, len(draws) - 1)
    ordered, below = np.sort(draws, axis=0), np.minimum(places.astype(int), len(draws) - 2)
    low, high = ordered[below], ordered[below + 1]
    found = low + (places - below)[:, None, None] * np.subtract(
        high, low, out=np.zeros_like(low), where=high != low
    )
    return np.where(np.isnan(ordered[-1]), np.nan, found)


def _drawn_quantiles(blocks: Iterator[Array], probabilities: Sequence[float], smooth: bool) -> Array:
    """Return quantiles by probability, date and series.

    A tail's quantile is far noisier than the draws' typical distance from their mean. So with `smooth`, the
    ratio of the two is averaged over the last third of the steps so far.
    """
    if not smooth:
        return np.concatenate([_by_sorting(block, probabilities) for block in blocks], axis=1)
    parts = []
    for block in blocks:
        centres = block.mean(axis=0)
        spreads = np.sqrt(np.abs(block - centres)).mean(axis=0) ** 2
        parts.append(np.array([centres, spreads, *_by_sorting(block, probabilities)]))
    centres, spreads, *found = np.concatenate(parts, axis=1)
    sums = np.cumsum((found - centres) / np.where(spreads > 0, spreads, np.inf), axis=1)
    sums, dates = np.pad(sums, ((0, 0), (1, 0), (0, 0))), np.arange(len(centres))
    first, stop = dates - dates // 3, dates + 1
    return np.asarray(centres + spreads * (sums[:, stop] - sums[:, first]) / (stop - first)[:, None])


class Doubt(NamedTuple):
    """Forecasts at draws of the parameters, beside the fitted filter's `means` and `fitted` variances.

    `gaps` and `variances` are by draw, date and series.
    """

    weights: Array
    gaps: Array
    variances: Array
    means: Array
    fitted: Array

    @classmethod
    def of(cls, moments: Array, logs: Array) -> "Doubt":
        """Return it from each filter's means and variances, the fitted one's first, and the log weights."""
        usable = np.isfinite(logs) & ~np.isnan(moments[1:]).any(axis=(1, 2, 3))
        others = np.where(usable[:, None, None, None], moments[1:], moments[0])
        weights = special.softmax(np.where(usable, logs, -1e300))
        return cls(weights, others[:, 0] - moments[0, 0], others[:, 1], *moments[0])

    def moments(self, own: Array) -> tuple[Array, Array]:
        """Return the mean square of the fitted means' errors, and the degrees of freedom of a like t.

        `own` is that mean square at the estimates. The result is never less.
        """
        with np.errstate(all="ignore"):
            variances = self.variances * np.where(self.fitted > 0, own / self.fitted, 1.0)
            squares = self.gaps**2
            second = np.einsum("k...,k...->...", self._by_draw, variances + squares)
            variances, squares = variances / second, squares / second
            fourth = 3 * variances * (variances + 2 * squares) + squares**2
            excess = np.einsum("k...,k...->...", self._by_draw, fourth) - 3
        return np.fmax(second, own), 4 + 6 / np.fmax(excess, 1e-8)

    @property
    def _by_draw(self) -> Array:
        return self.weights.reshape(self.weights.shape + (1,) * (self.gaps.ndim - self.weights.ndim))


@dataclass(frozen=True)
class Predictive:
    """The series' means and covariances by date.

    Each is the `family` with those moments, but for the `simulated` dates. For those, `paths` yields draws
    of consecutive dates (draw × date × series), always the same. They hold for each date and series alone.
    """

    # The fields that have a row for each date.
    _dated: ClassVar[tuple[str, ...]] = ("means", "covs")

    means: Array
    covs: Array
    family: Family = NORMAL
    simulated: Mask | None = None
    paths: Callable[[], Iterator[Array]] | None = None
    # Whether the draws' shape changes slowly with the date, as a linear model's does.
    smooth: bool = False
    _quantiles: dict[float, Array] = field(default_factory=dict, repr=False, init=False)

    @property
    def errors(self) -> Array:
        """The standard deviations."""
        return np.sqrt(np.diagonal(self.covs, axis1=1, axis2=2))

    @property
    def parts(self) -> Array:
        """The weights, means and variances of a mixture's components, each by date, series and component."""
        return np.array([np.ones_like(self.means), self.means, self.errors**2])[..., None]

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        """Return quantiles by probability, date and series."""
        if new := [probability for probability in probabilities if probability not in self._quantiles]:
            self._quantiles.update(zip(new, self._find_quantiles(new), strict=True))
        return np.array([self._quantiles[probability] for probability in probabilities])

    def _find_quantiles(self, probabilities: Sequence[float]) -> Array:
        reach = self.family.quantile(np.array(probabilities)) / math.sqrt(self.family.variance)
        with np.errstate(invalid="ignore"):
            found: Array = self.means + np.nan_to_num(
                np.multiply.outer(reach, self.errors), False, 0, np.inf, -np.inf
            )
        if self.paths is not None and self.simulated is not None and self.simulated.any():
            drawn = _drawn_quantiles(self.paths(), probabilities, self.smooth)
            found[:, self.simulated] = drawn[:, -int(self.simulated.sum()) :]
        return found

    def joined(self, dates: slice, earlier: "Predictive | None") -> "Predictive":
        """Return these dates, after any `earlier` ones, which are not simulated."""
        own = self.at(dates)
        if earlier is None:
            return own
        parts: dict[str, Any] = {
            name: np.concatenate([getattr(earlier, name), getattr(own, name)]) for name in self._dated
        }
        simulated = None if own.simulated is None else np.pad(own.simulated, (len(earlier.means), 0))
        return replace(own, **parts, simulated=simulated)

    def at(self, dates: slice | Positions) -> Self:
        """Return some of the dates. If any is simulated, they must end at the last."""
        parts = {name: getattr(self, name)[dates] for name in self._dated}
        return replace(self, **parts, simulated=None if self.simulated is None else self.simulated[dates])

    def review(self) -> None:
        """Give a notice of anything that makes a forecast mislead."""

    def rescaled(self, shifts: Array, factors: Array | float = 1.0) -> "Predictive":
        """Return that of the values times a factor for each series, plus a shift for each date and series."""
        drawn, simulated = self.paths, self.simulated
        if not shifts.any() and np.all(factors == 1):
            return self

        def paths() -> Iterator[Array]:
            assert drawn is not None and simulated is not None
            # Draws may begin before the first date, and end at the last.
            draws = np.concatenate([*drawn()], axis=1)[:, -int(simulated.sum()) :]
            yield draws * factors + shifts[simulated]

        covs = self.covs * np.outer(factors, factors)
        return replace(self, means=self.means * factors + shifts, covs=covs, paths=drawn and paths)

    def stretched(self, factors: Array) -> Self:
        """Return it with its spread about the means times a factor for each date and series."""

        def paths() -> Iterator[Array]:
            first = 0
            for block in self.paths() if self.paths else ():
                dates = slice(first, first := first + block.shape[1])
                yield self.means[dates] + (block - self.means[dates]) * factors[dates]

        return replace(self, covs=self.covs * factors[:, :, None] * factors[:, None, :], paths=paths)

    def doubted(self, doubt: Doubt) -> "Predictive":
        """Return it with the estimates' error. A normal one becomes Student's t, and others stretch."""
        own, series = np.diagonal(self.covs, axis1=1, axis2=2), np.arange(self.means.shape[1])
        squares, freedom = doubt.moments(own)
        known = np.isfinite(own) & (own > 0)
        found = self.stretched(np.sqrt(np.divide(squares, own, out=np.ones_like(own), where=known)))
        found.covs[:, series, series] = squares
        if type(self) is not Predictive or self.family is not NORMAL or np.any(self.simulated):
            return found
        return StudentPredictive(self.means, found.covs, freedom=freedom)

    def cdf(self, values: Array) -> Array:
        """Return the probability of at most each value, from a fine grid of quantiles."""
        scores = np.linspace(-5, 5, 201)
        grids = self.quantiles(special.ndtr(scores).tolist()).reshape(scores.size, -1).T
        pairs = zip(np.broadcast_to(values, self.means.shape).ravel(), grids, strict=True)
        found = [np.interp(value, np.sort(grid), scores, -np.inf, np.inf) for value, grid in pairs]
        return np.asarray(special.ndtr(found)).reshape(self.means.shape)

    def limits(self, alpha: float) -> Array:
        """Return the lower and the upper limits of the central interval."""
        check_alpha(alpha)
        return self.quantiles([alpha / 2, 1 - alpha / 2])

    def log_density(self, values: Array) -> Array:
        """Return each value's log density under the `family` with these moments."""
        scales = self.errors / math.sqrt(self.family.variance)
        return np.asarray(self.family.log_density((values - self.means) / scales) - np.log(scales))


def student_reach(freedom: Array, probabilities: Array | float) -> Array:
    """Return quantiles of Student's t with a variance of 1."""
    return np.asarray(special.stdtrit(freedom, probabilities) * np.sqrt(1 - 2 / freedom))


@dataclass(frozen=True)
class StudentPredictive(Predictive):
    """Each value is Student's t with these moments, and its own degrees of `freedom`."""

    _dated: ClassVar[tuple[str, ...]] = ("means", "covs", "freedom")

    freedom: Array = field(kw_only=True)

    def joined(self, dates: slice, earlier: Predictive | None) -> Predictive:
        """Return these dates, after any `earlier` ones, which are normal."""
        if earlier is not None:
            earlier = StudentPredictive(
                earlier.means, earlier.covs, freedom=np.full(earlier.means.shape, 1e18)
            )
        return super().joined(dates, earlier)

    def _find_quantiles(self, probabilities: Sequence[float]) -> Array:
        reach = student_reach(self.freedom, np.reshape(probabilities, (-1, 1, 1)))
        return np.asarray(self.means + np.multiply(reach, self.errors, out=0 * reach, where=reach != 0))

    def log_density(self, values: Array) -> Array:
        """Return each value's log density."""
        scales = self.errors * np.sqrt(1 - 2 / self.freedom)
        return np.asarray(stats.t.logpdf(values, self.freedom, self.means, scales))
