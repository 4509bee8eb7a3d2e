"""Users' plain functions `f(state, params, ...)`, wrapped so that the general loop can call them.

A function is compiled when Numba can do so and agrees with Python. Otherwise the loop calls back into Python.
"""

import dataclasses
import functools
import inspect
import keyword
import pickle
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np

from ssfilters._numba.arguments import params_class, params_packer, store_result
from ssfilters._numba.compilation import shared
from ssfilters._numba.plugins import Callback, compile_callback, python_callback
from ssfilters._numba.snapshots import Snapshot
from ssfilters.arrays import Array
from ssfilters.core.model import AtPoints
from ssfilters.kernels.nonlinear import Evaluation, Linearized
from ssfilters.kernels.step import INPUTS, LENGTH, TIME, Step
from ssfilters.kernels.workspace import Fault
from ssfilters.notices import notify

_BAD_SHAPE, _RAISED = Fault.BAD_SHAPE.value, Fault.RAISED.value
_KEPT = 256
_compiled: dict[tuple[object, ...], Callback] = {}
_COMPILING = threading.RLock()


class SlowFunctionNotice(UserWarning):
    """A model's function could not be compiled, so it runs as Python."""


class Example(NamedTuple):
    """Typical arguments of a function, and the count of dates that it will see.

    `takes` names its arguments after the parameters, and `step` holds a length and then inputs.
    """

    state: Array
    params: Array
    dates: int = 1
    takes: tuple[str, ...] = ("t",)
    step: tuple[float, ...] = (1.0,)

    def now(self, t: int) -> Array:
        """Return the step of date t, as `LoopMemory.now`."""
        return np.array([t, *self.step], dtype=float)

    def arguments(self, now: Array) -> tuple[Any, ...]:
        """Return the arguments after the parameters."""
        return tuple(_ARGUMENTS[self.takes](now))


@shared
def _nothing(now: Array) -> tuple[()]:
    return ()


@shared
def _date(now: Array) -> tuple[int]:
    return (int(now[TIME]),)


@shared
def _inputs(now: Array) -> tuple[Array]:
    return (now[INPUTS:],)


@shared
def _date_and_inputs(now: Array) -> tuple[int, Array]:
    return int(now[TIME]), now[INPUTS:]


@shared
def _length_and_inputs(now: Array) -> tuple[float, Array]:
    return now[LENGTH], now[INPUTS:]


_ARGUMENTS: dict[tuple[str, ...], Callable[[Array], tuple[Any, ...]]] = {
    (): _nothing,
    ("t",): _date,
    ("inputs",): _inputs,
    ("t", "inputs"): _date_and_inputs,
    ("dt", "inputs"): _length_and_inputs,
}


def arguments_taken(name: str, function: Any, *choices: tuple[str, ...]) -> tuple[str, ...]:
    """Return the first of these lists of arguments that a function takes after (state, params)."""
    for takes in choices:
        try:
            inspect.signature(function).bind("state", "params", *takes)
        except TypeError as error:
            cause = error
            continue
        except ValueError:
            # A compiled function may not tell its signature.
            pass
        return takes
    raise TypeError(f"{name} must be a function of ({', '.join(['state', 'params', *choices[0]])}): {cause}.")


def check_parameter_names(names: tuple[str, ...]) -> None:
    """Refuse a name that a function could not write as `params.name`."""
    for name in names:
        if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
            cause = "a reserved word of Python" if keyword.iskeyword(name) else "not a plain Python name"
            raise ValueError(
                f"The parameter name {name!r} is {cause}, so a function cannot read params.{name}. Rename "
                "it, with letters, digits and underscores, and a letter first."
            )


