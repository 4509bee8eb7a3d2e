"""Comparing filters by how well their posteriors predict what comes next."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ssfilters.adapters.data import Date
from ssfilters.api.filter import Filter
from ssfilters.arrays import Array, Seed
from ssfilters.bayes.container import smoothed_weights
from ssfilters.bayes.priors import Priors
from ssfilters.bayes.samplers import Plan
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.estimation.checks import check_same_data
from ssfilters.estimation.criteria import long_run_cov
from ssfilters.evaluation.backtest import before
from ssfilters.fitting.parameters import Prior
from ssfilters.io.progress import track
from ssfilters.plots.style import GUIDE, annotate, panels, plain, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class FutureScores:
    """How well each filter's posterior predicted the later dates.

    Attributes
    ----------
    pointwise, pareto_k
        The log predictive density and the importance weights' Pareto shape, by date and filter.
    refits
        The dates at which each filter's posterior was sampled anew.
    horizon
        How many dates each score covers jointly.
    """

    pointwise: pd.DataFrame
    pareto_k: pd.DataFrame
    refits: dict[str, list[Date]]
    horizon: int

    @property
    def table(self) -> pd.DataFrame:
        """The total scores, best first, with each one's gap to the best and that gap's standard error."""
        totals = self.pointwise.sum().sort_values(ascending=False)
        gaps = self.pointwise[totals.index].sub(self.pointwise[totals.index[0]], axis=0)
        errors = np.sqrt(np.diag(long_run_cov((gaps - gaps.mean()).to_numpy(), 2 * (self.horizon - 1))))
        refits = [len(self.refits[name]) for name in totals.index]
        return pd.DataFrame({"elpd": totals, "difference": gaps.sum(), "se": errors, "refits": refits})

    def summary(self) -> Text:
        """Return the table, and whether the best filter's lead is clear."""
        table = self.table
        close = [str(name) for name, row in table.iloc[1:].iterrows() if -row["difference"] <= 2 * row["se"]]
        doubt = (
            f" Its lead over {', '.join(close)} is within two standard errors, so the data do not settle it."
            if close
            else ""
        )
        return paragraphs(
            table.to_string(float_format="{:.2f}".format),
            f"{table.index[0]} predicted the last {len(self.pointwise)} dates best.{doubt}",
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw each filter's running score against the first one's."""
        figure, (ax,) = panels(ax=ax)
        lead = self.pointwise.sub(self.pointwise.iloc[:, 0], axis=0).cumsum()
        for name in lead.columns[1:]:
            ax.plot(positions(lead.index), lead[name], label=plain(name))
        ax.axhline(0, **GUIDE, label=plain(lead.columns[0]))
        annotate(ax, f"Running log score, less that of {plain(lead.columns[0])}")
        return figure


def _densities(filter_: Filter, known: int, priors: Priors, plan: Plan, rng: np.random.Generator) -> Array:
    """Sample on the first dates alone, and return every date's log density at each draw."""
    posterior = before(filter_, known).__posterior__(priors)
    plan = replace(plan, target_accept=posterior.target_accept)
    params = posterior.run(plan, "nuts" if posterior.smooth else "metropolis", rng)[0]
    engine = posterior.problem.engine.with_data(filter_.endog)
    return engine.traces(params.reshape(-1, params.shape[-1])).densities


def leave_future_out(
    filters: Mapping[str, Filter],
    start: Date | None = None,
    horizon: int = 1,
    *,
    priors: Mapping[str, Mapping[str, Prior]] | None = None,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 2,
    threshold: float = 0.7,
    seed: Seed = None,
) -> FutureScores:
    """Score filters by leave-future-out cross-validation: each date is predicted from the past alone.

    The posterior is carried forward by Pareto-smoothed importance weights, and sampled anew when
    their shape k passes `threshold`.

    Parameters
    ----------
    filters
        Filters of the same data, by name.
    start
        The first date to predict, or its position. By default the middle of the sample.
    horizon
        How many dates each score covers jointly.
    priors
        Each filter's priors, under its name.
    draws, tune, chains
        As for `Filter.sample`.
    threshold
        The largest Pareto shape at which the weights are trusted.
    seed
        The seed of the random numbers.

    Returns
    -------
    FutureScores
        The scores by date, and their totals.

    References
    ----------
    Bürkner, Gabry and Vehtari, "Approximate leave-future-out cross-validation for Bayesian time series
    models", Journal of Statistical Computation and Simulation 90(14), 2020.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import ssfilters as ssf
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
    >>> filters = {"Kalman": ssf.Kalman(model)}
    >>> ssf.leave_future_out(filters, 97, draws=200, tune=200, chains=1, seed=0).pointwise.shape
    (3, 1)
    """
    if not (isinstance(filters, Mapping) and all(isinstance(other, Filter) for other in filters.values())):
        raise TypeError("leave_future_out takes filters by name, such as {'scaled': GainScaled(model)}.")
    check_same_data([other.endog for other in filters.values()])
    first = next(iter(filters.values()))
    if unknown := set(priors or {}) - set(filters):
        raise ValueError(
            f"priors must be keyed by the filters' names, {list(filters)}, not {sorted(unknown)}."
        )
    known = first.nobs // 2 if start is None else first.__problem__().data.anchor(start)
    dates = range(known, first.nobs - horizon + 1)
    if horizon < 1 or not dates or known < 1:
        raise ValueError("start must leave data before it, and at least `horizon` dates from it on.")
    plan, rng = Plan(draws, tune, chains, progress=False), np.random.default_rng(seed)
    index = first.__problem__().data.dates
    scores, shapes = (pd.DataFrame(0.0, index[known : dates.stop], list(filters)) for _ in range(2))
    refits: dict[str, list[Date]] = {name: [] for name in filters}
    for column, (name, filter_) in enumerate(filters.items()):
        # Default priors are set by the first dates, and then kept.
        own = before(filter_, known).priors((priors or {}).get(name))
        densities, fitted = _densities(filter_, known, own, plan, rng), known
        for t in track(dates, str(name), len(dates)):
            weights, shape = smoothed_weights(densities[:, fitted:t].sum(axis=1))
            if not shape <= threshold:
                densities, fitted = _densities(filter_, t, own, plan, rng), t
                weights = np.full(len(densities), -np.log(len(densities)))
                refits[name].append(index[t])
            scores.iloc[t - known, column] = logsumexp(weights + densities[:, t : t + horizon].sum(axis=1))
            shapes.iloc[t - known, column] = shape
    return FutureScores(scores, shapes, refits, horizon)
