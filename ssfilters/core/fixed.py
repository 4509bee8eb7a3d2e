"""A filter at fixed parameters, as plain arrays: it runs on any data from any state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.algorithm import Algorithm, Detail, layout
from ssfilters.core.distribution import Family
from ssfilters.core.filter_pass import FilterPass
from ssfilters.core.model import Dynamics
from ssfilters.core.stage import Rule, family_of, keeps_cov, numbered
from ssfilters.core.state import FilterState
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.start import begin
from ssfilters.kernels.workspace import MATRICES, Fault, Shape, Workspace, allocate_workspace


class FilterError(ValueError):
    """The recursion cannot go on. The message gives the date and the cause."""


class Labels(NamedTuple):
    """How messages name dates and series."""

    date: Callable[[int], str] = lambda t: f"step {t}"
    series: tuple[str, ...] = ()


def explain_fault(work: Workspace, labels: Labels, errors: Sequence[BaseException] = ()) -> FilterError:
    """Put `work.fault` into words. `errors` are those of the pass."""
    code, t, i = work.fault.tolist()
    date = labels.date(t)
    if code in (Fault.OBS_COV, Fault.STATE_COV):
        name = Fault(code).name.lower()
        return FilterError(describe_bad_cov(name, getattr(work.system, name), t, date))
    if code == Fault.RULE_VARIANCE:
        return FilterError(f"The gain rule left a negative variance in filtered_cov at {date}.")
    if code >= Fault.BAD_VALUE:
        name = ("transition", "observation", "transition_jacobian", "observation_jacobian")[i]
        advice = " It must hold for states some deviations from the estimate."
        if code == Fault.RULE_RAISED:
            name, code, advice = "The gain rule", Fault.RAISED, ""
        cause = errors[0] if code == Fault.RAISED and errors else None
        what = {
            Fault.BAD_VALUE: "returned NaN or infinity",
            Fault.BAD_SHAPE: "returned the wrong number of values",
            Fault.RAISED: f"raised {cause!r}" if cause else "raised an error, such as an index out of range,",
        }[Fault(code)]
        error = FilterError(f"{name} {what} at {date}.{advice}")
        error.__cause__ = cause
        return error
    if code == Fault.NOT_STATIONARY:
        return FilterError(
            "The transition has a root on or outside the unit circle, so the states have no stationary "
            "start. Use other parameters, or start those states as diffuse."
        )
    if code == Fault.IMPOSSIBLE:
        name = repr(labels.series[i]) if labels.series else f"series {i}"
        return FilterError(
            f"The model leaves no variance for {name} at {date}, yet its value is not the predicted one. "
            "Give obs_cov or state_cov a positive variance, or its equation a shock."
        )
    return FilterError(
        f"The filter's state is not finite at {date}. Check the parameters and the model's matrices for "
        "NaN, and that the gain keeps the filter stable."
    )


def describe_bad_cov(name: str, covs: Array, t: int, date: str) -> str:
    """Say what is wrong with the covariance of date t."""
    cov, where = covs[t], f" at {date}" if len(covs) > 1 else ""
    if not np.isfinite(cov).all():
        return f"{name} holds NaN or infinity{where}. Check it, and the parameters that set it."
    if not np.allclose(cov, cov.T, rtol=1e-10, atol=0):
        return f"{name} is not symmetric{where}. Check its off-diagonal entries."
    advice = (
        "A variance cannot be negative." if (np.diag(cov) < 0).any() else "Check its off-diagonal entries."
    )
    least = np.linalg.eigvalsh(cov)[0]
    return f"{name} is not positive semidefinite{where} (smallest eigenvalue {least:.3g}). {advice}"


class Run(NamedTuple):
    """What a pass over data gives."""

    loglike: float
    history: History
    state: FilterState


@dataclass(frozen=True)
class FixedFilter:
    """The matrices, with time first, the stages' rules, and the state before the first date."""

    matrices: dict[str, Array]
    rules: tuple[Rule, ...]
    dynamics: Dynamics | None
    start: FilterState
    burn: int = 0
    # By step ahead and series, a factor on the spread of forecasts. The last holds for all later steps.
    widths: Array | None = None
    # The filters that its algorithm runs on the same dates, such as one for each regime.
    parts: tuple["FixedFilter", ...] = ()

    @property
    def shape(self) -> Shape:
        """The system's sizes."""
        (_, series, states), shocks = self.matrices["design"].shape, self.matrices["state_cov"].shape[1]
        return Shape(series, states, shocks, tuple(len(self.matrices[name]) for name in MATRICES))

    @property
    def varying(self) -> list[str]:
        """The names of the matrices that change with the date."""
        return [name for name in MATRICES if len(self.matrices[name]) > 1]

    @property
    def constant(self) -> bool:
        """Whether the model is linear, and all that the gain depends on is the same at every date."""
        linear = self.dynamics is None and self.family.additive
        return linear and set(self.varying) <= {"obs_intercept", "state_intercept"}

    @property
    def is_kalman(self) -> bool:
        """Whether every stage leaves the Kalman update, and the data that it takes, as they are."""
        return all(rule.is_kalman for rule in self.rules) and self.family.additive

    @property
    def bounds(self) -> Array | None:
        """Any bounds on the states, as `Dynamics` has them."""
        return self.dynamics.bounds if self.dynamics else None

    @property
    def keeps_cov(self) -> bool:
        """Whether the state has a covariance."""
        return keeps_cov(self.rules)

    @property
    def feeds_back(self) -> bool:
        """Whether the gain depends on the data's values."""
        return any(rule.feeds_back for rule in self.rules)

    @property
    def family(self) -> Family:
        """The distribution of the innovations."""
        return family_of(self.rules)

    @property
    def algorithm(self) -> type[Algorithm]:
        """What runs the rules."""
        return Algorithm.of(self.rules)

    @property
    def gaussian(self) -> bool:
        """Whether that is the Gaussian filter, whose smoother and forecasts have modules of their own."""
        return self.algorithm is FilterPass

    @property
    def reports(self) -> list[str]:
        """The names of the figures that the rules record."""
        return numbered([name for rule in self.rules for name in rule.reports])

    def window(self, first: int, stop: int, start: FilterState) -> Self:
        """Return the filter for some of the dates alone."""
        matrices = {name: m[first:stop] if len(m) > 1 else m for name, m in self.matrices.items()}
        dynamics = self.dynamics and self.dynamics.at(self.dynamics.steps[first:stop])
        parts, burn = (
            tuple(part.window(first, stop, part.start) for part in self.parts),
            max(self.burn - first, 0),
        )
        return replace(self, matrices=matrices, dynamics=dynamics, start=start, burn=burn, parts=parts)

    def workspace(self, dates: int) -> Workspace:
        """Return new memory that holds the matrices, for a pass over so many dates."""
        work = allocate_workspace(self.shape)
        for name, matrix in self.matrices.items():
            if len(matrix) not in (1, dates) and dates:
                raise ValueError(f"{name} covers {len(matrix)} dates, but the data have {dates}.")
            getattr(work.system, name)[...] = matrix
        return work

    def open(
        self,
        endog: Array,
        detail: Detail,
        labels: Labels,
        draws: bool = False,
        spare: Algorithm | None = None,
    ) -> Algorithm:
        """Set the algorithm up at the first date.

        A `spare` one, opened alike at other parameters, may be taken over.
        """
        if spare and type(spare) is FilterPass and spare.layout == layout(self.rules):
            for name, matrix in self.matrices.items():
                getattr(spare.work.system, name)[...] = matrix
            if not begin(spare.work, self.start.flat):
                spare.load(self.rules, self.dynamics)
                spare.restore(self.start)
                return spare
        work = self.workspace(len(endog))
        if begin(work, self.start.flat):
            raise explain_fault(work, labels)
        endog = np.array(endog, dtype=float, order="C")
        opened = self.algorithm(
            work, self.rules, endog, dynamics=self.dynamics, detail=detail, burn=self.burn, draws=draws
        )
        opened.adopt(lambda detail, draws: [part.open(endog, detail, labels, draws) for part in self.parts])
        opened.restore(self.start)
        return opened

    def run(self, endog: Array, detail: Detail, labels: Labels, shocks: Array | None = None) -> Run:
        """Filter the data, or the path that these standardised innovations make."""
        opened = self.open(endog, detail, labels, draws=shocks is not None)
        if shocks is not None:
            opened.shocks[:] = shocks
        return Run(run_checked(opened, labels), opened.history, opened.state())

    def simulated(
        self,
        shocks: Array,
        labels: Labels,
        detail: Detail,
        anchors: Array | None = None,
        states: Array | None = None,
    ) -> Array:
        """Return the `out` of `Algorithm.run_paths`, for (dates × series) blocks of standardised innovations.

        A diffuse value has no distribution. It is taken from `anchors`, or else it is the prediction.
        """
        opened = self.open(
            np.full(shocks.shape[1:], np.nan) if anchors is None else anchors, detail, labels, draws=True
        )
        out = np.empty((3 if detail >= Detail.MEANS else 1, *shocks.shape))
        opened.run_paths(self.start.packed[None] if states is None else states, shocks, out)
        _raise_fault(opened, labels)
        return out

    def paths(self, shocks: Array, labels: Labels, anchors: Array | None = None) -> Array:
        """Return the values of those runs."""
        return np.asarray(self.simulated(shocks, labels, Detail.INNOVATIONS, anchors)[0])


def _raise_fault(opened: Algorithm, labels: Labels) -> None:
    if opened.work.fault[0]:
        raise explain_fault(opened.work, labels, opened.errors)


def run_checked(opened: Algorithm, labels: Labels, start: int = 0, stop: int | None = None) -> float:
    """Run these dates, and raise the cause of any fault."""
    loglike = opened.run(start, stop)
    _raise_fault(opened, labels)
    return loglike
