"""A tuned filter of several sensors that takes their readings as they come."""

import datetime
import math
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, as_floats
from ssfilters.core.check import Check
from ssfilters.core.covariances import as_covariances, check_covariances
from ssfilters.core.online import Online, Packed
from ssfilters.gaussian.observation import Observation
from ssfilters.inference.snapshot import FILE_FORMAT, Snapshot, pack_snapshot, unpack_snapshot
from ssfilters.io.dates import index_from_text
from ssfilters.kernels.workspace import Fault
from ssfilters.models.nonlinear import check_within
from ssfilters.sensors.kernels import live
from ssfilters.sensors.ring import LiveMemory, SavedRing
from ssfilters.sensors.schedule import Channel

_ARRAY = np.ndarray


class LateReadingError(ValueError):
    """A reading is older than the live filter's window. The filter is as it was."""


def _vector(what: str, given: Any, names: Sequence[str], aliases: Sequence[str] = ()) -> Array:
    """Return a value for each name, matched by label if they have labels. A lone one may have `aliases`."""
    if isinstance(given, pd.DataFrame) and len(given) == 1:
        given = given.iloc[0]
    if isinstance(given, Mapping | pd.Series):
        labelled = {str(label): value for label, value in given.items()}
        unnamed = list(labelled) == list(map(str, range(len(labelled))))
        if len(labelled) == len(names) == 1:
            unnamed |= set(labelled) <= set(aliases) if aliases else names[0] == "0"
            # A row cut from a series has its time for a label.
            unnamed |= not isinstance(next(iter(given.keys())), str)
        if not (set(names) <= set(labelled) or unnamed):
            wanted = list(aliases if aliases and list(names) == ["0"] else names)
            raise ValueError(f"{what} must have the names {wanted}, not {list(labelled)}.")
        given = [labelled[name] for name in names] if set(names) <= set(labelled) else [*labelled.values()]
    values = as_floats(what, given).ravel()
    if values.size != len(names):
        raise ValueError(f"{what} must hold {len(names)} value{'s' * (len(names) != 1)}, not {values.size}.")
    return values


def _shape(values: object) -> tuple[int, ...] | None:
    """Return the shape of an array, a float, or a list or tuple of floats, which need no closer reading."""
    if type(values) is _ARRAY:
        return tuple(values.shape)
    if isinstance(values, float):
        return (1,)
    if isinstance(values, list | tuple) and values and isinstance(values[0], float):
        return (len(values),)
    return None


