"""The Markov chain of the regimes: its matrix over a step, and the distribution that it settles in."""

import math

from ssfilters._numba.compilation import entry, kernel
from ssfilters._numba.records import Record
from ssfilters.arrays import Matrix, Stack, Vector
from ssfilters.kernels.step import INPUTS, LENGTH, multiply_into
from ssfilters.kernels.unpadded import copy_corner

# What `Chain.values` are.
PROBABILITIES, RATES, LOGITS = range(3)
# Over a step with at most half a jump expected, later terms of the exponential are below rounding.
_TERMS = 16
_SQUARINGS = 60


class Chain(Record):
    """`values` are by regressor, old regime and new regime. `matrix` is that of the last step asked for."""

    kind: int
    values: Stack
    # The probabilities at a first date. NaN asks for the stationary ones.
    initial: Vector
    matrix: Matrix
    power: Matrix
    spare: Matrix


@kernel
def _normalize_rows(matrix: Matrix) -> None:
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[0]):
            total += matrix[i, j]
        for j in range(matrix.shape[0]):
            matrix[i, j] /= total


@kernel
def _square(chain: Chain, times: int) -> None:
    for _ in range(times):
        multiply_into(chain.matrix, chain.matrix, chain.spare)
        copy_corner(chain.spare, chain.matrix)
        _normalize_rows(chain.matrix)


@kernel
def _fastest(rates: Matrix) -> float:
    found = 0.0
    for i in range(rates.shape[0]):
        found = max(found, -rates[i, i])
    return found


@kernel
def _exponential(chain: Chain, length: float) -> None:
    """matrix ← exp(G·length), by Horner's rule on G + λI, whose entries are not negative."""
    rates, matrix, k = chain.values[0], chain.matrix, chain.initial.size
    fastest, halvings = _fastest(rates), 0
    while 0.5 < fastest * length < math.inf:
        length, halvings = 0.5 * length, halvings + 1
    for i in range(k):
        for j in range(k):
            matrix[i, j], chain.power[i, j] = i == j, (rates[i, j] + fastest * (i == j)) * length
    for term in range(_TERMS if fastest * length > 0.02 else _TERMS // 2, 0, -1):
        multiply_into(chain.power, matrix, chain.spare)
        for i in range(k):
            for j in range(k):
                matrix[i, j] = (i == j) + chain.spare[i, j] / term
    _normalize_rows(matrix)
    _square(chain, halvings)


@kernel
def _softmax(chain: Chain, now: Vector) -> None:
    matrix, k = chain.matrix, chain.initial.size
    for i in range(k):
        largest = -math.inf
        for j in range(k):
            matrix[i, j] = 0.0
            for n in range(chain.values.shape[0]):
                matrix[i, j] += chain.values[n, i, j] * now[INPUTS + n]
            largest = max(largest, matrix[i, j])
        for j in range(k):
            matrix[i, j] = math.exp(matrix[i, j] - largest)
    _normalize_rows(matrix)


@kernel
def load_matrix(chain: Chain, now: Vector) -> None:
    """Set the matrix of a step, given its length or its regressors as `LoopMemory.now`."""
    if chain.kind == LOGITS:
        _softmax(chain, now)
    elif chain.kind == RATES or now[LENGTH] == 0.0:
        _exponential(chain, now[LENGTH])
    else:
        copy_corner(chain.values[0], chain.matrix)


@kernel
def settle(chain: Chain, now: Vector) -> None:
    """Fill in the first probabilities, unless they are given: the limit from equal ones."""
    if not math.isnan(chain.initial[0]):
        return
    k = chain.initial.size
    if chain.kind == RATES:
        _exponential(chain, 0.5 / (_fastest(chain.values[0]) or 1.0))
    elif chain.kind == LOGITS:
        _softmax(chain, now)
    else:
        copy_corner(chain.values[0], chain.matrix)
    # A chain that stays put half of the time has the same limit, and has one even if it is periodic.
    for i in range(k):
        chain.matrix[i, i] += 1.0
    for _ in range(_SQUARINGS):
        _square(chain, 1)
        apart = 0.0
        for i in range(1, k):
            for j in range(k):
                apart += abs(chain.matrix[i, j] - chain.matrix[0, j])
        if apart < 1e-9:
            break
    _square(chain, 1)
    for j in range(k):
        chain.initial[j] = 0.0
        for i in range(k):
            chain.initial[j] += chain.matrix[i, j] / k


@entry
def step_matrices(chain: Chain, steps: Matrix, out: Stack) -> None:
    """Fill in the matrix of each step."""
    for t in range(steps.shape[0]):
        load_matrix(chain, steps[t])
        copy_corner(chain.matrix, out[t])
