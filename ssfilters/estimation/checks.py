"""Refusals of data that cannot be filtered or fitted, each with its cause."""

from collections.abc import Sequence

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.core.fixed import Labels

# The range of a series whose variances floating point can hold.
_NARROWEST, _WIDEST = 1e-154, 1e154


def check_finite(endog: Array, labels: Labels) -> None:
    """Refuse infinite values."""
    if np.isinf(endog).any():
        t, i = np.argwhere(np.isinf(endog))[0].tolist()
        raise ValueError(
            f"{labels.series[i]!r} is infinite at {labels.date(t)}. Correct the value, or mark it as "
            "missing with NaN."
        )


def check_fittable(endog: Array, labels: Labels, parameters: int, variances: bool) -> None:
    """Refuse data from which the parameters cannot be estimated."""
    seen = ~np.isnan(endog)
    for name, rows in zip(labels.series, seen.T, strict=True):
        if not rows.any() and (parameters or not seen.any()):
            raise ValueError(f"{name!r} has no observations: all its values are missing.")
    if seen.sum() < parameters:
        raise ValueError(too_few(int(seen.sum()), 0, parameters))
    if parameters or variances:
        for name, column in zip(labels.series, endog.T, strict=True):
            if (values := column[np.isfinite(column)]).size < 2:
                continue
            if (span := float(values.max()) - float(values.min())) == 0 and variances:
                raise ValueError(f"{name!r} is constant, so it has no variance to estimate.")
            if span > _WIDEST or (variances and span < _NARROWEST):
                raise ValueError(
                    f"{name!r} spans {span:.2g}, so its variance is beyond the range of floating point. "
                    "Put it in other units."
                )
    if variances and endog.shape[1] > 1:
        for i, j in _nearly_proportional(endog, seen):
            pair = endog[seen[:, i] & seen[:, j]][:, [j, i]]
            if _proportional(pair - pair.mean(axis=0)):
                raise ValueError(
                    f"{labels.series[j]!r} and {labels.series[i]!r} are identical, up to their units, so "
                    "the likelihood has no maximum. Drop one of the two columns."
                )


def _nearly_proportional(endog: Array, seen: Mask) -> list[list[int]]:
    """Return the pairs of series, later one first, that correlate almost fully where both are seen."""
    with np.errstate(all="ignore"):
        centred = np.where(seen, endog - np.where(seen, endog, 0.0).sum(axis=0) / seen.sum(axis=0), 0.0)
        centred, shown = centred / np.abs(centred).max(axis=0), seen * 1.0
        counts, sums = shown.T @ shown, centred.T @ shown
        spreads = (centred**2).T @ shown - sums**2 / counts
        apart = (centred.T @ centred - sums * sums.T / counts) ** 2 < 0.99 * spreads * spreads.T
    return list(np.argwhere(np.tril(~apart & (counts > 4), -1)).tolist())


def check_same_data(datasets: Sequence[Array]) -> None:
    """Refuse to compare no filters, or filters of different data."""
    if not datasets or not all(np.array_equal(other, datasets[0], equal_nan=True) for other in datasets):
        raise ValueError("A comparison needs filters, by name, that all have the same data.")


def _proportional(pair: Array) -> bool:
    first, second = pair.T
    spread = first @ first
    rest = second - first * (first @ second) / spread if spread else second
    return bool(rest @ rest < 1e-22 * (second @ second))


def too_few(observations: int, diffuse: int, parameters: int) -> str:
    """Say that there are fewer observations than parameters."""
    start = f" after the {diffuse} that the diffuse start takes" if diffuse else ""
    return (
        f"Too few observations: {observations}{start}, for {parameters} parameters. Use a longer series or "
        "a simpler model, or hold some parameters fixed."
    )
