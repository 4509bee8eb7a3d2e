"""Predictions several steps ahead, which agree with the filter's own density."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from statsmodels.tsa.statespace import mlemodel

from ssfilters.arrays import Array
from ssfilters.kernels.conditioning import DIFFUSE
from ssfilters.kernels.runner import Detail
from ssfilters.options import check_alpha
from ssfilters.statespace.engine.output import FilterOutput, time_last
from ssfilters.statespace.engine.realization import Labels, Realization

# Where no closed form exists, intervals are the quantiles of this many paths, always from one seed.
PATHS = 4000


@dataclass(frozen=True)
class Outlook:
    """The series' means and covariances by date, and the paths behind them if they were simulated."""

    means: Array
    covs: Array
    paths: Array | None = None

    def intervals(self, alpha: float) -> tuple[Array, Array]:
        """Return the standard errors, and the lower and upper limits. The first date is exactly Gaussian."""
        errors = np.sqrt(np.diagonal(self.covs, axis1=1, axis2=2))
        check_alpha(alpha)
        limits = self.means + np.multiply.outer(ndtri([alpha / 2, 1 - alpha / 2]), errors)
        if self.paths is not None:
            limits[:, 1:] = np.quantile(self.paths[:, 1:], [alpha / 2, 1 - alpha / 2], axis=0)
        return errors, limits


def band_frame(figures: Sequence[Array], index: Any, names: Sequence[str]) -> pd.DataFrame:
    """Lay means, errors and both limits (date × name each) out as `summary_frame` does, under each name."""
    columns = pd.MultiIndex.from_product([names, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]])
    return pd.DataFrame(np.stack(figures, axis=-1).reshape(len(index), -1), index, columns)


def look_ahead(realization: Realization, steps: int, labels: Labels, signal: bool = False) -> Outlook:
    """Predict `steps` dates from the realization's start, with no data.

    The gain and F run on as if data arrived. What those data would add to the state has covariance
    W ← T (W + G F G') T', and the series have Z W Z' + F.
    """
    series, states, _, _ = realization.shape
    blank = np.full((steps, series), np.nan)
    history = realization.run(blank, Detail.COVARIANCES, labels, shocks=np.zeros_like(blank)).history
    covs, spread = history.error_covs.copy(), np.zeros((states, states))
    for t, (design, transition, gain) in enumerate(
        zip(history.designs, history.transitions, history.gains, strict=True)
    ):
        covs[t] += design @ spread @ design.T
        spread = transition @ (spread + gain @ history.error_covs[t] @ gain.T) @ transition.T
    means, paths = history.forecasts, None
    if not realization.gaussian and steps > 1:
        half = np.random.default_rng(0).standard_normal((steps, PATHS // 2, series)).swapaxes(0, 1)
        paths = realization.paths(np.concatenate([half, -half]), labels)
        centred = (paths - paths.mean(axis=0))[:, 1:].swapaxes(0, 1)
        covs[1:] = centred.mT @ centred / PATHS
        if realization.dynamics is not None:
            means[1:] = paths[:, 1:].mean(axis=0)
    if signal:
        means, covs = means - realization.matrices["obs_intercept"], covs - realization.matrices["obs_cov"]
        paths = None
    # Without data a diffuse direction stays diffuse, in every later prediction that it enters.
    unknown = np.maximum.accumulate(history.kinds == DIFFUSE, axis=0)
    covs[:, np.arange(series), np.arange(series)] += np.where(unknown, np.inf, 0.0)
    return Outlook(means, covs, paths)


def in_sample(output: FilterOutput, information_set: str, signal: bool) -> Outlook:
    """Return the series' moments at each date of the sample."""
    matrices = output._realization.matrices
    if information_set == "predicted":
        means, covs = output._history.forecasts, output._history.error_covs
    else:
        history = output._full.history
        moments = (
            output._smoothed[:2]
            if information_set == "smoothed"
            else (history.filtered_states, history.filtered_covs)
        )
        means, covs = output._observed(*moments)
        covs = covs + matrices["obs_cov"]
    return (
        Outlook(means - matrices["obs_intercept"], covs - matrices["obs_cov"])
        if signal
        else Outlook(means, covs)
    )


class Prediction(mlemodel.PredictionResults):
    """statsmodels' prediction results. Simulated dates take their intervals from the paths' quantiles."""

    def __init__(
        self, results: Any, outlook: Outlook, labels: Any, information_set: str, signal: bool
    ) -> None:
        means, covs = outlook.means.T, time_last(outlook.covs)
        raw = SimpleNamespace(
            endog=means * np.nan, results=FilterOutput, forecasts=means, forecasts_error_cov=covs
        )
        super().__init__(results, raw, row_labels=labels)
        self.information_set, self.signal_only, self._paths = information_set, signal, outlook.paths

    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, **kwds: Any) -> Any:
        """Return the lower limits of all the series, and then their upper limits."""
        check_alpha(alpha)
        limits = super().conf_int(method, alpha, **kwds)
        if self._paths is not None and self._paths.shape[1]:
            quantiles = np.hstack(list(np.quantile(self._paths, [alpha / 2, 1 - alpha / 2], axis=0)))
            (limits.iloc if isinstance(limits, pd.DataFrame) else limits)[-len(quantiles) :] = quantiles
        return limits


def join(known: Outlook | None, ahead: Outlook | None, first: int, split: int, stop: int) -> Outlook:
    """Return dates `first` to `stop`: before `split` from the sample, and after it from `ahead`."""
    parts = [] if known is None else [(known.means[first:split], known.covs[first:split])]
    paths, skip = None, max(first - split, 0)
    if ahead is not None:
        parts.append((ahead.means[skip:], ahead.covs[skip:]))
        # The first date ahead is exactly Gaussian.
        paths = None if ahead.paths is None else ahead.paths[:, max(skip, 1) :]
    means, covs = (np.concatenate(arrays)[: stop - first] for arrays in zip(*parts, strict=True))
    return Outlook(means, covs, paths)