def _compile(
    function: Callable[..., Any], names: tuple[str, ...], augmented: bool, takes: tuple[str, ...]
) -> Callback:
    jitted, pack, read = Snapshot(function, compiled=True).function, params_packer(names), _ARGUMENTS[takes]

    def evaluate(call: Evaluation) -> None:
        points, values, moved, rest = call.points, call.values, call.moved, read(call.time)
        own = points.shape[1] - moved.size
        now = call.time.copy() if call.time.size > INPUTS else call.time
        try:
            for k in range(points.shape[0]):
                for j in range(moved.size):
                    call.params[moved[j]] = points[k, own + j]
                    if augmented:
                        values[k, own + j] = points[k, own + j]
                # Numba cannot unpack into a list of arguments here, so they are one tuple.
                result = jitted(*((points[k, :own], pack(call.params)) + rest))  # noqa: RUF005
                if not store_result(result, values[k, :own] if augmented else values[k]):
                    call.status[0] = _BAD_SHAPE
                # The function may have changed its inputs in place.
                for j in range(INPUTS, now.size):
                    call.time[j] = now[j]
        except Exception:
            call.status[0] = _RAISED

    return compile_callback(evaluate, Evaluation.__kind__(False), cache=False)


def new_evaluation(
    points: int, states: int, size: int, params: Array, moved: Any = (), now: Array | None = None
) -> Evaluation:
    """Make room to evaluate a function with `size` values at so many points. It reads its step from `now`."""
    arrays = np.zeros((points, states)), np.zeros((points, size)), np.array(params, dtype=float)
    now = np.zeros(1) if now is None else now
    return Evaluation(*arrays, now, np.array(moved, np.int64), np.zeros(1, np.int64))


