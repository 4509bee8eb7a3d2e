"""What a fit says of a track: its states, their errors, and its matrices."""

from typing import Any

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Mask, Positions
from ssfilters.core.algorithm import Detail
from ssfilters.core.distribution import NORMAL
from ssfilters.diagnostics.export import Export
from ssfilters.diagnostics.truth import TruthComparison
from ssfilters.estimation.truth import Truth, align
from ssfilters.inference.fit import Fit
from ssfilters.kernels.update import REGULAR
from ssfilters.options import choose
from ssfilters.theory.covariances import generalized_inverse

# The share of a state's size that rounding may leave in its error or its spread.
_ROUNDING = 1e-12
# Where a filter has no matrices to say how long its errors last, they count as this many independent ones.
_FEW = 10


def row_labels(fit: Fit, rows: Any, times: pd.Index | None = None) -> pd.Index:
    """Return the labels of these rows, or else of `times` just after them."""
    data = fit.problem.data
    return data.schedule.labelled(data.dates[rows] if times is None else times, rows)


def _final_rows(fit: Fit) -> Mask:
    return fit.problem.data.schedule.final_rows(fit.problem.data.nobs)


def track(fit: Fit, which: str) -> pd.DataFrame:
    """Return the filtered or smoothed states, with a row for each time."""
    choose("which", which, ("filtered", "smoothed"))
    states = fit.passes.history.filtered_states if which == "filtered" else fit.passes.smoothed_states
    rows = _final_rows(fit)
    return pd.DataFrame(states[rows], row_labels(fit, rows), fit.problem.model.state_names)


def track_covs(fit: Fit, which: str) -> Array:
    """Return the covariances of those rows, with NaN while the start is diffuse."""
    passes = fit.passes
    covs = (passes.full.filtered_covs if which == "filtered" else passes.smoothed.covs).copy()
    covs[: max(passes.diffuse_dates - 1, 0) * (which == "filtered")] = np.nan
    return np.asarray(covs[_final_rows(fit)])


def _moments(fit: Fit, truth: Truth) -> tuple[Array, Array]:
    """Return the state's mean and covariance at the true times. The filter runs as it would without them."""
    passes = fit.passes
    means, covs = passes.full.filtered_states[truth.rows], passes.full.filtered_covs[truth.rows]
    if (off := truth.ahead > 0).any():
        steps = truth.rows[off], truth.ahead[off], truth.inputs[off], means[off]
        means[off], covs[off] = fit.future.between(lambda: passes.fixed, passes.endog, *steps, True)
    return means, covs


def _nees(errors: Array, covs: Array, sizes: Array) -> tuple[Array, Array]:
    """Return e'P⁻¹e, which is infinite for an error that P rules out, and the rank of P."""
    spreads = np.sqrt(np.diagonal(covs, axis1=1, axis2=2).clip(0))
    unsure, errors = np.isfinite(errors) & (spreads > _ROUNDING * sizes), np.nan_to_num(errors)
    covs = covs * unsure[:, :, None] * unsure[:, None, :]
    inverses = generalized_inverse(covs)
    scaled = np.einsum("tij,tj->ti", inverses, errors)
    nees, rest = np.sum(errors * scaled, axis=1), errors - np.einsum("tij,tj->ti", covs, scaled)
    # A nearly singular P magnifies the rounding of its inverse.
    slack = 1e-3 * spreads * np.sqrt(nees.clip(1))[:, None] + 10 * _ROUNDING * sizes
    ranks = np.einsum("tij,tji->t", covs, inverses).round()
    return np.where((np.abs(rest) > slack).any(axis=1), np.inf, nees), ranks


