"""Counts and proportions, whose logarithm or logit follows a linear model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ssfilters.adapters.counts import CountModel
from ssfilters.api.count_results import CountResults
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array
from ssfilters.core.count_distribution import DIFFUSE_VARIANCE, FAMILIES, CountFamily
from ssfilters.core.counts import count_reports, count_stage
from ssfilters.core.stage import GainSearch, Rule
from ssfilters.filters.constant.filter import ConstantGain
from ssfilters.filters.gain_scaled import declare_scale, explain_scale
from ssfilters.filters.reduced_order import ReducedOrder
from ssfilters.filters.robust import Robust
from ssfilters.fitting.parameters import Parameter
from ssfilters.inference.fit import Fit, FitSettings
from ssfilters.inference.problem import Problem
from ssfilters.io.dates import DataNotice
from ssfilters.kernels.workspace import System
from ssfilters.notices import notify
from ssfilters.options import choose

# Its root, by which a count's mean varies over that mean, has a half-normal prior of scale 1.
_DISPERSION = Parameter(0.1, (0, None), prior=stats.gamma(0.5, scale=2))
_OWN_GAIN = "its gain does not depend on a value's variance, which for a count changes with the mean"
_REFUSED = {
    Robust: "a filter has one predictive distribution. For heavier tails use family='negative_binomial'",
    ConstantGain: _OWN_GAIN,
    ReducedOrder: _OWN_GAIN,
}
# Below this mean count, the summary warns of the approximation. Past this p-value, of the residuals' spread.
_SPARSE, _CLEAR = 0.5, 0.005
# The filter's last state may be so many standard deviations from the smoother's.
_ASTRAY = 1.0
# Past this variance of a log, the mean is over seven times the median.
_SKEWED = 4.0


def _check_family(family: str, exposure: object, trials: object, dispersion: float | None) -> None:
    choose("family", family, FAMILIES)
    if family == "binomial" and (trials is None or exposure is not None):
        raise ValueError(
            "family='binomial' needs trials, and takes no exposure. For yes or no, pass trials=1."
        )
    if family != "binomial" and trials is not None:
        raise ValueError(f"trials are for family='binomial'. The {family} family takes an exposure.")
    if dispersion is not None and (family != "negative_binomial" or not 0 <= dispersion < np.inf):
        raise ValueError(
            f"dispersion is for family='negative_binomial', and is 0 or more, or None to estimate it. It is "
            f"{dispersion} with {family!r}."
        )


def _describe_spread(family: str, residuals: Array) -> list[str]:
    """Warn if the counts vary clearly more than the family allows."""
    if not residuals.size or stats.chi2.sf(residuals @ residuals, residuals.size) > _CLEAR:
        return []
    cure = (
        "family='negative_binomial'"
        if family == "poisson"
        else "noise=True, on a model with an irregular term"
    )
    return [
        f"The counts vary more than predicted: their residuals' variance is {np.mean(residuals**2):.2f}, "
        f"where 1 is right. So intervals and standard errors are too narrow. Try {cure}."
    ]


def _last_variance(fit: Fit) -> float:
    """Return the largest variance with which a series' last signal was predicted."""
    passes = fit.passes
    variances = count_reports(passes.history.reports, passes.endog.shape[1])[1]
    last = [
        column[counted][-1]
        for column, counted in zip(variances.T, passes.counted.T, strict=True)
        if counted.any()
    ]
    return float(max(last, default=0.0))


def _describe_runaway(fit: Fit) -> list[str]:
    """Warn if the counts have left some signal wider than it started."""
    if (variance := _last_variance(fit)) <= DIFFUSE_VARIANCE:
        return []
    return [
        f"The last signal has a standard deviation of {variance**0.5:.3g} on the link's scale, so its "
        "expected count means nothing. There are too few events for these variances: hold them fixed, or "
        "pool series."
    ]


