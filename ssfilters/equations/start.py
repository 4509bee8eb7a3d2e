"""How the states of some equations start: as given, stationary where they can, and else diffuse."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from ssfilters.arrays import Array, Integers, Mask
from ssfilters.core.model import DIFFUSE_STATE, TIED_STATE, TREND_STATE, Start
from ssfilters.equations.expressions import (
    PARAMETER,
    REGRESSOR,
    VARIABLE,
    Leaf,
    Operation,
    leaves,
)
from ssfilters.equations.parser import nearest
from ssfilters.equations.structure import Structure, reads_regressors
from ssfilters.gaussian.horizon import reach
from ssfilters.gaussian.trends import trend_basis
from ssfilters.kernels.workspace import Moments
from ssfilters.theory.stability import diffuse_dates

COMPLEX_STEP = 1e-100
# A root this near the unit circle is on it, since a repeated one is computed only to about this.
_UNIT = 1e-3


def links(structure: Structure) -> Mask:
    """Say which of the last date's states each state reads."""
    found = np.zeros((len(structure.states),) * 2, bool)
    for row, parts in zip(found, structure.steps, strict=True):
        row[[structure.before(leaf) for term in parts for leaf in leaves(term, VARIABLE)]] = True
    return found


def downstream(reads: Mask, sources: Mask) -> Mask:
    """Return these states, and all that depend on them."""
    while ((more := sources | (reads @ sources)) != sources).any():
        sources = more
    return sources


@functools.lru_cache(maxsize=64)
def _blocks(structure: Structure) -> list[Integers]:
    """Return the groups of states that depend on each other."""
    count, labels = csgraph.connected_components(links(structure), connection="strong")
    return [np.flatnonzero(labels == k) for k in range(count)]


def root_sizes(structure: Structure, transition: Array) -> list[tuple[Integers, Array]]:
    """Return each block with the moduli of its roots, and exactly 1 for a unit root."""
    found = []
    for block in _blocks(structure):
        sizes = np.abs(np.linalg.eigvals(transition[np.ix_(block, block)]))
        found.append((block, np.where(np.abs(sizes - 1) < (_UNIT if block.size > 1 else 1e-12), 1.0, sizes)))
    return found


def _given(structure: Structure, initial: Mapping[str, Any]) -> Start:
    """Return the user's start, with the other states diffuse. A lag starts as its variable does."""
    names, start = structure.state_names, Start.unknown(np.zeros(len(structure.states), bool))
    own = names[: len(names) - len(structure.identities)]
    for name in (name for name in initial if name not in own):
        raise ValueError(f"initial names {name!r}, which is none of the states {own}.{nearest(name, own)}")
    for j, (name, leaf) in enumerate(zip(names, structure.states, strict=True)):
        if (moments := initial.get(name, initial.get(leaf.name))) is not None:
            if np.shape(moments) != (2,) or not np.isfinite(moments).all() or moments[1] < 0:
                raise ValueError(f"initial needs a mean and a variance for {name!r}, not {moments!r}.")
            (start.mean[j], start.cov[j, j]), start.kinds[j] = moments, 0
    return start


def _irregular(structure: Structure) -> Mask:
    """Say which states' own equations have no steady state: they are not linear, or a coefficient moves."""
    return np.array(
        [
            any(isinstance(term, Operation) for term in parts)
            or reads_regressors(
                by for term, by in parts.items() if leaves(term, VARIABLE) or not structure.linear
            )
            for parts in structure.steps
        ]
    )


def _observed(structure: Structure) -> Mask:
    return np.array([leaf.name in structure.specification.series for leaf in structure.states])


def _regressed(structure: Structure) -> Mask:
    """Say which states follow a regressor."""
    direct = np.array([reads_regressors([parts.get(1.0, 0.0)]) for parts in structure.steps])
    return downstream(links(structure), direct)


def first_state(
    structure: Structure, transitions: Sequence[Array], initial: Mapping[str, Any]
) -> tuple[Start, Mask]:
    """Return the start and the states that are free of any stability, given T at the start values and nearby.

    It is diffuse in what follows a given start, a coefficient that moves, or a block that need not be stable.
    Identities are left at zero.
    """
    start, reads, count = _given(structure, initial), links(structure), len(structure.states)
    core = np.arange(count) < count - len(structure.identities)
    driven, regressed = (start.kinds == 0) | _irregular(structure), _regressed(structure)
    (trends, pure), transition = np.zeros((2, count), bool), transitions[-1]
    for (block, first), (_, sizes) in zip(*(root_sizes(structure, t) for t in transitions), strict=True):
        several = len({structure.states[j].name for j in block}) > 1 and not (sizes == 1).all()
        # A system of several variables may be cointegrated or mildly explosive, and its search must be free.
        driven[block] |= (first >= 1).sum() > (sizes == 1).sum() or (sizes > 1).any()
        driven[block] |= several and ((sizes == 1).any() or regressed[block].any())
        pure[block], units, chosen = (sizes == 1).all(), int((sizes == 1).sum()), list[int]()
        # The newest states that span a block's trends stand for them.
        basis = trend_basis(transition[np.ix_(block, block)], units)
        for k in range(block.size):
            if len(chosen) < units and np.linalg.matrix_rank(basis[[*chosen, k]], 1e-6) > len(chosen):
                chosen.append(k)
        trends[block[chosen]] = True
    steady = core & ~downstream(reads, driven | (regressed & _observed(structure)))
    wandering = downstream(reads, trends) & steady
    if structure.linear and ((wandering | (steady & regressed)) & ~pure).any():
        start.kinds[steady] = np.where(trends, TREND_STATE, TIED_STATE)[steady]
    else:
        start.kinds[steady & ~wandering] = 1
    start.kinds[~core] = 0
    return start, core & ~steady


