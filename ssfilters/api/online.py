"""A fitted filter that takes one observation at a time, in constant memory."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.averaging.backlog import Backlog
from ssfilters.averaging.members import averaged_ahead
from ssfilters.core.angles import Dials
from ssfilters.core.check import Check
from ssfilters.core.columns import Columns
from ssfilters.core.fixed import FixedFilter, Labels, explain_fault
from ssfilters.core.future import COVARIANCES, Position
from ssfilters.core.online import Online, Packed
from ssfilters.core.state import FilterState
from ssfilters.gaussian.observation import Observation
from ssfilters.inference.forecast import band_frame
from ssfilters.inference.snapshot import FILE_FORMAT, Snapshot, figures_of, pack_snapshot, unpack_snapshot
from ssfilters.io.dates import advanced, date_text, index_from_text, index_to_text
from ssfilters.kernels.workspace import Fault

# A system that never changes is at every date as at its first.
_START = Position()


class OnlineFilter(Online, saved_as=FILE_FORMAT):
    """A fitted filter that takes one date at a time. `results.online()` and `ssfilters.load` make it.

    Attributes
    ----------
    params
        The parameters by name. They stay as they are.
    notes
        A dictionary of plain values of your own, which is saved too.

    Examples
    --------
    >>> import ssfilters as ssf, statsmodels.api as sm
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
    >>> results = ssf.Kalman(model).filter([15099.0, 1469.1])
    >>> online = results.online()
    >>> print(online.update(900.0).round(1), online.last_date.year)
    [825.5] 1971
    """

    _point_options: ClassVar[dict[str, Any]] = {"estimation_error": False}

    def __init__(self, snapshot: Snapshot) -> None:
        self._fixed, self._future, self._facts, members = snapshot
        self._backlog = Backlog(members) if members else None
        self._nobs: int = self._facts["nobs"]
        self._llf: float = self._facts["llf"]
        self.params: dict[str, float] = self._facts["params"]
        self.notes = self._facts["notes"]
        self.__series__ = tuple(self._facts["series"])
        self._labels = Labels(lambda t: "this update", self.__series__)
        self._series, self._regressors = (
            Columns(tuple(self._facts[key]), named)
            for key, named in zip(("series", "regressors"), self._facts["named"], strict=True)
        )
        self._constant, self._additive = self._future.constant, self._fixed.family.additive
        self._observation = Observation.of(self._fixed, self._labels._replace(date=self._name_next_date))
        # The last label, and the count of dates when it was set.
        self._last, self._last_nobs = index_from_text(self._facts["last"]), self._nobs
        # The last update's figures, or None while the pass holds them, and the state before it.
        self._update: dict[str, Any] | None = self._facts.get("update") or {}
        self._before: FilterState | None = None
        self._open(self._fixed)
        self._backup = self._moments.copy()

    def _open(self, fixed: FixedFilter) -> None:
        dates = 1
        if not self._constant and fixed.dynamics is None:
            # The loop reads a matrix anew at each date only if it has several.
            twice = {name: np.repeat(matrix, 2, axis=0) for name, matrix in fixed.matrices.items()}
            fixed, dates = dataclasses.replace(fixed, matrices=twice), 2
        blank = np.zeros((dates, len(self._labels.series)))
        self._pass = fixed.open(blank, fixed.algorithm.online_detail, self._labels)
        self._step = self._pass.stepper()
        self._values, self._moments = self._pass.endog[0], self._pass.work.moments

    def _snapshot(self) -> Snapshot:
        now = dataclasses.replace(self._fixed, start=self._pass.state())
        facts = {
            "nobs": self._nobs,
            "llf": self._llf,
            "notes": self.notes,
            "last": index_to_text(self._last_label()),
            "update": {name: np.asarray(part).tolist() for name, part in self._last_update().items()},
        }
        return Snapshot(
            now, self._future, self._facts | facts, self._backlog.members() if self._backlog else None
        )

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._snapshot(),), {"alarms": self.alarms}

    def __pack__(self) -> Packed:
        return pack_snapshot(self._snapshot())

    @classmethod
    def __unpack__(cls, packed: Packed, model: object) -> Self:
        return cls(unpack_snapshot(packed, model))

    def _last_label(self) -> pd.Index:
        return advanced(self._last, self._nobs - self._last_nobs)

    def _next_dates(self, steps: int) -> pd.Index | None:
        return self.next_dates(steps) if self._facts["dated"] and "times" not in self._future.needs else None

    def _read(self, steps: int, given: dict[str, Any]) -> tuple[Position, dict[str, Any]]:
        """Return where the filter stands, and the next dates' inputs as its future takes them."""
        given = {name: value for name, value in given.items() if value is not None}
        for name in set(given) - set(self._future.needs):
            cause = {"exog": "has no regressors", "times": "has even steps"}.get(name, "does not take it")
            raise ValueError(f"{name} was given, but the model {cause}.")
        if "exog" in self._future.needs:
            given["exog"] = self._regressors.read_regressors(given.get("exog"), steps, self._next_dates)
        given = self._future.read(given, steps, self._next_dates, self._series)
        last = self._last[0] if "times" in self._future.needs else math.nan
        return Position(self._nobs - self._facts["fitted"], last), given

    def _checked(self, y: Any) -> Array:
        values = self._series.read("y", y, self._next_dates).ravel()
        if values.size != len(self._values):
            raise ValueError(f"update takes one date's {len(self._values)} values, not {values.size}.")
        if math.inf in map(abs, values.tolist()):
            raise ValueError("The value is infinite. Mark a missing one with NaN.")
        return values

    def update(self, y: Any, exog: Any = None, *, time: Any = None, **dated: Any) -> Array:
        """Take the next date's values, with NaN for a missing one, and return the filtered state.

        If it raises, the filter is as it was.

        Parameters
        ----------
        y
            A number, a value for each series, or values by the series' names.
        exog
            This date's regressors, if the model has any.
        time
            When the values were seen, for a `ContinuousModel` or `BoundOptimal`.
        **dated
            This date's `inputs`, `exposure` or `trials`, and each matrix that the model was given by date.

        Returns
        -------
        numpy.ndarray
            The filtered state.
        """
        state: Array = self._enter(self._take, y, exog, time, dated)
        return state

    def check(self, y: Any, exog: Any = None, *, time: Any = None, **dated: Any) -> Check:
        """Say how odd the next date's values would be. The filter stays as it is.

        Parameters
        ----------
        y, exog, time, **dated
            As for `update`.

        Returns
        -------
        Check
            The `pvalue` of the values together, and the `log_density` that `update` would add to `llf`.
        """
        self._update = {name: np.array(figure) for name, figure in self._last_update().items()}
        found: Check = self._enter(self._try, y, exog, time, dated)
        return found

    def _enter(self, act: Callable[..., Any], y: Any, exog: Any, time: Any, dated: dict[str, Any]) -> Any:
        """Set the next date up for `_take` or `_try`, and go on from it if it was taken."""
        names = self._regressors.names
        if names and exog is None and isinstance(y, pd.Series | dict) and set(names) <= set(y.keys()):
            y, exog = ({name: y[name] for name in part.names} for part in (self._series, self._regressors))
        plain = isinstance(y, float) and len(self._values) == 1 and not math.isinf(y)
        values = y if plain else self._checked(y)
        if self._constant and exog is None and time is None and not dated:
            return act(values, _START, {})
        if time is None and "times" in self._future.needs:
            raise ValueError("The model has uneven steps, so pass the time of these values.")
        read = self._read(1, {"exog": exog, "times": None if time is None else [time], **dated})
        horizon = self._future.ahead(self._fixed, 1, *read)
        count, before = self._nobs, (self._pass, self._step, self._values, self._moments, self._update)
        anew = (
            horizon.partial is not None or horizon.steps is not None or {*horizon.matrices} & {*COVARIANCES}
        )
        try:
            if anew:
                self._open(horizon.applied(dataclasses.replace(self._fixed, start=self._pass.state())))
            else:
                for name, matrix in horizon.matrices.items():
                    getattr(self._pass.work.system, name)[0] = matrix[0]
            return act(values, *read)
        finally:
            if self._nobs > count:
                self._future = horizon.future or self._future
                if anew and horizon.times is not None:
                    self._last, self._last_nobs = horizon.times, self._nobs
            elif anew:
                self._pass, self._step, self._values, self._moments, self._update = before

    def _name_next_date(self, t: int) -> str:
        dates = self._next_dates(1)
        return self._labels.date(t) if dates is None else date_text(dates[0])

    def _take(self, values: Array | float, position: Position, inputs: dict[str, Any]) -> Array:
        opened = self._pass
        self._values[:], self._backup[:] = values, self._moments
        if not self._additive:
            self._observation.check(opened.endog[:1], opened.steps)
        # Only a rule's own state needs the slower full copy.
        before = opened.state() if opened.memory.size else None
        density = self._step()
        if density == -math.inf:
            self._update = self._update or {}
            error = explain_fault(opened.work, self._labels, opened.errors)
            opened.restore(before or opened.state()._replace(flat=self._backup))
            raise error
        self._nobs += 1
        self._llf += density
        self._update, self._before = None, before
        if self._backlog:
            self._backlog.add(self._values, inputs, position)
        if self.alarms:
            self.alarms = self.alarms.after(self._observation.judge(opened.latest)[1], self.innovation)
        return opened.filtered_state().copy()

    def _try(self, values: Array | float, *_: object) -> Check:
        opened, before = self._pass, self._pass.state()
        self._values[:] = values
        self._observation.check(opened.endog[:1], opened.steps)
        try:
            # Particles that collapse in a trial call for no notice.
            density = opened.run(0, 1) if opened.random else self._step()
            if opened.work.fault[0] not in (0, Fault.IMPOSSIBLE):
                raise explain_fault(opened.work, self._labels, opened.errors)
            return self._observation.checked(opened.latest, density)
        finally:
            opened.restore(before)

    def _last_update(self) -> dict[str, Any]:
        if self._update is not None:
            return self._update
        return figures_of(self._pass.last(self._before), self._observation, self._pass.history.values[0])

    def _figure(self, name: str) -> Array:
        if name not in (figures := self._last_update()):
            raise ValueError(f"The filter does not hold the last date's {name}. It will after an update.")
        return np.array(figures[name])

    @property
    def nobs(self) -> int:
        """The count of dates seen."""
        return self._nobs

    @property
    def llf(self) -> float:
        """Their log-likelihood."""
        return self._llf

    @property
    def state(self) -> Array:
        """The filtered state of the last date."""
        return self._figure("state")

    @property
    def state_cov(self) -> Array:
        """Its covariance."""
        if self._pass.state().moments.unresolved:
            raise ValueError("Part of the state is still diffuse, so it has no finite covariance yet.")
        return self._figure("state_cov")

    @property
    def innovation(self) -> Array:
        """The last date's values less their predictions, with NaN for a missing one."""
        return self._figure("innovation")

    @property
    def innovation_cov(self) -> Array:
        """Their predicted covariance."""
        return self._figure("innovation_cov") * self._fixed.family.variance

    @property
    def weight(self) -> float:
        """The share of Kalman's gain that the last date got: near 0 for values that `Robust` set aside."""
        return float(self._figure("weight"))

    @property
    def predicted_state(self) -> pd.Series:
        """The state predicted for the next date, or at the last time if the next is not known yet."""
        names = self._facts["states"]
        return pd.Series(self._pass.state().moments.mean, names)

    def get_forecast(
        self,
        steps: int = 1,
        exog: Any = None,
        alpha: float = 0.05,
        *,
        times: Any = None,
        estimation_error: bool = True,
        **dated: Any,
    ) -> pd.DataFrame:
        """Forecast with intervals. The filter stays as it is.

        Parameters
        ----------
        steps
            The count of dates ahead.
        exog
            Their regressors, if the model has any.
        alpha
            The share that the intervals leave out.
        times
            Their times, for a `ContinuousModel` or `BoundOptimal`.
        estimation_error
            Whether to include the estimates' error, if the filter carries it.
        **dated
            Their `inputs`, `exposure` or `trials`, and each matrix that the model was given by date, with
            time last.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary_frame` by date, under each series' name if there are several.
        """
        if steps < 1 or not 0 < alpha < 1:
            raise ValueError(f"steps must be at least 1 and alpha between 0 and 1, not {steps} and {alpha}.")
        read = self._read(steps, {"exog": exog, "times": times, **dated})
        horizon, now = (
            self._future.ahead(self._fixed, steps, *read),
            dataclasses.replace(self._fixed, start=self._pass.state()),
        )
        members = self._backlog.members() if self._backlog and estimation_error else None
        members = members and members.over(lambda own, future: future.ahead(own, steps, *read))
        predictive = averaged_ahead(horizon.applied(now), members, steps, self._labels)
        dates = self.next_dates(steps) if horizon.times is None else horizon.times
        predictive.review()
        if "dials" in self._facts:
            predictive = predictive.rescaled(Dials(*np.array(self._facts["dials"])).turns(predictive.means))
        figures = predictive.means, predictive.errors, *predictive.limits(alpha)
        return band_frame(figures, dates, self._labels.series, squeeze=True)
