"""What a fit must know about statsmodels' families of models: their bounds, and where to start.

Further starts come in groups. A group is an array with a candidate in each row, and the search starts from
the one with the highest likelihood. It also multiplies all variances by the factor that fits best, so only
their ratios matter here.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.statespace.varmax import VARMAX

from ssfilters.arrays import Array, Positions
from ssfilters.core.declared import from_partial
from ssfilters.fitting import parameters
from ssfilters.fitting.parameters import Space
from ssfilters.notices import hiding

_FREQUENCY, _DAMPING, _CYCLE, _AR = "frequency.cycle", "damping.cycle", "sigma2.cycle", "sigma2.ar"
_LEVEL, _SLOPE = "sigma2.level", "sigma2.trend"
_WEIGHTS = ("smoothing_level", "smoothing_trend", "smoothing_seasonal", "damping_trend")
# Nearer than this to no damping factor, or to a frequency of 0 or π, the start loses a state to rounding.
_MARGIN = 0.01
# With no slope for it to merge with, a cycle can be slower.
_SLOWEST = 1e-3
# A scan for a narrow spectral peak or trough has so many bands, and at most so many frequencies in all.
_BANDS, _FREQUENCIES = 6, 240
# The smoothing weights have no units. A range narrower than this is a point, up to rounding.
_POINT = 1e-12
# A principal component stands out with so many times the next one's variance. If none does, at most so many
# series are tried as the factor.
_DOMINANT, _LEADERS = 4.0, 6


def _places(space: Space, *prefixes: str) -> Positions:
    return np.flatnonzero([name.startswith(prefixes) for name in space.names])


def _with(space: Space, params: Array, values: Mapping[str, float]) -> Array:
    """Return the parameters with these values for those of the names that the model has."""
    return np.array([values.get(name, params[j]) for j, name in enumerate(space.names)])


def _filled(y: Array) -> Array:
    """Return a series with straight lines across its gaps."""
    seen = np.flatnonzero(np.isfinite(y))
    return np.asarray(np.interp(np.arange(y.size), seen, y[seen])) if seen.size else np.zeros(y.size)


def _differenced(values: Array, lags: Sequence[int]) -> Array:
    for lag in lags:
        values = values[lag:] - values[:-lag] if len(values) > lag + 1 else values
    return values


def _least_squares(design: Array, y: Array) -> Array:
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1.0
    return np.asarray(np.linalg.lstsq(design / norms, y, rcond=1e-10)[0] / norms)


def _yule_walker(y: Array, order: int) -> Array:
    """Return the coefficients of an autoregression, which this estimator keeps stationary."""
    y = y - y.mean()
    if not (order and y.any() and y.size > order):
        return np.zeros(order)
    covariances = np.array([y[lag:] @ y[: y.size - lag] for lag in range(order + 1)])
    return np.asarray(linalg.solve_toeplitz(covariances[:-1], covariances[1:]))


def _coefficients(poles: Sequence[complex], order: int) -> Array:
    """Return φ such that 1 − φ₁B − φ₂B² − … has the first `order` of these inverse roots."""
    polynomial = np.zeros(order + 1, complex)
    polynomial[0] = 1.0
    for pole in poles[:order]:
        polynomial[1:] -= pole * polynomial[:-1]
    return np.asarray(-polynomial[1:].real)


def _pair(modulus: float, frequency: float) -> list[complex]:
    pole = modulus * complex(math.cos(frequency), math.sin(frequency))
    return [pole, pole.conjugate()]


def _bands(low: float, high: float, dates: int) -> list[Array]:
    """Split a range of frequencies, spaced at half the width of the narrowest peak that the data can show."""
    count = int(np.clip((high - low) * dates / math.pi, 2 * _BANDS, _FREQUENCIES))
    return np.array_split(np.linspace(low, high, count + 2)[1:-1], _BANDS)


def scattered(count: int, size: int) -> Array:
    """Return points that fill the unit cube evenly, by an additive recurrence."""
    ratio = 2.0
    for _ in range(20):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return np.asarray((0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, size + 1))) % 1)


# Bounds in place of logistic maps, on which a search would run off to infinity.


def has_cycle(model: MLEModel) -> bool:
    """Say whether the model is statsmodels' structural one, with a cycle."""
    return isinstance(model, UnobservedComponents) and _FREQUENCY in model.param_names


