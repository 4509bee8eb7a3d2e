"""The predictions of a model with several sensors, of which some are matrices and some are functions."""

import math

from ssfilters._numba.compilation import inlined
from ssfilters._numba.plugins import plugin
from ssfilters._numba.records import Record, at, call
from ssfilters.arrays import IntegerTable, Matrix, Vector
from ssfilters.kernels.nonlinear import Linearized, Nonlinear, factorize, find_slope, linearize
from ssfilters.kernels.predict import predict_observation_cov, predict_observation_mean
from ssfilters.kernels.products import compress
from ssfilters.kernels.step import LENGTH
from ssfilters.kernels.workspace import DATE

# The columns of `Sensors.functions`.
ADDRESS, FIRST, STOP, ACTIVE = range(4)


class SensorFunction(Record):
    """One sensor's function. `slope` and `rest` are its rows of Z and of `Sensors.rest`, from row `first`."""

    model: Nonlinear
    part: Linearized
    slope: Matrix
    rest: Matrix
    first: int


class Sensors(Record):
    """The motion, and a row of `functions` for each sensor that is not a matrix."""

    model: Nonlinear
    linearize_sensor: int
    functions: IntegerTable
    # With any rows, a function is evaluated only at the dates at which it has a value here.
    endog: Matrix
    # The functions' means, and the covariance that their slopes leave out.
    means: Vector
    rest: Matrix


@plugin(SensorFunction)
def linearize_sensor(sensor: SensorFunction) -> None:
    """Find a sensor's mean, its slope, and the covariance that the slope leaves out."""
    find_slope(sensor.model, sensor.part, sensor.slope)
    for i in range(sensor.rest.shape[0]):
        for j in range(sensor.rest.shape[0]):
            sensor.rest[i, sensor.first + j] = sensor.part.rest[i, j]


@inlined
def _has_reading(sensors: Sensors, k: int, t: int) -> bool:
    if not sensors.endog.shape[0]:
        return True
    found = False
    for i in range(sensors.functions[k, FIRST], sensors.functions[k, STOP]):
        found |= not math.isnan(sensors.endog[t, i])
    return found


@plugin(Sensors)
def predict_readings(sensors: Sensors) -> None:
    """Fill in the series' rows of the joint moments."""
    work, design, functions = sensors.model.work, sensors.model.step.design, sensors.functions
    m, t, factored = work.states, int(work.counters[DATE]), False
    matrices = at(work.system.design, t)
    for i in range(work.series):
        for j in range(m):
            design[i, j] = matrices[i, j]
    for k in range(functions.shape[0]):
        functions[k, ACTIVE] = _has_reading(sensors, k, t)
        if functions[k, ACTIVE]:
            if not factored:
                factorize(work.cov, sensors.model.factor)
                factored = True
            call(sensors.linearize_sensor, functions[k, ADDRESS])
    compress(design, work.design, m)
    predict_observation_mean(work, t)
    predict_observation_cov(work)
    for k in range(functions.shape[0]):
        if functions[k, ACTIVE]:
            for i in range(functions[k, FIRST], functions[k, STOP]):
                work.mean[m + i] = sensors.means[i]
                for j in range(i, functions[k, STOP]):
                    work.cov[m + i, m + j] += sensors.rest[i, j]
                work.marginal[i] = work.cov[m + i, m + i]


@plugin(Sensors)
def predict_motion(sensors: Sensors) -> None:
    """Move the state's moments by the transition function, unless no time passes."""
    model, work, step = sensors.model, sensors.model.work, sensors.model.step
    if step.loop.now[LENGTH] > 0.0:
        linearize(model, model.transition, step.transition, work.noise, 0)
        return
    for i in range(work.states):
        for j in range(work.states):
            step.transition[i, j] = 1.0 if i == j else 0.0
            work.cov[i, j] += work.noise[i, j]
