"""The particle filter, and what it shares with other filters whose likelihood has Monte Carlo noise."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ssfilters.adapters.data import ByDate
from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array
from ssfilters.bayes.density import Likelihood
from ssfilters.core.algorithm import Detail
from ssfilters.core.stage import Rule
from ssfilters.estimation.problem import Problem
from ssfilters.estimation.search import FitOutcome
from ssfilters.fitting.parameters import Prior
from ssfilters.inference.fit import Fit, FitSettings, checked_start
from ssfilters.inference.posterior import Posterior
from ssfilters.io.dates import DataNotice
from ssfilters.kernels.workspace import System
from ssfilters.notices import hiding, notify
from ssfilters.options import choose
from ssfilters.particles.algorithm import ParticlePass, particle_stage
from ssfilters.particles.cloud import COLLAPSE, MOST, check_particles, own_reports, reseeded, too_few
from ssfilters.particles.kernels.cloud import BLURRED, SIZE
from ssfilters.particles.surface import (
    ROUGH_LIKELIHOOD,
    Surface,
    SurfaceUncertainty,
    best_loglike,
    mean_loglike,
    noisy_loglike,
)

# The runs behind the Monte Carlo error, and the error past which the likelihood is not to be trusted.
_RUNS, _NOISY = 10, 1.0
# The most rounds of a climb, unless `maxiter` is given. One along a curved ridge can take over 30.
_ROUNDS = 60
# A second climb is made from a start whose log-likelihood is within so much.
_PROMISING = 10.0


class CloudResults(FilterResults):
    """Results that say how far their particles can be trusted."""

    @property
    def effective_size(self) -> ByDate:
        """By date, the count of equally weighted particles that those after its values are worth."""
        passes = self._fit.passes
        sizes = own_reports(passes.fixed, passes.history.reports)[:, [SIZE]]
        return self._data.by_date(sizes, ["effective_size"], squeeze=True)

    @property
    def llf_error(self) -> float:
        """The Monte Carlo error of `llf`: its standard deviation over ten runs with other seeds."""
        return _monte_carlo_error(self._fit)


def _other_runs(fit: Fit) -> tuple[Array, Array]:
    """Return the log-likelihoods and the filtered states under other seeds."""
    if "other_runs" not in (known := vars(passes := fit.passes)):
        opened = (
            reseeded(passes.fixed, k).open(passes.endog, Detail.MEANS, passes.labels) for k in range(_RUNS)
        )
        runs = [(each.run(), each.history.filtered_states) for each in opened]
        known["other_runs"] = [*map(np.array, zip(*runs, strict=True))]
    return tuple(known["other_runs"])


def _monte_carlo_error(fit: Fit) -> float:
    runs = _other_runs(fit)[0]
    return float(runs.std(ddof=1)) if np.isfinite(runs).all() else np.inf


def _state_error(fit: Fit) -> float:
    """Return the largest of the filtered states' errors over their deviations, as a root mean square."""
    (loglikes, states), passes = _other_runs(fit), fit.passes
    gaps = states[np.isfinite(loglikes)] - passes.full.filtered_states
    turns = passes.fixed.dynamics.turns if passes.fixed.dynamics else 0.0
    gaps -= turns * np.round(gaps / np.where(turns > 0, turns, np.inf))
    variances = np.diagonal(passes.full.filtered_covs, axis1=1, axis2=2)
    variances = np.where(variances > 1e-20 * passes.full.filtered_states**2, variances, np.inf)
    return (
        float(np.sqrt((gaps.var(axis=0, ddof=1) / variances).mean(axis=0).max())) if len(gaps) > 1 else np.nan
    )