def _frequency_bounds(model: UnobservedComponents) -> tuple[float, float]:
    """Return the model's range, short of 0 and π."""
    low, high = model.cycle_frequency_bound
    return low or min(_MARGIN if model.trend else _SLOWEST, high / 2), high - _MARGIN * (high == math.pi)


def _frequencies(model: UnobservedComponents) -> tuple[float, float]:
    """Return the range to start in: that of cycles which fit in the sample and have no alias."""
    low, high = _frequency_bounds(model)
    high = min(high, math.pi) if low < math.pi else high
    return max(low, min(2 * math.pi / model.nobs, high / 2)), high


def _bounded(space: Space, limits: Mapping[str, tuple[float, float]]) -> Space:
    lower, upper, mapping = space.lower.copy(), space.upper.copy(), space.mapping
    places = [j for j, name in enumerate(space.names) if name in limits]
    for j in places:
        lower[j], upper[j] = limits[space.names[j]]
    if mapping is not None:
        outputs, inputs = (np.setdiff1d(used, places) for used in (mapping.outputs, mapping.inputs))
        mapping = replace(mapping, outputs=outputs, inputs=inputs) if outputs.size else None
    return replace(space, lower=lower, upper=upper, mapping=mapping)


@dataclass(frozen=True)
class _SmoothingShares:
    """The weights β ≤ α and γ ≤ 1 − α as shares of their ranges. α is the first parameter."""

    # Each weight's place, its bounds, and whether it is the trend's.
    weights: tuple[tuple[int, float, float, bool], ...]

    def _ranges(self, alpha: float) -> Iterator[tuple[int, float, float]]:
        for j, low, high, trend in self.weights:
            yield j, low, max(min(high, alpha if trend else 1 - alpha) - low, 0.0)

    def constrain(self, shares: Array) -> Array:
        params = shares.copy()
        for j, low, width in self._ranges(shares[0]):
            params[j] = low + shares[j] * width
        return params

    def unconstrain(self, params: Array) -> Array:
        shares = params.copy()
        for j, low, width in self._ranges(params[0]):
            share = min(max((params[j] - low) / width, 0.0), 1.0) if width > _POINT else 0.5
            shares[j] = share if -_POINT <= params[j] - low <= width + _POINT else math.nan
        return shares


def _is_smoothing(model: MLEModel) -> bool:
    return type(model).transform_params is ExponentialSmoothing.transform_params


def _smoothing_space(model: ExponentialSmoothing, space: Space) -> Space:
    limits = {name: (low, high) for name, (low, high) in zip(_WEIGHTS, model.bounds, strict=False)}
    (low, high), names = limits[_WEIGHTS[0]], space.names
    # α must leave room for the least β and the least γ.
    low = max(low, limits[_WEIGHTS[1]][0]) if model.trend else low
    high = min(high, 1 - limits[_WEIGHTS[2]][0]) if model.seasonal else high
    space = _bounded(space, limits | {_WEIGHTS[0]: (low, high)})
    tied = [
        (names.index(name), *limits[name], name == _WEIGHTS[1]) for name in _WEIGHTS[1:3] if name in names
    ]
    if not tied:
        return space
    shares, outputs = _SmoothingShares(tuple(tied)), np.array([weight[0] for weight in tied])
    mapping = parameters.Mapping(
        shares.constrain, shares.unconstrain, len(names), outputs, np.append(0, outputs), shares=True
    )
    return replace(space, mapping=mapping)