def _finite(what: str, values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(f"{what} must be finite, not {values.tolist()}.")
    return values


def _covariance(what: str, given: Any, size: int) -> Array:
    covs = as_covariances(what, given, size, None)
    if size > 1 or not 0 <= covs[0, 0, 0] < math.inf:
        check_covariances(what, covs)
    return np.asarray(covs[0])


class LiveFilter(Online, saved_as=FILE_FORMAT._replace(facts={"course": SavedRing.name})):
    """A `SensorModel`'s filter, one reading at a time. `results.online()` and `ssfilters.load` make it.

    It goes on from the end of the last log, until `restart` begins another run. Readings may come in any
    order within `window`, and give what the sorted ones give. It keeps only those of the last `window`.

    Attributes
    ----------
    state_names : list of str
        The order of `state`.
    params : dict
        The parameters by name. They stay as they are.
    notes : dict
        Plain values of your own, which are saved too.

    Examples
    --------
    >>> import pandas as pd, ssfilters as ssf
    >>> model = ssf.SensorModel(
    ...     {"gps": pd.Series([0.1, 1.0, 2.1, 2.9], index=[0.0, 1.0, 2.0, 3.0])},
    ...     transition=ssf.constant_velocity(1),
    ...     diffusion_cov=0.001,
    ...     sensors={"gps": ssf.Sensor("x", 0.01), "wheel": ssf.Sensor("vx", 0.01)},
    ... )
    >>> live = model.filter().online(window=0.5)
    >>> print(live.update(1.0, time=4.2, sensor="wheel").round(1))
    [4.1 1. ]
    >>> print(live.update(4.0, time=4.0, sensor="gps").round(1), live.innovation.round(1), live.time)
    [4.2 1. ] [0.1] 4.2
    >>> print(live.predict(5.2)[0].round(1))
    [5.1 1. ]
    """

    def __init__(self, memory: LiveMemory | Snapshot) -> None:
        self._memory = memory = memory if isinstance(memory, LiveMemory) else LiveMemory(memory)
        facts = memory.facts
        self.state_names: list[str] = list(facts["states"])
        self.params: dict[str, float] = dict(facts["params"])
        self.notes = dict(facts["notes"])
        self._origin = None if facts["origin"] is None else index_from_text(facts["origin"])[0].as_unit("ns")
        self._state = memory.opened.step.filtered_state
        self._take, self._enter = memory.opened.watched(memory.take), memory.opened.watched(memory.enter)
        self.__series__ = memory.labels.series
        self._observation = Observation.of(memory.fixed, memory.labels)
        # For each sensor that needs nothing but its values: its number, their place, and their shape.
        self._plain: dict[str | None, tuple[int, Array, tuple[int]]] = {}
        # For each sensor, what else a lone value may be called: the state that it reads, or the sensor.
        self._aliases: list[list[str]] = []
        for number, channel in enumerate(memory.channels):
            read = np.flatnonzero(memory.fixed.matrices["design"][0, channel.first])
            self._aliases.append([*(self.state_names[j] for j in read if read.size == 1), channel.name])
            size = channel.stop - channel.first
            if not (channel.accuracy or channel.dated):
                slot = number, memory.ring.incoming[number, live.VALUES : live.VALUES + size], (size,)
                self._plain |= dict.fromkeys([channel.name, *[None] * (len(memory.channels) == 1)], slot)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._memory.snapshot(self.notes),), {"alarms": self.alarms}

    def __pack__(self) -> Packed:
        return pack_snapshot(self._memory.snapshot(self.notes))

    @classmethod
    def __unpack__(cls, packed: Packed, model: object) -> Self:
        return cls(unpack_snapshot(packed, model))

    def _last_label(self) -> NoReturn:
        raise NotImplementedError(
            "A live filter of sensors has no next dates, as its readings come at any time. Use its update "
            "and predict, from Python."
        )

    def get_forecast(self, steps: int = 1, exog: Any = None, alpha: float = 0.05) -> NoReturn:
        """Refuse, as readings have no next dates. Use `predict`."""
        self._last_label()

    def _seconds(self, time: Any) -> float:
        """Return a time as the filter counts it."""
        origin = self._origin
        if origin is not None:
            if not isinstance(time, pd.Timestamp) and isinstance(time, datetime.date | np.datetime64 | str):
                time = pd.Timestamp(time)
            if isinstance(time, pd.Timestamp) and (time.tz is None) == (origin.tz is None):
                return float((time.value - origin.value) / 1e9)
            kind = f"a timestamp {'without' if origin.tz is None else 'with'} a time zone"
            raise ValueError(f"time must be {kind}, as in the logs, not {time!r}.")
        if isinstance(time, datetime.timedelta | np.timedelta64):
            return float(pd.Timedelta(time) / pd.Timedelta(seconds=1))
        if not isinstance(time, int | float | np.integer | np.floating):
            raise ValueError(f"time must be a number of seconds, as in the logs, not {time!r}.")
        return float(time)

    def _label(self, seconds: float) -> Any:
        return seconds if self._origin is None else self._origin + pd.Timedelta(round(1e9 * seconds), "ns")

    def _refusal(self, status: int, seconds: float, predicting: bool = False) -> BaseException:
        if status == live.FAILED:
            return self._memory.error()
        if status == live.INFINITE:
            return ValueError("The value is infinite. Mark a missing one with NaN.")
        if status == live.BAD_TIME:
            return ValueError(f"time must be finite, not {seconds}.")
        time, behind = self._label(seconds), self._memory.newest - seconds
        unchanged = "" if predicting else " Nothing was changed."
        if not behind > self.window:
            return LateReadingError(f"The time {time} is before the filter's start.{unchanged}")
        advice = (
            "The filter keeps no older state. For one, use results.track(), or a longer"
            if predicting
            else "To take such readings, use"
        )
        return LateReadingError(
            f"The time {time} is {behind:.6g} s before the filter's latest, and the window is "
            f"{self.window:g} s.{unchanged} {advice} results.online(window=...). If that latest time, "
            f"{self.time}, came from a bad clock, call restart, or load a filter that was saved before it."
        )

    def _number(self, sensor: str | None) -> int:
        names = [channel.name for channel in self._memory.channels]
        if sensor not in names and (sensor is not None or len(names) > 1):
            raise ValueError(f"sensor must be one of {names}, not {sensor!r}.")
        return 0 if sensor is None else names.index(sensor)

    def _inputs(self, given: Any) -> Array:
        if not (names := self._memory.facts["inputs"]):
            raise ValueError("inputs were given, but the model has none.")
        return _finite("inputs", _vector("inputs", given, names))

    def _noise(self, number: int, values: Any, obs_cov: Any, accuracy: Any, seen: Array) -> Array | None:
        """Return a reading's own covariance, if it has one."""
        channel: Channel = self._memory.channels[number]
        unit, name = self._memory.noise(number), repr(channel.name)
        if accuracy is not None and (obs_cov is not None or not channel.accuracy):
            raise ValueError(
                f"accuracy goes in place of obs_cov, for a Sensor with a column of it. {name} "
                + ("got both." if channel.accuracy else "has none.")
            )
        if obs_cov is not None:
            return _covariance("obs_cov", obs_cov, unit.shape[1]) * (
                unit[:, :1, :1] if channel.dated else 1.0
            )
        if not (channel.accuracy or channel.dated) or np.isnan(seen).all():
            return None
        if accuracy is None and channel.accuracy and isinstance(values, Mapping | pd.Series):
            accuracy = (
                [values[c] for c in channel.accuracy] if {*channel.accuracy} <= {*values.keys()} else None
            )
        if accuracy is None:
            needed = "obs_cov=" if channel.dated else "accuracy=, or obs_cov="
            raise ValueError(f"The noise of {name} changes by reading, so pass this one's {needed}.")
        spreads = np.where(np.isnan(seen), 1.0, _vector("accuracy", accuracy, channel.accuracy))
        if not 0 < spreads.min() <= spreads.max() < math.inf:
            raise ValueError(f"accuracy is a standard deviation, so it must be positive, not {accuracy}.")
        return np.asarray(unit * spreads * spreads[:, None])

    def update(
        self,
        values: Any = None,
        time: Any = None,
        sensor: str | None = None,
        *,
        inputs: Any = None,
        obs_cov: Any = None,
        accuracy: Any = None,
    ) -> Array:
        """Take a reading, and return the state at the latest time. If it raises, the filter is as it was.

        Parameters
        ----------
        values
            The sensor's values, in order or by column, with NaN for a missing one. Leave them out to give
            `inputs` alone.
        time
            When it was read: seconds or a timestamp, as in the logs.
        sensor
            Its name, if there are several.
        inputs
            The controls from this time on, which all readings at this time see, whichever came first.
            Without them, the last ones hold.
        obs_cov
            This reading's own covariance. If the sensor's is a fitted multiple of one given for each
            reading, that multiple applies here too.
        accuracy
            This reading's standard deviation, if the `Sensor` has a column of them and `values` lack it.

        Returns
        -------
        numpy.ndarray
            A copy of `state`.

        Raises
        ------
        LateReadingError
            If the reading is more than `window` older than the latest.
        """
        if not isinstance(time, float) or self._origin is not None:
            time = self._seconds(time)
        slot = self._plain.get(sensor)
        if slot is not None and inputs is None and obs_cov is None and accuracy is None and not self.alarms:
            number, place, shape = slot
            if (values.shape if type(values) is _ARRAY else _shape(values)) == shape:
                place[...] = values
                if not self._take(self._memory.ring, number, time, False):
                    return self._state.copy()
        return self._update(values, time, sensor, inputs, obs_cov, accuracy)

    def _update(
        self, values: Any, time: float, sensor: str | None, inputs: Any, obs_cov: Any, accuracy: Any
    ) -> Array:
        memory, held = self._memory, None if inputs is None else self._inputs(inputs)
        span, scores = slice(0), None
        if values is not None:
            number, seen, cov = self._read(values, sensor, obs_cov, accuracy)
            if self.alarms:
                # After a late reading the pass holds the figures of the newest, so a trial gives its own.
                span, scores = memory.channels[number].span, self._try(number, time, seen, cov, held).scores
            status = self._enter(number, time, seen, cov, held)
        elif held is not None and sensor is None:
            status = memory.enter(len(memory.channels), time, (), None, held)
        else:
            raise ValueError("update needs a sensor's values, with NaN for missing ones, or inputs alone.")
        if status:
            raise self._refusal(status, time)
        if self.alarms:
            figures = np.full((2, len(self.__series__)), np.nan)
            if scores is not None:
                figures[:, span] = scores, self.innovation
            self.alarms = self.alarms.after(*figures)
        return self._state.copy()

    def _read(self, values: Any, sensor: str | None, obs_cov: Any, accuracy: Any) -> tuple[int, Array, Any]:
        """Return a reading's sensor by number, its values, and any covariance of its own."""
        slot = self._plain.get(sensor)
        if slot is not None and obs_cov is None and accuracy is None and _shape(values) == slot[2]:
            return slot[0], values, None
        number = self._number(sensor)
        channel = self._memory.channels[number]
        seen = _vector(f"A reading of {channel.name!r}", values, channel.columns, self._aliases[number])
        return number, seen, self._noise(number, values, obs_cov, accuracy, seen)

    def check(
        self,
        values: Any,
        time: Any = None,
        sensor: str | None = None,
        *,
        inputs: Any = None,
        obs_cov: Any = None,
        accuracy: Any = None,
    ) -> Check:
        """Say how odd a reading would be, given those before its time. The filter stays as it is.

        Parameters
        ----------
        values, time, sensor, inputs, obs_cov, accuracy
            As for `update`.

        Returns
        -------
        Check
            The `pvalue` of the values together, for a gate, and their `log_density`, to choose among tracks.
        """
        if values is None:
            raise ValueError("check needs a sensor's values, with NaN for missing ones.")
        if not isinstance(time, float) or self._origin is not None:
            time = self._seconds(time)
        held = None if inputs is None else self._inputs(inputs)
        number, seen, cov = self._read(values, sensor, obs_cov, accuracy)
        return self._try(number, time, seen, cov, held)

    def _try(self, number: int, time: float, seen: Array, cov: Array | None, held: Array | None) -> Check:
        opened, status = self._memory.opened, self._memory.enter(number, time, seen, cov, held, True)
        if status and (status != live.FAILED or opened.work.fault[0] != Fault.IMPOSSIBLE):
            raise self._refusal(status, time)
        density = -math.inf if status else opened.step.loop.density.item()
        pvalue, _, scores = self._observation.checked(opened.latest, density)
        return Check(pvalue, density, scores[self._memory.channels[number].span])

    def predict(self, time: Any) -> tuple[Array, Array]:
        """Return the state at a time, and its covariance. The filter stays as it is.

        Parameters
        ----------
        time
            A later time, up to which the last inputs hold. Or one within the `window`, for the state that
            the readings up to it gave.

        Returns
        -------
        tuple of numpy.ndarray
            The state and its covariance. A state that is still diffuse has an infinite variance.
        """
        return self._look_ahead(self._seconds(time))

    def _look_ahead(self, seconds: float) -> tuple[Array, Array]:
        ring = self._memory.ring
        if status := live.look_ahead(ring, seconds):
            raise self._refusal(status, seconds, predicting=True)
        cov = ring.ahead[1:-1].copy()
        if ring.ahead[-1].any():
            cov += np.diag(np.where(ring.ahead[-1] > 0, np.inf, 0.0))
        return ring.ahead[0].copy(), cov

    def restart(
        self, state: Any = None, state_cov: Any = None, *, time: Any = None, inputs: Any = None
    ) -> None:
        """Forget all readings, and begin another run with the same tuning.

        Parameters
        ----------
        state, state_cov
            Its start. By default the model's `initial_state`, of the last log, and `initial_cov`.
        time
            When that start holds. By default, at the earliest reading.
        inputs
            The controls at the start, if the model has any.
        """
        memory, names = self._memory, self.state_names
        mean = None if state is None else _finite("state", _vector("state", state, names))
        if mean is not None and "bounds" in memory.future.arrays:
            check_within("state", mean, memory.future.arrays["bounds"], names)
        prior = memory.prior(
            mean, None if state_cov is None else _covariance("state_cov", state_cov, len(names))
        )
        if inputs is None and memory.facts["inputs"]:
            raise ValueError(
                f"The model has the inputs {memory.facts['inputs']}, so pass those at the start."
            )
        held = np.zeros(0) if inputs is None else self._inputs(inputs)
        if time is None:
            memory.begin(prior, held)
            return
        seconds = float(_finite("time", np.array(self._seconds(time))))
        memory.begin(prior, held, seconds)
        if status := memory.enter(len(memory.channels), seconds, (), None, None):
            raise self._refusal(status, seconds)

    @property
    def state(self) -> Array:
        """The state at `time`, given all the readings."""
        return self._state.copy()

    @property
    def state_cov(self) -> Array:
        """Its covariance."""
        newest = self._memory.newest
        return self._look_ahead(0.0 if math.isnan(newest) else newest)[1]

    @property
    def time(self) -> Any:
        """The latest time of any reading, or None before the first."""
        return None if math.isnan(newest := self._memory.newest) else self._label(newest)

    last_date = time

    @property
    def window(self) -> float:
        """How many seconds older than the latest a reading may be."""
        return float(self._memory.facts["window"])

    @property
    def _reported(self) -> int:
        """The count of values in the reading that came last."""
        ring = self._memory.ring
        return 0 if math.isnan(number := ring.report[live.REPORTED]) else int(ring.spans[int(number), 1])

    @property
    def innovation(self) -> Array:
        """The reading that came last, less its prediction from those before its time. Empty before any."""
        return self._memory.ring.report[live.INNOVATION :][: self._reported].copy()

    @property
    def innovation_cov(self) -> Array:
        """The predicted covariance of that innovation."""
        size, memory = self._reported, self._memory
        scale = memory.ring.report[live.INNOVATION + memory.width :][: size**2].reshape(size, size)
        return scale * memory.fixed.family.variance

    @property
    def weight(self) -> float:
        """The share of Kalman's gain that this reading got: near 0 for one that `Robust` set aside."""
        return float(self._memory.ring.report[live.WEIGHT]) if self._reported else 0.0

    @property
    def nobs(self) -> int:
        """The count of readings, from the logs on or since `restart`."""
        return int(self._memory.ring.counts[live.ROWS])

    @property
    def llf(self) -> float:
        """Their log-likelihood."""
        return float(self._memory.ring.loglike[0])
