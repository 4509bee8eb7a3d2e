"""A gain that depends on the size of the innovation, under heavy tails and a changing variance."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import ndimage, stats

from ssfilters.adapters.data import ByDate, Date, schedule_of
from ssfilters.api.equivalent import weighted_news
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.arrays import generic_point
from ssfilters.core.stage import GainSearch, Rule
from ssfilters.estimation.problem import Problem
from ssfilters.estimation.repeats import repeated
from ssfilters.fitting.parameters import Parameter
from ssfilters.io.dates import date_text
from ssfilters.kernels.workspace import System
from ssfilters.options import choose
from ssfilters.robust.figures import RobustFigures, robust_figures
from ssfilters.robust.observation import RobustObservation
from ssfilters.robust.plot import plot_outliers
from ssfilters.robust.shortcut import robust_settings
from ssfilters.robust.stage import BY_GROUP, PARAMETERS, by_group, robust_stage
from ssfilters.robust.weighted import weighted_covariances

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Members: TypeAlias = int | str | Sequence[int | str]
BySensor: TypeAlias = float | Mapping[str, float | None] | None

# The largest threshold that a fit tries, in standard deviations.
_NO_THRESHOLD = 100.0
_LISTED = 6
_NEWS_OPTIONS = {"revisions_details_start", "state_index", "return_raw", "tolerance"}
# So many dates in a row may share the probability of one shift.
_NEARBY = 5
# Below this share of shifts, a real one locks the filter out for many dates.
_LOCKING = 0.02
_DECLARED = {
    "tail": Parameter(0.15, (0, 0.45), prior=stats.beta(1.5, 2.5, scale=0.45)),
    "threshold": Parameter(3.3, (1, _NO_THRESHOLD), prior=stats.lognorm(0.7, loc=1, scale=3)),
    "shift": Parameter(0.3, (0, 1)),
    "volatility": Parameter(0.05, (0, 0.5), prior=stats.beta(1.2, 4, scale=0.5)),
    "persistence": Parameter(0.95, (0.5, 0.999), prior=stats.beta(5, 1.5, loc=0.5, scale=0.499)),
}
_KALMAN = {"tail": 0.0, "threshold": _NO_THRESHOLD, "shift": 0.3, "volatility": 0.0, "persistence": 0.95}
_HOPS = ({"threshold": 3.3, "shift": 0.9}, {"threshold": 2.2, "shift": 0.03})


def _declare(given: dict[str, Any]) -> dict[str, Parameter | float]:
    # A parameter that the others leave without effect is not estimated.
    given["shift"] = 0.0 if given["shift"] is None and given["threshold"] == math.inf else given["shift"]
    given["persistence"] = (
        0.95 if given["persistence"] is None and given["volatility"] == 0 else given["persistence"]
    )
    for name, value in given.items():
        low, high = (1, math.inf) if name == "threshold" else _DECLARED[name].limits
        if value is not None and not low <= value <= high:
            raise ValueError(
                f"{name} must lie between {low:g} and {high:g}, or be None to estimate it, not {value}."
            )
    return {name: _DECLARED[name] if value is None else float(value) for name, value in given.items()}


def _declare_by_sensor(given: dict[str, Any], sensors: Sequence[str]) -> dict[str, Parameter | float]:
    """Give each sensor its own threshold, shift and volatility, unless one number holds them all."""
    mappings = {kind: value for kind, value in given.items() if isinstance(value, Mapping)}
    for kind, value in mappings.items():
        if kind not in BY_GROUP or not sensors or not set(value) <= set(sensors):
            raise ValueError(
                f"Only {', '.join(BY_GROUP)} can be given by sensor, for a SensorModel with several and no "
                f"other groups. Here {kind} is {dict(value)}, and such sensors are {list(sensors)}."
            )
    each = {
        name: _declare(given | {kind: own.get(name) for kind, own in mappings.items()}) for name in sensors
    }
    if not each:
        return _declare(given)
    declared: dict[str, Parameter | float] = {}
    for kind in PARAMETERS:
        values = [own[kind] for own in each.values()]
        if kind in BY_GROUP and (given[kind] is None or kind in mappings):
            declared |= {f"{kind}.{name}": value for name, value in zip(sensors, values, strict=True)}
        else:
            declared[kind] = next((value for value in values if isinstance(value, Parameter)), values[0])
    return declared


def _group_series(groups: Any, series: Sequence[str]) -> tuple[list[int], list[str]]:
    """Return each series' group, and the groups' names."""
    if groups is None:
        return [0] * len(series), ["all"]
    if isinstance(groups, str) and groups == "series":
        return list(range(len(series))), list(series)
    usage = f'groups must be "series", or lists that hold each of {list(series)} once, or a label for each'
    if isinstance(groups, str) or not hasattr(groups, "__iter__"):
        raise ValueError(f"{usage}, not {groups!r}.")
    members = [*groups.values()] if isinstance(groups, Mapping) else [*groups]
    if (
        not isinstance(groups, Mapping)
        and len(members) == len(series)
        and all(np.ndim(m) == 0 for m in members)
    ):
        labels = list(dict.fromkeys(members))
        return [labels.index(label) for label in members], list(map(str, labels))
    places = [
        [series.index(m) if m in series else m for m in ([group] if np.ndim(group) == 0 else group)]
        for group in members
    ]
    found = {place: number for number, group in enumerate(places) for place in group}
    if set(found) != set(range(len(series))) or sum(map(len, places)) != len(series) or not all(places):
        raise ValueError(f"{usage}, not {groups}.")
    names = (
        list(map(str, groups))
        if isinstance(groups, Mapping)
        else ["+".join(series[i] for i in g) for g in places]
    )
    return [found[i] for i in range(len(series))], names


def _estimated_noises(problem: Problem) -> list[int]:
    """Return the series whose noise moves with the parameters, and −1 if the state's does."""
    point = generic_point(len(problem.space.names))
    first, second = (
        problem.model.matrices(problem.model_values(problem.transform(at))) for at in (point, point / 2)
    )
    series = np.flatnonzero(np.diagonal(first["obs_cov"] != second["obs_cov"], axis1=1, axis2=2).any(axis=0))
    return series.tolist() + [-1] * any((first[n] != second[n]).any() for n in ("selection", "state_cov"))