def with_bounds(model: MLEModel, space: Space, burn: int) -> Space:
    """Return the space that the model's transform reveals, with bounds that a fit can reach."""
    if _is_smoothing(model):
        return _smoothing_space(model, space)
    # With its diffuse terms counted, a cycle's fit would end on a bound and seem to have converged.
    if has_cycle(model) and burn:
        return _bounded(space, {_FREQUENCY: _frequency_bounds(model), _DAMPING: (_MARGIN, 1.0)})
    return space


# Structural models.


def _variance_shares(space: Space) -> Array:
    return np.array([0.01 if "trend" in n else 0.1 if "seasonal" in n else 1.0 for n in space.names])


def variance_start(endog: Array, space: Space) -> Array:
    """Return the start of a structural model whose parameters are all variances."""
    changes = np.diff(endog[np.isfinite(endog)])
    return _variance_shares(space) * (float(np.mean(changes**2)) / 3 if changes.size else 1.0)


def _detrended(y: Array) -> Array:
    """Return the cycle of Hodrick and Prescott's filter."""
    if y.size < 5:
        return np.asarray(y - y.mean())
    ones = np.ones(y.size - 2)
    penalty = np.zeros((3, y.size))
    penalty[0, 2:], penalty[1, 1:] = ones, np.convolve(ones, [-2, -2])
    penalty[2] = np.convolve(ones, [1, 4, 1])
    return np.asarray(y - linalg.solveh_banded(1600 * penalty + [[0], [0], [1]], y))


def _structural_start(model: UnobservedComponents, space: Space) -> Array:
    """statsmodels' values cost more than a whole fit, and can be several powers of ten too large."""
    if space.variance.all():
        return variance_start(model.endog, space)
    y, start = _filled(model.endog[:, 0]), np.zeros(len(space.names))
    period = model.seasonal_periods if model.seasonal else 0
    if model.regression:
        # A regression in levels would take a trend or a season for the regressors' effect.
        lags = [1] * (model.trend or (model.level and not period)) + [period] * bool(period)
        exog, seen = np.asarray(model.exog, float), np.isfinite(model.endog[:, 0])
        columns = np.column_stack([_filled(np.where(seen, x, np.nan)) for x in exog.T])
        slopes = _least_squares(_differenced(columns, lags), _differenced(y, lags))
        y = y - columns @ slopes
        start[_places(space, "beta.")] = slopes if model.mle_regression else []
    rest = _detrended(y) if model.level else y
    if period and y.size > 2 * period:
        seasons = np.arange(y.size) % period
        pattern = (np.bincount(seasons, rest) / np.bincount(seasons))[seasons]
        y, rest = y - pattern, rest - pattern
    changes = np.diff(y)
    size = (float(np.var(changes) if model.trend else np.mean(changes**2)) if changes.size else 0.0) or 1.0
    start[space.variance] = _variance_shares(space)[space.variance] * size / 3
    start[_places(space, "ar.L")] = _yule_walker(rest, model.ar_order)
    if not model.cycle:
        return start
    grid = np.linspace(*_frequencies(model), 66)[1:-1]
    recent = rest[-2000:] - rest[-2000:].mean()
    power = np.abs(np.exp(1j * np.outer(grid, np.arange(recent.size))) @ recent)
    return _with(space, start, {_FREQUENCY: grid[np.argmax(power)], _DAMPING: 0.9})


def _trend_regimes(space: Space, start: Array) -> list[Array]:
    """Return the start with a stiff trend, which leaves the swings to a cycle, and with a loose one."""
    rest = space.variance & ~np.isin(space.names, [_AR, _CYCLE])
    slope = np.array([name == _SLOPE for name in space.names])
    return [np.where(rest, start * np.where(slope, *by), start) for by in ((0.01, 0.05), (30.0, 1.0))]


