"""What the filters of all the families share."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array
from ssfilters.core.stage import GainSearch, Rule
from ssfilters.estimation.problem import Problem
from ssfilters.filters.gain_scaled import declare_scale, explain_scale
from ssfilters.fitting.parameters import Parameter
from ssfilters.inference.fit import Fit, FitSettings
from ssfilters.io.dates import DataNotice
from ssfilters.kernels.step import DIFFUSE_VARIANCE
from ssfilters.kernels.workspace import System
from ssfilters.links.family import LinkFamily
from ssfilters.links.model import SignalModel
from ssfilters.links.results import LinkResults
from ssfilters.links.stage import link_reports, link_stage
from ssfilters.notices import notify

# The filter's last state may be so many standard deviations from the smoother's.
_ASTRAY = 1.0


def last_variance(fit: Fit) -> float:
    """Return the largest variance with which a series' last signal was predicted."""
    passes = fit.passes
    variances = link_reports(passes.history.reports, passes.endog.shape[1])[1]
    last = [
        column[counted][-1]
        for column, counted in zip(variances.T, passes.counted.T, strict=True)
        if counted.any()
    ]
    return float(max(last, default=0.0))


def _describe_runaway(fit: Fit) -> list[str]:
    """Warn if the data have left some signal wider than it started."""
    if (variance := last_variance(fit)) <= DIFFUSE_VARIANCE:
        return []
    return [
        f"The last signal has a standard deviation of {variance**0.5:.3g} on the link's scale, so its "
        "mean says nothing. There are too few events for these variances: hold them fixed, or "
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
        f"The filter's last state is {gap:.1f} standard deviations from where all the data put it, so its "
        "forecasts and likelihood are unreliable. The smoothed states and rate() are not affected, given the "
        "parameters. One pass misleads when the data change far more than the states may, or begin with "
        "many zeros. Let the level move, or mark zeros from before a launch as missing."
    ]


class LinkFilter(Filter):
    """A linear model of a signal, on which the data depend by a family's link.

    A subclass passes its `dispersion`, if it has one, and overrides `family` and `describe`. `sizes` are any
    exposures or trials, under that name. The other arguments are those of `Counts`.
    """

    _results_class = LinkResults
    _additive = False
    _must_be_last = "it gives the other rules the values that they work on. Put it outermost"
    # The model's parameters that stay at zero, whatever data the filter is given.
    _silenced: tuple[str, ...] = ()
    # The dispersion of the first fit, and the one from which the others start.
    _dispersions = 0.0, 0.3

    def __init__(
        self,
        model: Any,
        dispersion: Parameter | float | None,
        kappa: float | None,
        noise: bool,
        diffuse: str,
        sizes: tuple[str, Any] = ("", None),
        steady_mean: bool = False,
    ) -> None:
        declared = {} if dispersion is None else {"dispersion": dispersion}
        super().__init__(model, declared | {"kappa": declare_scale(kappa, (0, 2))}, diffuse=diffuse)
        problem, given = self.__problem__(), model.data.orig_endog
        labels = given.index if isinstance(given, pd.Series | pd.DataFrame) else None
        signal = SignalModel.of(problem.model, self.family(1.0), type(self).__name__, *sizes, labels)
        self._silenced = () if noise else tuple(signal.noise_parameters())
        self._bind(replace(problem, model=signal.steadied() if steady_mean else signal))

    def family(self, dispersion: float) -> LinkFamily:
        """Return the family at this dispersion, which is 0 if the filter has none."""
        raise NotImplementedError

    def describe(self, values: Mapping[str, float], fit: Fit) -> list[str]:
        """Say what the family is and what an effect means, and then where its figures need care."""
        raise NotImplementedError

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
                "their mean. These data are fitted by their likelihood."
            )
        # The family sets the size of the noise, so no factor on the variances is needed to make up for it.
        fit = super()._estimate(start, settings, cov_type, bool(estimate_scale), callback)
        for note in _describe_runaway(fit) or _describe_lag(fit):
            notify(DataNotice(note))
        return fit

    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the stage that scores each value and updates by it."""
        family = self.family(values.get("dispersion", 0.0))
        return link_stage(family, values["kappa"], self.k_states, self._problem.data.series.names)

    def gain_search(self) -> GainSearch:
        """Start from a fit with Kalman's gain, with more dispersion, and with other gains."""
        free = [name for name, given in self._declared.items() if isinstance(given, Parameter)]
        kappas = (1.0, 0.5, 1.5) if "kappa" in free else (1.0,) * bool(free)
        starts = [
            {"dispersion": self._dispersions[1], "kappa": kappa}
            for kappa in kappas["dispersion" not in free :]
        ]
        nested = {"dispersion": self._dispersions[0], "kappa": 1.0}
        return GainSearch(
            [nested[name] for name in self._declared], [[s[name] for name in self._declared] for s in starts]
        )

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say what the family is, what scale the model is on, and where the figures need care."""
        fit = results.__fit__()
        first, *notes = self.describe(values, fit)
        if held := [name for name in self._silenced if fit.problem.fixed.get(name) == 0]:
            first += f" The family takes the place of {', '.join(held)}."
        if getattr(fit.problem.model, "drift", None):
            first += (
                " The level drifts down by half of what a step adds to the variance, so the mean is steady."
            )
        scaled = isinstance(self._declared["kappa"], Parameter) or values["kappa"] != 1
        gain = [explain_scale(values["kappa"], results, False)] if scaled else []
        return [first, *gain, *notes, *(_describe_runaway(fit) or _describe_lag(fit))]