class RobustResults(FilterResults):
    """Results that also say which values were set aside, and how the variance moved."""

    @cached_property
    def _figures(self) -> RobustFigures:
        return robust_figures(self._fit.passes.fixed, self._fit.passes.history)

    def __events__(self) -> pd.DataFrame:
        """Return `outliers`, with each size in predicted standard deviations too."""
        passes = self._fit.passes
        spreads = np.sqrt(np.diagonal(passes.history.error_covs, axis1=1, axis2=2))
        # A date that resolves a diffuse direction predicts nothing.
        usual = pd.DataFrame(spreads).where(passes.counted).median().fillna(np.inf).to_numpy()
        assert isinstance(passes.observation, RobustObservation)
        (outlier, shift), sizes = passes.observation.surprises(passes.endog, passes.full)
        # A shift whose date is in doubt is listed at the likeliest one.
        nearby = ndimage.convolve1d(shift, np.ones(_NEARBY), axis=0, mode="constant")
        likeliest = shift == ndimage.maximum_filter1d(shift, _NEARBY, axis=0)
        likely = outlier + shift > 0.5
        lasting = np.where(likely, shift > outlier, likeliest & (nearby > 0.5))
        size = np.where(lasting, sizes[1], sizes[0])
        deviations = np.abs(size) / np.where(passes.counted, spreads, usual)
        shown = deviations >= np.minimum((deviations * lasting).max(axis=1, keepdims=True), 2.0)
        dates, series = listed = np.nonzero(np.where(lasting, shown, likely))
        columns = {
            "size": size,
            "weight": self._figures.weights @ self._figures.members,
            "kind": np.where(lasting, "shift", "outlier"),
            "p_ordinary": (1 - outlier - shift).clip(0),
            "p_outlier": outlier,
            "p_shift": shift,
            "deviations": deviations,
        }
        return pd.DataFrame(
            {"series": np.array(self._data.series.names, object)[series]}
            | {name: column[listed] for name, column in columns.items()},
            self._data.dates[dates].rename("date"),
        )

    @property
    def outliers(self) -> pd.DataFrame:
        """The values that were more likely an outlier or a shift than ordinary, given all the data.

        A shift whose date is in doubt is listed at the likeliest one, if the dates around it make it likely.

        Attributes
        ----------
        series
            Where it shows. A shift is listed for the series that it moves most.
        size
            In the series' units: an outlier's distance from what other dates suggest, or a shift's height.
        weight
            The share of the gain that the filter gave that date, before it had seen any later one.
        kind
            The likelier of `"outlier"`, if the series came back, and `"shift"`, if it stayed.
        p_ordinary, p_outlier, p_shift
            The probability of each kind at that date. They are shares of a sampler's draws, and so good to
            about 0.1 where the kind is in doubt.
        """
        return self.__events__().drop(columns="deviations")

    def news(
        self,
        comparison: Any,
        impact_date: Date | None = None,
        impacted_variable: Any = None,
        start: Date | None = None,
        end: Date | None = None,
        periods: int | None = None,
        exog: Any = None,
        comparison_type: str | None = None,
        **options: Any,
    ) -> Any:
        """Split a change of forecast among new data, given the weights that the filter gave them.

        A value that was set aside has an impact only through the share that it shifted the state. At the last
        date and after it, the impacts add up to the change in this filter's own forecast. That is approximate
        with `groups`, and where the update fills in or revises earlier dates, whose weights are then the
        updated ones on both sides. At earlier dates the impacts take no hindsight on the weights.

        Parameters
        ----------
        comparison
            Earlier or later results, or their data.
        impact_date, start, end, periods
            The date whose forecast is split, or two of the others. By default, the earlier data's last.
        impacted_variable
            The series that the summary shows.
        exog
            The regressors of any dates past both samples. If `comparison` is data, its own come first.
        comparison_type
            `"previous"` or `"updated"`, where the counts of values do not tell.
        **options
            statsmodels' `revisions_details_start`, `state_index`, `return_raw` and `tolerance`, and the
            future matrices that `get_forecast` takes.

        Returns
        -------
        statsmodels.tsa.statespace.news.NewsResults
        """
        choose("comparison_type", comparison_type or "previous", ("previous", "updated"))
        inputs = {name: options.pop(name) for name in {*options} - _NEWS_OPTIONS}
        if not isinstance(comparison, FilterResults):
            count = len(comparison)
            own = {name: inputs.pop(name) for name in {"endog_quarterly"} & {*inputs}}
            if exog is not None and len(exog) >= count:
                own["exog"], exog = exog[:count], exog[max(count, self.nobs) :]
            comparison = self.apply(comparison, **own)
        known = [(r.nobs, np.isfinite(r.__fit__().passes.endog).sum()) for r in (self, comparison)]
        if comparison_type is None and known[0] == known[1]:
            raise ValueError("Both have as many values. Say which comparison is, by comparison_type.")
        later = comparison_type == "updated" if comparison_type else known[1] > known[0]
        previous, updated = (self, comparison) if later else (comparison, self)
        inputs["exog"] = exog if exog is not None and len(exog) else None
        dates = impact_date, start, end, periods
        return weighted_news(
            previous,
            updated,
            weighted_covariances,
            dates,
            inputs,
            impacted_variable=impacted_variable,
            **options,
        )

    def _volatility(self) -> pd.DataFrame:
        figures, reports = self._figures, self._fit.passes.fixed.reports
        names = [name.partition(".")[2] or "volatility" for name in reports if name.startswith("discount")]
        return self._data.frame(np.sqrt(figures.noise_factors[:, figures.members.argmax(axis=1)]), names)

    @property
    def volatility(self) -> ByDate:
        """The factor on the model's standard deviations at each date, from earlier data alone.

        With `groups`, there is a column for each.
        """
        frame = self._volatility()
        return self._data.by_date(frame.to_numpy(), frame.columns)

    def plot_outliers(self, variable: int | str = 0) -> "Figure":
        """Plot a series with its outliers, its shifts and its smoothed values' band, over its volatility.

        Parameters
        ----------
        variable
            The series, by name or position.

        Returns
        -------
        matplotlib.figure.Figure
        """
        number, found = self._data.series_number(variable), self.outliers
        observed, passes = self._observed(number), self._fit.passes
        means, covs = passes.smoother.signal(passes.smoothed.states, passes.smoothed.covs)
        smoothed = means[:, number], np.sqrt(covs[:, number, number].clip(0))
        volatility = self._volatility().iloc[:, self._figures.members[:, number].argmax()]
        return plot_outliers(observed, *smoothed, found[found["series"] == observed.name], volatility)


