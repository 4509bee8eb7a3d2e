"""The part of a filter's first moments that no parameter moves: its diffuse start."""

from typing import NamedTuple

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.kernels.workspace import UNRESOLVED, Moments, Workspace

# A diffuse state whose regressor is this far from size one is rescaled, or rounding would hide it.
_LOPSIDED = 256.0
# The exact start loses the square of this condition number in rounding.
_ILL_CONDITIONED = 3e4
# The variance that then stands in for infinity, over that of the first changes.
_VAGUE = 1e6
_LONGEST_LOOK = 4096
# A value behind a link, such as a count, says too little
# of its signal to make up for a condition number past this. Each state but the first
# then starts with a variance of one, which on the link's scale is wide.
_ILL_WITH_LINK = 300.0


class DiffuseStart(NamedTuple):
    """A vector like `Workspace.moments`, its term in the log-likelihood, and its kind of diffuse start.

    `vague_states` have a large finite variance. The first `vague_dates` go to learning them.
    """

    flat: Array
    offset: float = 0.0
    vague_states: int = 0
    vague_dates: int = 0


def _shown(design: Array, transition: Array, dates: int) -> Array:
    """Return z Tᵗ for the first dates: what one series shows of the first state."""
    rows, power = design[None], transition
    with np.errstate(over="ignore", invalid="ignore"):
        while len(rows) < dates:
            rows, power = np.vstack([rows, rows @ power]), power @ power
    return rows[:dates]


def _condition(rows: Array) -> float:
    """Return the condition number, whatever the states' units."""
    return float(np.linalg.cond(rows / np.abs(rows).max(axis=0))) if np.isfinite(rows).all() else np.inf


def _vague_start(
    design: Array, transition: Array, diffuse: Mask, series: Array, additive: bool
) -> tuple[Array, int]:
    """Return a finite variance for each state whose exact start would fail, and the dates that they take.

    It fails where a series' first values tell its states apart only in their last digits, as for a trend
    beside the slow harmonics of weekly or daily data. Later values must do so clearly.
    """
    variances, rows = np.zeros(design.size), _shown(design, transition, int(diffuse.sum()))
    chosen = diffuse & rows.any(axis=0)
    count, seen = int(chosen.sum()), np.flatnonzero(np.isfinite(series))
    rows = rows[: max(count, 1), chosen]
    limit = _ILL_CONDITIONED if additive else _ILL_WITH_LINK
    if not 3 <= count <= seen.size or not rows.any(axis=0).all() or _condition(rows) < limit:
        return variances, 0
    if _condition(_shown(design, transition, _LONGEST_LOOK)[:, chosen]) > _VAGUE:
        return variances, 0
    if not additive:
        variances[chosen] = (np.arange(count) > 0) / np.abs(rows).max(axis=0) ** 2
        return variances, int(seen[count - 1]) + 1
    first = series[seen[:count]]
    size = _VAGUE * np.mean(np.diff(first) ** 2) + 100 * np.mean(first**2)
    variances[chosen] = size / np.abs(rows).max(axis=0) ** 2
    return variances, int(seen[count - 1]) + 1 if size else 0


def diffuse_start(
    work: Workspace, diffuse: Mask, endog: Array, burn: int, additive: bool = True
) -> DiffuseStart:
    """Return the start of these diffuse states, for the system that `work` holds.

    The likelihood is defined with a unit diffuse variance, so the offset takes any other out again.
    That of data which are not `additive` is a proper density from the first date on, and has no offset.
    """
    design, transition = work.system.design, work.system.transition
    variances, dates, steady = np.zeros(diffuse.size), 0, diffuse & ~np.ptp(design, axis=0).any(axis=0)
    if len(transition) == 1 and steady.sum() >= 3:
        for i in range(work.series):
            own, taken = _vague_start(design[0, i], transition[0], steady, endog[:, i], additive)
            variances, dates = np.maximum(variances, own), max(dates, taken)
    vague, flat = variances > 0, np.zeros(work.moments.size)
    exact, moments = diffuse & ~vague, Moments.of(flat, diffuse.size)
    sizes = np.abs(design).max(axis=(0, 1)) if len(design) > 1 else np.ones(diffuse.size)
    lopsided = exact & (sizes > 0) & ((sizes > _LOPSIDED) | (sizes < 1 / _LOPSIDED))
    moments.reach[:] = exact / np.where(lopsided, sizes, 1.0)
    moments.cov[:], moments.diffuse[:] = np.diag(variances), np.diag(moments.reach)
    moments.counters[UNRESOLVED] = exact.sum()
    offset = np.log(moments.reach[exact]).sum() + 0.5 * np.log(variances[vague]).sum()
    return DiffuseStart(flat, 0.0 if burn or not additive else float(offset), int(vague.sum()), dates)