class UserFunction:
    """One function of a model. What it reads is fixed when it is first used.

    With `augmented`, parameters that are part of the state pass through unchanged.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        names: tuple[str, ...],
        augmented: bool,
        example: Example,
    ) -> None:
        check_parameter_names(names)
        self.name, self.function, self.names, self._augmented = name, function, names, augmented
        self._example = example

    def __getstate__(self) -> dict[str, object]:
        state = {name: vars(self)[name] for name in ("name", "names", "_augmented", "_example")}
        return state | {"function": cloudpickle.dumps(self._snapshot.function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, function=pickle.loads(state["function"]))

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @functools.cached_property
    def _snapshot(self) -> Snapshot:
        return Snapshot(self.function)

    @property
    def plain(self) -> Callable[..., Any]:
        """The function as Python, where a mistake gives an ordinary traceback. Asking fixes nothing."""
        snapshot: Snapshot = vars(self).get("_snapshot") or Snapshot(self.function)
        return snapshot.function

    @property
    def takes_inputs(self) -> bool:
        """Whether it has that argument."""
        return "inputs" in self._example.takes

    def of_params(self, values: Array) -> Any:
        """Call a function of the parameters alone, in Python."""
        with np.errstate(all="ignore"):
            return self._snapshot.function(params_class(self.names)(*values))

    def trial(self, state: Array) -> Array:
        """Call the function in Python, at this state and the example's other arguments."""
        example = self._example
        params, rest = params_class(self.names)(*example.params), example.arguments(example.now(0))
        found = self.plain(state.copy(), params, *rest)
        if found is None:
            raise ValueError(f"{self.name} returned None. It must return its values.")
        return np.atleast_1d(np.squeeze(np.array(found, dtype=float)))

    def check_shape(self, shape: tuple[int, ...] | None = None) -> Array:
        """Return the values at the example's state, which must have any shape given."""
        found = self.trial(self._example.state)
        if shape and [size for size in np.shape(found) if size != 1] != [size for size in shape if size != 1]:
            raise ValueError(
                f"{self.name} must return the shape {shape}, but gave {np.shape(found)} at step 0."
            )
        return found

    def _check_against_python(self, compiled: Callback) -> None:
        """Numba's whole numbers overflow, and their negative powers are zero."""
        state, params, dates, _, _ = example = self._example
        for k, t in enumerate([0, 1, 2, dates // 2, dates - 1]):
            point, values = (
                x + 0.01 * k * (np.abs(x) + 1) * np.cos(k + np.arange(x.size)) for x in (state, params)
            )
            try:
                with np.errstate(all="ignore"):
                    plain = self._snapshot.function(
                        point.copy(), params_class(self.names)(*values), *example.arguments(example.now(t))
                    )
                    expected = np.ravel(plain).astype(float)
            # The point may be one that the filter never visits.
            except Exception:
                continue
            call = new_evaluation(1, point.size, expected.size, values, now=example.now(t))
            call.points[0] = point
            compiled(call)
            found, size = call.values[0], np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
            if call.status[0] or not np.allclose(found, expected, 1e-7, 1e-12 * size, equal_nan=True):
                raise ValueError(
                    f"at t = {t} it gives {found} where Python gives {expected}; write whole numbers as "
                    "floats, as in 2.0 ** -t"
                )

    @functools.cached_property
    def _machine_code(self) -> Callback | None:
        key = self._snapshot.digest, self.names, self._augmented, self._example.takes
        try:
            with _COMPILING:
                if key not in _compiled:
                    _compiled[key] = _compile(self._snapshot.function, *key[1:])
                    if len(_compiled) > _KEPT:
                        del _compiled[next(iter(_compiled))]
                compiled = _compiled[key]
            self._check_against_python(compiled)
            return compiled
        # Numba refuses Python that it does not know with many kinds of error, and none is the user's fault.
        except Exception as error:
            lines = str(error).replace("\x1b[1m", "").replace("\x1b[0m", "").splitlines()
            cause = next((line for line in lines if line and not line.startswith("Failed in")), repr(error))
            message = (
                f"Numba cannot compile {self.name} ({cause.strip()}). It runs as Python, many times slower."
            )
            notify(SlowFunctionNotice(message))
            return None

    def _run(self, call: Evaluation) -> None:
        """Do in Python what the compiled wrapper does. Errors of the function are raised."""
        own, pack = call.points.shape[1] - call.moved.size, params_class(self.names)
        for point, out in zip(call.points, call.values, strict=True):
            call.params[call.moved] = point[own:]
            if self._augmented:
                out[own:], out = point[own:], out[:own]
            with np.errstate(all="ignore"):
                rest = self._example.arguments(call.time.copy())
                result = self._snapshot.function(point[:own].copy(), pack(*call.params), *rest)
            if not store_result(result, out):
                call.status[0] = _BAD_SHAPE

    def apply(self, call: Evaluation) -> None:
        """Evaluate a record from Python."""
        (self._machine_code or self._run)(call)

    def at(self, states: Array, size: int, params: Array, now: Array, moved: Any = ()) -> Array:
        """Return the function's `size` values for each row of states."""
        call = new_evaluation(len(states), states.shape[1], size, params, moved, now)
        call.points[:] = states
        self.apply(call)
        if call.status[0] or not np.isfinite(call.values).all():
            raise ValueError(
                f"{self.name} failed, or returned NaN or a wrong shape, for a simulated state at step "
                f"{now[TIME]:g}."
            )
        return call.values

    def bind(self, call: Evaluation, errors: list[BaseException]) -> Callback:
        """Return the code to call for this record. An exception in Python goes into `errors`."""

        def failed(error: BaseException) -> None:
            call.status[0] = _RAISED
            errors[:] = [error]

        return self._machine_code or python_callback(lambda: self._run(call), failed)

    def at_points(
        self, step: Step, count: int, span: slice | None, moved: Any, errors: list[BaseException]
    ) -> AtPoints:
        """Return it for so many states: as the observation of a span of the series, or as the transition."""
        m, params = step.state.size, np.zeros(len(self.names))
        call = new_evaluation(count, m, span.stop - span.start if span else m, params, moved, step.loop.now)
        return AtPoints(self.bind(call, errors), call, call, span)


def linearized(
    number: int,
    functions: tuple[UserFunction, UserFunction | None],
    step: Step,
    periods: Array,
    params: Array,
    moved: Any,
    errors: list[BaseException],
    alive: list[Callback],
    mean: Array | None = None,
) -> Linearized:
    """Return the record of a function and any Jacobian, which read this very array of `params`.

    What the record points into is added to `alive`.
    """
    (function, jacobian), size, m = functions, periods.size, step.state.size
    values, slopes = (
        dataclasses.replace(new_evaluation(points, m, count, params, moved, step.loop.now), params=params)
        for points, count in ((1 if jacobian else 2 * m + 1, size), (1, size * m))
    )
    alive += [function.bind(values, errors), jacobian.bind(slopes, errors) if jacobian else Callback(0)]
    arrays = np.zeros(size) if mean is None else mean, np.zeros((size, m)), np.zeros((size, size))
    return Linearized(number, alive[-2].address, values, alive[-1].address, slopes, periods, *arrays)
