"""`auto` for whole numbers with many zeros: a negative binomial count, whose rate is a martingale.

The log of the rate is a random walk with the variance v and the drift −v/2. Without that drift the expected
count would grow with the horizon. A few events cannot estimate v or the dispersion, so each is its posterior
mean over a grid that is even in logarithms. The dispersion's is geometric, as its tail is long.

A series that shows itself to be of yes or no is binomial instead, and its log odds have no drift.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ssfilters.arrays import Array, Positions
from ssfilters.core.algorithm import Detail
from ssfilters.core.fixed import FixedFilter, Labels, run_checked
from ssfilters.core.state import FilterState
from ssfilters.counts.family import CountFamily
from ssfilters.diagnostics.forecast import Forecast, Frame
from ssfilters.diagnostics.tuning import Tuning
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.count_combination import UNMEASURED, CountCombination
from ssfilters.forecasting.member import Member, Transform
from ssfilters.forecasting.regressors import Regressors
from ssfilters.forecasting.results import AutoResults, AutoSettings, OneStep, Past
from ssfilters.forecasting.selection import is_intermittent
from ssfilters.gaussian.diffuse import DiffuseStart
from ssfilters.gaussian.observation import look_ahead
from ssfilters.gaussian.passes import Passes
from ssfilters.kernels.start import begin
from ssfilters.kernels.workspace import UNRESOLVED, Moments, Shape, allocate_workspace
from ssfilters.links.family import LinkPredictive
from ssfilters.links.stage import link_stage, one_step

_VARIANCES, _DISPERSIONS = 0.25 / 4.0 ** np.arange(5), 16 / 3.0 ** np.arange(6)
# A longer series can show a steadier rate. It gets one more variance for each doubling past this length.
_SHORT, _LEAST_DATES = 100, 6
# The level of the tests for a season and for lumps, and the most places that a season is tested with.
_LEVEL, _PLACES = 0.005, 24


def _shows_season(y: Array, period: float) -> bool:
    """Test by an analysis of variance whether the counts' roots differ by their place in the cycle."""
    dates, count = np.flatnonzero(np.isfinite(y)), min(round(period), _PLACES)
    places, roots = ((dates + 0.5) % period * count / period).astype(int), np.sqrt(y[dates])
    sizes = np.bincount(places)
    means = (np.bincount(places, roots) / sizes.clip(1))[places]
    between, within, groups = (
        np.sum((means - roots.mean()) ** 2),
        np.sum((roots - means) ** 2),
        np.sum(sizes > 0),
    )
    return bool(
        special.betainc((dates.size - groups) / 2, (groups - 1) / 2, within / (within + between)) < _LEVEL
    )


def suits_counts(y: Array, periods: Iterable[float]) -> bool:
    """Say whether a series is of whole numbers with many zeros, and shows none of these seasons."""
    values = y[np.isfinite(y)]
    if values.size < _LEAST_DATES or values.min() != 0 or not values.any() or (values % 1).any():
        return False
    return (is_intermittent(y) or values.mean() < 1) and not any(
        _shows_season(y, period) for period in periods
    )


def _drift(variance: float, family: CountFamily) -> float:
    return 0.0 if family.binomial else -variance / 2


def _filter(variance: float, family: CountFamily) -> FixedFilter:
    one, flat = np.ones((1, 1, 1)), allocate_workspace(Shape(1, 1, 1)).moments.copy()
    matrices = dict.fromkeys(("design", "transition", "selection"), one) | {
        "obs_intercept": 0 * one[0],
        "obs_cov": 0 * one,
        "state_intercept": _drift(variance, family) * one[0],
        "state_cov": variance * one,
    }
    start = Moments.of(flat, 1)
    start.diffuse[:], start.reach[:], start.counters[UNRESOLVED] = 1.0, 1.0, 1
    stage = link_stage(family, 1.0, 1, ("y",))
    return FixedFilter(matrices, (stage,), None, FilterState.first(flat, np.zeros(0), 1, 1))


def _posterior_means(y: Array, kind: str) -> tuple[float, CountFamily]:
    """Return the variance, and the family with its dispersion."""
    steadier = _VARIANCES[-1] / 4.0 ** np.arange(1, 1 + np.log2(len(y) / _SHORT))
    binomial, first = kind == "binomial", _filter(0.0, CountFamily(kind))
    grid = np.array(list(itertools.product([*_VARIANCES, *steadier], [0.0] if binomial else _DISPERSIONS)))
    opened, loglikes = first.open(y[:, None], Detail.NOTHING, Labels()), []
    for variance, dispersion in grid:
        family, system = CountFamily(kind, dispersion), opened.work.system
        system.state_cov[:], system.state_intercept[:] = variance, _drift(variance, family)
        opened.load([link_stage(family, 1.0, 1, ("y",))], None)
        begin(opened.work, first.start.flat)
        loglikes.append(run_checked(opened, Labels()))
    weights = special.softmax(loglikes)
    dispersion = 0.0 if binomial else float(np.exp(weights @ np.log(grid[:, 1])))
    return float(weights @ grid[:, 0]), CountFamily(kind, dispersion)