def _diffuse_directions(kinds: Integers, transition: Array) -> Array:
    basis, steady = np.eye(kinds.size)[:, kinds == DIFFUSE_STATE], kinds < DIFFUSE_STATE
    trends = trend_basis(transition[np.ix_(steady, steady)], int(np.sum(kinds == TREND_STATE)))
    return np.hstack([basis, np.eye(kinds.size)[:, steady] @ trends])


def diffuse_burn(structure: Structure, kinds: Integers, values: Array, rows: Array, endog: Array) -> int:
    """Return the dates of the diffuse start if a parameter at zero would hide a part of it, and else none.

    Their terms would then grow without bound near that zero.
    """

    def shown(at: Array) -> int:
        found = structure.matrices(at, rows)
        design, transition = found["design"][-1], found["transition"][-1]
        if not np.isfinite([design.sum(), transition.sum()]).all():
            return kinds.size
        effects = (reach(design, transition, len(seen)) @ _diffuse_directions(kinds, transition))[seen]
        sizes = np.abs(effects).max(axis=1, keepdims=True, initial=1e-300)
        return int(np.linalg.matrix_rank(effects / sizes, 1e-11)) if effects.size else 0

    # Each series' first values, as many as there are states.
    seen = np.isfinite(endog) & (np.isfinite(endog).cumsum(axis=0) <= kinds.size)
    seen = seen[: np.flatnonzero(seen.any(axis=1)).max(initial=0) + 1]
    entries = [
        entry
        for name in ("design", "transition")
        for (_, j), entry in structure.entries[name].items()
        if kinds[j] < 0
    ]
    names = {leaf.name for entry in entries for leaf in leaves(entry) if leaf.kind != REGRESSOR}
    whole = shown(values) if names else 0
    if all(shown(values * [other != name for other in structure.parameters]) >= whole for name in names):
        return 0
    found = structure.matrices(values, rows)
    basis = _diffuse_directions(kinds, found["transition"][-1])
    return diffuse_dates(found["design"], found["transition"][-1], basis, np.isfinite(endog))


def condition_on_series(structure: Structure, start: Start, free: Mask, endog: Array, early: Array) -> int:
    """Start the lags of each series that follows them freely near its `early` values.

    Returns the dates that replace those lags by data. A likelihood without them is that of least squares.
    """
    dates = 0
    for name, column, first in zip(structure.specification.series, endog.T, early.T, strict=True):
        own = np.flatnonzero(
            [leaf.name == name for leaf in structure.states] & (start.kinds == DIFFUSE_STATE)
        )
        # A random walk, or another series with unit roots alone, keeps its exact diffuse likelihood.
        if free[own].any() and (values := first[np.isfinite(first)]).size:
            # No nonlinear filter takes a diffuse start.
            known = own[1:] if structure.linear else own
            start.kinds[known], start.mean[known] = 0, values[0]
            start.cov[known, known] = np.var(values) or values[0] ** 2 or 1.0
            last = np.flatnonzero(np.isfinite(column))[: own.size][-1]
            dates = max(dates, int(last) + 1)
    return dates


def complete_identities(structure: Structure, values: Array, rows: Array, moments: Moments) -> None:
    """Give the identities the first moments that follow from the other states'."""
    count, size = len(structure.identities), len(structure.states)
    points = moments.mean[:, None] + COMPLEX_STEP * 1j * np.eye(size)
    known = structure.inputs(values, rows[: structure.lags + 1]) | dict(
        zip(structure.states, points, strict=True)
    )
    found = np.array([np.broadcast_to(x, size) for x in structure.definitions(known)])
    whole = np.vstack([np.eye(size)[:-count], np.imag(found) / COMPLEX_STEP])
    moments.mean[-count:], moments.cov[:] = found[:, 0].real, whole @ moments.cov @ whole.T
    moments.diffuse[:], moments.reach[:] = whole @ moments.diffuse, np.abs(whole) @ moments.reach


def autoregressions(structure: Structure, free: Collection[str], initial: Collection[str]) -> list[list[str]]:
    """Return the coefficients of each variable that starts stationary, and has one for each of its lags."""
    found, reads = list[list[str]](), links(structure)
    given = np.array([leaf.name in initial for leaf in structure.states])
    driven = downstream(reads, given | _irregular(structure) | (_regressed(structure) & _observed(structure)))
    for j, (leaf, parts) in enumerate(zip(structure.states, structure.steps, strict=True)):
        own = {term.lag: by for term, by in parts.items() if isinstance(term, Leaf) and term[:2] == leaf[:2]}
        lags = [own.get(k + 1) for k in range(max(own, default=0) * (not leaf.lag))]
        names = [by.name for by in lags if isinstance(by, Leaf) and by.kind == PARAMETER and by.name in free]
        feedback = downstream(reads, np.arange(len(reads)) == j) & reads[j]
        alone = all(structure.states[k].name == leaf.name for k in np.flatnonzero(feedback))
        taken = {name for others in found for name in others}
        if alone and not driven[j] and len(set(names) - taken) == len(lags) > 0:
            found.append(names)
    return found
