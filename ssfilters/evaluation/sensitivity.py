"""What wrong covariances cost a filter, and which κ wins it back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilters.adapters.model import StateSpaceModel, StateSpaceResults
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.models.linear import LinearModel
from ssfilters.plots.style import BLUE, DATA, GREEN, GUIDE, RED, annotate, panels, shade
from ssfilters.theory.sensitivity import Mismatch, dominates
from ssfilters.theory.steady import Plant

if TYPE_CHECKING:
    from matplotlib.figure import Figure


GivenSystem: TypeAlias = StateSpaceModel | StateSpaceResults | Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Sensitivity:
    """Errors are traces of filtered covariances: `computed` by the filter, and `actual`.

    Attributes
    ----------
    kappa
        The scale on the gain.
    computed_cov, actual_cov
        Both covariances by step at `kappa`.
    errors
        Both by step at `kappa`, with the Kalman filter's actual error as `kalman`.
    steady
        The same three in steady state.
    by_kappa
        The steady errors over a grid of κ.
    best_kappa, better_range
        In steady state, the κ with the least actual error, and those that beat the Kalman filter (or None).
    first_best_kappa, first_better_range
        The same for the first update alone.
    upper_bound
        Whether the computed covariance is at least the actual one at every step, and in steady state.
    guaranteed
        Whether that holds for every κ, because the assumed start, Q and H are all at least the actual ones.
    """

    kappa: float
    computed_cov: Array
    actual_cov: Array
    errors: pd.DataFrame
    steady: pd.Series
    by_kappa: pd.DataFrame
    best_kappa: float
    better_range: tuple[float, float] | None
    first_best_kappa: float
    upper_bound: bool
    guaranteed: bool

    @property
    def first_better_range(self) -> tuple[float, float] | None:
        """The first update's error is a parabola in κ, so the range is symmetric about the best."""
        edge = 2 * self.first_best_kappa - 1
        return None if abs(edge - 1) < 1e-12 else (min(edge, 1.0), max(edge, 1.0))

    def summary(self) -> Text:
        """Return the findings in words."""
        steady = self.steady
        lines = [
            f"At κ = {self.kappa:g} the steady error is {steady['actual']:.6g}, and the filter reports "
            f"{steady['computed']:.6g}."
        ]
        if self.better_range:
            low, high = self.better_range
            lines.append(
                f"The best κ is {self.best_kappa:.4g}. Every κ from {low:.4g} to {high:.4g} beats the "
                f"Kalman filter's {steady['kalman']:.6g}."
            )
        else:
            lines.append("No κ beats the Kalman filter.")
        here = "an upper bound at this κ" if self.upper_bound else "not an upper bound"
        bound = "an upper bound for every κ" if self.guaranteed else here
        return paragraphs(" ".join([*lines, f"The computed covariance is {bound}."]))

    def plot(self) -> Figure:
        """Draw the steady errors over κ, and the errors by step."""
        figure, (over, by_step) = panels(1, 2, height=4.0)
        for axis, frame in ((over, self.by_kappa), (by_step, self.errors)):
            axis.plot(frame["actual"], color=BLUE, label="actual")
            axis.plot(frame["computed"], color=RED, linestyle="-.", label="computed by the filter")
        over.axhline(self.steady["kalman"], **GUIDE, label="Kalman filter, actual")
        if self.better_range:
            over.axvspan(*self.better_range, **shade(GREEN, 0.15), label="beats the Kalman filter")
            over.axvline(self.best_kappa, color=GREEN, linewidth=1)
        at_one = self.by_kappa.loc[1.0]
        top = 2 * at_one[np.isfinite(at_one)].max() if np.isfinite(at_one).any() else None
        annotate(over, "Steady state", xlabel="κ", ylabel="filtered error variance", ylim=(0, top))
        by_step.plot(self.errors["kalman"], color=DATA, linestyle=":", label="Kalman filter, actual")
        annotate(by_step, f"By step, at κ = {self.kappa:g}", xlabel="step", ylim=(0, None))
        return figure


