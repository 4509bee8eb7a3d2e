"""The filter whose shocks and noises each have a variance that drifts."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array, Seed
from ssfilters.bayes.samplers import Plan
from ssfilters.core.stage import Rule
from ssfilters.filters.particle import CloudFilter
from ssfilters.fitting.parameters import Prior
from ssfilters.kernels.workspace import System
from ssfilters.particles.cloud import check_particles
from ssfilters.volatility import bands
from ssfilters.volatility.posterior import VolatilityPosterior, dated_draws
from ssfilters.volatility.results import VolatilityResults
from ssfilters.volatility.shocks import ByShock, Shocks
from ssfilters.volatility.stage import volatility_stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataTree

# The short chain whose medians start a fit.
_PILOT = Plan(draws=200, tune=200, chains=1, target_accept=0.9, progress=False)


class StochasticVolatility(CloudFilter):
    """A log variance h for each shock and noise of a linear model, with h ← persistence·h + volatility·z.

    Each h starts from zero, where the variance is the model's own. As they drift apart, the gain changes.

    Parameters
    ----------
    model
        A linear model with even steps.
    shocks
        The names of those whose variance moves. By default, all that have a variance. A state's shock has the
        name of `results.shocks`, and a series' noise has the series'. `"noise"` stands for every noise.
    volatility, persistence
        The standard deviation of a step of h, from 0 to 2, and the share of h that is kept, from 0 to 1.
        `None` estimates one for all the shocks, and a number holds it. A mapping by name gives each shock its
        own, and those that it leaves out are estimated.
    tail
        One over the degrees of freedom of those shocks' Student's t, up to 0.45. They are normal at 0, and
        `None` estimates it.
    particles, seed
        Those of the particle filter behind the likelihood and the predictions. `sample` needs none.
    diffuse
        As for `Kalman`.

    Notes
    -----
    `sample` adds `states`, `volatilities` and `gains` to the posterior. The results add `volatilities`,
    `gains`, `plot_volatilities`, `effective_size` and `llf_error`.

    Examples
    --------
    >>> import ssfilters as ssf, statsmodels.api as sm
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("us_inflation"), "local level")
    >>> filter_ = ssf.StochasticVolatility(model, volatility=0.2, persistence=1)
    >>> samples = filter_.sample(draws=200, tune=200, chains=1, seed=0)
    >>> gain = filter_.posterior_gains(samples).iloc[:, 0]
    >>> bool(gain["1975-01-01"] > gain["2005-01-01"])
    True
    """

    _results_class = VolatilityResults
    _must_be_first = (
        "it is exact for a linear model with normal or Student-t shocks, so it takes no gain rule or link"
    )

    def __init__(
        self,
        model: StateSpaceModel,
        shocks: str | Sequence[str] | None = None,
        volatility: ByShock = None,
        persistence: ByShock = None,
        tail: float | None = 0,
        *,
        particles: int = 1000,
        seed: int = 0,
        diffuse: str = "exact",
    ) -> None:
        check_particles(particles, seed)
        self._particles, self._seed = int(particles), int(seed)
        plain = model if isinstance(model, Filter) else Filter(model, diffuse=diffuse)
        if not all(stage._additive for stage in plain.stages):  # noqa: SLF001
            raise TypeError(
                f"StochasticVolatility cannot take {type(plain).__name__}: {self._must_be_first}."
            )
        self._check_order(plain)
        problem = plain.__problem__()
        if problem.data.times is not None:
            raise TypeError(
                "StochasticVolatility needs even steps, as a log variance moves once a date. "
                "This model has uneven times."
            )
        if not problem.model.linear:
            raise TypeError(
                "StochasticVolatility needs a linear model, as each particle runs its Kalman filter. "
                "Use Robust or Particle."
            )
        self._shocks = Shocks.of(problem, shocks, volatility, persistence, tail)
        super().__init__(model, self._shocks.parameters, diffuse=diffuse)

    @property
    def shock_names(self) -> list[str]:
        """The shocks and noises whose variance moves."""
        return list(self._shocks.names)

    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the stage that asks for the particles."""
        own = self._shocks.parts, self._shocks.settings(values)
        return volatility_stage(self._particles, self._seed, *own, self.k_states, self.k_endog)

    def _first_fit(self, estimate_scale: bool | None) -> Array:
        """Return a short chain's medians, as the Kalman filter's variances may be far off, or zero."""
        if not (problem := self.__problem__()).free.any():
            return np.array(list(problem.fixed.values()))
        (draws,), _ = self.__posterior__(None).run(_PILOT, "gibbs", np.random.default_rng(self._seed))
        return np.asarray(np.median(draws, axis=0))

    def _other_starts(self, params: Array) -> list[Array]:
        """Return points of the opposite persistence: a brief h makes fat tails, a lasting one clusters."""
        problem, pairs = self.__problem__(), len(self._shocks.parts)
        steps, kept = (
            problem.free & np.isin(problem.names, self._shocks.sources[k * pairs : (k + 1) * pairs])
            for k in range(2)
        )
        shares = () if not kept.any() else (0.0, 0.4) if params[kept].mean() > 0.7 else (0.9, 0.98)
        return [
            np.where(kept, share, np.where(steps, spread * np.sqrt(1 - share**2), params))
            for share in shares
            for spread in (0.5, 0.8, 1.2)
        ]

    def __posterior__(
        self, priors: Mapping[str, Prior] | None, estimate_scale: bool | None = None
    ) -> VolatilityPosterior:
        """Return the posterior under these priors."""
        if estimate_scale:
            raise NotImplementedError("StochasticVolatility has no common scale. Free the model's variances.")
        if not (problem := self.__problem__()).free.any():
            raise ValueError("The filter has no free parameter to sample. Use filter().volatilities().")
        return VolatilityPosterior(problem, self._shocks, priors)

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say how far each volatility moved, and how far the particles can be trusted."""
        means = (
            VolatilityResults(self, results.__fit__()).volatilities("filtered").xs("mean", axis=1, level=1)
        )
        ranges = (
            f"{name} from {own.min():.3g} to {own.max():.3g}, and last {own.iloc[-1]:.3g}"
            for name, own in means.iloc[:, :6].items()
        )
        tails = (
            f"Student's t with {1 / values['tail']:.3g} degrees of freedom" if values["tail"] else "normal"
        )
        note = (
            f"The shocks are {tails}, and the model's variances are those before the first date. The "
            f"filtered {'scales' if values['tail'] else 'standard deviations'} moved: {'; '.join(ranges)}."
        )
        return [note, *super().explain(values, results)]

    def posterior_states(
        self,
        samples: "DataTree",
        *,
        smoothed: bool = True,
        alpha: float = 0.05,
        draws: int = 200,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Return bands for the states that include the uncertainty of the volatilities and the parameters.

        Parameters
        ----------
        samples
            What `sample` returned.
        smoothed
            False gives the filtered states.
        alpha
            The share that the bands leave out.
        draws, seed
            For filtered states, how many of the samples to use, and a number or a NumPy generator.

        Returns
        -------
        pandas.DataFrame
            By date, each state's mean and band.
        """
        if not smoothed:
            return super().posterior_states(samples, smoothed=False, alpha=alpha, draws=draws, seed=seed)
        data, names = self._problem.data, self._problem.model.state_names
        return bands.bands(dated_draws(samples, "states", data.nobs, names), alpha, data, names)

    def posterior_volatilities(self, samples: "DataTree", *, alpha: float = 0.05) -> pd.DataFrame:
        """Return bands for the standard deviation of each shock that moves, or with a `tail` for its scale.

        Parameters
        ----------
        samples
            What `sample` returned.
        alpha
            The share that the bands leave out.

        Returns
        -------
        pandas.DataFrame
            By date, the columns of `summary_frame` under each of the `shock_names`.
        """
        data, names = self._problem.data, self.shock_names
        return bands.bands(dated_draws(samples, "volatilities", data.nobs, names), alpha, data, names)

    def posterior_gains(self, samples: "DataTree", *, alpha: float = 0.05) -> pd.DataFrame:
        """Return bands for the share of each innovation that the filter of the true variances takes up.

        Parameters
        ----------
        samples
            What `sample` returned.
        alpha
            The share that the bands leave out.

        Returns
        -------
        pandas.DataFrame
            By date, the columns of `summary_frame` under each series' name. A missing value has NaN.
        """
        data = self._problem.data
        return bands.gain_bands(
            dated_draws(samples, "gains", data.nobs, list(data.series.names)), alpha, data
        )

    def plot_volatilities(self, samples: "DataTree", *, alpha: float = 0.05) -> "Figure":
        """Plot the first four `posterior_volatilities` and `posterior_gains`.

        Parameters
        ----------
        samples
            What `sample` returned.
        alpha
            The share that the bands leave out.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, with a panel for each.
        """
        frames = self.posterior_volatilities(samples, alpha=alpha), self.posterior_gains(samples, alpha=alpha)
        return bands.plot_volatilities(*frames, alpha)
