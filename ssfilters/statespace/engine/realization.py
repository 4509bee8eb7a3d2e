"""A filter at fixed parameters, as plain arrays: it runs on any data from any state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ssfilters.arrays import Array
from ssfilters.kernels.core import MATRICES, Core, Fault, Moments, Shape, allocate_core, raised_errors
from ssfilters.kernels.driver import History
from ssfilters.kernels.runner import Carry, Detail, Dynamics, Rule, Runner
from ssfilters.kernels.start import begin


class FilterError(ValueError):
    """The recursion cannot go on. The message gives the date and the cause."""


class Labels(NamedTuple):
    """How messages name dates and series."""

    date: Callable[[int], Any] = lambda t: f"step {t}"
    series: tuple[str, ...] = ()


def explain_fault(core: Core, labels: Labels) -> FilterError:
    """Put `core.fault` into words."""
    code, t, i = core.fault.tolist()
    date = labels.date(t)
    if code in (Fault.OBS_COV, Fault.STATE_COV):
        name = Fault(code).name.lower()
        return FilterError(describe_bad_cov(name, getattr(core.system, name), t, date))
    if code >= Fault.BAD_VALUE:
        name = ("transition", "observation", "transition_jacobian", "observation_jacobian")[i]
        cause = raised_errors.pop() if code == Fault.RAISED and raised_errors else None
        what = {
            Fault.BAD_VALUE: "returned NaN or infinity",
            Fault.BAD_SHAPE: "returned the wrong number of values",
            Fault.RAISED: f"raised {cause!r}" if cause else "raised an error, such as an index out of range,",
        }[Fault(code)]
        error = FilterError(
            f"{name} {what} at {date}. It must hold for states some deviations from the estimate."
        )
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
            "Give obs_cov or state_cov a positive variance."
        )
    error = FilterError(
        f"The filter's state is not finite at {date}. Check the parameters and the model's matrices for "
        "NaN, and that the gain keeps the filter stable."
    )
    error.__cause__ = raised_errors.pop() if raised_errors else None
    return error


def describe_bad_cov(name: str, covs: Array, t: int, date: Any) -> str:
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
    carry: Carry


@dataclass(frozen=True)
class Realization:
    """The matrices, with time first, the gain rule, and the state before the first date."""

    matrices: dict[str, Array]
    rule: Rule
    dynamics: Dynamics | None
    start: Carry
    burn: int = 0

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
        return self.dynamics is None and set(self.varying) <= {"obs_intercept", "state_intercept"}

    @property
    def gaussian(self) -> bool:
        """Whether predictions are Gaussian at every horizon."""
        return self.dynamics is None and not self.rule.feeds_back

    def moments(self, carry: Carry) -> Moments:
        """Return views of a state's mean and covariance."""
        return Moments.of(carry.moments, self.shape.states)

    def window(self, first: int, stop: int, start: Carry) -> Self:
        """Return the filter for some of the dates alone."""
        matrices = {name: m[first:stop] if len(m) > 1 else m for name, m in self.matrices.items()}
        return replace(self, matrices=matrices, start=start, burn=max(self.burn - first, 0))

    def runner(self, endog: Array, detail: Detail, labels: Labels, draws: bool = False) -> Runner:
        """Set the driver up at the first date."""
        core = allocate_core(self.shape)
        for name, matrix in self.matrices.items():
            if len(matrix) not in (1, len(endog)) and len(endog):
                raise ValueError(f"{name} covers {len(matrix)} dates, but the data have {len(endog)}.")
            getattr(core.system, name)[...] = matrix
        if begin(core, self.start.moments):
            raise explain_fault(core, labels)
        endog = np.array(endog, dtype=float, order="C")
        runner = Runner(
            core, self.rule, endog, dynamics=self.dynamics, detail=detail, burn=self.burn, draws=draws
        )
        runner.restore(self.start)
        return runner

    def run(self, endog: Array, detail: Detail, labels: Labels, shocks: Array | None = None) -> Run:
        """Filter the data, or the path that these standard normal innovations make."""
        runner = self.runner(endog, detail, labels, draws=shocks is not None)
        if shocks is not None:
            runner.shocks[:] = shocks
        loglike = runner.run()
        if runner.core.fault[0]:
            raise explain_fault(runner.core, labels)
        return Run(loglike, runner.history, runner.carry())

    def paths(
        self, shocks: Array, labels: Labels, anchors: Array | None = None, signal: bool = False
    ) -> Array:
        """Return one simulated path for each (dates × series) block of standard normal innovations.

        A diffuse value has no distribution. It is taken from `anchors`, or else it is the prediction.
        With `signal`, the paths are those of the one-step predictions.
        """
        blank = np.full(shocks.shape[1:], np.nan)
        detail = Detail.MEANS if signal else Detail.INNOVATIONS
        runner = self.runner(blank if anchors is None else anchors, detail, labels, draws=True)
        paths, source = np.empty_like(shocks), runner.history.forecasts if signal else runner.history.values
        for path, draws in zip(paths, shocks, strict=True):
            runner.restore(self.start)
            runner.shocks[:] = draws
            runner.run()
            if runner.core.fault[0]:
                raise explain_fault(runner.core, labels)
            path[:] = source
        return paths