def _describe_lag(fit: Fit) -> list[str]:
    """Warn if the filter's last state is far from the smoother's, which an exact filter's would equal."""
    passes = fit.passes
    try:
        if passes.smoother is passes or passes.last.unresolved:
            return []
        best = passes.smoother.full
    except MemoryError:
        return []
    gaps = np.abs(passes.history.filtered_states[-1] - best.filtered_states[-1])
    gap = np.max(gaps / np.sqrt(np.diag(best.filtered_covs[-1]).clip(1e-14)))
    if gap <= _ASTRAY:
        return []
    return [
        f"The filter's last state is {gap:.1f} standard deviations from where all the counts put it, so its "
        "forecasts and likelihood are unreliable. The smoothed states and rate() are not affected, given the "
        "parameters. One pass misleads when the counts change far more than the states may, or begin with "
        "many zeros. Let the level move, or mark zeros from before a launch as missing."
    ]


class Counts(Filter):
    """Counts or proportions, whose logarithm or logit is the model's signal.

    The likelihood is the product of the counts' one-step probabilities. After each count the state is taken
    as normal, with the mean and covariance that it then has.

    Parameters
    ----------
    model
        Any linear state-space `MLEModel` of the counts themselves, with NaN for a gap. Or a filter, whose
        rule then changes the gain. Several series are independent, given their signals.
    family
        `"poisson"`, `"negative_binomial"` or `"binomial"`.
    exposure
        What the expected count is in proportion to, such as a population: a number, one for each date or
        series, or a table of both. Labels are matched. A date with an exposure of 0 says nothing.
    trials
        The binomial's count of trials, in the same forms.
    kappa
        The factor on the gain, between 0 and 2. `None` estimates it.
    dispersion
        The c of the negative binomial's variance μ + c μ². `None` estimates it.
    noise
        The family takes the place of the model's observation noise, so parameters that set only that are held
        at 0. True frees them, as a noise in the signal. A given `obs_cov` is always such a noise.
    diffuse
        As for `Kalman`. A diffuse signal is normal with a deviation of 5, about a count of 1 or even odds.

    Notes
    -----
    The results add `rate`, `plot_rate` and `quantile_residuals`.

    References
    ----------
    The update is assumed-density filtering, as in Minka (2001), "A family of algorithms for approximate
    Bayesian inference". The residuals are those of Dunn and Smyth (1996), "Randomized quantile residuals".

    Examples
    --------
    >>> import ssfilters as ssf, statsmodels.api as sm
    >>> model = sm.tsa.UnobservedComponents([2, 0, 3, 1, 4, 2, 6, 5, 9, 7], "local level")
    >>> forecast = ssf.Counts(model).fit().get_forecast(1)
    >>> forecast.quantiles([0.05, 0.5, 0.95]).to_numpy()
    array([[ 2.,  7., 16.]])
    """

    _results_class = CountResults
    _takes_counts = True
    _must_be_last = "it gives the other rules the values that they work on. Put Counts outermost"
    # The model's parameters that stay at zero, whatever data the filter is given.
    _silenced: tuple[str, ...] = ()

    def __init__(
        self,
        model: Any,
        family: str = "poisson",
        exposure: Any = None,
        trials: Any = None,
        kappa: float | None = 1,
        *,
        dispersion: float | None = None,
        noise: bool = False,
        diffuse: str = "exact",
    ) -> None:
        _check_family(family, exposure, trials, dispersion)
        for stage in model.stages if isinstance(model, Filter) else ():
            for reason in (reason for kind, reason in _REFUSED.items() if isinstance(stage, kind)):
                raise TypeError(f"Counts cannot take {type(stage).__name__}: {reason}.")
        self._family, declared = family, {"kappa": declare_scale(kappa, (0, 2))}
        if family == "negative_binomial":
            declared = {"dispersion": _DISPERSION if dispersion is None else float(dispersion), **declared}
        super().__init__(model, declared, diffuse=diffuse)
        problem, given = self.__problem__(), model.data.orig_endog
        name, sizes = ("trials", trials) if family == "binomial" else ("exposure", exposure)
        labels = given.index if isinstance(given, pd.Series | pd.DataFrame) else None
        signal = CountModel.of(problem.model, name, sizes, labels)
        self._silenced = () if noise else tuple(signal.noise_parameters())
        self._bind(replace(problem, model=signal))

    def _bind(self, problem: Problem) -> None:
        super()._bind(replace(problem, fixed={**dict.fromkeys(self._silenced, 0.0), **problem.fixed}))

    def _estimate(
        self,
        start: Array | None,
        settings: FitSettings,
        cov_type: str | None,
        estimate_scale: bool | None,
        callback: Callable[[Array], object] | None = None,
    ) -> Fit:
        if settings.criterion in ("innovation", "matching", "whiteness"):
            raise NotImplementedError(
                f"The {settings.criterion} criterion rests on innovations whose variance does not depend on "
                "their mean. Counts are fitted by their likelihood."
            )
        # The family sets the size of the noise, so no factor on the variances is needed to make up for it.
        fit = super()._estimate(start, settings, cov_type, bool(estimate_scale), callback)
        for note in _describe_runaway(fit) or _describe_lag(fit):
            notify(DataNotice(note))
        return fit

    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the stage that scores each count and updates by it."""
        family = CountFamily(self._family, values.get("dispersion", 0.0))
        return count_stage(family, values["kappa"], self.k_states, self._problem.data.series.names)

    def gain_search(self) -> GainSearch:
        """Start from the Poisson fit with Kalman's gain, with more dispersion, and with other gains."""
        free = [name for name, given in self._declared.items() if isinstance(given, Parameter)]
        kappas = (1.0, 0.5, 1.5) if "kappa" in free else (1.0,) * bool(free)
        starts = [{"dispersion": 0.3, "kappa": kappa} for kappa in kappas["dispersion" not in free :]]
        nested = {"dispersion": 0.0, "kappa": 1.0}
        return GainSearch(
            [nested[name] for name in self._declared], [[s[name] for name in self._declared] for s in starts]
        )

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say what the family is, what scale the model is on, and where the figures need care."""
        passes, problem = results.__fit__().passes, results.__fit__().problem
        assert isinstance(problem.model, CountModel)
        dispersion, per_unit = values.get("dispersion"), " per unit of exposure" * bool(problem.model.sizes)
        family = {
            "poisson": "Poisson",
            "binomial": "binomial",
            "negative_binomial": f"negative binomial, with the variance μ + {dispersion or 0:.3g} μ²",
        }[self._family]
        scale, moved = (
            ("the log of the odds of a success", "odds")
            if self._family == "binomial"
            else (f"the log of the expected count{per_unit}", "count")
        )
        held = [name for name in self._silenced if problem.fixed.get(name) == 0]
        notes = [
            f"The counts are {family}. The model describes {scale}, so an effect b multiplies the {moved} by "
            "exp(b). The tests use randomised quantile residuals."
            + f" The family takes the place of {', '.join(held)}."
            * bool(held)
        ]
        if isinstance(self._declared["kappa"], Parameter) or values["kappa"] != 1:
            notes.append(explain_scale(values["kappa"], results, False))
        notes += _describe_spread(self._family, passes.residuals[passes.counted])
        notes += _describe_runaway(results.__fit__()) or _describe_lag(results.__fit__())
        if self._family != "binomial" and _SKEWED < _last_variance(results.__fit__()) <= DIFFUSE_VARIANCE:
            notes.append(
                "The rate is so uncertain that a forecast's mean is many times its median, and may pass its "
                "upper limit. Use the quantiles."
            )
        seen = passes.endog[np.isfinite(passes.endog)]
        if seen.size and seen.mean() < _SPARSE:
            notes.append(
                f"The mean count is {seen.mean():.2g}. With so few events the state is skewed, and taking it "
                "as normal makes the likelihood and the expected counts approximate. Trust the quantiles "
                "more than the mean, and pool series if you can."
            )
        return notes