def simpler_trends(space: Space, start: Array, found: Array) -> Iterator[Array]:
    """Yield `found` with the level's shocks left to the slope, and the reverse. Each can be a maximum."""
    if {_LEVEL, _SLOPE} <= set(space.names):
        level, slope = space.names.index(_LEVEL), space.names.index(_SLOPE)
        for dropped, kept in ((level, slope), (slope, level)):
            if found[dropped] > 0:
                other = found.copy()
                other[dropped], other[kept] = 0.0, max(found[kept], 0.1 * start[kept])
                yield other


def _cycle_starts(model: UnobservedComponents, space: Space, start: Array, found: Array) -> Iterator[Array]:
    low, high = _frequencies(model)
    size, (stiff, loose) = start[space.variance].max(initial=0.0), _trend_regimes(space, start)

    def cycle(base: Array, frequency: float, damping: float, share: float) -> Array:
        return _with(space, base, {_FREQUENCY: frequency, _DAMPING: damping, _CYCLE: share * size})

    for frequency in np.geomspace(low, high, 2 * _BANDS + 1)[1::2]:
        yield cycle(stiff, frequency, 0.9, 1.0)
    for frequency in np.geomspace(low, high, 9)[[1, 4, 6]]:
        yield cycle(loose, frequency, 0.7 if frequency < 1 else 0.3, 1.0)
    # A cycle that is longer than the sample acts as a trend.
    yield cycle(stiff, math.sqrt(low * _frequency_bounds(model)[0]), 0.99, 0.3)
    for frequencies in np.split(np.geomspace(low, high, 32)[1:-1], 3):
        yield np.array([cycle(start, at, 0.9, share) for at in frequencies for share in (0.05, 0.3)])
    # A faint cycle that hardly decays has a maximum at each peak of the periodogram.
    bases = (loose, np.where(space.variance, found + 0.01 * start, found))
    slowest, *others = _bands(low, high, model.nobs)
    # Economic series have most of their peaks in the first band.
    for band in [*np.array_split(slowest, min(3, slowest.size)), *others]:
        yield np.array([cycle(base, frequency, 0.99, 0.002) for frequency in band for base in bases])


def _autoregression_starts(model: UnobservedComponents, space: Space, start: Array) -> Iterator[Array]:
    places, size = _places(space, "ar.L"), start[space.variance].max()
    stiff, loose = _trend_regimes(space, start)

    def autoregression(base: Array, poles: Sequence[complex], share: float = 1.0) -> Array:
        params = _with(space, base, {_AR: share * size})
        params[places] = _coefficients(poles, places.size)
        return params

    yield from (autoregression(stiff, poles) for poles in ([0.97, 0.4], [0.8, -0.3]))
    yield from (autoregression(loose, poles) for poles in ([0.7], [-0.4]))
    yield autoregression(loose, [-0.95, 0.3], 0.01)
    if places.size == 1:
        yield autoregression(start, [0.97], 0.3)
        return
    yield autoregression(start, [0.9, -0.9], 0.3)
    yield autoregression(start, _pair(0.99, 0.02), 0.01)
    for frequency in (0.05, 0.2, 0.5):
        yield autoregression(start, _pair(0.93, frequency), 0.2)
    yield from (autoregression(loose, _pair(0.6, frequency), 0.5) for frequency in (1.0, 2.0))
    for band in _bands(0.0, math.pi, model.nobs):
        yield np.array(
            [
                autoregression(base, _pair(0.985, frequency), 0.01 * math.sin(frequency) ** 2)
                for frequency in band
                for base in (start, loose)
            ]
        )


def _structural_starts(
    model: UnobservedComponents, space: Space, start: Array, found: Array
) -> Iterator[Array]:
    if model.cycle:
        yield from _cycle_starts(model, space, start, found)
    if model.autoregressive:
        yield from _autoregression_starts(model, space, start)


# ARIMA models.


