"""The algorithm protocol: how a filter carries its belief about the state from date to date."""

import abc
import enum
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.distribution import NORMAL, Predictive
from ssfilters.core.model import Dynamics
from ssfilters.core.stage import Rule, algorithm_of, family_of
from ssfilters.core.state import FilterState
from ssfilters.features import import_all
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.step import INPUTS
from ssfilters.kernels.workspace import Workspace


class Detail(enum.IntEnum):
    """How much of each date a run keeps."""

    NOTHING = 0
    INNOVATIONS = 1
    MEANS = 2
    COVARIANCES = 3


class Smoothed(NamedTuple):
    """Smoothed moments with time first. `scores` and `weights` are r and N after each date, or empty."""

    states: Array
    covs: Array
    scores: Array
    weights: Array
    autocovs: Array


class Update(NamedTuple):
    """The figures of the last date that was run."""

    state: Array
    state_cov: Array
    innovation: Array
    innovation_cov: Array
    reports: Array
    # Each state's share of Kalman's gain.
    scales: Array

    @classmethod
    def first_of(cls, history: History) -> Self:
        """Return those of the first date of a history that has covariances."""
        parts = history.filtered_states, history.filtered_covs, history.errors, history.error_covs
        return cls(*(part[0] for part in (*parts, history.reports, history.scales)))


def _history(dates: int, m: int, p: int, reports: int, detail: Detail) -> History:
    few = dates if detail >= Detail.INNOVATIONS else 1
    some = dates if detail >= Detail.MEANS else 0
    many = dates if detail >= Detail.COVARIANCES else 0
    return History(
        kinds=np.zeros((few, p), np.int8),
        innovations=np.zeros((few, p)),
        variances=np.zeros((few, p)),
        values=np.zeros((few, p)),
        densities=np.zeros(few),
        forecasts=np.zeros((some, p)),
        errors=np.zeros((some, p)),
        error_covs=np.zeros((some, p, p)),
        scales=np.zeros((some, m)),
        reports=np.zeros((some, reports)),
        predicted_states=np.zeros((some, m)),
        filtered_states=np.zeros((some, m)),
        gains=np.zeros((some, m, p)),
        predicted_covs=np.zeros((many, m, m)),
        filtered_covs=np.zeros((many, m, m)),
        precisions=np.zeros((many, p, p)),
        designs=np.zeros((many, p, m)),
        transitions=np.zeros((many, m, m)),
        diffuse=np.zeros((many, m, m)),
    )


def first_memory(rules: Sequence[Rule]) -> Array:
    """Return the rules' memories at the first date, one after the other."""
    return np.concatenate([np.ravel(rule.memory) for rule in rules], dtype=float)


def layout(rules: Sequence[Rule]) -> list[object]:
    """Return what rules must have in common to take each other's place in an `Algorithm`."""
    return [
        (
            algorithm_of([r]),
            r.correct,
            r.prepare is None,
            np.size(r.settings),
            np.size(r.memory),
            len(r.reports),
        )
        for r in rules
    ]


