"""The filter of a system that switches between regimes."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array, as_floats
from ssfilters.core.stage import GainSearch, Rule, Stage, Stages
from ssfilters.estimation.problem import Problem
from ssfilters.fitting.parameters import Prior
from ssfilters.inference.fit import Fit, FitSettings
from ssfilters.io.dates import on_grid
from ssfilters.kernels.workspace import System
from ssfilters.options import choose
from ssfilters.switching.chain import Transitions
from ssfilters.switching.engine import RegimeProblem
from ssfilters.switching.fitting import RegimePosterior, fit_regimes
from ssfilters.switching.future import REGRESSORS
from ssfilters.switching.kernels.chain import LOGITS, RATES
from ssfilters.switching.layout import Layout
from ssfilters.switching.model import RegimeModel
from ssfilters.switching.results import SwitchingResults
from ssfilters.switching.search import RegimeSearch
from ssfilters.switching.stage import ALGORITHM

_MOST_REGIMES = 12


def _check_regime(filter_: Filter) -> None:
    """Refuse a filter whose state is not one Gaussian that a mixture can hold."""
    problem = filter_.__problem__()
    fixed = problem.engine.fixed(problem.start_params)
    unsupported = {
        "each regime needs a Gaussian filter, and not particles": fixed.algorithm.random,
        "it switches already. Give it more regimes": not fixed.gaussian,
        "its data are not a signal plus noise": not fixed.family.additive,
        "its state has no covariance to merge": not fixed.keeps_cov,
        "its gain was worked out beforehand, for one regime": fixed.dynamics
        and not fixed.dynamics.linearizes,
        "it goes on from an earlier state": problem.resume,
    }
    for cause, applies in unsupported.items():
        if applies:
            raise TypeError(f"Switching cannot take this {type(filter_).__name__}: {cause}.")


def _check_alike(filters: Sequence[Filter]) -> None:
    """Refuse regimes that do not describe the same states and data in the same way."""

    def traits(filter_: Filter) -> dict[str, Any]:
        problem = filter_.__problem__()
        fixed, data = problem.engine.fixed(problem.start_params), problem.data
        return {
            "states": problem.model.state_names,
            "data": np.nan_to_num(data.endog, nan=np.inf),
            "dates": data.dates,
            "series": data.series.names,
            "regressors": data.regressors.names,
            "gain rules": [type(stage) for stage in filter_.stages if type(stage).rule is not Filter.rule],
            "tails": fixed.family.variance,
            "bounds": fixed.bounds,
            "burn-in": fixed.burn,
            # A diffuse density and a proper one have different units.
            "diffuse states. Give them all a known start, or all a diffuse one": fixed.start.moments.diffuse,
        }

    first = traits(filters[0])
    for j, other in enumerate(filters[1:], start=1):
        for name, trait in traits(other).items():
            if not np.array_equal(trait, first[name]):
                raise ValueError(f"The regimes must be alike, but 0 and {j} differ in their {name}.")


def _chain_regressors(given: Any, problem: Problem) -> tuple[dict[str, Array], Array, tuple[str, ...]]:
    """Return `RegimeModel.chain_columns`, the regressors with any constant added, and their names."""
    data, frame = problem.data, pd.DataFrame(given)
    if given is not None and data.pandas and isinstance(given, pd.Series | pd.DataFrame):
        dated = isinstance(frame.index, pd.DatetimeIndex) and isinstance(data.dates, pd.DatetimeIndex)
        frame = frame.set_axis(on_grid(frame.index, data.dates) if dated else frame.index).reindex(data.dates)
    values = np.zeros((data.nobs, 0)) if given is None else as_floats(REGRESSORS, frame)
    if len(values) != data.nobs:
        raise ValueError(f"{REGRESSORS} has {len(values)} rows, but the data have {data.nobs}.")
    for t in np.flatnonzero(~np.isfinite(values).all(axis=1))[:1]:
        raise ValueError(
            f"{REGRESSORS} needs finite values at every date, and has none at {data.labels.date(t)}."
        )
    named = any(isinstance(name, str) for name in frame)
    names = [str(name) if named else f"tvtp{name}" for name in frame]
    constant = bool(names) and not ((np.ptp(values, axis=0) == 0) & (values[0] != 0)).any()
    columns = {"regressors": np.array(names, str), "named": np.array(named), "constant": np.array(constant)}
    return (
        columns,
        np.column_stack([np.ones((data.nobs, int(constant))), values]),
        (*["const"] * constant, *names),
    )


class Switching(Filter):
    """A hidden Markov chain chooses the system. A date's regime governs the move into it, and its values.

    The filter keeps a Gaussian and a probability for each regime, and predicts with their mixture.

    Parameters
    ----------
    model
        A model, or a filter such as `Robust(model)`, whose rule then runs in each regime. Or a list with one
        for each regime, all with the same states and data. Their parameters of the same name are shared.
    switching
        The parameters that differ by regime, which become `name[0]`, `name[1]` and so on. A name also
        stands for all that go on from it after a dot. A fit numbers one model's regimes so that the first of
        these rises. Or a mapping from each name to a label for each regime: equal labels share it.
    regimes
        Their count: by default 2, or that of the models or of `transition`'s rows.
    transition
        The chain's probabilities, with a row for each old regime. Without them, `p[i->j]` are estimated.
        Over uneven times `rate[i->j]` are, per unit of time. Given rows are then rates that add up to 0, or
        probabilities for each step, whatever its length. Off a diagonal of None, an entry may be a name,
        which is estimated, and may stand in several places.
    method
        `"kim"` updates every pair of an old and a new regime, and then merges them (Kim 1994). `"imm"`, the
        interacting multiple model, merges first, and so updates once for each regime (Blom and Bar-Shalom
        1988).
    exog_tvtp
        Regressors of the log odds of going to each regime and not to the last. A date's row governs the step
        into it. A constant is added if they have none.
    initial_probabilities
        Those of the first date's regime. By default, the chain's stationary ones, or if `transition`
        leaves some regimes for good, equal ones for those that it cannot enter.
    diffuse
        As for `Kalman`.

    Examples
    --------
    >>> import numpy as np, ssfilters as ssf
    >>> growth = 100 * np.log(ssf.datasets.load("us_gdp")).diff().dropna().rename("growth")
    >>> model = ssf.Equations("growth = mu + shock", growth.to_frame(), params=["mu"])
    >>> results = ssf.Switching(model, switching=["sigma2.growth"]).fit()
    >>> results.model.param_names
    ['mu', 'sigma2.growth[0]', 'sigma2.growth[1]', 'p[0->0]', 'p[1->0]']
    >>> results.regime_probabilities().loc[["1975-01-01", "1995-01-01"]].idxmax(axis=1).tolist()
    [1, 0]
    """

    _results_class = SwitchingResults
    _must_be_last = "a gain rule runs inside each regime. Put it inside, as in Switching(Robust(model))"
    _problem: RegimeProblem

    def __init__(
        self,
        model: StateSpaceModel | Sequence[StateSpaceModel],
        switching: str | Sequence[str] | Mapping[str, Sequence[object]] = (),
        regimes: int | None = None,
        transition: Any = None,
        method: str = "kim",
        *,
        exog_tvtp: Any = None,
        initial_probabilities: Any = None,
        diffuse: str = "exact",
    ) -> None:
        choose("method", method, ("kim", "imm"))
        several = isinstance(model, list | tuple)
        models, names = (
            list(model) if several else [model],
            [switching] if isinstance(switching, str) else switching,
        )
        if not isinstance(names, Collection):
            raise TypeError(f"switching names parameters, not {switching!r}. A count of regimes is regimes=.")
        implied = len(models) if several else len(transition) if isinstance(transition, Collection) else 2
        count = implied if regimes is None else regimes
        if count not in range(2, _MOST_REGIMES + 1) or (several and count != len(models)):
            raise ValueError(
                f"There must be 2 to {_MOST_REGIMES} regimes, and one model or one for each. "
                f"There are {count} and {len(models)}."
            )
        filters = [
            own if isinstance(own, Filter) and diffuse == "exact" else Filter(own, diffuse=diffuse)
            for own in models
        ]
        for own in filters:
            _check_regime(own)
        _check_alike(filters)
        problems = [own.__problem__() for own in filters] * (count // len(filters))
        if not (names or several):
            raise ValueError(
                f"Name the parameters that differ by regime, as switching=[...], from {problems[0].names}."
            )
        if "tail" in names and "tail" in problems[0].stages.parameters:
            raise ValueError("The regimes share their tail. Let a variance or the threshold switch.")
        columns, regressors, labels = _chain_regressors(exog_tvtp, problems[0])
        chain = Transitions.of(
            int(count), transition, initial_probabilities, problems[0].data.times is not None, labels
        )
        layout = Layout.of([problem.names for problem in problems], names, chain, not several)
        held = {
            layout.names[places[problem.names.index(name)]]: value
            for problem, places in zip(problems, layout.places, strict=True)
            for name, value in problem.fixed.items()
        }
        self._declared, self._pinned, self._inner = {}, {}, None
        self._bind(
            RegimeProblem(
                RegimeModel(filters, layout, method == "imm", columns, regressors), Stages([]), fixed=held
            )
        )

    @property
    def models(self) -> list[StateSpaceModel]:
        """The filter's own copy of each regime's model."""
        return [part.model.source for part in self._problem.model.regimes]

    def __getitem__(self, key: Any) -> NoReturn:
        raise NotImplementedError("Each regime has its own matrices. Use results.regime(j).model.")

    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the stage that asks for the mixture."""
        return Stage(algorithm=ALGORITHM)

    def gain_search(self) -> GainSearch:
        """Say whether the regimes' own rules leave the likelihood smooth."""
        return GainSearch(smooth=self._problem.model.regimes[0].stages.plan.smooth)

    def _estimate(
        self,
        start: Array | None,
        settings: FitSettings,
        cov_type: str | None,
        estimate_scale: bool | None,
        callback: Callable[[Array], object] | None = None,
    ) -> Fit:
        if (
            settings.criterion != "likelihood"
            or settings.horizon != 1
            or settings.truth is not None
            or estimate_scale
        ):
            raise NotImplementedError(
                "A switching filter is fitted by its likelihood, with no common scale: only the shape of the "
                "mixture tells the regimes apart."
            )
        return fit_regimes(
            self._problem.holding(self._fixed_params or {}), start, settings, cov_type, callback
        )

    def __posterior__(
        self, priors: Mapping[str, Prior] | None, estimate_scale: bool | None = None
    ) -> RegimePosterior:
        """Return the posterior under these priors."""
        return RegimePosterior(self._estimate(None, FitSettings(), None, estimate_scale), priors)

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say how long each regime lasts and how much it holds, and where the figures need care."""
        fit, chain = results.__fit__(), self._problem.model.layout.chain
        shares, durations = results.regime_probabilities("filtered").sum(), results.expected_durations
        durations = durations.median() if chain.kind == LOGITS else durations
        unit = "units of time" if chain.kind == RATES else "steps"
        notes = [
            " ".join(
                f"Regime {j} holds {shares[j] / shares.sum():.0%} of the dates, "
                f"and lasts {durations[j]:.3g} {unit}"
                f"{' at the median date' if chain.kind == LOGITS else ''}."
                for j in shares.index
            )
            + " Whether there are regimes at all is for test_gain() to say: z and AIC cannot."
        ]
        if fit.outcome is not None:
            assert isinstance(fit.problem, RegimeProblem)
            notes += RegimeSearch(fit.problem.engine, fit.problem.free, fit.params, 0).doubts(fit.params)
        return notes
