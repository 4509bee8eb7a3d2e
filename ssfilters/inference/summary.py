"""What a summary says of a fit: its rows of figures, and notes that say what they mean."""

import functools
import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ssfilters.arrays import Array, Mask
from ssfilters.diagnostics.notes import gain_range, moving_gain_note, rivals_note
from ssfilters.estimation.repeats import STICKY
from ssfilters.inference.diagnosis import effective_gains
from ssfilters.inference.fit import Fit
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.update import REGULAR


def last_gain(history: History, design: Array) -> Array:
    """Return Z G's diagonal and F's at the last date on which each series was regular."""
    dates = len(history.kinds) - 1 - np.argmax(history.kinds[::-1] == REGULAR, axis=0)
    return np.array(
        [
            [design[t % len(design), i] @ history.gains[t, :, i], history.error_covs[t, i, i]]
            for i, t in enumerate(dates)
        ]
    ).T


def _number(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.6g}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def _row(value: float, error: float, null: float | None, limits: Sequence[float], remark: str) -> list[str]:
    if math.isnan(error) or error == 0:
        return [_number(value), remark, "", "", "", ""]
    z = (value - (null or 0.0)) / error
    test = ["", ""] if null is None else [f"{z:.2f}", f"{2 * ndtr(-abs(z)):.3f}"]
    return [_number(value), f"{error:.4g}", *test, *(f"{limit:.4g}" for limit in limits)]


class SteadyFigure(NamedTuple):
    """The last effective gain or innovation variance of a series, with its standard error."""

    name: str
    value: float
    error: float


def last_effective_gain(fit: Fit) -> float:
    """Return that of the first series."""
    return float(last_gain(fit.passes.history, fit.passes.designs)[0, 0])


@functools.lru_cache(maxsize=1)
def _steady_figures(reference: weakref.ref[Fit]) -> list[SteadyFigure]:
    """Return the gains of the first four series, and then their variances."""
    fit = reference()
    assert fit is not None
    if not fit.passes.fixed.family.additive or fit.passes.fixed.algorithm.random:
        # Both depend on the value's size or on the particles, so neither is steady.
        return []
    problem, uncertainty, series = fit.problem, fit.uncertainty, fit.problem.data.series.names[:4]
    values = last_gain(fit.passes.history, fit.passes.designs)
    if len(series) == 1:
        values[0] = effective_gains(fit)[fit.passes.history.kinds == REGULAR][-1:].sum()
    errors = np.full(values.shape, np.nan)
    if fit.cov_type != "none" and not fit.applied and problem.model.linear and uncertainty.varied.any():
        engine, cov = problem.engine, uncertainty.conditional(fit.cov_type)[0]
        slopes = uncertainty.information().differentiate(
            lambda at: last_gain(engine.history(at), engine.work.system.design)
        )
        errors = np.sqrt(np.abs(np.einsum("kia,ab,kib->ki", slopes, cov, slopes)))
        errors[errors < 1e-7 * np.abs(values)] = np.nan
    return [
        SteadyFigure(
            title + (f" {name}" if len(series) > 1 else ""), float(values[k, i]), float(errors[k, i])
        )
        for k, title in enumerate(["effective gain", "innovation variance"])
        for i, name in enumerate(series)
    ]


def _remarks(fit: Fit) -> list[str]:
    """Say why each parameter would have no standard error."""
    causes = [
        ~fit.problem.free,
        fit.uncertainty.boundary,
        fit.uncertainty.identification.open,
        fit.problem.rough,
    ]
    other = "" if fit.cov_type == "none" else "flat"
    return [str(remark) for remark in np.select(causes, ["fixed", "boundary", "ridge", "not smooth"], other)]


