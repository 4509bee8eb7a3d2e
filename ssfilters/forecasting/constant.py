"""`auto`'s members with a constant gain: `ConstantGain` on a `StructuralModel`, fitted for the horizon."""

import functools
import math

import numpy as np

from ssfilters._numba.compilation import address_of
from ssfilters.arrays import Array
from ssfilters.core.constant_gain import MeanFilter, gain_as_rule
from ssfilters.core.fixed import FixedFilter
from ssfilters.core.state import FilterState
from ssfilters.core.structure import FirstCycle, Gains, Structure
from ssfilters.fitting.compiled import CompiledSearch
from ssfilters.fitting.parameters import Space
from ssfilters.forecasting.member import Member, Transform
from ssfilters.gaussian.horizon import constant_gain_errors
from ssfilters.kernels.mean_loop import split_transition
from ssfilters.kernels.structured_gain import (
    AR,
    DAMPING,
    LAG,
    LEVEL,
    SEASONS,
    SLOPE,
    TREND,
    HorizonSearch,
    horizon_fit,
    searched_filter,
)
from ssfilters.kernels.workspace import MATRICES, Shape, moments_size, split_system

# The search stops once an iteration takes less than this share off the squared errors.
_TOLERANCE, _MAXITER = 1e-4, 40
# The search stays this far below each upper bound, as its differences step beyond.
_MARGIN = 1e-6
# Each number's start and its upper bound. The level's gain is the square of its number, and the slope's the
# cube, which makes the search about equally steep in all.
_NUMBERS = {
    "level": (0.15, 1.0),
    "trend": (0.06, 1.0),
    "ar": (0.8, 1.0),
    "lag": (0.8, 0.99),
    "slope": (0.3, 1.0),
}
# The slope's damping, which follows those numbers and is held. With an autoregression to take the quick
# changes, the slope has the slow ones.
_DAMPINGS = 0.95, 0.98
_DECIMALS = 7
# The start of a longer cycle is too large to keep.
_SHARED_DATES = 60
_EXACT = math.log(1e-10)
_SEASON, _SEASON_START, _LEVELS = 0.15, 0.7, (0.15, 0.5, 0.9)


@functools.lru_cache(maxsize=16)
def _setup(form: Structure, dates: tuple[int, ...]) -> tuple[FirstCycle, Array]:
    """Return the start from these first dates, and T's bands. Series without early gaps share them."""
    return form.first_cycle(np.array(dates)), split_transition(form.transition(1.0, [0.0] * form.lags))[0]


@functools.cache
def _fit_address() -> int:
    return address_of(horizon_fit, HorizonSearch, 0)