class Algorithm(abc.ABC):
    """A filter that is ready to run over `endog`, on the system that `work` holds. Every verb uses it.

    Its own state, such as a mixture's components, lies in `memory`, and so is copied and saved with the rest.
    It keeps that state's mean and covariance in `work`, and writes those of each date into `history`. With
    `draws`, it makes its own data from the standardised innovations in `shocks`. `errors` holds the exception
    of a function that ran as Python and failed.

    A `Stage` chooses a subclass by its `name`, which saved files keep. Without one, it is `FilterPass`.
    """

    known: ClassVar[dict[str, type["Algorithm"]]] = {}
    # What an online filter must keep for `last`.
    online_detail: ClassVar[Detail] = Detail.COVARIANCES
    # Whether it runs the other stages' rules, and whether it takes a diffuse start. If not, they are refused.
    runs_stages: ClassVar[bool] = False
    takes_diffuse: ClassVar[bool] = False
    # Whether its figures have Monte Carlo noise, and so no derivatives.
    random: ClassVar[bool] = False
    # If so, and it has run over its data for a smoother, this is their `Observation.with_hindsight`.
    with_hindsight: Callable[[np.random.Generator], tuple[float, Array] | None]

    def __init_subclass__(cls, name: str) -> None:
        Algorithm.known[name] = cls

    @staticmethod
    def of(rules: Sequence[Rule]) -> type["Algorithm"]:
        """Return the one that runs these rules."""
        if (name := algorithm_of(rules)) not in Algorithm.known:
            # A pickled rule has only its algorithm's name.
            import_all()
        if name not in Algorithm.known:
            raise ValueError(f"The filter uses the algorithm {name!r}. Import the module defining it.")
        if not Algorithm.known[name].runs_stages:
            others = [rule for rule in rules if algorithm_of([rule]) != name]
            if not all(rule.is_kalman for rule in others) or family_of(others) is not NORMAL:
                raise ValueError(f"The algorithm {name!r} runs no other filter's rule. Use it alone.")
        return Algorithm.known[name]

    def __init__(
        self,
        work: Workspace,
        rules: Sequence[Rule],
        endog: Array,
        *,
        dynamics: Dynamics | None = None,
        detail: Detail = Detail.NOTHING,
        burn: int = 0,
        draws: bool = False,
    ) -> None:
        m, p, dates = work.states, work.series, len(endog)
        self.work, self.endog, self.burn, self.layout = work, endog, burn, layout(rules)
        self.rules, self.dynamics, self.memory = list(rules), dynamics, first_memory(rules)
        self.steps = np.array(dynamics.steps if dynamics else np.zeros((0, INPUTS)), order="C")
        self.history = _history(dates, m, p, sum(len(rule.reports) for rule in rules), detail)
        self.shocks, self.errors = np.zeros((dates if draws else 0, p)), list[BaseException]()
        self._state = FilterState.first(work.moments, self.memory, m, p)._replace(flat=work.moments)

    @classmethod
    def start(cls, rules: Sequence[Rule], first: FilterState) -> FilterState:
        """Return the state before the first date, given the model's first moments and the rules' memory."""
        return first

    @classmethod  # noqa: B027
    def carry(
        cls,
        rules: Sequence[Rule],
        state: FilterState,
        move: Callable[[Array], Array],
        transition: Array,
        noise: Array,
    ) -> None:
        """Take the memory over the rest of a step, as the moments were. `move` maps rows of states."""

    def adopt(self, opened: Callable[[Detail, bool], Sequence["Algorithm"]]) -> None:  # noqa: B027
        """Take the filter's `parts`, which that function opens with a detail, and for draws or not."""

    @abc.abstractmethod
    def run(self, start: int = 0, stop: int | None = None) -> float:
        """Return the log density of these dates past the `burn`, or −∞ with the cause in `work.fault`."""

    def run_paths(self, states: Array, shocks: Array, out: Array) -> None:
        """Draw a path with each block of `shocks`, up to any fault.

        `out` gets the values, and any centres and squared scales that the history keeps. `states` has the
        packed state to start from. If it has one for each path, each becomes the one that its path reaches.
        """
        for k, draws in enumerate(shocks):
            self.restore(self._state.unpacked(states[k % len(states)]))
            self.shocks[:] = draws
            self.run()
            if self.work.fault[0]:
                return
            if len(states) > 1:
                states[k] = self._state.packed
            out[0, k] = self.history.values
            if len(self.history.forecasts):
                out[1:, k] = self.history.forecasts, self.history.error_covs.diagonal(0, 1, 2)

    def smooth(self) -> Smoothed:
        """Return the moments given all the data, after a run that kept its covariances."""
        raise NotImplementedError("This filter's algorithm has no smoother.")

    def given(self, information_set: str, signal: bool) -> Predictive:
        """Return that of `Passes.in_sample`, after such a run."""
        raise NotImplementedError("This filter's algorithm predicts each value from the earlier ones alone.")

    def predict(self) -> Predictive:
        """Return the distribution of its dates, which are all missing.

        One that is not normal overrides the `quantiles` and the `log_density`, which backtests score.
        """
        raise NotImplementedError("This filter's algorithm has no forecasts. Use simulate.")

    def load(self, rules: Sequence[Rule], dynamics: Dynamics | None) -> None:
        """Take other parameters. The rules must have the same `layout`."""
        self.rules[:], self.dynamics = rules, dynamics

    def stepper(self) -> Callable[[], float]:
        """Return the quickest way to run the first date, which an online filter does again and again."""
        return partial(self.run, 0, 1)

    def watched(self, update: Callable[..., Any]) -> Callable[..., Any]:
        """Return a live filter's update, wrapped in any check that gives a notice."""
        return update

    def filtered_state(self) -> Array:
        """Return the mean after that step."""
        return np.asarray(self.history.filtered_states[0])

    def last(self, before: FilterState | None) -> Update:
        """Return all its figures. `before` is the state that it began with, if there is any `memory`."""
        return Update.first_of(self.history)

    @property
    def latest(self) -> History:
        """That step as a history of one date, with at least its predictions and reports."""
        return self.history

    def state(self, copy: bool = True) -> FilterState:
        """Return the state that the filter has reached, or the very arrays that hold it."""
        return self._state.copy() if copy else self._state

    def restore(self, state: FilterState) -> None:
        """Go back to a copied state."""
        for own, given in zip(self._state, state, strict=True):
            own[:] = given
        self.work.fault[0] = 0