def _stationary_part(model: SARIMAX, space: Space, params: Array) -> Array:
    """Return the data less their regression, differenced as the model says."""
    y = model.endog[:, 0]
    if model.mle_regression:
        first = len(_places(space, "intercept", "drift", "trend."))
        y = y - model.exog @ params[first : first + model.exog.shape[1]]
    lags = [1] * model.k_diff + [model.seasonal_periods] * model.k_seasonal_diff
    return _differenced(_filled(y), [] if model.simple_differencing else lags)


def _arima_starts(model: SARIMAX, space: Space, start: Array, found: Array) -> Iterator[Array]:
    """Most further maxima have an MA root on the unit circle, or AR and MA roots that nearly cancel."""
    blocks = [_places(space, prefix) for prefix in ("ar.L", "ma.L", "ar.S.L", "ma.S.L")]
    if model.measurement_error and "sigma2" in space.names:
        # The noise is either small, or most of the variance.
        total = start[space.names.index("sigma2")]
        for base, share in itertools.product((start, found), (0.01, 0.8)):
            yield _with(space, base, {"var.measurement_error": share * total, "sigma2": (1 - share) * total})
    if not (blocks[1].size or blocks[3].size):
        return
    y = _stationary_part(model, space, start)
    memory = float(_yule_walker(y, 1)[0])

    def arma(base: Array, *changes: tuple[int, Array]) -> Array:
        params = base.copy()
        for block, coefficients in changes:
            params[blocks[block]] = -coefficients if block % 2 else coefficients
        if "intercept" in space.names and "drift" not in space.names:
            params[0] = y.mean() * (1 - params[blocks[0]].sum()) * (1 - params[blocks[2]].sum())
        return params

    def factored(ar: int, above: list[complex], below: list[complex]) -> list[Array]:
        """Return these AR and MA poles, alone and with the data's own short memory on either side."""
        p, q = blocks[ar].size, blocks[ar + 1].size
        tries = [(above, below)]
        if ar == 0 and p > len(above):
            tries.append(([*above, memory], below))
        if ar == 0 and q > len(below):
            tries.append((above, [*below, -memory]))
        return [arma(found, (ar, _coefficients(a, p)), (ar + 1, _coefficients(b, q))) for a, b in tries]

    for ar, ma in ((0, 1), (2, 3)):
        p, q = blocks[ar].size, blocks[ma].size
        if q == 1 and not p and abs(weight := found[blocks[ma][0]]) > 0.65:
            yield arma(found, (ma, np.array([-np.sign(weight) * (0.99 if abs(weight) < 0.95 else 0.6)])))
        if q > 1 and not p:
            yield from (np.array(factored(ar, [], [pole])) for pole in (0.99, 0.6, -0.9))
        if p and q:
            for above, below in ((0.99, 0.9), (0.88, 0.99), (0.6, 0.3), (0.3, 0.7), (-0.6, -0.4)):
                yield np.array(factored(ar, [above], [below]))
            yield np.array(factored(ar, [-0.98], [-0.93]) + factored(ar, [-0.93], [-0.99]))
        if p > 1 and q > 1:
            for band, (above, below) in itertools.product(
                _bands(0.0, math.pi, model.nobs), ((0.93, 0.99), (0.97, 0.9))
            ):
                yield np.vstack([factored(ar, _pair(above, at), _pair(below, at)) for at in band])
    sizes = [block.size for block in blocks]
    if (sizes[0] and sizes[1]) or (sizes[2] and sizes[3]):
        for point in 0.95 * np.cos(math.pi * scattered(min(2 * sum(sizes) - 2, 8), sum(sizes))):
            parts = np.split(point, np.cumsum(sizes)[:-1])
            yield arma(start, *((block, from_partial(part)) for block, part in enumerate(parts)))


# Exponential smoothing.


