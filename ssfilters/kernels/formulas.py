"""Formulas of the parameters as a table of operations, with their reverse pass."""

from typing import Any

import numpy as np

from ssfilters._numba.compilation import entry, kernel, shared
from ssfilters._numba.records import Record
from ssfilters.arrays import Integers, IntegerTable, Vector

# An operation's code is its place here.
CODES = ("+", "*", "/", "**", "exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "arctan", "abs", "logistic")


class Formulas(Record):
    """`memory` has the parameters and numbers, and then the result of each step: a code and two places."""

    memory: Vector
    adjoints: Vector
    steps: IntegerTable
    # The parameters that move, their places in `memory`, and the derivatives in them.
    values: Vector
    slots: Integers
    gradient: Vector
    # Likewise the formulas' results.
    results: Vector
    outputs: Integers
    result_adjoints: Vector


@shared
def operate(code: int, x: Any, y: Any) -> Any:
    """Apply one of the `CODES`."""
    if code < 4:
        return x + y if code == 0 else x * y if code == 1 else x / y if code == 2 else x**y
    if code < 7:
        return np.exp(x) if code == 4 else np.log(x) if code == 5 else np.sqrt(x)
    if code < 10:
        return np.sin(x) if code == 7 else np.cos(x) if code == 8 else np.tan(x)
    if code < 13:
        return np.tanh(x) if code == 10 else np.arctan(x) if code == 11 else np.abs(x)
    return 0.5 + 0.5 * np.tanh(0.5 * x)


@kernel
def _slopes(code: int, x: float, y: float, z: float) -> tuple[float, float]:
    """Return the derivatives of the result z in x and in y. A root's at zero is large, and not infinite."""
    if code < 3:
        return (1.0, 1.0) if code == 0 else (y, x) if code == 1 else (1.0 / y, -z / y)
    if code == 3:
        return y * x ** (y - 1.0), z * np.log(x) if x > 0.0 else 0.0
    if code < 7:
        return z if code == 4 else 1.0 / x if code == 5 else 0.5 / max(z, 1e-100), 0.0
    if code < 10:
        return np.cos(x) if code == 7 else -np.sin(x) if code == 8 else 1.0 + z * z, 0.0
    if code < 13:
        return 1.0 - z * z if code == 10 else 1.0 / (1.0 + x * x) if code == 11 else np.sign(x), 0.0
    return z * (1.0 - z), 0.0


@entry
def evaluate(formulas: Formulas) -> None:
    """Set the `results` from the `values`."""
    memory, steps = formulas.memory, formulas.steps
    first = memory.size - steps.shape[0]
    for j in range(formulas.slots.size):
        memory[formulas.slots[j]] = formulas.values[j]
    for k in range(steps.shape[0]):
        memory[first + k] = operate(steps[k, 0], memory[steps[k, 1]], memory[steps[k, 2]])
    for j in range(formulas.outputs.size):
        formulas.results[j] = memory[formulas.outputs[j]]


@entry
def reverse(formulas: Formulas) -> None:
    """Set the `gradient` from the `result_adjoints`, after `evaluate`."""
    memory, adjoints, steps = formulas.memory, formulas.adjoints, formulas.steps
    first = memory.size - steps.shape[0]
    for j in range(adjoints.size):
        adjoints[j] = 0.0
    for j in range(formulas.outputs.size):
        adjoints[formulas.outputs[j]] += formulas.result_adjoints[j]
    for k in range(steps.shape[0] - 1, -1, -1):
        weight = adjoints[first + k]
        if weight != 0.0:
            by_x, by_y = _slopes(steps[k, 0], memory[steps[k, 1]], memory[steps[k, 2]], memory[first + k])
            adjoints[steps[k, 1]] += weight * by_x
            adjoints[steps[k, 2]] += weight * by_y
    for j in range(formulas.slots.size):
        formulas.gradient[j] = adjoints[formulas.slots[j]]
