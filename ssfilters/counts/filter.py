"""Counts and proportions, whose logarithm or logit follows a linear model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from ssfilters.arrays import Array
from ssfilters.counts.family import FAMILIES, CountFamily
from ssfilters.fitting.parameters import Parameter
from ssfilters.inference.fit import Fit
from ssfilters.kernels.step import DIFFUSE_VARIANCE
from ssfilters.links.filter import LinkFilter, last_variance
from ssfilters.options import choose

# Its root, by which a count's mean varies over that mean, has a half-normal prior of scale 1.
_DISPERSION = Parameter(0.1, (0, None), prior=stats.gamma(0.5, scale=2))
# Below this mean count, the summary warns of the approximation. Past this p-value, of the residuals' spread.
_SPARSE, _CLEAR = 0.5, 0.005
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


class Counts(LinkFilter):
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
    steady_mean
        Whether a wandering level of a log drifts so that the expected count stays where it is. False takes
        the model as it is written: the median rate then stays, and the mean grows. A logit has no drift.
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
    array([[ 2.,  6., 14.]])
    """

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
        steady_mean: bool = True,
        diffuse: str = "exact",
    ) -> None:
        _check_family(family, exposure, trials, dispersion)
        self._kind, sizes = family, ("trials", trials) if family == "binomial" else ("exposure", exposure)
        declared = _DISPERSION if dispersion is None else float(dispersion)
        own = declared if family == "negative_binomial" else None
        super().__init__(model, own, kappa, noise, diffuse, sizes, steady_mean and family != "binomial")

    def family(self, dispersion: float) -> CountFamily:
        """Return the family at this dispersion."""
        return CountFamily(self._kind, dispersion)

    def describe(self, values: Mapping[str, float], fit: Fit) -> list[str]:
        """Say what the family is, what scale the model is on, and where the figures need care."""
        passes, dispersion = fit.passes, values.get("dispersion", 0)
        family = {
            "poisson": "Poisson",
            "binomial": "binomial",
            "negative_binomial": f"negative binomial, with the variance μ + {dispersion:.3g} μ²",
        }[self._kind]
        scale, moved = (
            ("the log of the odds of a success", "odds")
            if self._kind == "binomial"
            else (
                "the log of the expected count" + " per unit of exposure" * bool(passes.fixed.dynamics),
                "count",
            )
        )
        notes = [
            f"The counts are {family}. The model describes {scale}, so an effect b multiplies the {moved} by "
            "exp(b). The tests use randomised quantile residuals.",
            *_describe_spread(self._kind, passes.residuals[passes.counted]),
        ]
        if self._kind != "binomial" and _SKEWED < last_variance(fit) <= DIFFUSE_VARIANCE:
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
