"""A Gaussian for each pair of an old regime i and a new one j, and how the pairs branch and merge.

After an update only the pairs (j, j) have weight. Kim's filter merges the pairs of each new regime after
their update, and the interacting multiple model (IMM) before their move.
"""

import math

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.records import Record, at
from ssfilters.arrays import Matrix, Vector
from ssfilters.kernels.unpadded import copy_vector
from ssfilters.switching.kernels.chain import LOGITS, Chain, load_matrix


class Mixture(Record):
    """Row i·k + j of `branches` is pair (i, j).

    It holds the mean, the covariance, all that the stages keep, and at `diffuse` the count of diffuse
    directions, with their reach and factor.
    """

    states: int
    diffuse: int
    interacting: int
    chain: Chain
    # The full turn of each state that is an angle, else zero.
    turns: Vector
    filtered: Vector
    weights: Matrix
    branches: Matrix
    # Each old regime's share in each new one, at the last merge.
    shares: Matrix
    merged: Vector


@inlined
def nearest_turn(value: float, reference: float, turn: float) -> float:
    """Return an angle on the turn that is nearest another. With no turn, it is no angle."""
    return value - turn * math.floor((value - reference) / turn + 0.5) if turn > 0.0 else value


@inlined
def add_spread(row: Vector, share: float, first: int, size: int, pooled: Vector) -> None:
    """Add share·d d' to the covariance that follows a pooled mean, where d is the row's distance from it."""
    for a in range(size):
        gap = share * (row[first + a] - pooled[first + a])
        for b in range(size):
            pooled[first + size * (1 + a) + b] += gap * (row[first + b] - pooled[first + b])


@inlined
def _used(mix: Mixture, row: Vector) -> int:
    return row.size if row[mix.diffuse] > 0.0 else mix.diffuse + 1


@inlined
def _equally_diffuse(mix: Mixture, row: Vector, other: Vector) -> bool:
    same = True
    for n in range(mix.diffuse, _used(mix, row)):
        same &= row[n] == other[n]
    return same


@kernel
def _merge_into(mix: Mixture, j: int) -> None:
    """Put the pairs of new regime j, matched by their moments, in its own place."""
    k, merged, total, first = mix.filtered.size, mix.merged, 0.0, j
    for i in range(k):
        total += mix.weights[i, j]
        first = i if mix.weights[first, j] == 0.0 else first
    for i in range(k):
        mix.shares[i, j] = mix.weights[i, j] / total if total > 0.0 else 0.0
    if total == mix.weights[j, j]:
        return
    base = at(mix.branches, first * k + j)
    used = _used(mix, base)
    for n in range(used):
        merged[n] = base[n]
    # Distances from one pair keep what all have in common, such as a count, exact.
    for i in range(k):
        row, share = at(mix.branches, i * k + j), mix.shares[i, j]
        if share > 0.0 and i != first:
            if not _equally_diffuse(mix, base, row):
                # The two have no finite distance, so one stands for both.
                copy_vector(base, row)
            for n in range(mix.states):
                row[n] = nearest_turn(row[n], base[n], mix.turns[n])
            for n in range(mix.diffuse):
                merged[n] += share * (row[n] - base[n])
    for i in range(k):
        if mix.shares[i, j] > 0.0:
            add_spread(at(mix.branches, i * k + j), mix.shares[i, j], 0, mix.states, merged)
        mix.weights[i, j] = total * (i == j)
    for n in range(used):
        mix.branches[j * k + j, n] = merged[n]


@kernel
def merge(mix: Mixture) -> None:
    """Leave one Gaussian for each regime."""
    for j in range(mix.filtered.size):
        _merge_into(mix, j)


@kernel
def apply_chain(mix: Mixture, now: Vector) -> None:
    """Multiply the pairs' weights by the chain's matrix. The IMM then merges them."""
    load_matrix(mix.chain, now)
    for i in range(mix.filtered.size):
        for j in range(mix.filtered.size):
            mix.weights[i, j] *= mix.chain.matrix[i, j]
    if mix.interacting:
        merge(mix)


@kernel
def branch(mix: Mixture, now: Vector) -> None:
    """Give each regime's Gaussian to all that may follow it. A chain with regressors waits for the next."""
    k = mix.filtered.size
    for i in range(k):
        source = at(mix.branches, i * k + i)
        for j in range(k):
            mix.weights[i, j] = mix.weights[i, i]
            for n in range(_used(mix, source)):
                mix.branches[i * k + j, n] = source[n]
    if mix.chain.kind != LOGITS:
        apply_chain(mix, now)


@entry
def branch_over(mix: Mixture, now: Vector) -> None:
    """Branch over a step whose length has only now become known."""
    branch(mix, now)