def _freedom(fit: Fit, rows: Positions, states: Positions, known: Mask, ranks: Array) -> float:
    """Return the effective degrees of freedom of the summed NEES, if the filter is right.

    The errors at rows s < t have the covariance C = Φ Pₛ, where Φ is the product of the (I − K Z) T between
    them. Their NEES then have the covariance 2 tr(Wₜ C Wₛ C'), with W the inverse of P over the known states.
    True values between rows count as repeats of the row before.
    """
    history, dynamics = fit.passes.full, fit.passes.fixed.dynamics
    if dynamics is not None and not dynamics.linearizes:
        return min(_FEW, len(rows))
    (count, m), covs = history.filtered_states.shape, history.filtered_covs
    own = covs[rows[:, None, None], states[:, None], states] * known[:, :, None] * known[:, None, :]
    weights = np.zeros((count, m, m))
    np.add.at(weights, (rows[:, None, None], states[:, None], states), generalized_inverse(own))
    loops = (np.eye(m) - history.gains[1:] @ history.designs[1:]) @ history.transitions[:-1]
    sources, carried = covs @ weights @ covs, np.zeros((m, m))
    half = float(np.bincount(rows) @ np.bincount(rows, ranks))
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(rows[0], rows[-1]):
            carried = loops[t] @ (carried + sources[t]) @ loops[t].T
            half += 2 * float(np.vdot(weights[t + 1], carried))
    return max(float(ranks.sum()) ** 2 / half, 1.0) if half > 0 else 1.0


def compare_truth(fit: Fit, truth: Any) -> TruthComparison:
    """Return the filtered states' errors, and their size beside the filter's own covariance."""
    aligned = align(fit.problem, truth)
    (means, covs), states = _moments(fit, aligned), aligned.states
    errors = aligned.errors(fit.passes.full, means)
    if not (used := np.isfinite(errors).any(axis=1)).any():
        raise ValueError("truth has no value after the filter's diffuse start.")
    errors, rows, covs = errors[used], aligned.rows[used], covs[used][:, states[:, None], states]
    nees, ranks = _nees(errors, covs, np.abs(means[used][:, states]).max(axis=0))
    index = row_labels(fit, rows, aligned.times[used])
    names = np.array(fit.problem.model.state_names)[states]
    return TruthComparison(
        pd.DataFrame(errors, index, names),
        pd.DataFrame(np.sqrt(np.diagonal(covs, axis1=1, axis2=2).clip(0)), index, names),
        pd.Series(nees, index, name="nees"),
        pd.Series(ranks.astype(int), index, name="rank"),
        _freedom(fit, rows, states, np.isfinite(errors), ranks),
    )


def _last_full_row(fit: Fit, span: slice) -> int | None:
    rows = np.flatnonzero((fit.passes.history.kinds[:, span] == REGULAR).all(axis=1))
    return int(rows[-1]) if rows.size else None


def last_gain(fit: Fit, span: slice) -> Array | None:
    """Return the gain of these series at their last complete reading, had its innovation been zero."""
    passes, row = fit.passes, _last_full_row(fit, span)
    if row is None:
        return None
    history = passes.history
    if passes.fixed.family is not NORMAL:
        # A reading with a zero innovation gets the whole weight.
        endog = passes.endog[: row + 1].copy()
        endog[row, span] = history.forecasts[row, span]
        until_then = passes.fixed.window(0, row + 1, passes.fixed.start)
        history = until_then.run(endog, Detail.MEANS, passes.labels).history
    return np.array(history.gains[row][:, span])


def described(fit: Fit) -> dict[str, Any]:
    """Return the names and parameters that every `Export` has."""
    params = dict(zip(fit.problem.names, fit.params.tolist(), strict=True))
    return {"state_names": fit.problem.model.state_names, "params": params}


def export(fit: Fit) -> Export:
    """Return the tuned matrices of the last step."""
    problem, fixed = fit.problem, fit.passes.fixed
    fit.passes.require_linearization()
    row, linear = _last_full_row(fit, slice(None)), fixed.dynamics is None
    t = problem.data.nobs - 1 if row is None else row
    # The step that led to that date.
    step = {name: matrix[max(t - 1, 0) % len(matrix)].copy() for name, matrix in fixed.matrices.items()}
    now = {name: matrix[t % len(matrix)].copy() for name, matrix in fixed.matrices.items()}
    return Export(
        **described(fit),
        transition=step["transition"] if linear else None,
        state_cov=step["selection"] @ step["state_cov"] @ step["selection"].T,
        design=now["design"] if linear else None,
        obs_cov=now["obs_cov"],
        gain=last_gain(fit, slice(None)),
    )
