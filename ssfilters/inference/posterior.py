"""A filter's posterior: its likelihood for the samplers, and its figures at each draw."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ssfilters.arrays import Array, Seed
from ssfilters.averaging.members import Members
from ssfilters.averaging.outlook import Outlook
from ssfilters.bayes import samplers
from ssfilters.bayes.container import build_container, date_coordinate, variable_name
from ssfilters.bayes.density import Density, Likelihood
from ssfilters.bayes.joint import IMPROPER
from ssfilters.bayes.priors import ModeAndScales, Priors, quantiles, unbundle
from ssfilters.bayes.record import record_of
from ssfilters.diagnostics.forecast import Forecast
from ssfilters.estimation.information import loglike_and_score
from ssfilters.estimation.problem import Problem
from ssfilters.estimation.repeats import STICKY
from ssfilters.estimation.search import Search, natural_scales
from ssfilters.estimation.sizes import plausible_sizes
from ssfilters.fitting.parameters import Prior
from ssfilters.gaussian import reverse
from ssfilters.gaussian.observation import Observation
from ssfilters.gaussian.smoothing import draw_paths
from ssfilters.inference.approximation import Correction
from ssfilters.inference.fit import Fit
from ssfilters.inference.forecast import frame_of, in_scenario, simulate, span, span_labels
from ssfilters.io.dates import DataNotice
from ssfilters.io.progress import track
from ssfilters.kernels.update import REGULAR
from ssfilters.notices import notify

if TYPE_CHECKING:
    from xarray import DataTree

# A variable's dimensions and values, and a group of variables by name.
Variable = tuple[tuple[str, ...], Array]
Group = dict[str, Variable]
# Past this many values, the groups with a figure for each draw and date are left out.
_LARGEST_GROUP = 100_000_000
# Log densities that differ by less than this are equal but for rounding.
_TIED = 1e-11
_DRAW = ("chain", "draw")
# A chain on a prior that is so many times as wide as the default has found no end to it.
_ADRIFT = 1e8


def is_noisy(problem: Problem, params: Array) -> bool:
    """Say whether the likelihood is a Monte Carlo estimate."""
    return bool(problem.engine.fixed(params).algorithm.random)


class Posterior:
    """A problem with its priors. The fit only places the chains, and says whether there is a `scale`."""

    # The samplers that it can take. The first is the default, if the likelihood is smooth.
    takes: tuple[str, ...] = ("nuts", "metropolis")

    correction: Correction | None = None

    def __init__(self, fit: Fit, priors: Mapping[str, Prior] | None) -> None:
        self.problem, mode, free = fit.problem, fit.params, fit.problem.free
        if not free.any():
            raise ValueError("The filter has no free parameter to sample.")
        if fit.sticky:
            notify(DataNotice(STICKY))
        search = Search(self.problem.engine, self.problem.space, free)
        start = np.where(free, self.problem.start_params, mode)
        errors = natural_scales(search.objective, mode, free)
        known = ModeAndScales(
            unbundle(search.space, start), free, mode, errors, plausible_sizes(search, start)
        )
        # The values of the gain's parameters at which the filter is Kalman's.
        own = zip(np.flatnonzero(search.own), search.plan.nested or (), search.plan.idle, strict=False)
        self._kalman_values = {search.space.names[j]: float(value) for j, value, idle in own if not idle}
        self.priors, self.smooth = Priors(known, priors), search.plan.smooth
        self._places = np.flatnonzero(free)
        # A gain scale and the variances trade off along a narrow curve, which needs many short steps.
        curved = self.smooth and (free[search.own] * search.plan.units).any() and search.variances.sum() > 1
        self.thin, self.target_accept = (6, 0.97) if curved else (1, 0.9)

    def likelihood(self) -> Likelihood:
        """Return the likelihood on memory of its own, for one chain."""
        engine, known = self.problem.engine.with_data(self.problem.data.endog), self.priors.known
        if not reverse.serves(engine, space := self.problem.space):
            return Likelihood(engine.loglike)
        gradient = partial(loglike_and_score, engine, space, free=known.free)
        return Likelihood(engine.loglike, gradient, engine.affine(known.mode, known.free))

    def loglikes(self, points: Array) -> Array:
        """Return the log-likelihood of each row, or nothing if it has Monte Carlo noise."""
        engine = self.problem.engine
        return np.array([] if is_noisy(self.problem, points[0]) else [engine.loglike(at) for at in points])

    def renumberings(self, draws: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]] | None:
        """Return functions that give a point's standard numbering and all its others, if it has any."""
        return None

    def run(
        self, plan: samplers.Plan, sampler: str, rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        """Return the parameters by chain and draw, and the sampler's statistics."""
        density = Density(self.priors)
        chains = samplers.run(sampler, lambda: density.with_likelihood(self.likelihood()), plan, rng)
        return density.constrain_all(chains.pop("point")), chains

    def draw_prior(self, draws: int, rng: np.random.Generator) -> Array:
        """Return draws from the prior: independent ones, or a chain's under a joint constraint or prior."""
        known = self.priors.known
        if joint := self.priors.joint:
            wide, plan = Density(self.priors, wide=True), samplers.Plan(draws, 500, 1, progress=False)
            plan = replace(plan, tune=1500, thin=3) if joint.walled else plan
            kind = "metropolis" if joint.walled else "nuts"
            (points,) = samplers.run(kind, lambda: wide.with_likelihood(None), plan, rng)["point"]
            if (lost := np.median(np.abs(points), axis=0) > _ADRIFT).any():
                raise ValueError(IMPROPER.format(", ".join(np.array(self.priors.names)[lost])))
            self.priors.drawn = wide.constrain_all(points)
            return self.priors.drawn
        if (known.space.mapped & known.free).any():
            density = Density(self.priors)
            plan = samplers.Plan(draws, 300, 1, progress=False)
            points = samplers.run("nuts", lambda: density.with_likelihood(None), plan, rng)["point"]
            return np.asarray(density.constrain_all(points)[0])
        params = np.tile(known.mode, (draws, 1))
        params[:, self._places] = np.transpose(
            [quantiles(self.priors, name, rng.random(draws)) for name in self.priors]
        )
        return params

    def named(self, params: Array) -> Group:
        """Return a group with a variable for each free parameter."""
        return {
            name: (_DRAW, params[..., j]) for name, j in zip(self.priors.names, self._places, strict=True)
        }

    def by_series(self, values: Array) -> Group:
        """Return a group with the data's variable, from values whose last axes are date and series."""
        series, lead = self.problem.data.series.names, _DRAW[: values.ndim - 2]
        if len(series) > 1:
            return {"y": ((*lead, "date", "series"), values)}
        return {"y": ((*lead, "date"), values[..., 0])}

    def by_date(self, params: Array, rng: np.random.Generator) -> dict[str, Group]:
        """Return each date's log density, and a draw of each value given the data before it."""
        engine, endog, lead = self.problem.engine, self.problem.data.endog, params.shape[:2]
        if np.prod(lead) * endog.size > _LARGEST_GROUP:
            notify(
                UserWarning(
                    "log_likelihood and posterior_predictive are left out: they would not fit in memory."
                )
            )
            return {}
        points = params.reshape(-1, params.shape[-1])
        if engine.exact:
            kinds, innovations, variances, densities = engine.traces(points)
            shocks = np.sqrt(variances) * [engine.family(at).draw(rng, endog.shape) for at in points]
            draws = endog + np.where(kinds == REGULAR, shocks - innovations, 0.0)
        else:
            densities, draws = np.zeros((len(points), len(endog))), np.zeros((len(points), *endog.shape))
            for k, at in enumerate(points):
                observation = Observation.of(engine.fixed(at), self.problem.data.labels)
                history = engine.history(at)
                densities[k] = -np.inf if engine.failed else history.densities
                draws[k] = observation.redrawn(history, rng)
            densities[:, 0] += engine.start.offset
        # No parameter moves a gap's term or a diffuse date's, and ArviZ cannot fit a tail to equal weights.
        densities[:, np.ptp(densities, axis=0) < _TIED] += _TIED * np.linspace(-1, 1, len(points))[:, None]
        return {
            "log_likelihood": {"y": ((*_DRAW, "date"), densities.reshape(*lead, -1))},
            "posterior_predictive": self.by_series(
                self.problem.data.dials.wrapped(draws).reshape(*lead, *endog.shape)
            ),
        }

    def path(self, fit: Fit, rng: np.random.Generator) -> Array:
        """Draw a path of the states, given the parameters."""
        if self.correction and (exact := self.correction.path(fit, rng)) is not None:
            return exact
        return draw_paths(fit.passes.smoothed, rng, 1)[..., 0]

    def state_paths(self, params: Array, rng: np.random.Generator, progress: bool | None) -> Variable:
        """Return a path of the states for each draw."""
        flat = params.reshape(-1, params.shape[-1])
        if len(flat) * self.problem.data.nobs * self.problem.model.source.k_states > _LARGEST_GROUP:
            raise MemoryError(
                "State paths for every draw would not fit in memory. Take fewer draws, or use "
                "posterior_states."
            )
        fits = (
            Fit.at(self.problem, values, eager=True) for values in track(flat, "States", len(flat), progress)
        )
        paths = np.array([self.path(fit, rng) for fit in fits])
        return (*_DRAW, "date", "state"), paths.reshape(*params.shape[:2], *paths.shape[1:])

    def container(self, groups: dict[str, Group], sampler: str, **labels: list[str]) -> "DataTree":
        """Return ArviZ's container, with the data, the labels and a note of the priors."""
        problem, known = self.problem, self.priors.known
        coords = {
            "date": date_coordinate(problem.data.dates),
            "series": list(problem.data.series.names),
            "state": problem.model.state_names,
        }
        own = "|".join(variable_name(name) for name in np.array(known.space.names)[problem.own & known.free])
        attrs = {
            "inference_library": "ssfilters",
            "sampler": sampler,
            "gain_parameters": own,
            "kalman_values": json.dumps(
                {variable_name(name): at for name, at in self._kalman_values.items()}
            ),
            "priors": repr(self.priors),
        }
        if "posterior" in groups:
            draws = np.tile(known.mode, (groups["posterior"][self.priors.names[0]][1].size, 1))
            draws[:, known.free] = np.transpose(
                [groups["posterior"][n][1].ravel() for n in self.priors.names]
            )
            attrs["record"] = record_of(self.priors, draws, self.loglikes)
        groups["observed_data"] = self.by_series(problem.data.endog)
        if not known.free.all():
            groups["constant_data"] = {
                known.space.names[j]: ((), known.mode[j]) for j in np.flatnonzero(~known.free)
            }
        return build_container(groups, coords | labels, attrs)

    def sample(self, plan: samplers.Plan, sampler: str, states: bool, rng: np.random.Generator) -> "DataTree":
        """Return ArviZ's container of a run."""
        mode = self.priors.known.mode
        if plan.correct and not is_noisy(self.problem, mode):
            self.correction = Correction.at(self.problem, mode, np.random.default_rng(0))
        params, found = self.run(plan, sampler, rng)
        if self.correction:
            kept, found["log_weight"], shape = self.correction.resample(params, rng, plan.progress)
            params = np.take_along_axis(params, kept[..., None], 1)
            found = {name: np.take_along_axis(values, kept, 1) for name, values in found.items()}
        groups: dict[str, Group] = {
            "posterior": self.named(params),
            "sample_stats": {name: (_DRAW, values) for name, values in found.items()},
            "prior": self.named(self.draw_prior(max(plan.draws, 1000), rng)[None]),
            **self.by_date(params, rng),
        }
        if states:
            groups["posterior"]["states"] = self.state_paths(params, rng, plan.progress)
        samples = self.container(groups, sampler)
        if self.correction:
            samples.posterior.attrs["pareto_k"] = shape
        return samples

    def sample_prior(self, draws: int, rng: np.random.Generator) -> "DataTree":
        """Return ArviZ's container of the prior, and of a series from each draw."""
        params, endog = self.draw_prior(draws, rng), self.problem.data.endog
        series = [
            simulate(Fit.at(self.problem, values), None, len(endog), None, None, {"rng": rng})
            for values in params
        ]
        predictive = self.by_series(np.reshape(series, (1, draws, *endog.shape)))
        return self.container({"prior": self.named(params[None]), "prior_predictive": predictive}, "prior")


def posterior_draws(problem: Problem, samples: "DataTree") -> tuple[Problem, Array]:
    """Return the problem, with any `scale` that was sampled, and all its parameters at each draw."""
    if not hasattr(samples, "posterior"):
        raise TypeError(
            f"samples must be what sample() returned, but this {type(samples).__name__} has no posterior."
        )
    posterior = samples.posterior
    problem = (
        replace(problem, scaled=True) if "scale" in posterior and "scale" not in problem.names else problem
    )
    size, columns = posterior.sizes["chain"] * posterior.sizes["draw"], []
    for name in map(variable_name, problem.names):
        group = posterior if name in posterior else getattr(samples, "constant_data", {})
        if name not in group:
            raise ValueError(f"The samples have no {name!r}, so they are not this filter's.")
        columns.append(np.broadcast_to(np.ravel(group[name]), size))
    return problem, np.transpose(columns)


def spaced(params: Array, draws: int) -> Iterator[Array]:
    """Yield so many evenly spaced rows, and show the progress."""
    if draws < 1:
        raise ValueError(f"draws must be at least 1, not {draws}.")
    chosen = params[np.unique(np.linspace(0, len(params) - 1, draws).astype(int))]
    yield from track(chosen, "Draws", len(chosen))


def _fits_at_draws(problem: Problem, samples: "DataTree", draws: int) -> Iterator[Fit]:
    """Yield the filter at evenly spaced draws of a posterior."""
    problem, params = posterior_draws(problem, samples)
    return (Fit.at(problem, values, eager=True) for values in spaced(params, draws))


def draw_bands(draws: Array, alpha: float) -> list[Array]:
    """Summarise draws (draw × date × name) as a forecast's `summary_frame` does."""
    limits = np.quantile(draws, [alpha / 2, 1 - alpha / 2], 0)
    return [draws.mean(axis=0), draws.std(axis=0), *limits]


def posterior_forecast(
    problem: Problem, samples: "DataTree", steps: int, draws: int, seed: Seed, inputs: dict[str, Any]
) -> Forecast:
    """Forecast from the filters at draws of a posterior."""
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}.")
    first, given, filters = problem.data.nobs, inputs.pop("given", None), []
    for fit in _fits_at_draws(problem, samples, draws):
        ahead, times = span(fit, first, first + steps, inputs)
        filters.append(ahead)
    outlook = Outlook(
        None, Members(filters, (), (), np.zeros(len(filters))), steps, problem.data.labels_from(first), seed
    )
    frame = frame_of(fit, span_labels(fit, first, first + steps, times), first, first + steps)
    joint = outlook if given is None else in_scenario(fit, outlook, frame, given, outlook.predictive().means)
    found = joint.predictive()
    return Forecast(found.rescaled(problem.data.dials.turns(found.means)), frame, joint)
