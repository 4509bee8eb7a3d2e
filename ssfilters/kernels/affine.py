"""A likelihood and its gradient straight from the parameters, for searches and samplers that run compiled."""

import math

from ssfilters._numba.compilation import entry, kernel
from ssfilters._numba.records import Record, invoke
from ssfilters.arrays import Integers, Matrix, Vector
from ssfilters.kernels.adjoint import Adjoints
from ssfilters.kernels.fast_loop import FastLoop
from ssfilters.kernels.products import clear


class AffineLikelihood(Record):
    """A likelihood whose system and settings are base + matrix·values. Its tape holds the whole series.

    With `formulas`, the system is so in their results.
    """

    values: Vector
    gradient: Vector
    run: FastLoop
    adjoints: Adjoints
    initial: Vector
    # The entries of the flat system that move.
    places: Integers
    base: Vector
    matrix: Matrix
    # What the matrix multiplies, and the derivatives in that.
    inputs: Vector
    input_adjoints: Vector
    # The addresses of any `Formulas`, and of the entries of these names.
    formulas: int
    evaluate: int
    reverse: int
    # The gain's scales, or the settings of a weighted update.
    settings: Vector
    setting_adjoints: Vector
    setting_base: Vector
    setting_matrix: Matrix
    # The addresses of the entries of these names.
    begin: int
    forward: int
    backward: int
    backward_start: int


@kernel
def affine_entry(matrix: Matrix, base: Vector, values: Vector, i: int) -> float:
    """Return (base + matrix·values)[i]."""
    total = base[i]
    for j in range(values.size):
        total += matrix[i, j] * values[j]
    return float(total)


@entry
def affine_loglike(model: AffineLikelihood, with_gradient: int) -> float:
    """Return the log-likelihood at `values`, without the diffuse start's offset, or −∞ at a fault."""
    run, adjoints, work, dates = model.run, model.adjoints, model.run.work, model.run.endog.shape[0]
    if model.formulas:
        invoke(model.evaluate, (model.formulas,))
    for i in range(model.places.size):
        work.system.flat[model.places[i]] = affine_entry(model.matrix, model.base, model.inputs, i)
        adjoints.system.flat[model.places[i]] = 0.0
    for i in range(model.settings.size):
        model.settings[i] = affine_entry(model.setting_matrix, model.setting_base, model.values, i)
    invoke(model.begin, (work, model.initial))
    loglike = -math.inf if work.fault[0] else invoke(model.forward, (run, 0, dates))
    if loglike == -math.inf or not with_gradient:
        return float(loglike)
    clear(adjoints.padded)
    invoke(model.backward, (run, adjoints, 0, dates))
    invoke(model.begin, (work, model.initial))
    invoke(model.backward_start, (work, adjoints))
    for j in range(model.inputs.size):
        total = 0.0
        for i in range(model.places.size):
            total += adjoints.system.flat[model.places[i]] * model.matrix[i, j]
        model.input_adjoints[j] = total
    if model.formulas:
        invoke(model.reverse, (model.formulas,))
    for j in range(model.values.size):
        for i in range(model.settings.size):
            model.gradient[j] += model.setting_adjoints[i] * model.setting_matrix[i, j]
    return float(loglike)