def _gain_ranges(fit: Fit) -> dict[str, tuple[float, float] | None]:
    """Return the range of each shown series' effective gain, or None if the gain is constant."""
    figures, gains, counted = _steady_figures(weakref.ref(fit)), effective_gains(fit), fit.passes.counted
    scales = fit.passes.history.scales[counted.any(axis=1)]
    adapts = fit.passes.fixed.feeds_back or bool((scales != scales[:1]).any())
    return {
        name: gain_range(gains[counted[:, i], i], figures[i][2], adapts)
        for i, name in enumerate(fit.problem.data.series.names[: len(figures) // 2])
    }


def parameter_rows(fit: Fit, alpha: float) -> list[tuple[str, list[str]]]:
    """Return each name with its estimate, error, z, p-value and limits as text."""
    names = list(fit.problem.names)
    # The test of a gain scale that means something is that of 1, which needs a bootstrap.
    nulls = [None if own else 0.0 for own in fit.problem.own]
    errors = fit.uncertainty.errors(fit.cov_type)
    limits = fit.problem.space.intervals(fit.params, errors, alpha)
    rows = list(map(_row, fit.params, errors, nulls, limits, _remarks(fit)))
    moving = list(_gain_ranges(fit).values())
    for (name, value, error), moves in zip(_steady_figures(weakref.ref(fit)), 2 * moving, strict=True):
        names.append(name)
        ends = np.maximum(value + ndtri([alpha / 2, 1 - alpha / 2]) * error, 0.0 if value >= 0 else -math.inf)
        rows.append(_row(value, math.nan if moves else error, None, ends, "moves" if moves else ""))
    return list(zip(names, rows, strict=True))


def _listed(fit: Fit, mask: Mask) -> str:
    return ", ".join(np.array(fit.problem.names)[mask])


def findings(fit: Fit, explanations: list[str]) -> list[str]:
    """Return what the fit shows and where its figures need care, a paragraph each."""
    notes = [] if fit.failure is None else [fit.failure]
    if fit.outcome and fit.outcome.rivals:
        errors = fit.uncertainty.errors(fit.cov_type)
        notes.append(rivals_note(fit.problem.names, fit.params, errors, fit.outcome.rivals))
    if fit.settings and fit.settings.criterion != "likelihood":
        notes.append(
            f"The estimates minimise the {fit.settings.criterion} criterion. The log-likelihood, AIC, BIC "
            "and HQIC are not maximised, so do not use them to compare models."
        )
    if fit.settings and (widths := fit.passes.fixed.widths) is not None:
        notes.append(
            f"That criterion is the squared error of the forecasts 1 to {fit.settings.horizon} steps ahead. "
            "Forecast intervals take their width at each step from the sample's errors there, which makes "
            f"them {widths[-1].mean():.2f} times the model's own at the last. The errors overlap, so the "
            "estimates' own intervals are rough, and hold less often than they say."
        )
    notes += explanations
    if any((ranges := _gain_ranges(fit)).values()):
        notes.append(moving_gain_note(ranges))
    if fit.converged and (fit.problem.rough & fit.problem.free).any():
        notes.append(
            f"The criterion is not smooth in {_listed(fit, fit.problem.rough)}, so converged means "
            "that no move of one parameter gains. Use profile() for an interval."
        )
    if (open_ := fit.uncertainty.identification.open).any():
        shown = "Of those, the ones nearest the Kalman gain are shown. "
        notes.append(
            f"The data do not identify {_listed(fit, open_)} separately: other values give the same "
            f"steady-state filter (a ridge). {shown if fit.options.get('resolve_ridge') else ''}"
            "The effective gain and the innovation variance are identified."
        )
    if fit.uncertainty.boundary.any():
        notes.append(
            f"On the boundary: {_listed(fit, fit.uncertainty.boundary)}. No standard error holds there, and "
            "the others take it as fixed."
        )
    flat = (
        np.zeros(fit.params.size, bool)
        if fit.cov_type == "none"
        else fit.uncertainty.conditional(fit.cov_type)[1]
    )
    if flat.any():
        notes.append(f"The criterion is flat in {_listed(fit, flat)}, which the data thus do not determine.")
    notes += fit.problem.model.notes(fit.passes.fixed, np.array(fit.problem.names, str)[flat].tolist())
    if fit.dithered:
        notes.append(
            "Some values repeat exactly, so the likelihood has no maximum: the variance could shrink without "
            "end. The estimates are those of the data with uniform noise added, as wide as their finest "
            "step. All else is for the data as given, so do not compare models by this log-likelihood."
        )
    if fit.sticky:
        notes.append(STICKY)
    if fit.passes.start.vague_states:
        notes.append(
            "The first dates tell the diffuse states apart only in their last digits, so an exact diffuse "
            "start would be lost in rounding. A vague normal one, scaled to the data, stands in for it."
        )
    data = fit.problem.data
    if data.times is None and isinstance(data.dates, pd.DatetimeIndex) and not data.continues:
        notes.append(
            "The dates are on no known calendar, so each row counts as one step, however far from the last."
        )
    if fit.problem.model.title == ["ExponentialSmoothing"]:
        notes.append(
            "This model keeps each innovation as a state, so its effective gain is 1 for the Kalman filter. "
            "The level's share of an innovation is smoothing_level."
        )
    if fit.problem.scaled:
        notes.append("scale is a common factor on all the model's covariances, fitted because none was free.")
    if fit.problem.free.any():
        notes.append(fit.cov_description)
    return notes