def _initial_states(model: ExponentialSmoothing, space: Space, dates: int) -> dict[str, float]:
    """Return the level, slope and seasons before the first date, from a regression on the first dates."""
    period = model.seasonal_periods if model.seasonal else 1
    y = _filled(model.endog[:, 0])[: max(dates, 2 * period)]
    time = np.arange(y.size)
    *means, slope = _least_squares(np.c_[np.eye(period)[time % period], (time + 1.0) * model.trend], y)
    seasons = [space.names[j] for j in _places(space, "initial_seasonal")]
    latest_first = dict(zip(seasons, means[::-1] - np.mean(means), strict=False))
    return {"initial_level": float(np.mean(means)), "initial_trend": slope, **latest_first}


def _smoothing_point(model: ExponentialSmoothing, space: Space, shares: Sequence[float]) -> Array:
    """Return the parameters with each of α, β, γ and φ at a share of its range."""
    working = _with(space, np.zeros(len(space.names)), dict(zip(_WEIGHTS, shares, strict=True)))
    plain = np.isin(space.names, _WEIGHTS) & ~space.mapped
    working[plain] = space.lower[plain] + working[plain] * (space.upper - space.lower)[plain]
    changes = np.diff(_filled(model.endog[:, 0]))
    # The less the level moves, the more dates bear on its first value.
    states = _initial_states(model, space, math.ceil(3 / shares[0]))
    variance = float(np.mean(changes**2)) if changes.any() else 1.0
    return _with(space, space.from_working(working), {"sigma2": variance, **states})


def _smoothing_starts(model: ExponentialSmoothing, space: Space) -> Iterator[Array]:
    tries = [(0.9, 0.01, 0.1, 0.95), (0.02, 0.02, 0.01, 0.95)]
    if model.trend:
        tries += [(0.8, 0.5, 0.5, 0.2), (0.2, 0.8, 0.3, 0.5)]
    if model.damped_trend:
        tries += [(0.7, 0.01, 0.01, 0.2), (0.9, 0.15, 0.5, 0.8)]
    if model.seasonal:
        tries += [(0.3, 0.05, 0.6, 0.9)]
    return (_smoothing_point(model, space, shares) for shares in tries)


# Several series.


def _less_regression(model: DynamicFactor) -> tuple[Array, Array, Array]:
    """Return the series less their regression, their root mean squares, and the slopes."""
    y, slopes = np.column_stack([_filled(column) for column in model.endog.T]), np.zeros(0)
    if model.k_exog:
        slopes = np.array([_least_squares(model.exog, column) for column in y.T])
        y = y - model.exog @ slopes.T
    sizes = np.sqrt(np.mean(y**2, axis=0))
    return y, np.where(sizes > 0, sizes, 1.0), slopes.ravel()


def _factor_start(model: DynamicFactor, space: Space, leader: int | None = None) -> Array:
    """Start from principal components of the standardised series, scaled to shocks of unit variance.

    With a `leader`, the first factor is that series.
    """
    (y, sizes, slopes), k = _less_regression(model), model.k_factors
    start = np.zeros(len(space.names))
    start[_places(space, "beta.")] = slopes
    weights = np.where(np.arange(sizes.size) == leader, 100.0, 1.0)
    factors = np.linalg.svd(y * weights / sizes, full_matrices=False)[0][:, :k]
    transition = np.zeros((k, model.factor_order, k))
    for i, factor in enumerate(factors.T):
        transition[i, :, i] = coefficients = _yule_walker(factor, model.factor_order)
        shocks = np.convolve(factor, np.append(1.0, -coefficients), "valid")
        factor /= math.copysign(math.sqrt(np.mean(shocks**2)), factor @ y[:, 0])
    loadings = np.array([_least_squares(factors, column) for column in y.T])
    errors = y - factors @ loadings.T
    start[_places(space, "loading.")] = loadings.ravel()
    first = space.variance.nonzero()[0][-1] + 1
    start[first : first + transition.size] = transition.ravel()
    if model.error_order:
        lags = np.array([_yule_walker(column, model.error_order) for column in errors.T])
        start[first + transition.size :] = lags.ravel()
    start[space.variance] = np.maximum(np.mean(errors**2, axis=0), 0.05 * sizes**2)
    return start


