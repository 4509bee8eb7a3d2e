"""The stages of a filter: what each declares, and how several join."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ssfilters._numba.plugins import Plugin
from ssfilters.arrays import Array, Mask
from ssfilters.core.distribution import NORMAL, Family
from ssfilters.core.model import Model
from ssfilters.fitting.parameters import Parameter, Space
from ssfilters.kernels.fast_pass import WeightedUpdate
from ssfilters.kernels.step import Step, constant_gain
from ssfilters.kernels.workspace import System


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Rule:
    """A gain rule, with the numbers that it starts from.

    Parameters
    ----------
    correct
        A function made with `gain_rule`. Without one, the gain is Kalman's.
    settings, memory
        `Step.settings`, and `Step.memory` at the first date.
    reports
        A name for each entry of `Step.report`.
    feeds_back
        Whether the gain depends on the data's values. If so, forecast intervals come from simulated
        paths. If not, they have a closed form.
    prepare
        A plain Python function of the `Step`, run before `correct`, for work that Numba cannot compile.

    Examples
    --------
    >>> from ssfilters.rules import Rule
    >>> def inflate(step):
    ...     step.filtered_cov[:] *= step.settings[0]
    >>> Rule(prepare=inflate, settings=[1.05], feeds_back=False).is_kalman
    False
    """

    correct: Plugin | None = None
    settings: Array = field(default_factory=_nothing)
    memory: Array = field(default_factory=_nothing)
    reports: tuple[str, ...] = ()
    feeds_back: bool = True
    prepare: Callable[[Step], None] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.correct, Plugin | None):
            raise TypeError(
                "A rule's correction must be a function under @gain_rule. Pass a plain one as prepare=."
            )

    @property
    def is_kalman(self) -> bool:
        """Whether the rule leaves the Kalman update as it is."""
        return self.correct is None and self.prepare is None


KALMAN = Rule(feeds_back=False)


@dataclass(frozen=True)
class Stage(Rule):
    """A rule that also acts at the loop's other points.

    `widen` runs before each prediction, and may change the filtered covariance and the noises' factors.
    `score` runs before any correction, and replaces the normal density by that of `family`. `observe`
    does so for data that are not normal even in the update: it runs before each series is taken, and puts a
    normal value in its place. `algorithm` names an `Algorithm` that takes the loop's place.
    """

    widen: Plugin | None = None
    score: Plugin | None = None
    family: Family | None = None
    observe: Plugin | None = None
    algorithm: str = ""

    @property
    def is_kalman(self) -> bool:
        """Whether the stage leaves the Kalman update as it is."""
        return super().is_kalman and not self.algorithm


def algorithm_of(rules: Sequence[Rule]) -> str:
    """Return the name of the algorithm that runs these rules."""
    return next((rule.algorithm for rule in rules if isinstance(rule, Stage) and rule.algorithm), "")


def family_of(rules: Sequence[Rule]) -> Family:
    """Return the distribution of the innovations under these rules."""
    return next((rule.family for rule in rules if isinstance(rule, Stage) and rule.family), NORMAL)


def keeps_cov(rules: Sequence[Rule]) -> bool:
    """Say whether the state has a covariance. Under a constant gain it has none."""
    return all(rule.correct is not constant_gain for rule in rules)


class SavedHook:
    """Base of the dataclasses that may be a saved rule's `prepare`. Their `name` must never change."""

    known: ClassVar[dict[str, type[SavedHook]]] = {}
    name: ClassVar[str]

    def __init_subclass__(cls, name: str) -> None:
        cls.name, SavedHook.known[name] = name, cls


@dataclass(frozen=True)
class GainSearch:
    """What the search must know about a filter's own parameters.

    `nested`, `units` and each start list all that are declared, in their order, whether fixed or not.

    Parameters
    ----------
    nested
        Their values at which the filter is the Kalman filter, if it has such.
    starts
        Further values to start from.
    units
        For those that may lie on a ridge with the variances, a change in each that would matter.
    grid
        For one parameter in which the likelihood is rough, rising values that span its range.
    smooth
        Whether the likelihood has derivatives everywhere.
    idle
        The names of those whose `nested` value is arbitrary, as the others' leave them without effect.
    hops
        Values for some of them, by name. Each is a start with all other parameters at their best so far.

    Examples
    --------
    For a factor that is 1 in the Kalman filter, and may be well below:

    >>> from ssfilters.rules import GainSearch
    >>> search = GainSearch(nested=[1.0], starts=[[0.8]], units=[0.25])
    """

    nested: Sequence[float] | None = None
    starts: Sequence[Sequence[float]] = ()
    units: Sequence[float] | None = None
    grid: Sequence[float] = ()
    smooth: bool = True
    idle: Sequence[str] = ()
    hops: Sequence[Mapping[str, float]] = ()