def _plant(given: GivenSystem, role: str) -> tuple[Plant, Array]:
    if isinstance(given, Mapping):
        given = LinearModel(np.zeros((2, len(np.atleast_2d(given["design"])))), **given)
    if not isinstance(given, FilterResults):
        fitted = hasattr(given, "model") and hasattr(given, "params")
        if not fitted and len(given.param_names):
            raise ValueError(
                f"The {role} model has free parameters, {list(given.param_names)}. Pass its results instead."
            )
        given = Filter(given.model).filter(given.params) if fitted else Filter(given).filter()
    fixed = given.__fit__().passes.fixed
    if not fixed.family.additive:
        raise ValueError(
            f"The {role} model must be of normal data, as the error of counts has no steady state."
        )
    if not fixed.constant:
        raise ValueError(f"The {role} model must be linear, with matrices that do not change by date.")
    plant, start = Plant.at(fixed.matrices, 0), fixed.start.moments
    return plant, plant.noise if start.unresolved else start.cov


def sensitivity(
    assumed: GivenSystem, actual: GivenSystem, kappa: float = 1.0, steps: int = 50
) -> Sensitivity:
    """Compare the error that a filter computes with the one that it has when its covariances are wrong.

    Parameters
    ----------
    assumed, actual
        Models without free parameters, results, or dictionaries of `LinearModel`'s arguments. They must
        share their design and transition. A diffuse start is taken as a state known one step before.
    kappa
        The scale on the assumed model's Kalman gain.
    steps
        How many steps to follow from the start.

    Returns
    -------
    Sensitivity
        Both errors by step and in steady state, and the κ that beat the Kalman filter.

    References
    ----------
    Hoang, Baraille, Talagrand, Nguyen and De Mey, "Approximation approach for nonlinear filtering problem
    with time dependent noises, II: Stable nonlinear filters", Kybernetika 33(5), 1997.

    Examples
    --------
    A filter that assumes too large a Q does better with less of its gain:

    >>> import ssfilters as ssf
    >>> walk = {"design": 1, "transition": 1, "obs_cov": 1}
    >>> report = ssf.sensitivity(walk | {"state_cov": 5}, walk | {"state_cov": 3})
    >>> bool(report.best_kappa < 1)
    True
    """
    if not 0 < kappa < 2 or steps < 1:
        raise ValueError("kappa must lie between 0 and 2, and steps must be at least 1.")
    (believed, believed_start), (true, true_start) = _plant(assumed, "assumed"), _plant(actual, "actual")
    for name in ("design", "transition"):
        if not np.array_equal(getattr(believed, name), getattr(true, name)):
            raise ValueError(f"The two models differ in their {name}. Only their covariances may differ.")
    pair = Mismatch(believed, true, believed_start, true_start)
    grid = np.clip(np.arange(41) / 20, 0.01, 1.99)
    columns = ["computed", "actual"]
    by_kappa = pd.DataFrame(
        [np.trace(pair.steady(k), axis1=1, axis2=2) for k in grid], pd.Index(grid, name="kappa"), columns
    )
    (computed, real), limits = pair.covariances(kappa, steps), pair.steady(kappa)
    paths = np.trace([computed, real, pair.covariances(1.0, steps)[1]], axis1=2, axis2=3).T
    best, better = pair.steady_scales(grid, by_kappa["actual"].to_numpy())
    return Sensitivity(
        kappa=kappa,
        computed_cov=computed,
        actual_cov=real,
        errors=pd.DataFrame(paths, pd.RangeIndex(steps, name="step"), [*columns, "kalman"]),
        steady=pd.Series([*map(np.trace, limits), by_kappa.loc[1.0, "actual"]], [*columns, "kalman"]),
        by_kappa=by_kappa,
        best_kappa=best,
        better_range=better,
        first_best_kappa=pair.first_step_scale(),
        upper_bound=dominates(computed, real)
        and bool(np.isinf(limits[0]).all() or (np.isfinite(limits[1]).all() and dominates(*limits))),
        guaranteed=pair.pessimistic,
    )
