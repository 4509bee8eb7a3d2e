"""Sets the driver up for a system, a gain rule and data."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ssfilters.arrays import Array
from ssfilters.kernels.core import Core, raised_errors
from ssfilters.kernels.driver import Drive, History, drive_filter
from ssfilters.kernels.lanes import aligned_zeros
from ssfilters.kernels.records import Plugin, Record, as_plugin, run_plugin
from ssfilters.kernels.step import Step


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
    """

    correct: Plugin | None = None
    settings: Array = field(default_factory=_nothing)
    memory: Array = field(default_factory=_nothing)
    reports: tuple[str, ...] = ()
    feeds_back: bool = True
    prepare: Callable[[Step], None] | None = None

    @property
    def is_kalman(self) -> bool:
        """Whether the rule leaves the Kalman update as it is."""
        return self.correct is None and self.prepare is None


KALMAN = Rule(feeds_back=False)
# The dataclasses that may be a saved rule's `prepare`, by the name in the file, which must never change.
HOOKS: dict[str, Any] = {}


class Carry(NamedTuple):
    """All that a filter takes from one date to the next."""

    moments: Array
    previous_cov: Array
    transition: Array
    memory: Array


class Attachment(NamedTuple):
    """A nonlinear model's plug-ins, and the record that they work on."""

    observe: Plugin
    advance: Plugin
    record: Record
    # Runs between the Kalman update and the gain rule.
    correct: Plugin | None = None
    # Whatever the record's addresses point into.
    alive: object = None


class Dynamics(Protocol):
    """How a nonlinear model predicts, at fixed parameters."""

    @property
    def periods(self) -> Array:
        """The full turn of each series that is an angle, else zero."""

    @property
    def linearizes(self) -> bool:
        """Whether each date has a Z and a T that describe it, as smoothing needs."""

    def attach(self, core: Core, step: Step, dates: int) -> Attachment:
        """Build the plug-ins' record on a runner's memory, for this many dates from the core's clock."""

    def evaluate(self, name: str, states: Array, t: int) -> Array:
        """Apply the "transition" or the "observation" function to each row."""

    def load(self, record: Record) -> None:
        """Put the parameters' values in a record that `attach` built."""


class Detail(enum.IntEnum):
    """How much of each date a run keeps."""

    NOTHING = 0
    INNOVATIONS = 1
    MEANS = 2
    COVARIANCES = 3


def _history(dates: int, m: int, p: int, reports: int, detail: Detail) -> History:
    few = dates if detail >= Detail.INNOVATIONS else 1
    some = dates if detail >= Detail.MEANS else 0
    many = dates if detail >= Detail.COVARIANCES else 0
    return History(
        kinds=np.zeros((few, p), np.int8),
        innovations=np.zeros((few, p)),
        variances=np.zeros((few, p)),
        values=np.zeros((few, p)),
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


def _step(m: int, p: int, rule: Rule) -> Step:
    return Step(
        state=np.zeros(m),
        cov=np.zeros((m, m)),
        previous_cov=np.zeros((m, m)),
        design=np.zeros((p, m)),
        transition=np.eye(m),
        observed=np.zeros(p),
        innovation=np.zeros(p),
        innovation_cov=np.zeros((p, p)),
        precision=np.zeros((p, p)),
        cross_cov=np.zeros((m, p)),
        gain=np.zeros((m, p)),
        filtered_state=np.zeros(m),
        filtered_cov=np.zeros((m, m)),
        scale=np.ones(m),
        settings=np.array(rule.settings, dtype=float, ndmin=1),
        memory=np.array(rule.memory, dtype=float, ndmin=1),
        report=np.zeros(len(rule.reports)),
    )


class Runner:
    """The driver, ready to run on the system and moments that `core` holds.

    With `draws`, it makes its own data from the standard normal values in `shocks`.
    """

    def __init__(
        self,
        core: Core,
        rule: Rule,
        endog: Array,
        *,
        dynamics: Dynamics | None = None,
        detail: Detail = Detail.NOTHING,
        burn: int = 0,
        draws: bool = False,
    ) -> None:
        m, p, dates = core.states, core.series, len(endog)
        self.core, self.rule, self.endog = core, rule, endog
        self.step = _step(m, p, rule)
        self.history = _history(dates, m, p, len(rule.reports), detail)
        self.shocks = np.zeros((dates if draws else 0, p))
        self.attachment = attached = dynamics.attach(core, self.step, dates) if dynamics else None
        ones, gain = aligned_zeros(2, core.mean.size)
        ones += 1.0
        self.drive = Drive(
            core=core,
            step=self.step,
            history=self.history,
            endog=endog,
            shocks=self.shocks,
            periods=dynamics.periods if dynamics else np.zeros(p),
            burn=burn,
            rule=self._rule_address(),
            observe=attached.observe.address if attached else 0,
            correct=attached.correct.address if attached and attached.correct else 0,
            advance=attached.advance.address if attached else 0,
            model=attached.record.address if attached else 0,
            ones=ones,
            gain=gain,
            forecast=np.zeros(p),
            mixing=np.zeros((p, p)),
        )

    def _rule_address(self) -> int:
        compiled = self.rule.correct.address if self.rule.correct else 0
        prepare = self.rule.prepare
        step = self.step
        if prepare is None:
            return compiled

        def both() -> None:
            prepare(step)
            if compiled:
                run_plugin(compiled, step)

        def failed(error: BaseException) -> None:
            step.filtered_state[:] = np.nan
            raised_errors.append(error)

        address, self._callback = as_plugin(both, failed)
        return address

    def run(self, start: int = 0, stop: int | None = None) -> float:
        """Return the log density of these dates, or −∞ with the cause in `core.fault`."""
        return drive_filter(self.drive, start, len(self.endog) if stop is None else stop)

    def carry(self) -> Carry:
        """Copy the state that the filter has reached."""
        step = self.step
        return Carry(
            *(a.copy() for a in (self.core.moments, step.previous_cov, step.transition, step.memory))
        )

    def restore(self, carry: Carry) -> None:
        """Go back to a copied state."""
        step = self.step
        self.core.moments[:], step.previous_cov[:], step.transition[:], step.memory[:] = carry
        self.core.fault[0] = 0
