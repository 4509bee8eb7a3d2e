"""`auto`'s filters and the regression on a bank of filters, weighted by their recent errors."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import special, stats

from ssfilters.arrays import Array, Positions
from ssfilters.bank.distribution import SCORES, Tabulated, unit_rows
from ssfilters.bank.history import History
from ssfilters.bank.learning import outlook, past_forecasts
from ssfilters.core.distribution import Predictive
from ssfilters.core.joint import Joint
from ssfilters.core.online import Packed
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.forecaster import Coming, Forecaster
from ssfilters.forecasting.regressors import Regressors

# The bank is tried on so many values and cycles, or on so many weeks of days of at least so many steps.
_LEAST_VALUES, _LEAST_CYCLES, _LEAST_WEEKS, _LEAST_DAY = 2000, 100, 3.5, 24
# It is kept if some step gives it so much weight.
_LEAST_WEIGHT = 0.05
# The evidence comes from so many steps, and an origin's part in it falls by 1/e in so many cycles.
_JUDGED_STEPS, _MEMORY = 6, 90.0
_SHARES = np.linspace(0, 1, 21)
# The filters' correlation between dates is that of so many of their paths.
_PATHS = 2000


@dataclass(frozen=True)
class Blend(Forecaster, name="blend"):
    """Each quantile is a weighted mean of the filters' and the bank's.

    `weights` are the bank's by step. After the last, the filters stand alone.
    """

    filters: Forecaster
    history: History
    weights: Array

    @property
    def set_aside(self) -> bool:
        """Whether the filters left out the last value."""
        return self.filters.set_aside

    def ahead(self, coming: Coming) -> tuple[Predictive, Callable[[Array], Joint]]:
        """Return each date's distribution, and their joint one given any known values."""
        own, joint_given = replace(self.filters, steps=self.steps).ahead(coming)
        if not (count := int(np.sum(coming.steps < min(self.weights.size, self.history.reach)))):
            return own, joint_given
        steps, weights = coming.steps[:count], np.zeros((coming.steps.size, 1))
        learned, learned_loadings, novelty = outlook(
            self.history, self.regressors.plain(coming.x[:count]), steps
        )
        # The bank knows only what has happened before, so after a record shift the filters take over.
        weights[:count, 0] = self.weights[steps] * coming.is_open[:count] / novelty**2
        later = (0, len(weights) - count), (0, 0)
        table = own.quantiles(special.ndtr(SCORES).tolist())[..., 0].T
        blend = Tabulated.of((1 - weights) * table + weights * np.pad(learned, later))

        def loadings() -> Array:
            paths = joint_given(np.full(weights.shape, np.nan)).draw(_PATHS, np.random.default_rng(0))
            scores = unit_rows(special.ndtri((stats.rankdata(paths[..., 0].T, axis=1) - 0.5) / _PATHS))
            return np.hstack(
                [np.sqrt(1 - weights) * scores, np.sqrt(weights) * np.pad(learned_loadings(), later)]
            )

        return blend, partial(blend.joint, loadings)

    def after(self, values: Array, x: Array) -> Self:
        """Return it after these steps. The weights stay."""
        filters = replace(self.filters, steps=self.steps).after(values, x)
        return replace(self, filters=filters, history=self.history.after(values, self.regressors.plain(x)))

    def pack(self) -> Packed:
        """Return it as plain data."""
        facts, arrays = self.filters.pack()
        own = {"filters": self.filters.name, "weights": self.weights}
        return Packed(facts | {"blend": own}, arrays | self.history.arrays())

    @classmethod
    def unpack(cls, steps: Steps, regressors: Regressors, packed: Packed) -> Self:
        """Invert `pack`."""
        own = packed.facts["blend"]
        filters = Forecaster.known[own["filters"]].unpack(steps, regressors, packed)
        return cls(steps, regressors, filters, History.from_arrays(packed.arrays), np.array(own["weights"]))


def _is_long(count: int, periods: list[float]) -> bool:
    """Say whether so many values can teach the bank more than the filters know."""
    day, week, *_ = *periods, 1, 1
    return count >= max(_LEAST_VALUES, _LEAST_CYCLES * day) or (
        week > day >= _LEAST_DAY and count >= _LEAST_WEEKS * week
    )


def _evidence(history: History, centres: Array, step: int, origins: Positions, forecasts: Array) -> Array:
    """Return the log-likelihood of each of `_SHARES` at a step, if the errors are Laplace's."""
    ages = len(history.y) - 1 - origins
    rival = np.where(ages <= len(centres), centres[-np.minimum(ages, len(centres)), step - 1], np.nan)
    if not (kept := np.isfinite(rival)).any():
        return np.zeros(_SHARES.size)
    mixed = rival[kept] + _SHARES[:, None] * (forecasts - rival)[kept]
    errors, recency = np.abs(history.y[origins[kept] + step] - mixed), np.exp(-ages / history.cycle / _MEMORY)
    losses = errors @ recency[kept] + np.finfo(float).tiny
    # Errors that overlap in time count once.
    worth = _MEMORY * history.cycle * -np.expm1(-ages[kept].max() / history.cycle / _MEMORY)
    return np.asarray(-worth / max(step, history.cycle) * (np.log(losses) - np.log(losses.min())))


def blended(
    filters: Forecaster, y: Array, x: Array, periods: Iterable[float], horizon: int, centres: Array
) -> tuple[Forecaster, list[str]]:
    """Return the filters with the bank, if the sample is long and the bank earns weight, and the reasons.

    `y`, `x` and `periods` are on even steps. `centres` are the filters' forecasts by origin and step, and the
    last origin's first target is the last value.
    """
    if not _is_long(int(np.isfinite(y).sum()), periods := sorted(periods)):
        return filters, []
    history = History.of(y, x, x[:, :0], periods)
    if not (horizon := min(horizon, centres.shape[1], history.reach)):
        return filters, []
    steps = (
        np.unique(np.round(1 + (horizon - 1) * np.linspace(0, 1, _JUDGED_STEPS) ** 1.5)).astype(int).tolist()
    )
    pairs = zip(steps, past_forecasts(history, steps), strict=True)
    logs = np.array([_evidence(history, centres, step, *found) for step, found in pairs])
    # One step's evidence is noisy, so it is pooled with all the steps'.
    shares = special.softmax(logs + 6 * logs.mean(axis=0), axis=1) @ _SHARES
    if shares.max() < _LEAST_WEIGHT or not logs.any():
        return filters, ["A regression on a bank of filters was tried, and did not lower the recent errors."]
    # Past the horizon the weight stays for a week of days, and then fades.
    held = max(horizon, 7 * history.cycle)
    weights = np.interp(np.arange(1, 2 * held), [*steps, held + 0.5, 2 * held], [*shares, shares[-1], 0.0])
    return Blend(filters.steps, filters.regressors, filters, history, weights), [
        f"By the recent errors, a regression on a bank of filters has {weights[:horizon].mean():.0%} of the "
        f"forecast's weight ({shares[0]:.0%} at the first step), and these filters share the rest."
    ]