class CloudFilter(Filter):
    """A filter of so many particles. A subclass gives its stage as its `rule`, and a `_first_fit`."""

    _results_class = CloudResults
    _must_be_last = "its particles have no gain for a rule to change"
    _particles: int

    def _first_fit(self, estimate_scale: bool | None) -> Array:
        """Return all the parameters from a fit without particles, where the search begins."""
        raise NotImplementedError

    def _other_starts(self, params: Array) -> list[Array]:
        """Return points that may lie below another maximum than this one."""
        return []

    def _without_particles(self, problem: Problem) -> Problem | None:
        """Return the problem of any Gaussian filter of the same model."""
        return None

    def _estimate(
        self,
        start: Array | None,
        settings: FitSettings,
        cov_type: str | None,
        estimate_scale: bool | None,
        callback: Callable[[Array], object] | None = None,
    ) -> Fit:
        problem = self.__problem__()
        if settings.criterion != "likelihood" or settings.horizon != 1 or estimate_scale:
            raise NotImplementedError(
                f"{type(self).__name__} is fitted by its likelihood, with no common scale."
            )
        with hiding(DataNotice):
            params = self._first_fit(False) if start is None else checked_start(problem, start)
        if not problem.free.any():
            return replace(Fit.at(problem, params, cov_type, eager=True), settings=settings, converged=True)
        report = callback and (lambda at: callback(problem.transform(at, inverse=True)[problem.free]))
        rounds = _ROUNDS if settings.maxiter == FitSettings().maxiter else settings.maxiter
        height = partial(mean_loglike, problem)
        optimum = (surface := Surface(problem, params)).settle(True, rounds, report)
        if start is None and (others := self._other_starts(optimum.params)):
            params, best = max(others, key=partial(height, runs=3)), height(optimum.params)
            if height(params) > best - _PROMISING:
                found = (other := Surface(problem, params)).settle(True, rounds, report)
                optimum, surface = (found, other) if height(found.params) > best else (optimum, surface)
        fit = Fit.at(problem, optimum.params, cov_type, eager=True)
        for note in self._noise_notes(fit):
            notify(DataNotice(note))
        return replace(
            fit,
            uncertainty=SurfaceUncertainty(problem, fit.params, self._without_particles, surface),
            cov_type="none" if cov_type == "none" else "approx",
            settings=settings,
            outcome=FitOutcome(replace(optimum, value=-fit.llf)),
            converged=not optimum.exhausted,
        )

    def __results__(self, fit: Fit, cov_kwds: Mapping[str, object] | None = None) -> FilterResults:
        if not isinstance(fit.uncertainty, SurfaceUncertainty):
            fit = replace(
                fit, uncertainty=SurfaceUncertainty(fit.problem, fit.params, self._without_particles)
            )
        for note in self._collapse_notes(fit):
            notify(DataNotice(note))
        return super().__results__(fit, cov_kwds)

    def _collapse_notes(self, fit: Fit) -> list[str]:
        sizes = own_reports(fit.passes.fixed, fit.passes.history.reports)[:, SIZE]
        if not (few := too_few(sizes, self._particles)).any():
            return []
        worst = f"{sizes.min():.1f} at {fit.problem.data.labels.date(int(sizes.argmin()))}"
        return [
            COLLAPSE.format(f"at {few.sum()} of {few.size} dates, at worst to an effective size of {worst}")
        ]

    def _noise_notes(self, fit: Fit) -> list[str]:
        error, better = _monte_carlo_error(fit), fit.passes.observation.with_hindsight
        if (found := better(fit.passes.endog, np.random.default_rng(0))) is not None:
            exact = found[0] + fit.passes.start.offset
            return [
                f"The particles' log-likelihood is {fit.llf:.2f}, but importance sampling finds {exact:.2f}. "
                "The estimates and the smoothed states rest on the latter, and hold. The filtered states and "
                "the forecasts are not exact. More particles bring them closer."
            ] * bool(abs(exact - fit.llf) > _NOISY)
        if error <= _NOISY:
            return []
        if np.isinf(error):
            return ["With some seeds the likelihood is zero, so do not trust it. Take more particles."]
        needed = float(f"{2 * self._particles * error**2:.1g}")
        cure = (
            f"It takes about {needed:,.0f} particles" if needed <= MOST else "No count of particles would do"
        )
        return [
            f"The log-likelihood's Monte Carlo error, {error:.2g}, is too large to trust it for comparing "
            f"models or for sampling. {cure}."
        ]

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say how far the particles can be trusted."""
        fit = results.__fit__()
        sizes, blurred = own_reports(fit.passes.fixed, fit.passes.history.reports)[:, [SIZE, BLURRED]].T
        note = (
            f"The {self._particles:,} particles have an effective size of {np.median(sizes):,.0f} at the "
            f"median date, and {sizes.min():,.0f} at the worst."
        )
        if np.isfinite(error := _monte_carlo_error(fit)):
            note += (
                f" The log-likelihood has a Monte Carlo error of {error:.2g}, and the filtered states one "
                f"of up to {_state_error(fit):.2f} of their standard deviations."
            )
        if blurred.max() > 0.01:
            note += (
                f" At {np.sum(blurred > 0)} dates the particles would have collapsed, so up to "
                f"{blurred.max():.0%} of their spread was taken as normal. More particles need less of that."
            )
        return [note, *self._collapse_notes(fit), *self._noise_notes(fit)]

    def _no_derivatives(self, *arguments: Any, **options: Any) -> NoReturn:
        raise NotImplementedError(ROUGH_LIKELIHOOD.format("derivatives"))

    _with_score = _information = _no_derivatives


class ParticleResults(CloudResults):
    """Results with the particles' own draws of the states."""

    def draw_states(self, which: str = "smoothed") -> pd.DataFrame:
        """Return equally likely states, as many at each date as there are particles.

        They show what a mean and a band cannot, such as two places where a target may be.

        Parameters
        ----------
        which
            `"smoothed"` gives whole paths, given all the data. `"filtered"` and `"predicted"` draws hold for
            each date alone, and leave out any part of the state that is still diffuse.

        Returns
        -------
        pandas.DataFrame
            By date, with a column for each draw under each state's name.
        """
        choose("which", which, ("smoothed", "filtered", "predicted"))
        draws = _draws(self._fit, which)
        columns = pd.MultiIndex.from_product([self._fit.problem.model.state_names, range(draws.shape[2])])
        return pd.DataFrame(draws.reshape(len(draws), -1), self._data.dates, columns)


