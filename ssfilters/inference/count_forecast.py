"""Predictions of counts. Each is a normal signal, which the family turns into a distribution of counts."""

import numpy as np
from scipy.special import ndtri

from ssfilters.arrays import Array
from ssfilters.core.count_distribution import CountFamily, CountPredictive
from ssfilters.core.counts import count_family, count_reports, signal_moments
from ssfilters.core.distribution import Predictive
from ssfilters.core.filter_pass import Detail
from ssfilters.core.fixed import FixedFilter, Labels, run_checked
from ssfilters.inference.engine import Engine
from ssfilters.inference.passes import Passes
from ssfilters.io.dates import DataNotice
from ssfilters.kernels.update import REGULAR
from ssfilters.notices import notify

# Under a gain that is not Kalman's, the signal's moments come from this many paths, always from one seed.
_PATHS = 1000
# A log-normal rate's mean passes its 97.5% quantile once its variance is so many times the squared mean.
_SKEWED = np.expm1((2 * ndtri(0.975)) ** 2)


def _predictive(fixed: FixedFilter, means: Array, covs: Array, sizes: Array, signal: bool) -> Predictive:
    """Return the counts' distribution or, for the `signal`, that of Z a on the link's scale."""
    if signal:
        return Predictive(means - fixed.matrices["obs_intercept"], covs - fixed.matrices["obs_cov"])
    return CountPredictive.of(count_family(fixed), means, covs, sizes)


def signals_in_sample(passes: Passes, information_set: str) -> tuple[Array, Array, Array]:
    """Return the signals' means and covariances by date, with any noise of theirs, and the sizes."""
    means, covs, sizes = signal_moments(passes.history.reports, passes.history.error_covs)
    if information_set == "predicted":
        return means, covs, sizes
    filtered = information_set == "filtered"
    diffuse = np.isinf(np.diagonal(covs, axis1=1, axis2=2)) & (np.isnan(passes.endog) | (sizes == 0))
    moments = (passes.full.filtered_states, passes.full.filtered_covs) if filtered else passes.smoothed[:2]
    means, covs = passes.signal(*moments)
    dates, series = np.nonzero(diffuse & (filtered or passes.last.unresolved))
    covs[dates, series, series] = np.inf
    return means, covs + passes.fixed.matrices["obs_cov"], sizes


def counts_in_sample(passes: Passes, information_set: str, signal: bool) -> Predictive:
    """Return the distribution at each date of the sample."""
    return _predictive(passes.fixed, *signals_in_sample(passes, information_set), signal)


def _over_paths(fixed: FixedFilter, blank: Array, labels: Labels) -> tuple[Array, Array]:
    """Return the signals' moments over paths that feed their own counts back."""
    opened, rng = fixed.open(blank, Detail.MEANS, labels, draws=True), np.random.default_rng(0)
    history, own = opened.history, np.arange(blank.shape[1])
    centres, covs = np.empty((_PATHS, *blank.shape)), np.zeros(history.error_covs.shape)
    for k in range(_PATHS):
        opened.restore(fixed.start)
        opened.shocks[:] = -opened.shocks if k % 2 else rng.standard_normal(blank.shape)
        run_checked(opened, labels)
        centres[k], history.error_covs[:, own, own] = count_reports(history.reports, own.size)[:2]
        covs += history.error_covs
    centred = (centres - centres.mean(axis=0)).swapaxes(0, 1)
    return centres.mean(axis=0), (covs + centred.mT @ centred) / _PATHS


def counts_ahead(fixed: FixedFilter, steps: int, labels: Labels, signal: bool) -> Predictive:
    """Predict `steps` dates from the filter's start.

    Kalman's update keeps the signal's first two moments, so later signals have those of the model with no
    data. Any other gain adds more or less to the state than it takes from P, which paths measure.
    """
    blank = np.full((steps, fixed.shape.series), np.nan)
    history = fixed.run(blank, Detail.MEANS, labels).history
    means, covs, sizes = signal_moments(history.reports, history.error_covs)
    if steps > 1 and not all(rule.is_kalman for rule in fixed.rules):
        centres, spreads = _over_paths(fixed, blank, labels)
        means[1:], covs[1:] = centres[1:], np.where(np.isinf(covs), np.inf, spreads)[1:]
    return _predictive(fixed, means, covs, sizes, signal)


def warn_of_far_tail(means: Array, errors: Array) -> None:
    """Give a notice of the first step at which a far tail rules a forecast's mean."""
    with np.errstate(over="ignore", invalid="ignore"):
        skewed = np.nonzero(np.isfinite(errors) & (errors**2 - means > _SKEWED * means**2))[0]
    if skewed.size:
        notify(
            DataNotice(
                f"From step {skewed[0] + 1} on, the rate is so uncertain that a far tail rules the "
                "forecast's mean. Use the quantiles, fewer steps, or a model whose level moves less."
            )
        )


def redraw_counts(engine: Engine, params: Array, rng: np.random.Generator) -> Array:
    """Draw each count given the data before it. One that resolves a diffuse direction stays as it is."""
    family, history = engine.family(params), engine.history(params)
    assert isinstance(family, CountFamily)
    predictive = CountPredictive.of(
        family, *signal_moments(history.reports, history.error_covs, in_turn=True)
    )
    return np.where(history.kinds == REGULAR, predictive.draw(rng), engine.endog)