def _listed(events: pd.DataFrame, several_series: bool) -> str:
    """Name the largest, in the order of their dates."""
    shown = events.iloc[np.sort(np.argsort(-events["deviations"].to_numpy(), kind="stable")[:_LISTED])]
    items = [
        f"{date_text(date)} ({f'{series} ' * several_series}{size:+.3g})"
        for date, series, size in zip(shown.index, shown["series"], shown["size"], strict=True)
    ]
    return ", ".join(items) + f", and {len(events) - len(shown)} more" * (len(events) > len(shown))


def _describe_surprises(results: RobustResults) -> str:
    try:
        found = results.__events__()
    except MemoryError:
        return "There are too many dates and states to judge each innovation with hindsight."
    if found.empty:
        return "Given all the data, no value is more likely an outlier or a shift than ordinary."
    several, sentences = results.model.k_endog > 1, []
    for kind, opening, otherwise in (
        ("outlier", "Set aside as outliers, with their sizes", "No value was set aside."),
        ("shift", "Taken as shifts of the state", "No shift is likely."),
    ):
        events = found[found["kind"] == kind]
        sentences.append(f"{opening}: {_listed(events, several)}." if len(events) else otherwise)
    if found.index[-1] == results.__fit__().problem.data.dates[-1]:
        sentences.append("It is too early to tell whether the last innovation will last.")
    return " ".join([*sentences, "See outliers and plot_outliers()."])