def numbered(names: Sequence[str]) -> list[str]:
    """Number, from 1, the names that occur more than once."""
    counts, seen = Counter(names), Counter[str]()
    return [f"{n}.{seen.update([n]) or seen[n]}" if counts[n] > 1 and n else n for n in names]


@dataclass(frozen=True, eq=False)
class Declaration:
    """One stage: its parameters, of which a `Parameter` is estimated, and the rule at their values.

    With `constant_scale`, the rule multiplies the gain by its parameters: none, one, or one for each state.
    """

    parameters: Mapping[str, Parameter | float] = field(default_factory=dict)
    rule: Callable[[dict[str, float], System], Rule] = lambda values, system: KALMAN
    search: Callable[[], GainSearch] = GainSearch
    constant_scale: bool = True
    are_variances: bool = False
    scales_by_state: bool = False
    # Each user's correction, as it was when this stage first used it.
    pinned: dict[Plugin, Plugin] = field(default_factory=dict)
    # As `Family.additive`, of the stage's family.
    additive: bool = True
    # Returns a weighted update for the fast loop, if one can run the stages.
    weighted: Callable[[Model, Stages], WeightedUpdate | None] | None = None
    # Whether its code has the right derivatives on its parameters' bounds too.
    closed: bool = False

    @cached_property
    def estimated(self) -> Mask:
        """Which of the parameters are estimated."""
        return np.array([isinstance(given, Parameter) for given in self.parameters.values()], bool)

    @cached_property
    def _given(self) -> Array:
        return np.array([p.start if isinstance(p, Parameter) else p for p in self.parameters.values()], float)

    def values(self, own: Array) -> Array:
        """Return all the parameters, given the estimated ones."""
        values = self._given.copy()
        values[self.estimated] = own
        return values

    def named(self, own: Array) -> dict[str, float]:
        """Return them by name."""
        return dict(zip(self.parameters, self.values(own).tolist(), strict=True))

    def build(self, own: Array, system: System) -> Rule:
        """Return the rule."""
        rule = self.rule(self.named(own), system)
        if rule.correct is None:
            return rule
        if rule.correct not in self.pinned:
            self.pinned[rule.correct] = rule.correct.pinned()
        pinned = self.pinned[rule.correct]
        return rule if pinned is rule.correct else replace(rule, correct=pinned)

    def chosen(self, values: Sequence[float]) -> list[float]:
        """Keep, of a value for each parameter, those of the estimated ones."""
        if len(values) != len(self.parameters):
            raise ValueError(
                f"gain_search needs one value for each of the {len(self.parameters)} parameters."
            )
        return list(itertools.compress(values, self.estimated))


@dataclass(frozen=True)
class SearchPlan:
    """The stages' `GainSearch`, joined, for their estimated parameters.

    `nested` turns the stages with such parameters off, and `kalman` says that the gain is then Kalman's.
    `grids` are by a parameter's position. Each of the `starts` sets one stage, at the positions `spans`.
    `hops` are NaN where they keep a value.
    """

    nested: Sequence[float] | None = None
    kalman: bool = True
    starts: Sequence[Sequence[float]] = ()
    units: Sequence[float] = ()
    grids: Mapping[int, Sequence[float]] = field(default_factory=dict)
    rough: Sequence[bool] = ()
    smooth: bool = True
    spans: Sequence[slice] = ()
    idle: Sequence[bool] = ()
    hops: Sequence[Array] = ()

    @property
    def all_starts(self) -> list[Sequence[float]]:
        """The `starts`, and each pair of two stages' starts, as one may help only when the other is on."""
        pairs = itertools.combinations(zip(self.starts, self.spans, strict=True), 2)
        joint = [
            [*first[: later.start], *second[later], *first[later.stop :]]
            for (first, span), (second, later) in pairs
            if span != later
        ]
        return [*self.starts, *joint]