def _draws(fit: Fit, which: str) -> Array:
    ran = fit.passes.ran()
    assert isinstance(ran, ParticlePass)
    return ran.draws(which)


class _PseudoMarginal(Posterior):
    """Each proposal has its own seed and keeps its estimate, so Metropolis has the exact posterior."""

    takes = ("metropolis",)

    def likelihood(self) -> Likelihood:
        problem, mode = self.problem, self.priors.known.mode
        estimate: Callable[..., float] = partial(noisy_loglike, problem.engine)
        gaps = [estimate(mode, key) - best_loglike(problem, mode, key) for key in range(4)]
        # Importance sampling costs ten runs of the particles.
        if not np.mean(np.square(gaps)) < _NOISY**2 / 4:
            estimate = partial(best_loglike, problem)
        return Likelihood(lambda params: estimate(params, zlib.crc32(params.tobytes())))

    def path(self, fit: Fit, rng: np.random.Generator) -> Array:
        draws = _draws(fit, "smoothed")
        return np.asarray(draws[..., rng.integers(draws.shape[2])])


class Particle(CloudFilter):
    """The exact filter of a nonlinear model or of counts, up to Monte Carlo error.

    Parameters
    ----------
    model
        A `NonlinearModel`, nonlinear `Equations`, a `SensorModel`, or the filter `Counts`, `Gamma` or
        `BoundOptimal` with κ = 1. On a linear normal model it is the Kalman filter.
    particles
        How many. The Monte Carlo error falls with the square root of their count.
    seed
        A whole number, which fixes every result.

    Notes
    -----
    The results add `effective_size`, `llf_error` and `draw_states`.

    References
    ----------
    Doucet, Godsill and Andrieu (2000), "On sequential Monte Carlo sampling methods for Bayesian filtering".
    Statistics and Computing 10.

    Examples
    --------
    >>> import ssfilters as ssf, statsmodels.api as sm
    >>> counts = ssf.Counts(sm.tsa.UnobservedComponents([0, 0, 0, 0, 9, 4, 6], "random walk"))
    >>> results = ssf.Particle(counts).filter([0.5])
    >>> bool(results.llf_error < 0.5)
    True
    """

    _results_class = ParticleResults

    def __init__(self, model: StateSpaceModel, particles: int = 1000, seed: int = 0) -> None:
        check_particles(particles, seed)
        self._particles, self._seed = int(particles), int(seed)
        super().__init__(model if isinstance(model, Filter) else Filter(model))
        assert self._inner is not None
        problem = self._inner.__problem__()
        # A rule that is estimated may start at Kalman's gain, so it is tried elsewhere too.
        fixed, moved = map(
            problem.engine.fixed,
            (at := problem.start_params, np.where(problem.own, problem.space.nearby(at), at)),
        )
        if not all(rule.is_kalman for rule in (*fixed.rules, *moved.rules)):
            raise TypeError(
                f"Particle cannot take {type(model).__name__}: it is exact, so it has no gain to change."
            )
        self._earlier = len(fixed.reports)

    def _check_order(self, inner: Filter) -> None:
        if (
            isinstance(inner, CloudFilter)
            or not (problem := inner.__problem__()).engine.fixed(problem.start_params).gaussian
        ):
            raise TypeError(f"Particle cannot take {type(inner).__name__}: its belief is a mixture already.")

    def __results_classes__(self) -> list[type[FilterResults]]:
        """Return the classes of results. The data's family comes first, as it gives the predictions."""
        own, *earlier = super().__results_classes__()
        return [*earlier, own, CloudResults]

    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the stage that asks for the particles."""
        return particle_stage(self._particles, self._seed, self.k_states, self.k_endog, self._earlier)

    def _gaussian(self) -> Any:
        """Return the filter that this one takes, with the same parameters held."""
        assert self._inner is not None
        return self._inner.__rebind__(self.__problem__())

    def _without_particles(self, problem: Problem) -> Problem:
        assert self._inner is not None
        return self._inner.__rebind__(problem).__problem__()

    def _first_fit(self, estimate_scale: bool | None) -> Array:
        return np.asarray(self._gaussian()._estimate(None, FitSettings(), "none", estimate_scale).params)  # noqa: SLF001

    def __posterior__(
        self, priors: Mapping[str, Prior] | None, estimate_scale: bool | None = None
    ) -> Posterior:
        """Return the posterior, whose priors are the Gaussian filter's."""
        with hiding(DataNotice):
            mode = self._estimate(None, FitSettings(), "none", estimate_scale).params
            posterior = _PseudoMarginal(Fit.at(self._gaussian().__problem__(), mode), priors)
        posterior.problem = self.__problem__().holding(posterior.problem.fixed)
        return posterior
