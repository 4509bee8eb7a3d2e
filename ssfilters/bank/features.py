"""The bank's filters, and what they say at each origin about each step ahead."""

from typing import NamedTuple

import numpy as np

from ssfilters.arrays import Array, Positions
from ssfilters.bank.kernels.gains import run_filter

# The profiles' gains, for the shortest season and for the longer ones.
_SHORT_GAINS, _LONG_GAINS = (1.0, 0.3, 0.07), (1.0, 0.2)
# A regressor is cut off at so many times its usual greatest distance from its median.
_FARTHEST = 4.0
# A regressor is an event, such as a holiday, if it has its usual value at this share of the dates.
_USUAL_SHARE = 0.8
# An event at more than this share of the dates is also a feature. The prior of its effect is worth so many.
_COMMON_SHARE, _EVENT_RIDGE = 0.02, 0.1
# An event's coefficient is shrunk as if it varied at least so much, or one occurrence would decide it.
_EVENT_SPREAD = 0.2


def filtered(values: Array, gain: float, lag: int = 1) -> Array:
    """Return a constant-gain filter's state after each date: a level, or a profile at that date's phase."""
    values = np.array(values, order="C")
    states = np.empty_like(values)
    run_filter(values, min(gain, 1.0), np.zeros((lag, values.shape[1])), states)
    return states


def usual_greatest(sizes: Array) -> float:
    """Return the size that only 1% of those above zero pass, so that no glitch sets a scale."""
    return float(np.quantile(sizes[sizes > 0], 0.99, method="lower")) if (sizes > 0).any() else 0.0


def _standardized(x: Array, seen: Positions, recent: int) -> tuple[Array, Array]:
    """Return the regressors that vary all the time, about their recent means, and those that mark events."""
    x = x[:, np.isfinite(x[seen]).any(axis=0)]
    x = x - np.nanmedian(x[seen], axis=0)
    scales = np.array([usual_greatest(column) for column in np.abs(x[seen]).T])
    x = x.clip(-_FARTHEST * scales, _FARTHEST * scales)[:, scales > 0] / scales[scales > 0]
    rare = np.mean(np.nan_to_num(x[seen]) == 0, axis=0) > _USUAL_SHARE
    dense = x[:, ~rare] - np.nan_to_num(x[seen[-recent:]][:, ~rare]).mean(axis=0)
    return dense / np.nanstd(dense[seen], axis=0), x[:, rare]


def _errors(values: Array, states: Array, lag: int) -> Array:
    """Return the values less the filter's state that predicted them."""
    return values - np.pad(states[:-lag], ((lag, 0), (0, 0)), "edge")


def _effects(z: Array, events: Array, period: int) -> Array:
    """Return the events' joint effect at each date. They are too rare to be learned for each phase and step.

    It is a regression on all dates, of what a profile and a level leave of the series and of the events.
    """
    if not events.size:
        return np.zeros(len(events))
    values = np.column_stack([z, events[: len(z)]])
    values[np.isnan(z)] = np.nan
    for gain, lag in ((0.2, period), (min(0.2, 1 / period), 1)):
        values = _errors(values, filtered(values, gain, lag), lag)
    left = values[np.isfinite(z)] * np.linspace(0.5, 1, np.isfinite(z).sum())[:, None]
    gram = left[:, 1:].T @ left[:, 1:] + _EVENT_RIDGE * np.eye(events.shape[1])
    return np.asarray(events @ np.linalg.solve(gram, left[:, 0] @ left[:, 1:]))


def _sizes(errors: Array, period: int, cycle: int) -> tuple[Array, Array]:
    """Return levels of the errors' size, the main one first, and its profile."""
    # The floor keeps a flat spell from taking all the weight. The errors have no units.
    least = 0.05 * np.nanmean(size := np.abs(errors) / 2) + 1e-9
    fast, medium, usual, slow = (filtered(size, gain / cycle) for gain in (3.0, 0.5, 0.15, 0.1))
    profile = filtered(filtered(size, 0.5), 0.1, period)
    return np.hstack([0.7 * usual + 0.3 * fast, fast, medium, slow]) + least, profile + least


class Rows(NamedTuple):
    """What is known of one step ahead, by origin.

    The regression on the `features` is shrunk toward the `prior`, which includes the events' `effect`. It
    takes no feature's spread as less than its floor. `level` is a slow level. `sizes` are filters of the
    absolute errors, the main one first.
    """

    features: Array
    floors: Array
    prior: Array
    effect: Array
    level: Array
    sizes: Array