def _describe_gain(threshold: float, shift: float) -> str:
    if threshold == math.inf:
        return "Each gets the whole gain."
    slow = " So it will be slow to follow a real shift. If one can happen, hold shift at 0.2 or more."
    return (
        f"An innovation of {threshold:.3g} standard deviations gets half the gain, and the state takes "
        f"{shift:.0%} of the rest until the next value decides.{slow * (threshold < 10 and shift < _LOCKING)}"
    )


def _describe_volatility(frame: pd.DataFrame) -> str:
    name = (frame.max() / frame.min()).idxmax()
    factors, whose = frame[name], f" of {name}, which moved most," if frame.shape[1] > 1 else ""
    if factors.max() == factors.min():
        return "The variance does not move."
    return (
        f"The standard deviations{whose} ran from {factors.min():.2g} times the fitted ones "
        f"({date_text(factors.idxmin())}) to {factors.max():.3g} times ({date_text(factors.idxmax())}), "
        f"and end at {factors.iloc[-1]:.3g}."
    )


def _describe_repeats(results: RobustResults) -> list[str]:
    """Warn that values which repeat shrink a variance that moves."""
    passes = results.__fit__().passes
    if not repeated(passes.endog).any() or np.ptp(np.asarray(results.volatility)) == 0:
        return []
    held = np.mean(np.abs(passes.residuals[passes.counted]) < stats.norm.ppf(0.95))
    return [
        f"Many values repeat the last one exactly. While they do, the variance shrinks, and the first moves "
        f"after a long spell fall outside the intervals. The 90% ones hold {held:.0%} of the sample. Mark a "
        "stuck sensor's values as missing, or hold volatility at 0."
    ]