class Stages:
    """A filter's stages in order, as a function of all their estimated parameters."""

    def __init__(self, declarations: Sequence[Declaration]) -> None:
        self.declarations = tuple(declarations)
        pairs = [p for d in declarations for p in itertools.compress(d.parameters.items(), d.estimated)]
        given = [parameter for _, parameter in pairs if isinstance(parameter, Parameter)]
        self.parameters = dict(zip(numbered([name for name, _ in pairs]), given, strict=True))
        self.count = len(self.parameters)
        ends = itertools.accumulate((int(d.estimated.sum()) for d in declarations), initial=0)
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.constant_scale = all(d.constant_scale for d in declarations)
        self.additive = all(d.additive for d in declarations)
        self._scaling = [(d, span) for d, span in zip(declarations, self.spans, strict=True) if d.parameters]

    def switched_off(self) -> Stages:
        """Return the Kalman gain, which takes the same parameters and ignores them."""
        other = Stages([Declaration(self.parameters)])
        other._scaling = []
        return other

    def extend(self, space: Space) -> Space:
        """Return a space with the estimated parameters at its end."""
        named = list(self.parameters.items())
        for declaration, span in zip(self.declarations, self.spans, strict=True):
            space = space.declaring(dict(named[span]), declaration.are_variances)
        return space

    def rules(self, own: Array, system: System) -> tuple[Rule, ...]:
        """Return each stage's rule."""
        return tuple(
            d.build(own[span], system) for d, span in zip(self.declarations, self.spans, strict=True)
        )

    def scales(self, own: Array) -> Array | float:
        """Return the factor on each state's correction, if every stage is a constant scale."""
        scales: Array | float = 1.0
        for declaration, span in self._scaling:
            scales = scales * declaration.values(own[span])
        return scales

    def scale_jacobian(self, own: Array, states: int) -> Array:
        """Return the derivatives of `scales`, state by parameter."""
        if len(self._scaling) == 1 and states in self._linear_jacobians:
            return self._linear_jacobians[states]
        # The product is linear in each parameter, so a whole step gives its derivative exactly.
        columns = [
            self.scales(np.where(unit, 1.0, own)) - self.scales(np.where(unit, 0.0, own))
            for unit in np.eye(self.count, dtype=bool)
        ]
        jacobian = np.array([np.broadcast_to(column, states) for column in columns]).reshape(-1, states).T
        self._linear_jacobians[states] = jacobian
        return jacobian

    @cached_property
    def _linear_jacobians(self) -> dict[int, Array]:
        return {}

    @property
    def are_scales(self) -> Mask:
        """Which parameters are a constant factor on the gain."""
        kinds = [d.constant_scale for d in self.declarations]
        return np.repeat(np.array(kinds, bool), [span.stop - span.start for span in self.spans])

    @property
    def linear_scales(self) -> bool:
        """Whether `scales` is linear in the parameters."""
        return sum(span.stop > span.start for span in self.spans) < 2

    @cached_property
    def plan(self) -> SearchPlan:
        """What the search should know. Each stage's starts leave the others off, where they can be."""
        searches = [declaration.search() for declaration in self.declarations]
        rest = [p.start for p in self.parameters.values()]
        units, rough, grids = [0.0] * self.count, [False] * self.count, {}
        nests, kalman = self.count > 0, self.additive
        for stage, search, span in zip(self.declarations, searches, self.spans, strict=True):
            held = ~stage.estimated
            if search.nested is not None:
                rest[span] = stage.chosen(search.nested)
                kalman &= np.array_equal(
                    stage.values(np.array(rest[span]))[held], np.array(search.nested)[held]
                )
            else:
                nests &= span.stop == span.start
                kalman &= stage.constant_scale and not stage.parameters
            if search.units is not None:
                units[span] = stage.chosen(search.units)
            if len(search.grid) and span.stop > span.start:
                grids[span.stop - 1] = search.grid
            rough[span] = [not search.smooth] * (span.stop - span.start)
        pairs = [
            (span, stage.chosen(start))
            for stage, search, span in zip(self.declarations, searches, self.spans, strict=True)
            for start in (search.starts if span.stop > span.start else ())
        ]
        starts = [[*rest[: span.start], *start, *rest[span.stop :]] for span, start in pairs]
        smooth, spans = all(search.smooth for search in searches), [span for span, _ in pairs]
        idle = [
            name in search.idle
            for stage, search in zip(self.declarations, searches, strict=True)
            for name in itertools.compress(stage.parameters, stage.estimated)
        ]
        hops = []
        for stage, search, span in zip(self.declarations, searches, self.spans, strict=True):
            for named in search.hops:
                hop = np.full(self.count, np.nan)
                hop[span] = stage.chosen([named.get(name, np.nan) for name in stage.parameters])
                if not np.isnan(hop).all():
                    hops.append(hop)
        nested = rest if nests else None
        return SearchPlan(nested, kalman, starts, units, grids, rough, smooth, spans, idle, hops)