def _factor_starts(model: DynamicFactor, space: Space) -> Iterator[Array]:
    """Unless one factor stands out, there can be a maximum at which a factor is any one of the series."""
    y, sizes, _ = _less_regression(model)
    first, second = np.linalg.svd(y / sizes, compute_uv=False)[:2] ** 2
    if model.k_factors > 1 or model.error_order or first < _DOMINANT * second:
        for leaders in np.array_split(np.arange(sizes.size), min(sizes.size, _LEADERS)):
            yield np.array([_factor_start(model, space, int(leader)) for leader in leaders])


def _has_plain_errors(model: DynamicFactor) -> bool:
    """Say whether each series has its own variance and its own lags, and there are dates to estimate them."""
    enough = model.nobs > 2 * max(model.k_factors, model.factor_order, model.error_order)
    return bool(model.error_cov_type == "diagonal" and not model.error_var and model.k_factors and enough)


def _varma_starts(model: VARMAX, space: Space, start: Array) -> Iterator[Array]:
    """statsmodels starts with no moving average. Give each series one of either sign."""
    if model.k_ma:
        own = [f"L1.e({name}).{name}" for name in model.endog_names]
        yield from (_with(space, start, dict.fromkeys(own, weight)) for weight in (-0.6, 0.4))


# What a reader asks for.


def default_start(model: MLEModel, space: Space) -> Array:
    """Return the model's own start values."""
    with hiding(Warning):
        # They are about the start values alone, which the search replaces.
        start = np.array(model.start_params, dtype=float, ndmin=1)
    if type(model) is SARIMAX and "sigma2" in space.names:
        # statsmodels starts the other variances at 1, whatever the units.
        shocks, drifts = start[space.names.index("sigma2")], _places(space, "var.")[: model.k_exog]
        if model.time_varying_regression:
            start[drifts] = 0.01 * shocks / np.maximum(np.mean(model.exog**2, axis=0), 1e-300)
        start[_places(space, "var.measurement_error")] = 0.2 * shocks
    return np.asarray(np.clip(start, space.lower, space.upper))


def first_start(model: MLEModel, space: Space) -> Array:
    """Return start values from the data. A subclass may have other parameters, so it keeps its own."""
    if type(model) is UnobservedComponents:
        return _structural_start(model, space)
    if type(model) is ExponentialSmoothing:
        # Small β and γ stay in range at whatever value α is held.
        return _smoothing_point(model, space, (0.5, 0.02, 0.02, 0.9))
    if type(model) is DynamicFactor and _has_plain_errors(model):
        return _factor_start(model, space)
    return default_start(model, space)


def other_starts(model: MLEModel, space: Space, start: Array, found: Array) -> list[Array]:
    """Return groups of further starts, after a search from `start` has ended at `found`."""
    groups: list[Array] = []
    if isinstance(model, UnobservedComponents):
        groups += _structural_starts(model, space, start, found)
    elif isinstance(model, SARIMAX):
        groups += _arima_starts(model, space, start, found)
    elif type(model) is ExponentialSmoothing:
        groups += _smoothing_starts(model, space)
    elif type(model) is DynamicFactor and _has_plain_errors(model):
        groups += _factor_starts(model, space)
    elif isinstance(model, VARMAX):
        groups += _varma_starts(model, space, start)
    if groups and type(model) in (UnobservedComponents, ExponentialSmoothing, DynamicFactor):
        # statsmodels cannot choose start values for some short or gappy series.
        with contextlib.suppress(ValueError, IndexError, np.linalg.LinAlgError):
            groups.append(default_start(model, space))
    return [np.atleast_2d(group) for group in groups]
