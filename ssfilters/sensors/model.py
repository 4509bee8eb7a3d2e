"""A model in continuous time, read by several sensors at their own times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.core.declared import Declared, as_parameters
from ssfilters.core.estimate import Covariance
from ssfilters.core.functions import Example
from ssfilters.fitting.parameters import Parameter
from ssfilters.models.base import Model, as_matrices, constructor_arguments
from ssfilters.models.functions import MatrixFunctions
from ssfilters.models.linear import Given
from ssfilters.models.nonlinear import METHODS, SigmaPoints, angle_periods, read_bounds
from ssfilters.models.start import first_moments
from ssfilters.options import choose
from ssfilters.sensors import (
    arguments,
    start,
)
from ssfilters.sensors.dynamics import Equations, SensorDynamics
from ssfilters.sensors.future import SensorFuture
from ssfilters.sensors.logs import (
    Log,
    Table,
    as_logs,
    later_inputs,
    names_of,
    read_logs,
    some_inputs,
    tabulate,
)
from ssfilters.sensors.schedule import LogSchedule, on_clock
from ssfilters.sensors.sensor import Sensor
from ssfilters.sensors.steps import row_steps


class SensorModel(Model):
    """Something that moves in continuous time, and sensors that read it, each at its own times.

    The filter takes one reading at a time, so figures by date have a row for each. Readings at the same time
    go in the order of `sensors`. `results.track()` has a row for each time, and `results.online()` runs live.

    Parameters
    ----------
    readings
        A log: for each sensor, a frame or series indexed by seconds or timestamps. NaN marks a missing
        value. Or a list of logs, which share the parameters, and each of which starts anew.
    transition
        A function of (state, params, dt, inputs) that returns the state dt seconds later, to which noise
        of covariance dt·`diffusion_cov` is added. Or a ready motion, such as `constant_velocity()`.
    drift, input_matrix
        In its place, A and B of dx = (A x + B u) dt + dW, which is discretised exactly. Each may be a
        function of the `params`, as in `drift=lambda p: [[-p.decay]]`.
    diffusion_cov
        The covariance of the state's noise per second: an array, which is held fixed, or `Estimate`.
    selection
        The states that this noise moves, by name, or a matrix with a column for each noise. By default
        all, or those that a ready motion names.
    sensors
        Each `Sensor` by name.
    inputs
        Known controls: a frame indexed by time, or one for each log. A row holds from its time until the
        next row's. They do not move a log's start or end, which are those of its readings. The motion
        gets them, and so does a sensor's function of (state, params, inputs).
    initial_state, initial_cov
        The state at a log's first time, before anything is read. The mean may have a row for each log. One
        log of a linear model without `angles` or `bounds` can do without both: its start is then diffuse.
    params
        The functions' parameters to estimate: each name with a start value or a `Parameter`.
    state_names
        Names for the states.
    angles
        The states that are angles, as for `Sensor`. `transition` may then wrap them.
    linearization, sigma_points, transition_jacobian
        As for `NonlinearModel`. They apply to the functions alone.
    bounds
        The least and the greatest value of some states, such as `{"charge": (0, 1)}`. They act as for
        `NonlinearModel`.

    Examples
    --------
    >>> import pandas as pd, ssfilters as ssf
    >>> gps = pd.Series([0.1, 1.0, 2.1, 2.9], index=[0.0, 1.0, 2.0, 3.0])
    >>> wheel = pd.Series([1.1, 0.9, 1.0], index=[0.5, 1.0, 2.7])
    >>> model = ssf.SensorModel(
    ...     {"gps": gps, "wheel": wheel},
    ...     transition=ssf.constant_velocity(1),
    ...     diffusion_cov=ssf.Estimate(),
    ...     sensors={"gps": ssf.Sensor("x", ssf.Estimate()), "wheel": ssf.Sensor("vx", 0.01)},
    ... )
    >>> model.param_names
    ['obs_cov.gps', 'diffusion_cov']
    >>> model.filter([0.01, 0.001]).track().iloc[-1].round(1).to_dict()
    {'x': 3.0, 'vx': 1.0}
    """

    _schedule: LogSchedule
    _times: pd.Index
    # Those of A and B that are functions of the parameters, if any is.
    _functions: MatrixFunctions | None = None
    _bounds: Array | None = None

    def __init__(
        self,
        readings: Any,
        *,
        transition: Any = None,
        drift: Given | None = None,
        diffusion_cov: Any,
        sensors: Mapping[str, Sensor],
        inputs: Any = None,
        input_matrix: Given | None = None,
        selection: Any = None,
        initial_state: Any = None,
        initial_cov: Any = None,
        params: Mapping[str, float | Parameter] | None = None,
        state_names: Sequence[str] | None = None,
        angles: Sequence[int | str] | Mapping[Any, float] | None = None,
        linearization: str = "unscented",
        sigma_points: SigmaPoints | None = None,
        transition_jacobian: Any = None,
        bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
        _columns: Mapping[str | None, tuple[str, ...]] | None = None,
    ) -> None:
        self._arguments = given = arguments.with_ready_motion(
            constructor_arguments(locals(), "readings", "inputs")
        )
        choose("linearization", linearization, METHODS)
        if not (
            isinstance(sensors, Mapping) and sensors and all(isinstance(s, Sensor) for s in sensors.values())
        ):
            raise TypeError("sensors must be a dict with a Sensor(observation, obs_cov) for each name.")
        self._logs = logs = read_logs(readings, inputs, sensors)
        declared = as_parameters(given["params"])
        matrices = MatrixFunctions({name: given[name] for name in ("drift", "input_matrix")}, declared)
        # A clone gets the functions as this model has them, with all that they read.
        given |= matrices.wrapped
        m = arguments.state_count(given | matrices.first, len(logs))
        names = self._name_states(given["state_names"], m)
        self._means, cov = start.read_start(initial_state, initial_cov, m, len(logs))
        self._bounds = read_bounds(bounds, names, self._means)
        input_names = arguments.input_names(given, logs)
        starts = np.array([p.start for p in declared.values()], dtype=float)
        example = Example(self._means[0], starts, takes=(), step=(1.0, *some_inputs(logs[0], input_names)))
        channels, design, functions = arguments.read_sensors(given, logs, names, example, tuple(declared))
        turns = angle_periods(given["angles"] or (), names, "states")
        table = tabulate(logs, channels, input_names, turns)
        self._schedule = schedule = table.schedule
        self._times, self._later_inputs = schedule.times, later_inputs(logs[-1], schedule)
        if _columns is None:
            arguments.check_bearings(given, table)
        given["_columns"] = {None: schedule.input_names, **{c.name: c.columns for c in channels}}
        step = (float(np.nan_to_num(schedule.usual, nan=1.0)), *schedule.inputs[0])
        given["params"] = declared = arguments.with_starts_per_second(declared, transition, step[0])
        moving = example._replace(takes=("dt", "inputs"), step=step)
        motion, self._drift, self._input_matrix = arguments.read_motion(
            given, matrices.first, m, len(step) - 1, moving, tuple(declared)
        )
        if matrices.wrapped:
            matrices.expect({"drift": (m, m), "input_matrix": self._input_matrix.shape}, 1)
            self._functions = matrices
            self._drift, self._input_matrix = self._motion(np.array([p.start for p in declared.values()]))
        weights = (sigma_points or SigmaPoints()).__weights__(m)
        self._equations = Equations(
            motion, self._drift, turns, functions, design, METHODS[linearization], weights
        )
        self._periods = np.concatenate(
            [arguments.reading_periods(sensors[c.name], c, design, turns) for c in channels]
        )
        self._linear = not (motion or functions or self._periods.any()) and self._bounds is None
        if cov is None and not (self._linear and len(logs) == 1):
            raise ValueError(
                "Give initial_state and initial_cov. Only one log of a linear model without angles or "
                "bounds can have a diffuse start."
            )
        super().__init__(table.endog, k_states=m)
        self._state_names, self._first_cov = names, np.zeros((m, m)) if cov is None else cov
        self._declare(Declared(declared, self._read_noises(table, example, np.array(step))))
        self._steps = np.column_stack([np.arange(self.nobs), schedule.lengths, schedule.inputs])
        self._set_matrices()
        mean = initial_state if cov is None else self._means[0]
        self._begin(first_moments(m, mean, cov, np.eye(m)[..., None]))

    def _read_noises(self, table: Table, example: Example, step: Array) -> list[Covariance]:
        """Return each sensor's covariance, and then the diffusion's."""
        given, states, covariances = self._arguments, self._state_names, []
        selection = states if given["selection"] is None else given["selection"]
        if isinstance(selection, str) or (np.ndim(selection) == 1 and isinstance(selection[0], str)):
            shocks = list(names_of(selection))
            self._selection = arguments.picks("selection", shocks, states).T
        else:
            shocks = list(map(str, range(np.shape(selection)[1] if np.ndim(selection) == 2 else 1)))
            self._selection = as_matrices("selection", selection, (len(states), len(shocks)), None)[..., 0]
        scatter, intervals = start.scatter(table, self._periods)
        self._readings, self._accuracies = [], table.accuracies
        for channel, rows, accuracy in zip(
            self._schedule.channels, table.rows, table.accuracies, strict=True
        ):
            guess = scatter[channel.span] / (np.median(accuracy, axis=0) ** 2 if len(rows) else 1.0)
            noise, name = given["sensors"][channel.name].obs_cov, f"obs_cov.{channel.name}"
            covariances.append(
                Covariance(name, noise, [*channel.columns], guess, len(rows), _reading, "reading")
            )
            # A row of another sensor has the noise of this one's latest reading.
            order = np.argsort(rows)
            latest = np.searchsorted(rows[order], np.arange(self.nobs), side="right") - 1
            varies = len(rows) and (channel.accuracy or channel.dated)
            self._readings.append(order[latest.clip(0)] if varies else None)
        guess = start.diffusion_guess(
            self._equations, example, step, self._first_cov, self._selection, scatter, intervals
        )
        return [*covariances, Covariance("diffusion_cov", given["diffusion_cov"], shocks, guess, None, str)]

    @property
    def _analytic(self) -> bool:
        return super()._analytic and self._functions is None

    def _motion(self, values: Array) -> tuple[Array, Array]:
        """Return A and B at these parameters."""
        own = self._functions.at(values[: self._functions.start.size]) if self._functions else {}
        own = {name: matrix[..., 0] for name, matrix in own.items()}
        return own.get("drift", self._drift), own.get("input_matrix", self._input_matrix)

    def _discretized(self, drift: Array, input_matrix: Array, diffusion: Array) -> list[Array]:
        """Return each row's T, c and Q. Between logs, those are the next one's start."""
        ends = [span.stop - 1 for span in self._schedule.spans[:-1]]
        found = row_steps(self._schedule, drift, input_matrix, diffusion)
        found[0][ends], found[1][ends], found[2][ends] = 0.0, self._means[1:], self._first_cov
        return found

    def _set_matrices(self) -> None:
        transition, intercept, _ = self._discretized(self._drift, self._input_matrix, 0 * self._drift)
        if self._equations.motion is None or len(self._means) > 1:
            self.ssm["transition"] = np.moveaxis(transition, 0, -1)
        else:
            self.ssm["transition"] = np.eye(self.k_states)
        if intercept.any():
            self.ssm["state_intercept"] = intercept.T
        self.ssm["design"], self.ssm["selection"] = self._equations.design, np.eye(self.k_states)

    def _diffusion(self, matrices: list[Array]) -> Array:
        return np.asarray(self._selection @ matrices[-1][0] @ self._selection.T)

    def _obs_cov(self, matrices: list[Array], values: Array) -> Array:
        dates = self.nobs if any(places is not None for places in self._readings) else 1
        cov = np.zeros((dates, self.k_endog, self.k_endog), values.dtype)
        parts = self._schedule.channels, matrices, self._readings, self._accuracies
        for channel, own, places, accuracy in zip(*parts, strict=False):
            if places is not None:
                own = (own * accuracy[:, None] * accuracy[..., None])[places]
            cov[:, channel.span, channel.span] = own
        return cov

    def _entries(self, values: Array) -> dict[str, Array]:
        matrices = self._parameters.covariance_matrices(values)
        diffusion = self._diffusion(matrices).astype(np.result_type(values, float))
        transition, intercept, noises = self._discretized(*self._motion(values), diffusion)
        found = {"obs_cov": self._obs_cov(matrices, values), "state_cov": noises}
        if self._functions:
            found["transition"] = transition
            if self._input_matrix.size:
                found["state_intercept"] = intercept
        return found

    def _dynamics(self, values: Array) -> SensorDynamics | None:
        if self._linear and len(self._means) == 1:
            return None
        own = np.array(values[: len(self._parameters.named)], dtype=float)
        equations = self._equations._replace(drift=self._motion(own)[0])
        return SensorDynamics(
            periods=self._periods, steps=self._steps, bounds=self._bounds, equations=equations, values=own
        )

    def _future(self, values: Array, scale: float) -> SensorFuture:
        matrices, schedule = self._parameters.covariance_matrices(values), self._schedule
        units = np.zeros((self.k_endog, self.k_endog))
        for channel, cov, span, own in zip(
            schedule.channels, self._parameters.covariances, self._parameters.spans, matrices, strict=False
        ):
            factor = values[span][0] if channel.dated and cov.names else 1.0
            units[channel.span, channel.span] = factor * np.eye(own.shape[1]) if channel.dated else own[0]
        drift, input_matrix = self._motion(values)
        arrays = {
            "drift": drift,
            "input_matrix": input_matrix,
            "diffusion_cov": scale * self._diffusion(matrices),
            "obs_cov": scale * units,
            "last_obs_cov": scale * self._obs_cov(matrices, values)[-1],
            "held": schedule.inputs[-1],
            "usual": np.array(schedule.usual),
            "initial_state": self._means[-1],
            "initial_cov": scale * self._first_cov,
            "diffuse": np.array(self._arguments["initial_cov"] is None),
            "linear": np.array(self._linear),
            "has_functions": np.array(bool(self._equations.motion or self._equations.functions)),
            "moves_linearly": np.array(self._equations.motion is None),
        }
        arrays |= {} if self._bounds is None else {"bounds": self._bounds}
        return SensorFuture(arrays, input_names=schedule.input_names)

    def _dated_arguments(self) -> dict[str, Array]:
        return {}

    def _with_gaps(self, endog: Any) -> Self:
        return type(self)(as_logs(endog, self._logs, self._schedule), **self._arguments)

    def _next_log(self, readings: Any, inputs: Any) -> Log:
        if not isinstance(readings, Mapping):
            raise TypeError(
                "New readings go on with the last log, so they must be one dict of frames by sensor. For "
                "another log, use results.apply."
            )
        (log,) = read_logs(readings, inputs, self._arguments["sensors"])
        return log

    def _with_rows(self, rows: Any, options: dict[str, Any], joined: bool) -> Self:
        exog, schedule = options.pop("exog"), self._schedule
        new = self._next_log(rows, options.pop("inputs", None))
        if joined:
            if "_logs" not in vars(self):
                raise ValueError("These results were saved without their data. They can be extended.")
            return self.clone([*self._logs[:-1], self._logs[-1].followed_by(new, schedule)], exog, **options)
        options.setdefault(
            "initial_state", None if self._arguments["initial_cov"] is None else self._means[-1]
        )
        clocks = [
            frame.index for frame in (*new.frames.values(), new.inputs) if frame is not None and len(frame)
        ]
        if self._later_inputs is not None and clocks:
            clocks = [on_clock("The new log", clock, self._times) for clock in clocks]
            first = self._later_inputs.index.append(clocks).sort_values()[:1]
            held = Log({}, pd.DataFrame(schedule.inputs[-1:], first, schedule.input_names))
            for inputs in (self._later_inputs, new.inputs):
                held = held.followed_by(Log({}, inputs), schedule)
            new = Log(new.frames, held.inputs, continues=True)
        other = self.clone([new], exog, **options)
        later = other._schedule  # noqa: SLF001
        first = on_clock("The new log", later.times[:1], self._times)[0]
        if (first, later.sensors[0]) < (self._times[-1], schedule.sensors[-1] % len(schedule.channels)):
            raise ValueError(
                f"The new readings begin at {first}, which is not after the last one, at {self._times[-1]}. "
                "Use append, which sorts them in."
            )
        if first == self._times[-1] and (later.inputs[0] != schedule.inputs[-1]).any():
            read = schedule.sensors[(self._times == first) & (schedule.logs == schedule.logs[-1])]
            for number, (name, sensor) in enumerate(self._arguments["sensors"].items()):
                if number in read and arguments.sees_inputs(sensor):
                    raise ValueError(
                        f"The inputs change at {first}, and the reading of {name!r} at that time was taken "
                        "with the earlier ones. Use append, which takes it again."
                    )
        return other

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Self:
        """Return the same model for other logs.

        Parameters
        ----------
        endog
            The other log, or a list of them. Or a frame with this model's series, such as `simulate` gives.
            If that has this model's rows, each sensor keeps to its own.
        exog
            Must be None: the model has no regressors.
        **options
            Their `inputs` and `initial_state`, and any other argument of the constructor to replace.

        Returns
        -------
        SensorModel
            A new model, with the functions as this one has them.
        """
        if exog is not None:
            raise ValueError("A SensorModel has no regressors. Pass known controls as inputs.")
        own_rows = False
        if isinstance(endog, pd.DataFrame) and set(endog.columns) == set(self._series):
            own_rows, logs = endog.index.equals(self._times), as_logs(endog, self._logs, self._schedule)
            endog = logs if own_rows and "inputs" not in options else [log.frames for log in logs]
            if not isinstance(options.get("inputs", []), list | tuple):
                options["inputs"] = [options["inputs"]]
        dated = [channel.name for channel in self._schedule.channels if channel.dated]
        if dated and not own_rows and "sensors" not in options:
            raise ValueError(
                f"The sensor {dated[0]!r} has an obs_cov for each reading, so pass sensors= with those of "
                "the new ones. A column of accuracy goes along with its readings."
            )
        return type(self)(endog, **{**self._arguments, **options})


def _reading(t: int) -> str:
    return f"its reading {t}"
