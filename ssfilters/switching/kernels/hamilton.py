"""Hamilton's (1989) filter for a switching regression, and its gradient by Fisher's identity.

With α the filtered probabilities, f the densities over their mixture's, and β = P (f ∘ β) from the end back,
the derivative in a regime's log density at a date is α β, and that in P[i, j] is Σ α[t − 1, i] (f β)[t, j].
"""

import math

from ssfilters._numba.compilation import entry, kernel
from ssfilters._numba.records import Record
from ssfilters.arrays import IntegerTable, Matrix, Stack, Vector
from ssfilters.kernels.step import multiply_into
from ssfilters.kernels.unpadded import copy_vector
from ssfilters.switching.kernels.chain import Chain, settle


class Regression(Record):
    """Each regime's errors and variances are affine in `values`, which end in the chain's shares, if any."""

    values: Vector
    gradient: Vector
    chain: Chain
    given: Vector
    shares: int
    # By regime, the positions of the parameters that move its errors.
    columns: IntegerTable
    # By regime and date, the error at zero, and then its slope in each of those.
    slopes: Stack
    # By regime, the variance's slope in each parameter, and then its value at zero.
    variances: Matrix
    least: Vector
    # 1 for each date with a value.
    seen: Vector
    # By date and regime.
    errors: Matrix
    densities: Matrix
    filtered: Matrix
    # Rows with an entry for each regime, and the derivatives in P.
    rows: Matrix
    moves: Matrix


@kernel
def _load_chain(model: Regression) -> None:
    chain, k, first = model.chain, model.given.size, model.values.size - model.shares
    for i in range(k if model.shares else 0):
        left = 1.0
        for j in range(k):
            chain.values[0, i, j] = left * (model.values[first + j * k + i] if j < k - 1 else 1.0)
            left -= chain.values[0, i, j]
    copy_vector(model.given, chain.initial)
    settle(chain, model.given)


@kernel
def _forward(model: Regression) -> float:
    (dates, k), chain, precisions, logs = (
        model.errors.shape,
        model.chain.values[0],
        model.rows[0],
        model.rows[1],
    )
    for j in range(k):
        variance = model.variances[j, model.values.size]
        for n in range(model.values.size):
            variance += model.variances[j, n] * model.values[n]
        if not variance > model.least[0]:
            return -math.inf
        precisions[j], logs[j] = 1.0 / variance, math.log(variance)
    loglike, product = 0.0, 1.0
    for t in range(dates):
        largest, total = -math.inf, 0.0
        for j in range(k):
            error = model.slopes[j, t, 0]
            for n in range(model.columns.shape[1]):
                error += model.slopes[j, t, 1 + n] * model.values[model.columns[j, n]]
            model.errors[t, j] = error
            model.densities[t, j] = -0.5 * model.seen[t] * (logs[j] + error * error * precisions[j])
            largest = max(largest, model.densities[t, j])
        for j in range(k):
            prior = 0.0 if t else model.chain.initial[j]
            for i in range(k if t else 0):
                prior += model.filtered[t - 1, i] * chain[i, j]
            gap = model.densities[t, j] - largest
            model.densities[t, j] = math.exp(gap) if gap else 1.0
            model.filtered[t, j] = prior * model.densities[t, j]
            total += model.filtered[t, j]
        inverse, loglike, product = 1.0 / total, loglike + largest, product * total
        for j in range(k):
            model.filtered[t, j] *= inverse
            model.densities[t, j] *= inverse
        if product < 1e-100:
            loglike, product = loglike + math.log(product), 1.0
    return loglike + math.log(product)


@kernel
def _backward(model: Regression) -> None:
    """Fill in `moves`, the gradient of all but the chain, and in row 3 that of the first probabilities."""
    (dates, k), chain, rows = model.errors.shape, model.chain.values[0], model.rows
    precisions, later, ahead, excess = rows[0], rows[2], rows[3], rows[4]
    for j in range(k):
        later[j], excess[j] = 1.0, 0.0
        for i in range(k):
            model.moves[i, j] = 0.0
    for t in range(dates - 1, -1, -1):
        for j in range(k):
            weight, scaled = (
                model.seen[t] * model.filtered[t, j] * later[j],
                model.errors[t, j] * precisions[j],
            )
            excess[j] += 0.5 * weight * (scaled * scaled - precisions[j])
            for n in range(model.columns.shape[1]):
                model.gradient[model.columns[j, n]] -= weight * scaled * model.slopes[j, t, 1 + n]
            ahead[j] = model.densities[t, j] * later[j]
        for i in range(k if t else 0):
            later[i] = 0.0
            for j in range(k):
                later[i] += chain[i, j] * ahead[j]
                model.moves[i, j] += model.filtered[t - 1, i] * ahead[j]
    for j in range(k):
        for n in range(model.values.size):
            model.gradient[n] += excess[j] * model.variances[j, n]


@kernel
def _through_start(model: Regression) -> None:
    """Add to `moves` P's effect through its stationary distribution: π[i] Σ (Mⁿ g)[j]/2, M = (P + I)/2."""
    chain, k, total = model.chain, model.given.size, model.rows[3]
    for i in range(k):
        for j in range(k):
            chain.matrix[i, j] = 0.5 * (chain.values[0, i, j] + (i == j)) - chain.initial[j]
    for _ in range(30):
        copy_vector(total, model.rows[2])
        multiply_into(chain.matrix, chain.matrix, chain.spare)
        for i in range(k):
            for j in range(k):
                total[i] += chain.matrix[i, j] * model.rows[2, j]
                chain.matrix[i, j] = chain.spare[i, j] if abs(chain.spare[i, j]) > 1e-17 else 0.0
    for i in range(k):
        for j in range(k):
            model.moves[i, j] += 0.5 * chain.initial[i] * total[j]


@entry
def regression_loglike(model: Regression, with_gradient: int) -> float:
    """Return the log-likelihood at `values` but for a constant, or −∞ if a variance is below the least."""
    _load_chain(model)
    loglike, k, first = _forward(model), model.given.size, model.values.size - model.shares
    if not (with_gradient and loglike > -math.inf):
        return float(loglike)
    for n in range(model.values.size):
        model.gradient[n] = 0.0
    _backward(model)
    if math.isnan(model.given[0]):
        _through_start(model)
    for i in range(k if model.shares else 0):
        rest = model.moves[i, k - 1]
        for j in range(k - 2, -1, -1):
            left, share = 1.0, model.values[first + j * k + i]
            for n in range(j):
                left -= model.chain.values[0, i, n]
            model.gradient[first + j * k + i] = left * (model.moves[i, j] - rest)
            rest += share * (model.moves[i, j] - rest)
    return float(loglike)