class Filters:
    """Filters of a scaled series z, of regressors `x` that go on after it, and of `past` ones that do not.

    The levels' gains are set by the `cycle`, in steps. Tables hold z first, then `past`, and then `x`.
    """

    def __init__(self, z: Array, x: Array, past: Array, periods: tuple[int, ...], cycle: int) -> None:
        seen, later = np.flatnonzero(np.isfinite(z)), ((0, len(x) - len(z)), (0, 0))
        # The count of days in a week, or of any few short cycles in the next season.
        self._days = periods[1] // periods[0] if len(periods) > 1 and periods[1] <= 14 * periods[0] else 0
        self._known, events = _standardized(x, seen, 60 * cycle)
        events = np.nan_to_num(events)
        self._effects = _effects(z, events, periods[bool(self._days)])
        self._events = events[:, np.mean(events[seen] != 0, axis=0) > _COMMON_SHARE]
        others = np.column_stack([z - self._effects[: len(z)], *_standardized(past, seen, 60 * cycle)])
        values = np.hstack([np.pad(others, later, constant_values=np.nan), self._known])
        # A regressor's profile must cover the same dates as the series', as one explains the other.
        values[np.flatnonzero(np.isnan(z))] = np.nan
        self._first_known, self._slow = others.shape[1], filtered(values, 0.1 / cycle)
        gains = [(periods[0], g) for g in _SHORT_GAINS] + [(p, g) for p in periods[1:] for g in _LONG_GAINS]
        self._profiles = [(period, filtered(values, gain, period)) for period, gain in gains]
        levels = [filtered(values, g) for g in (1.0, 0.3, 1 / cycle, 0.15 / cycle, 0.025 / cycle)]
        self._trailing = np.hstack([level[:, self._first_known :] for level in levels[1:3]])
        errors = [_errors(values, states, period) for period, states in self._profiles]
        changes = np.hstack([error[:, :1] for error in errors] + [errors[1][:, 1:], errors[-1][:, 1:]])
        # The regressors take every other level.
        gaps = [(level - self._slow)[:, : 1 if k % 2 else None] for k, level in enumerate(levels)]
        self._at_origin = np.hstack([*gaps, np.nan_to_num(changes), filtered(changes, 2 / cycle)])
        self._sizes, self._size_profile = _sizes(errors[1][:, :1] + errors[-1][:, :1], periods[0], cycle)

    def novelty(self, now: int, before: slice) -> float:
        """Return the errors' size `now` over their greatest `before`, or 1 if that is more."""
        earlier = self._sizes[before]
        return float(np.max(self._sizes[now] / earlier.max(axis=0), initial=1.0)) if earlier.size else 1.0

    def rows(self, origins: Positions, step: int) -> Rows:
        """Return what is known at each origin of the date so many steps on. The last is the present."""
        targets, period, k = origins + step, self._profiles[0][0], self._first_known
        profiles = [states[np.maximum(origins - -step % p, 0)] for p, states in self._profiles]
        slow, sizes = self._slow[origins], self._sizes[origins]
        parts = [self._at_origin[origins], profiles[1][:, 1:k] - slow[:, 1:k]]
        parts += [profile[:, :1] - slow[:, :1] for profile in profiles]
        if self._days:
            parts.append(np.eye(self._days)[(origins - origins[-1] + period // 2) // period % self._days])
        x, usual = self._known[targets], [states[:, k:] for states in (*profiles, slow)]
        parts += [x - other for other in usual] + [self._trailing[targets] - np.tile(x, 2)]
        parts += [(x - usual[-1]) ** 2, x**2 - usual[0] ** 2, x**2 - usual[1] ** 2]
        # A regressor's effect may grow with the series' level, and with its errors.
        parts += [(x - usual[1]) * by for by in (profiles[1][:, :1], np.log(sizes[:, :1] / sizes[-1, 0]))]
        prior, effect = (profiles[1][:, 0] + profiles[-1][:, 0]) / 2, self._effects[targets]
        floors = np.full(sum(part.shape[1] for part in parts), 1e-7)
        if self._effects.any():
            shares = effect / np.abs(self._effects[: origins[-1] + 1]).max(initial=1e-9)
            parts.append(np.column_stack([self._events[targets], shares, shares * (prior - slow[:, 0])]))
            floors = np.append(floors, np.full(parts[-1].shape[1], _EVENT_SPREAD))
        sizes = np.hstack([sizes, self._size_profile[np.maximum(origins - -step % period, 0)]])
        return Rows(np.hstack(parts), floors, prior + effect, effect, slow[:, 0], sizes)