class GainSearch:
    """Fits one structure to any series that has values at the dates which `seen` marks."""

    def __init__(self, form: Structure, seen: Array, horizon: int) -> None:
        self.form, self._seen, self._horizon = form, seen * 1.0, int(horizon)
        setup = _setup if form.start_dates <= _SHARED_DATES else _setup.__wrapped__
        self._cycle, bands = setup(form, tuple(np.flatnonzero(seen)[: form.start_dates].tolist()))
        self.first = int(self._cycle.dates[-1]) + 1
        # The search writes the damping and the lag into the bands.
        self._bands, self._harmonics = bands.copy(), form.harmonics_record()
        count, used = (
            len(form.periods),
            [True, form.sloped, form.lags, form.lags, form.sloped and form.periods],
        )
        starts, bounds = np.transpose(
            [pair if use else (0.0, 0.0) for pair, use in zip(_NUMBERS.values(), used, strict=True)]
        )
        self.start = np.array([*starts, _DAMPINGS[form.lags], *[_SEASON] * count, *[_SEASON_START] * count])
        self._upper = np.array([*bounds, 0.0, *[min(1.0, 1.99 / max(count, 1))] * count, *[1.0] * count])

    def _search(self, values: Array, numbers: Array) -> HorizonSearch:
        """Return the record of these values, which are zero at the gaps."""
        form, whole = self.form, np.ones(len(self.form.periods))
        flat, sloped = (form.first_state(self._cycle, values, share, whole) for share in (0.0, 1.0))
        return HorizonSearch(
            numbers=np.array(numbers),
            gradient=np.zeros(numbers.size),
            free=np.flatnonzero(self._upper).astype(np.int64),
            harmonics=self._harmonics,
            bands=self._bands,
            design=form.design,
            values=np.ascontiguousarray(values),
            seen=self._seen,
            start=flat,
            sloped_start=sloped - flat,
            parts=form.part_numbers,
            lags=form.lags,
            first=self.first,
            horizon=self._horizon,
        )

    def _filter(self, values: Array, numbers: Array) -> tuple[MeanFilter, Array, Array]:
        """Return the filter, its first state, and the innovations that count."""
        gain, state = searched_filter(self._search(values, numbers))
        means = MeanFilter(self._bands, np.zeros((0, 3)), self.form.design, gain)
        return (
            means,
            state,
            ((values - means.run(values, self._seen, state.copy())) * self._seen)[self.first :],
        )

    def loss(self, z: Array, numbers: Array) -> float:
        """Return the log of the mean squared error up to the horizon. `z` is zero at the gaps."""
        return -horizon_fit(self._search(z, numbers), 0)

    def fit(self, z: Array, start: Array | None) -> Array:
        """Return the numbers with the least `loss`."""
        # The search stops early, and so could end elsewhere for the rounding that other units bring.
        search = self._search(np.round((z - z[self._cycle.dates[0]]) * self._seen, _DECIMALS), self.start)

        def loss(numbers: Array) -> float:
            search.numbers[:] = numbers
            return -horizon_fit(search, 0)

        if start is None:
            # A series that repeats its first cycle exactly needs all of that, and a slope that never fades.
            exact = self.start.copy()
            exact[[SLOPE, DAMPING]] = exact[SEASONS + len(self.form.periods) :] = 1.0
            if loss(exact) < _EXACT:
                return exact
            start = min((np.append(level, self.start[1:]) for level in _LEVELS), key=loss)
        space = Space(lower=0 * self._upper, upper=self._upper - _MARGIN, variance=self._upper < 0)
        compiled = CompiledSearch(_fit_address(), search, search.numbers, search.gradient, space)
        first = np.where(self._upper > 0, np.minimum(start, space.upper), self.start)
        return compiled.approach(first, np.sign(self._upper), _MAXITER, 1e-5, _TOLERANCE)

    def errors(self, values: Array, numbers: Array) -> Array:
        """Return all the errors of which `loss` is made. They are linear in the values."""
        (means, _, innovations), counted = self._filter(values, numbers), self._seen[self.first :] > 0
        return constant_gain_errors(innovations, means.response(self._horizon), counted).ravel()

    def loadings(self, weights: Array, values: Array, numbers: Array) -> Array:
        """Return how sums of `errors`, with a row of weights each, follow the standardised innovations."""
        means, _, innovations = self._filter(values, numbers)
        by_step = weights.reshape(len(weights), -1, self._horizon)
        # An innovation is in the errors of all the forecasts that were made before it.
        reached, found = np.cumsum(by_step[..., ::-1], axis=2)[..., ::-1], np.zeros(by_step.shape[:2])
        for lag, share in enumerate(means.response(self._horizon)[: innovations.size]):
            found[:, : innovations.size - lag] += share * reached[:, lag:, lag]
        seen = self._seen[self.first :]
        return np.asarray(
            found * seen * math.sqrt(innovations @ innovations / max(seen.sum() - len(weights), 1))
        )

    def member(self, transform: Transform, z: Array, numbers: Array) -> Member:
        """Return the filter at the first date."""
        form, (means, mean, innovations) = self.form, self._filter(z, numbers)
        gains = Gains(
            numbers[LEVEL] ** 2, numbers[TREND] ** 3, numbers[SEASONS:][: len(form.periods)], numbers[AR]
        )
        variance = innovations @ innovations / max(self._seen[self.first :].sum(), 1)
        system = split_system(Shape(1, form.states, 1))
        system.design[0], system.obs_cov[0] = form.design, variance + 1e-20
        system.transition[0] = form.transition(numbers[DAMPING], numbers[LAG : LAG + form.lags])
        state = FilterState.first(
            np.zeros(moments_size(Shape(1, form.states, 1))), np.zeros(0), form.states, 1
        )
        state.moments.mean[:] = mean
        matrices = {name: getattr(system, name) for name in MATRICES}
        figures = {
            "kappa": 1.0,
            "rate": 0.0,
            "noise": float(variance),
            "gain.level": gains.level,
        }
        figures |= {"gain.trend": gains.trend} if form.sloped else {}
        figures |= {"gain.ar": gains.ar, "ar.L1": numbers[LAG]} if form.lags else {}
        figures |= {f"gain.season.{p:g}": float(g) for p, g in zip(form.periods, gains.seasons, strict=True)}
        fixed = FixedFilter(matrices, (gain_as_rule(means.gain),), None, state, self.first)
        return Member("constant" + " ar" * form.lags, form.periods, form.parts, transform, fixed, figures)