class Robust(Filter):
    """A gain that survives outliers, shifts and changing volatility.

    Each prediction is Student's t, with a variance that follows the size of recent innovations. One far
    past `threshold` gets next to no gain. The state takes the share `shift` of it, and stays unsure, so that
    the next value decides: if that confirms the innovation the state jumps, and otherwise it comes back.
    It takes more of a surprise that many series share.

    Each number is estimated if it is `None`. At `tail=0, threshold=np.inf, volatility=0` this is the filter
    that it was given, or Kalman's. Each sensor of a `SensorModel` has its own `threshold`, `shift` and
    `volatility`: one number holds them all, and a dict by sensor holds some.

    Parameters
    ----------
    model
        Any state-space `MLEModel`, or a filter, whose gain is then weighted.
    tail
        One over the degrees of freedom, from 0 to 0.45.
    threshold
        The innovation, in standard deviations, that gets half the gain. It is at least 1. An estimate stops
        at 100, which is as good as infinity.
    shift
        The share of large innovations that last, from 0 to 1. At 0, a real shift can lock the filter out.
    volatility
        How fast the variance follows the data, from 0 to 0.5.
    persistence
        How slowly it returns to the model's, from 0.5 to 0.999.
    groups
        By default all series of a date are judged together, and each sensor of a `SensorModel` is a group.
        Groups get their own density, weight and volatility in turn, so that one bad sensor costs no other.
        Pass `"series"` for one group each, lists of names or positions, such lists by the groups' names, or
        a label for each series.
    diffuse
        As for `Kalman`.

    Notes
    -----
    The results add `outliers`, `volatility` and `plot_outliers`, and their smoother averages over what each
    innovation may have been: ordinary, an outlier or a shift.

    References
    ----------
    The weighted update follows Duran-Martin and others (2024), "Outlier-robust Kalman filtering through
    generalised Bayes". The variance is score-driven, as in Creal, Koopman and Lucas (2013), "Generalized
    autoregressive score models with applications".

    Examples
    --------
    >>> import ssfilters as ssf
    >>> y = [0.3, -0.2, 9.0, 0.1, 0.4, 6.2, 5.9, 6.4]
    >>> model = ssf.LinearModel(y, design=1, transition=1, obs_cov=0.1, state_cov=0.05)
    >>> results = ssf.Robust(model, 0.2, 3, 0.3, 0.1, 0.9).filter()
    >>> results.outliers["kind"].to_dict()
    {2: 'outlier', 5: 'shift'}
    """

    _results_class = RobustResults
    # An earlier release's pickle has none.
    _estimated: Sequence[int] = ()
    _weighted, _closed = staticmethod(robust_settings), True
    _needs_additive = "a filter has one predictive distribution. For heavier tails, free a dispersion"

    def __init__(
        self,
        model: Any,
        tail: float | None = None,
        threshold: BySensor = None,
        shift: BySensor = None,
        volatility: BySensor = None,
        persistence: float | None = None,
        groups: str | Sequence[Members] | Mapping[str, Members] | None = None,
        *,
        diffuse: str = "exact",
    ) -> None:
        if isinstance(model, Filter) and any(isinstance(stage, Robust) for stage in model.stages):
            raise TypeError("A filter has one predictive density, so it takes Robust once.")
        given = dict(zip(PARAMETERS, (tail, threshold, shift, volatility, persistence), strict=True))
        schedule = schedule_of(getattr(model, "model", model))
        sensors = list(schedule.groups) if groups is None else []
        super().__init__(model, _declare_by_sensor(given, sensors * (len(sensors) > 1)), diffuse=diffuse)
        data, self._of_logs = self.__problem__().data, not schedule.has_calendar
        groups = schedule.groups if sensors else groups
        self._groups, self._group_names = _group_series(groups, data.series.names)
        changing = self.__problem__().model.slope_can_vanish
        self._changing = [group for group, flat in zip(self._groups, changing, strict=True) if flat]
        self._estimated = _estimated_noises(self.__problem__())

    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the robust stage."""
        groups, names = self._groups, self._group_names
        return robust_stage(
            values, groups, names, self.k_states, self._of_logs, self._changing, self._estimated
        )

    def gain_search(self) -> GainSearch:
        """Start from the Kalman fit, and then take large innovations as mostly lasting and as passing."""
        kinds = [name.partition(".")[0] for name in self._declared]
        nested = [
            given
            if isinstance(given, float) and (kind in ("shift", "persistence") or given == math.inf)
            else _KALMAN[kind]
            for kind, given in zip(kinds, self._declared.values(), strict=True)
        ]
        hops = [
            {name: hop[kind] for name, kind in zip(self._declared, kinds, strict=True) if kind in hop}
            for hop in _HOPS
        ]
        # Kalman's threshold is infinite, and the bound only stands for that.
        idle = [name for name in self._declared if not name.startswith(("tail", "volatility"))]
        return GainSearch(nested, [[_DECLARED[kind].start for kind in kinds]], idle=idle, hops=hops)

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say how heavy the tails are, which dates were set aside, and how far the variance moved."""
        tail, own, names = values["tail"], RobustResults(results.model, results.__fit__()), self._group_names
        tails = f"Student's t with {1 / tail:.3g} degrees of freedom" if tail else "normal"
        gains = [
            _describe_gain(*pair)
            for pair in zip(
                by_group(values, "threshold", names), by_group(values, "shift", names), strict=True
            )
        ]
        by_name = (
            f"For {name}, {text[0].lower()}{text[1:]}" for name, text in zip(names, gains, strict=True)
        )
        gain = gains[0] if len(set(gains)) == 1 else " ".join(by_name)
        volatility = pd.DataFrame(own.volatility, own.__fit__().problem.data.dates)
        notes = [
            f"Innovations are {tails}. {gain}",
            _describe_surprises(own),
            _describe_volatility(volatility),
        ]
        return notes + _describe_repeats(own)