def _is_lumpy(predicted: LinkPredictive, y: Array) -> bool:
    """Test whether the counts above zero are more alike than predicted, which makes upper quantiles too high.

    Sales that come in packs have many zeros and a short tail, and no negative binomial has both.
    """
    dates = np.flatnonzero(y > 0)[1:]
    if dates.size < _LEAST_DATES:
        return False
    counts, values = predicted.at(dates), y[dates, None]
    shares = np.random.default_rng(0).random(values.shape)
    above = counts.tails(values)[1] + shares * np.exp(counts.log_density(values))
    residuals = special.ndtri(np.clip(above / counts.tails(0 * values)[1], 1e-12, 1 - 1e-12))
    return bool(special.chdtr(dates.size - 1, dates.size * residuals.var()) < _LEVEL)


def _is_yes_or_no(y: Array) -> bool:
    """Test whether a series of 0 and 1 is 1 so often that Poisson counts would have shown a 2."""
    ones, share = np.nansum(y), np.nanmean(y)
    if np.nanmax(y) > 1:
        return False
    return bool((-np.log1p(-share) * (1 - share) / share) ** ones < _LEVEL)


def _expects_two(ahead: FixedFilter, y: Array) -> bool:
    """Say whether a series of 0 and 1 is 1 so often that the next count's 95% quantile would be 2 or more."""
    return bool(np.nanmax(y) == 1 and look_ahead(ahead, 1, Labels()).quantiles([0.95]).item() > 1)


@dataclass(frozen=True)
class CountAutoResults(AutoResults):
    """`auto`'s results for counts."""

    @cached_property
    def _passes(self) -> Passes:
        fixed = self._past.members[0].fixed
        return Passes(fixed, self._past.y[:, None], Labels(), DiffuseStart(fixed.start.flat))

    @cached_property
    def _one_step(self) -> OneStep:
        passes, positions = self._passes, self._combination.steps.positions(self._past.ticks)[0]
        later = positions >= self._past.first
        steps, dates = positions[later], self.data.index[later]
        gains = np.where(passes.counted, passes.history.gains[:, 0], np.nan)
        columns = passes.residuals, passes.history.scales, gains
        frames = (pd.DataFrame({self.data.name: column[steps, 0]}, dates) for column in columns)
        return OneStep(
            Forecast(one_step(passes.fixed, passes.history).at(steps), Frame(dates, [self._name])), *frames
        )

    @cached_property
    def components(self) -> pd.DataFrame:
        """The smoothed expected count as the `trend`, and the `remainder`."""
        trend = self._by_date(self._passes.in_sample("smoothed", False).means[:, 0])[0]
        return pd.DataFrame({"trend": trend, "remainder": self.data.to_numpy() - trend}, self.data.index)

    def tuning(self, lags: int | None = None) -> Tuning:
        """Judge the filter by its randomised quantile residuals."""
        return replace(super().tuning(lags), _advice=self._passes.observation.advice)


def count_results(
    series: pd.Series,
    y: Array,
    x: Array,
    ticks: Positions,
    steps: Steps,
    regressors: Regressors,
    periods: dict[float, float],
    settings: AutoSettings,
) -> AutoResults | None:
    """Fit a series that `suits_counts`, unless it `_is_lumpy` or `_expects_two`. `y` is on even steps."""
    if x.size or steps.closed.any() or not suits_counts(y, periods):
        return None
    variance, family = _posterior_means(y, "binomial" if _is_yes_or_no(y) else "negative_binomial")
    dispersion = family.dispersion
    figures = {"kappa": 1.0, "rate": 0.0, "robust": 0.0, "level": variance, "dispersion": dispersion}
    member = Member(
        "counts", (), ["level"], Transform(False, 1.0, np.zeros(0)), _filter(variance, family), figures
    )
    run = member.run(y)
    after = member.after(run)
    if not family.binomial and (
        _is_lumpy(one_step(member.fixed, run.history), y) or _expects_two(after.fixed, y)
    ):
        return None
    reasons = [
        "The values are whole numbers with many zeros and no clear season, so they are forecast as counts, "
        "with whole-number limits.",
        f"They are negative binomial with the variance μ + {dispersion:.2g} μ², and their mean μ moves by "
        f"about {variance**0.5:.0%} a step, with no slope.",
    ]
    if family.binomial:
        reasons = [
            "The values are all 0 or 1, with no clear season, so the forecast's mean is the chance of a 1.",
            f"Its odds move by about {variance**0.5:.0%} a step, with no slope.",
        ]
    past = Past([member], y, np.zeros((len(y), 0)), ticks, int(np.argmax(np.isfinite(y))) + 1, {})
    combination = CountCombination(steps, regressors, [after], np.ones(1), UNMEASURED)
    return CountAutoResults(series, reasons, combination, past, settings)
