"""The base of every filter: statsmodels' interface over a `Problem`."""

import copy
import importlib.util
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

from ssfilters._numba.plugins import Plugin
from ssfilters.adapters.data import ByDate, Date
from ssfilters.adapters.front import MatricesOnly, bind_model, set_burn
from ssfilters.adapters.model import BoundModel
from ssfilters.api.equivalent import equivalent_model, impulse_responses
from ssfilters.api.reports import Reports
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array, Seed
from ssfilters.bayes.joint import GivenPriors, stated
from ssfilters.bayes.priors import Priors
from ssfilters.bayes.samplers import Plan
from ssfilters.core.stage import KALMAN, Declaration, GainSearch, Rule, Stages
from ssfilters.diagnostics.criteria import CriteriaTable
from ssfilters.diagnostics.forecast import Forecast
from ssfilters.estimation.checks import check_finite
from ssfilters.estimation.criteria import CRITERIA, IdentificationError
from ssfilters.estimation.information import Information, loglike_and_score
from ssfilters.estimation.problem import Problem
from ssfilters.estimation.search import MAXITER
from ssfilters.fitting.parameters import Parameter, Prior
from ssfilters.inference import continuation, posterior, posterior_bands
from ssfilters.inference.fit import Fit, FitSettings, estimate
from ssfilters.io.dates import DataNotice
from ssfilters.io.progress import Counter
from ssfilters.kernels.workspace import Fault, System
from ssfilters.notices import notify
from ssfilters.options import choose

if TYPE_CHECKING:
    from xarray import DataTree

# Arguments of statsmodels' fit that only choose how it prints, stores or differentiates.
_IDLE_OPTIONS = {"disp", "full_output", "low_memory", "optim_score", "optim_complex_step", "optim_hessian"}
_CONSTANT_SCALES: set[object] = set()


Method = TypeVar("Method")
Params = ArrayLike | Mapping[str, float]


def constant_scale_rule(rule: Method) -> Method:
    """Declare that a `rule` method multiplies the gain by its parameters, so that the fast loop can run it.

    The declaration belongs to the method, so a subclass that overrides it has none.
    """
    _CONSTANT_SCALES.add(rule)
    return rule


def _unavailable(reason: str) -> Callable[..., NoReturn]:
    def refuse(*arguments: object, **options: object) -> NoReturn:
        raise NotImplementedError(reason)

    refuse.__doc__ = f"Not available. {reason}"
    return refuse


_NO_OPTION = _unavailable("This has no meaning here: a filter runs its own engine, which has no such option.")


class Filter(MLEModel):
    """A model with a gain rule. By itself the rule is Kalman's; a subclass overrides `rule`.

    Parameters
    ----------
    model
        Any state-space `MLEModel`. It is copied, and never changed. Or another filter, whose rule then runs
        first. Parameters of the two that share a name are numbered from 1.
    parameters
        The rule's parameters by name: a `Parameter` is estimated, and a number is held fixed.
    diffuse
        `"exact"` replaces an approximate diffuse start, which depends on the data's units, by the exact
        one. `"inherit"` keeps the model's start and burn-in.

    Examples
    --------
    A rule of your own, which halves the corrections of the filter that it takes:

    >>> import ssfilters as ssf, statsmodels.api as sm
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
    >>> from ssfilters.rules import Filter, Rule, apply_scale, gain_rule
    >>> @gain_rule
    ... def halve(step):
    ...     step.scale[:] = 0.5
    ...     apply_scale(step)
    >>> class Halved(Filter):
    ...     def rule(self, values, system):
    ...         return Rule(halve, feeds_back=False)
    >>> print(Halved(ssf.GainScaled(model, 0.5)).filter([15099.0, 1469.1]).gain_scale.iloc[-1])
    0.25
    """

    _results_class: ClassVar[type[FilterResults]] = FilterResults
    _adapter: ClassVar[type[BoundModel]] = BoundModel
    _scales_by_state = False
    _own_are_variances, _additive = False, True
    # Why the rule can come after no other, or before none.
    _must_be_first = _must_be_last = ""
    # Why the rule needs data that are a signal plus noise.
    _needs_additive = ""
    # As `Declaration.weighted` and `closed`.
    _weighted: ClassVar[Any] = None
    _closed = False
    _fixed_params: dict[str, float] | None

    def __init__(
        self,
        model: MLEModel,
        parameters: Mapping[str, Parameter | float] | None = None,
        *,
        diffuse: str = "exact",
    ) -> None:
        self._declared, self._pinned = dict(parameters or {}), dict[Plugin, Plugin]()
        self._inner = model if isinstance(model, Filter) else None
        if self._inner is None:
            adapted = self._adapter(model, diffuse)
            problem = Problem(adapted, Stages([]), adapted.concentrated, fixed=adapted.fixed)
        else:
            problem = self._inner.__problem__()
            self._check_order(self._inner)
            if diffuse != "exact":
                problem = replace(problem, model=problem.model.with_diffuse(diffuse))
        self._bind(problem)
        check_finite(problem.data.endog, problem.data.labels)
        if clash := set(problem.model.names) & set(self._problem.stages.parameters):
            raise ValueError(
                f"The model and the filter both have a parameter named {clash.pop()!r}. Rename the model's."
            )

    def _check_order(self, inner: "Filter") -> None:
        plain = all(d.constant_scale and not d.parameters for d in inner.__problem__().stages.declarations)
        last = inner._must_be_last  # noqa: SLF001 (it is of this class)
        if not self._additive:
            for stage in inner.stages:
                if why := stage._needs_additive:  # noqa: SLF001
                    raise TypeError(f"{type(self).__name__} cannot take {type(stage).__name__}: {why}.")
        if reason := last or (not plain and self._must_be_first):
            raise TypeError(f"{type(self).__name__} cannot take {type(inner).__name__}: {reason}.")

    def _bind(self, problem: Problem) -> None:
        """Take the model, the data and the start of a problem, with this filter's own stages."""
        self._inner = self._inner and self._inner.__rebind__(problem)
        earlier = self._inner.__problem__().stages.declarations if self._inner else ()
        constant = type(self).rule in _CONSTANT_SCALES and (
            type(self).rule is not Filter.rule or not self._declared
        )
        own = Declaration(
            self._declared,
            self.rule,
            self.gain_search,
            constant,
            self._own_are_variances,
            self._scales_by_state,
            self._pinned,
            self._additive,
            self._weighted,
            constant or self._closed,
        )
        self._problem = replace(problem, stages=Stages([*earlier, own]), fixed={})
        bind_model(self, problem.model, dict(problem.fixed))

    def __problem__(self) -> Problem:
        """Return what the package's functions work on, with the parameters that are held now."""
        return self._problem.holding(self._fixed_params or {})

    def __rebind__(self, problem: Problem) -> Self:
        """Return the same filter on the model, the data and the start of another problem."""
        other = copy.copy(self)
        other._bind(problem)  # noqa: SLF001
        return other

    # What a gain rule overrides.

    @constant_scale_rule
    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the gain rule for these values of the filter's parameters, and this system.

        Parameters
        ----------
        values
            This stage's parameters by name, whether estimated or fixed.
        system
            The model's matrices at the parameters being evaluated.

        Returns
        -------
        Rule
            The correction and its settings, or `KALMAN`.
        """
        return KALMAN

    def gain_search(self) -> GainSearch:
        """Return what the search should know about the rule's parameters.

        Returns
        -------
        GainSearch
            By default it says nothing, and the search has one start.
        """
        return GainSearch()

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Return the summary's notes on what these values of the rule's parameters mean.

        Parameters
        ----------
        values
            This stage's parameters by name, whether estimated or fixed.
        results
            The results being summarised.

        Returns
        -------
        list of str
            A paragraph for each note.
        """
        return []

    # The model.

    @property
    def model(self) -> MLEModel:
        """The filter's own copy of its model."""
        return self._problem.model.source

    @property
    def stages(self) -> tuple["Filter", ...]:
        """The filters whose rules run, in their order. The last is this one."""
        return (*(self._inner.stages if self._inner else ()), self)

    def _current_model(self) -> MLEModel:
        """Return the model with the parameters that this thread last evaluated."""
        problem = self._problem
        if problem.data.values is not None and (params := problem.engine.params) is not None:
            problem.model.update(problem.model_values(params))
        return self.model

    def _edit(self, change: Callable[[MLEModel], object], restart: bool = True) -> None:
        """Change a copy of the model, so that earlier results stay as they are."""
        problem = self.__problem__()
        self._bind(
            replace(problem, model=problem.model.edited(change), resume=None if restart else problem.resume)
        )

    @property
    def ssm(self) -> MatricesOnly:
        """The model's matrices."""
        return MatricesOnly(self._current_model, self.loglikelihood_burn)

    def __getitem__(self, key: Any) -> Any:
        return self._current_model()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._edit(lambda model: operator.setitem(model, key, value), restart=False)

    @property
    def state_names(self) -> list[str]:
        """The model's names for its states."""
        return list(self.model.state_names)

    @property
    def loglikelihood_burn(self) -> int:
        """The count of first dates that the likelihood leaves out."""
        return 0 if self._problem.resume else self._problem.model.burn

    @loglikelihood_burn.setter
    def loglikelihood_burn(self, value: int) -> None:
        self._edit(lambda model: set_burn(model, value), restart=False)

    @property
    def initialization(self) -> Initialization:
        """How the model's states start."""
        return self.model.initialization

    @initialization.setter
    def initialization(self, value: Initialization) -> None:
        self._edit(lambda model: setattr(model, "initialization", value))

    @property
    def initial_variance(self) -> float:
        """The variance of an approximate diffuse start."""
        return float(self.model.initial_variance)

    @initial_variance.setter
    def initial_variance(self, value: float) -> None:
        self._edit(lambda model: setattr(model, "initial_variance", value))

    def initialize_known(self, initial_state: Any, initial_state_cov: ArrayLike) -> None:
        """Start the states from this mean and covariance."""
        self._edit(lambda model: model.initialize_known(initial_state, initial_state_cov))

    def initialize_stationary(self) -> None:
        """Start the states from their stationary distribution."""
        self._edit(lambda model: model.initialize_stationary())

    def initialize_approximate_diffuse(self, variance: float | None = None) -> None:
        """Start the states as diffuse. The variance counts only with `diffuse="inherit"`."""
        self._edit(lambda model: model.initialize_approximate_diffuse(variance))

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Self:
        """Return the same filter on the model's clone for other data.

        Parameters
        ----------
        endog
            The other observations.
        exog
            Their regressors, if the model has any.
        **options
            For the model's `clone`.

        Returns
        -------
        Filter
            A new filter of this class, with the same stages.
        """
        problem = continuation.applied(self._problem, endog, exog, options)
        check_finite(problem.data.endog, problem.data.labels)
        return self.__rebind__(problem)

    tolerance = property(_NO_OPTION, _NO_OPTION)
    initialize_statespace = set_conserve_memory = set_filter_method = _NO_OPTION
    set_inversion_method = set_smoother_output = set_stability_method = _NO_OPTION
    predict = _unavailable(
        "Predictions belong to results. Call filter.fit().predict(), or filter.filter(params).predict()."
    )
    from_formula = _unavailable("A filter takes a state-space model, which a formula cannot describe.")

    # The parameters.

    @property
    def param_names(self) -> list[str]:
        """The model's parameters, and then the filter's."""
        return list(self._problem.names)

    @property
    def start_params(self) -> Array:
        """Where the search begins."""
        return self._problem.start_params

    def transform_params(self, unconstrained: ArrayLike) -> Array:
        """Map free numbers to parameters: by the model's transform, and into the filter's bounds."""
        return self._problem.transform(unconstrained)

    def untransform_params(self, constrained: ArrayLike) -> Array:
        """Invert `transform_params`."""
        return self._problem.transform(constrained, inverse=True)

    def transform_jacobian(self, unconstrained: ArrayLike, approx_centered: bool = False) -> Array:
        """Return the derivatives of `transform_params`."""
        return self._problem.jacobian(unconstrained, transformed=False, includes_fixed=True)

    def _validate_can_fix_params(self, param_names: set[str]) -> None:
        self._problem.check_can_fix(param_names)

    # The likelihood.

    def update(
        self,
        params: Params,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
    ) -> Array:
        """Put parameters in the model's matrices."""
        problem = self.__problem__()
        problem.engine.load(values := problem.complete(params, transformed, includes_fixed))
        return values

    def loglike(
        self,
        params: Params,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
    ) -> float | complex:
        """Return the sum of the filter's one-step log densities, or −∞ if the data are impossible.

        Parameters
        ----------
        params
            In the order of `param_names`, or by name.
        transformed
            False if they are the free numbers that `transform_params` takes.
        includes_fixed
            Whether they include those that `fix_params` holds.
        complex_step
            Ignored. It is there for statsmodels' calls.

        Returns
        -------
        float
            The log-likelihood.

        Examples
        --------
        >>> import ssfilters as ssf, statsmodels.api as sm
        >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
        >>> print(f"{ssf.Kalman(model).loglike([15099.0, 1469.1]):.2f}")
        -633.46
        """
        if np.iscomplexobj(given := np.asarray(params)):
            real = given.real
            slope = self.score(real, transformed, includes_fixed) @ given.imag
            return complex(self.loglike(real, transformed, includes_fixed), slope)
        problem = self.__problem__()
        if (
            loglike := problem.engine.loglike(problem.complete(params, transformed, includes_fixed))
        ) == -math.inf:
            problem.check(allowed=Fault.IMPOSSIBLE)
        return loglike

    def loglikeobs(
        self,
        params: Params,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
    ) -> Array:
        """Return each date's log density.

        Parameters
        ----------
        params, transformed, includes_fixed
            As for `loglike`.
        complex_step
            Ignored. It is there for statsmodels' calls.

        Returns
        -------
        numpy.ndarray
            One value for each date. They add up to `loglike`.
        """
        problem = self.__problem__()
        densities = problem.engine.loglikeobs(problem.complete(params, transformed, includes_fixed))
        problem.check()
        return densities

    def _information(
        self, params: Params, transformed: bool, includes_fixed: bool
    ) -> tuple[Information, Array]:
        """Return the derivatives in all the parameters, and those of the parameters in the vector given."""
        problem = self.__problem__()
        problem.engine.loglike(values := problem.complete(params, transformed, includes_fixed))
        problem.check()
        information = Information(problem.engine, problem.space, values, problem.free | includes_fixed)
        return information, problem.jacobian(params, transformed, includes_fixed)

    def score(
        self, params: Params, transformed: bool = True, includes_fixed: bool = False, **ignored: object
    ) -> Array:
        """Return the gradient: by a reverse pass, or by differences if the problem is small or has none.

        Parameters
        ----------
        params, transformed, includes_fixed
            As for `loglike`.
        **ignored
            statsmodels' options for its differences, which have no effect.

        Returns
        -------
        numpy.ndarray
            The log-likelihood's derivative in each entry of `params`.
        """
        problem = self.__problem__()
        score = self._with_score(problem.complete(params, transformed, includes_fixed), includes_fixed)[1]
        plain = transformed and (includes_fixed or not problem.fixed)
        return score if plain else score @ problem.jacobian(params, transformed, includes_fixed)

    def loglike_and_score(self, params: Params) -> tuple[float, Array]:
        """Return `loglike` and `score` together, which spares a pass where the gradient is exact.

        Parameters
        ----------
        params
            As for `loglike`.

        Returns
        -------
        tuple
            The log-likelihood and its gradient.
        """
        problem = self.__problem__()
        loglike, score = self._with_score(problem.complete(params), False)
        return loglike, score[problem.free]

    def _with_score(self, values: Array, includes_fixed: bool) -> tuple[float, Array]:
        problem = self.__problem__()
        engine, free = problem.engine, problem.free | includes_fixed
        both = loglike_and_score(engine, problem.space, values, free)
        if both[0] == -math.inf:
            problem.check()
        return both

    def score_obs(
        self,
        params: Params,
        method: str = "approx",
        transformed: bool = True,
        includes_fixed: bool = False,
        **ignored: object,
    ) -> Array:
        """Return each date's gradient.

        Parameters
        ----------
        params, transformed, includes_fixed
            As for `loglike`.
        method
            Ignored. It is there for statsmodels' calls.
        **ignored
            statsmodels' options for its differences, which have no effect.

        Returns
        -------
        numpy.ndarray
            Dates by parameters.
        """
        information, jacobian = self._information(params, transformed, includes_fixed)
        return information.score_obs() @ jacobian

    def hessian(
        self, params: Params, transformed: bool = True, includes_fixed: bool = False, **options: Any
    ) -> Array:
        """Return the Hessian per date, as statsmodels does.


        Parameters
        ----------
        params, transformed, includes_fixed
            As for `loglike`.
        **options
            `method` is `"approx"` (the default), `"oim"` or `"opg"`.

        Returns
        -------
        numpy.ndarray
            Parameters by parameters.
        """
        method = options.get("method", options.get("hessian_method", "approx"))
        choose("method", method, ("approx", "oim", "opg"))
        if method == "approx" and not transformed:
            raise NotImplementedError(
                "The Hessian is given for the parameters as the summary shows them: transformed=True."
            )
        at, jacobian = self._information(params, transformed, includes_fixed)
        matrix = (
            at.hessian() if method == "approx" else -at.expected() if method == "oim" else -at.outer_product()
        )
        return np.asarray(jacobian.T @ matrix @ jacobian / (self.nobs - self.loglikelihood_burn))

    def observed_information_matrix(
        self, params: Params, transformed: bool = True, includes_fixed: bool = False, **ignored: object
    ) -> Array:
        """Return Harvey's information matrix per date."""
        return -self.hessian(params, transformed, includes_fixed, method="oim")

    def opg_information_matrix(
        self, params: Params, transformed: bool = True, includes_fixed: bool = False, **ignored: object
    ) -> Array:
        """Return the mean outer product of the dates' gradients."""
        return -self.hessian(params, transformed, includes_fixed, method="opg")

    def information(self, params: Params) -> Array:
        """Return Harvey's information matrix of the whole sample."""
        return np.asarray(self.observed_information_matrix(params) * (self.nobs - self.loglikelihood_burn))

    # Results.

    def filter(
        self,
        params: Params = (),
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, object] | None = None,
        return_ssm: bool = False,
        low_memory: bool = False,
    ) -> Any:
        """Return results at these parameters. They smooth when asked, so `smooth` is the same.

        Parameters
        ----------
        params, transformed, includes_fixed
            As for `loglike`.
        complex_step
            Ignored. It is there for statsmodels' calls.
        cov_type
            How standard errors are computed. See `fit`.
        cov_kwds
            Kept as `results.cov_kwds`.
        return_ssm
            Whether to return `results.filter_results` alone.
        low_memory
            Whether to put off all figures by date until they are asked for.

        Returns
        -------
        FilterResults
            States, forecasts and diagnostics at these parameters.

        Examples
        --------
        >>> import ssfilters as ssf, statsmodels.api as sm
        >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
        >>> results = ssf.Kalman(model).filter([15099.0, 1469.1])
        >>> print(f"{results.filtered_state[0, -1]:.1f}")
        798.4
        """
        problem = self.__problem__()
        fit = Fit.at(problem, problem.complete(params, transformed, includes_fixed), cov_type, not low_memory)
        results = self.__results__(fit, cov_kwds)
        return results.filter_results if return_ssm else results

    smooth = filter

    def _estimate(
        self,
        start: Array | None,
        settings: FitSettings,
        cov_type: str | None,
        estimate_scale: bool | None,
        callback: Callable[[Array], object] | None = None,
    ) -> Fit:
        """Fit. A filter with rules of its own about that overrides this."""
        return estimate(self.__problem__(), start, settings, cov_type, estimate_scale, callback)

    def fit(
        self,
        start_params: Params | None = None,
        criterion: str = "likelihood",
        *,
        transformed: bool = True,
        includes_fixed: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, object] | None = None,
        maxiter: int = MAXITER,
        resolve_ridge: bool = True,
        estimate_scale: bool | None = None,
        weights: ArrayLike | None = None,
        lags: int | None = None,
        horizon: int = 1,
        truth: Any = None,
        estimation_error: bool = True,
        return_params: bool = False,
        callback: Callable[[Array], object] | None = None,
        **options: Any,
    ) -> Any:
        """Estimate the free parameters.

        Parameters
        ----------
        start_params
            Where to begin. Without it, several starts are tried where one may not do.
        criterion
            `"likelihood"`; `"innovation"`, the weighted mean squared innovation; `"matching"`, the gap
            between the innovations' covariance and the predicted one; or `"whiteness"`, which adds their
            autocorrelations. Or `"truth"`, the filtered states' errors against `truth`. All but the first
            have sandwich standard errors.
        transformed, includes_fixed
            How `start_params` are given, as for `loglike`.
        cov_type
            `"opg"` (the default), `"oim"`, `"approx"`, `"robust"`, `"robust_approx"` or `"none"`.
        cov_kwds
            Kept as `results.cov_kwds`.
        maxiter
            The most iterations from any one start.
        resolve_ridge
            Among parameters that give the same steady-state filter, report those nearest the Kalman
            gain. With False, report the raw maximum.
        estimate_scale
            Whether to fit a common factor `scale` on all covariances. By default it is fitted when a
            parameter of the gain is free and no variance is, or the gain would make up for their size.
        weights
            For `"innovation"`, each series' weight. By default, one over its mean squared change. For
            `"truth"`, the weight on each state's squared error. By default each counts in proportion.
        lags
            For `"whiteness"`, the last lag. By default 10, or two seasons, but at most a fifth of the dates.
        horizon
            For `"innovation"` on a linear model, minimise the squared errors of all the forecasts from 1 to
            so many steps ahead. Forecast intervals then take their width at each step from those errors.
        truth
            For `"truth"`, known values of some states: a frame by time and state name, or one for each log.
        estimation_error
            Whether forecasts, their paths and the states' bands include the estimates' error. Without it they
            take the estimates as true, as statsmodels does.
        return_params
            Whether to return the estimates alone.
        callback
            Called after each iteration, from every start. As in statsmodels it gets the free parameters
            unconstrained, which `transform_params` turns into those of the summary.
        **options
            statsmodels' `disp`, `method` and the like, which have no effect.

        Returns
        -------
        FilterResults
            If the search stopped early, `converged` is False and a `ConvergenceWarning` says why.

        Examples
        --------
        >>> import ssfilters as ssf, statsmodels.api as sm
        >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
        >>> filter_ = ssf.GainScaled(model)
        >>> with filter_.fix_params({"kappa": 1}):
        ...     results = filter_.fit()
        >>> results.params.round(-2).iloc[:2].tolist()
        [15100.0, 1500.0]
        """
        if unknown := set(options) - _IDLE_OPTIONS - {"method"}:
            raise TypeError(f"fit() got unknown keyword arguments: {sorted(unknown)}.")
        if options.get("method", "lbfgs") != "lbfgs":
            notify(UserWarning("method is ignored: a filter always fits by L-BFGS-B on scaled parameters."))
        problem, settings = (
            self.__problem__(),
            FitSettings(
                criterion, maxiter, resolve_ridge, weights, lags, horizon, estimation_error, truth=truth
            ),
        )
        start = None if start_params is None else problem.complete(start_params, transformed, includes_fixed)
        with Counter("Fitting", "passes"):
            fit = self._estimate(start, settings, cov_type, estimate_scale, callback)
        if fit.failure:
            notify(ConvergenceWarning(fit.failure))
        for note in Reports.of(fit).notes():
            notify(DataNotice(note))
        if return_params:
            return fit.params
        fitted = self if fit.problem.scaled == problem.scaled else self.__rebind__(fit.problem.holding({}))
        return fitted.__results__(fit, cov_kwds)

    def __results_classes__(self) -> list[type[FilterResults]]:
        """Return the stages' own classes of results, the last stage's first."""
        earlier = self._inner.__results_classes__() if self._inner else []
        return [self._results_class] * (self._results_class is not FilterResults) + earlier

    def __results__(self, fit: Fit, cov_kwds: Mapping[str, object] | None = None) -> FilterResults:
        """Return the results of a fit. They have the members of all those classes."""
        return next(iter(self.__results_classes__()), FilterResults)(self, fit, cov_kwds=cov_kwds)

    def compare_criteria(self, **options: Any) -> CriteriaTable:
        """Fit by all four criteria, and set their estimates side by side.


        Parameters
        ----------
        **options
            For `fit`.

        Returns
        -------
        CriteriaTable
            The fits, and why any criterion could not identify the parameters.
        """
        fits, refusals = {}, {}
        for criterion in CRITERIA:
            try:
                fits[criterion] = self.fit(criterion=criterion, **options)
            except IdentificationError as error:
                refusals[criterion] = str(error)
        return CriteriaTable(fits, refusals)

    def simulate(
        self,
        params: Params,
        nsimulations: int,
        measurement_shocks: ArrayLike | None = None,
        state_shocks: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        anchor: Date | None = None,
        repetitions: int | None = None,
        exog: Any = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        **options: Any,
    ) -> ByDate:
        """Draw paths from the filter's density: each innovation comes from its prediction, and is fed back.

        A value that resolves a diffuse direction has no distribution, so it is the observed one.

        Parameters
        ----------
        params, transformed, includes_fixed
            As for `loglike`.
        nsimulations
            The count of dates.
        measurement_shocks, state_shocks
            Given shocks, as in statsmodels. Only for the Kalman gain.
        initial_state
            A state, known exactly, to start the filter from.
        anchor
            The first date: `"start"` (the default), `"end"`, a position or a date.
        repetitions
            The count of paths, if more than one is wanted.
        exog
            The regressors of any dates past the sample.
        **options
            `rng` seeds the paths. The rest are those of `get_forecast`.

        Returns
        -------
        numpy.ndarray or pandas.Series or pandas.DataFrame
            The paths, with time first, labelled as the data are.

        Examples
        --------
        >>> import ssfilters as ssf, statsmodels.api as sm
        >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
        >>> ssf.Kalman(model).simulate([15099.0, 1469.1], 20, repetitions=3, rng=0).shape
        (20, 3)
        """
        results = self.filter(params, transformed, includes_fixed)
        shocks = measurement_shocks, state_shocks
        return results.simulate(nsimulations, *shocks, initial_state, anchor, repetitions, exog, **options)

    def impulse_responses(
        self, params: Params, steps: int = 1, impulse: Any = 0, *arguments: Any, **options: Any
    ) -> ByDate:
        """Return the responses to a shock of the state. Only for the Kalman gain, or `Robust` on it."""
        problem = self.__problem__()
        flags = options.pop("transformed", True), options.pop("includes_fixed", False)
        values = problem.complete(params, *flags)
        return impulse_responses(problem, values, steps, impulse, *arguments, **options)

    def simulation_smoother(self, simulation_output: Any = None, **options: Any) -> Any:
        """Return statsmodels' simulation smoother at the parameters last evaluated.

        Only for the Kalman gain.
        """
        last = self._problem.engine.params
        model, _ = equivalent_model(
            self._problem, self.start_params if last is None else last, "simulation_smoother"
        )
        return MLEModel.simulation_smoother(model, simulation_output, **options)

    # Posteriors.

    def __posterior__(
        self, priors: Mapping[str, Prior] | None, estimate_scale: bool | None = None
    ) -> posterior.Posterior:
        """Return the posterior under these priors."""
        return posterior.Posterior(self._estimate(None, FitSettings(), None, estimate_scale), priors)

    def priors(self, priors: GivenPriors = None) -> Priors:
        """Return the priors that `sample` would use: these, and the defaults for the rest.

        Parameters
        ----------
        priors
            As for `sample`.

        Returns
        -------
        Priors
            A mapping from each free parameter to its prior, with `summary()`.
        """
        target = self.__posterior__(stated(priors))
        if target.priors.joint:
            target.draw_prior(1000, np.random.default_rng(0))
        return target.priors

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        priors: GivenPriors = None,
        seed: Seed = None,
        *,
        states: bool = False,
        correct: bool = False,
        sampler: str | None = None,
        thin: int | None = None,
        target_accept: float | None = None,
        cores: int | None = None,
        estimate_scale: bool | None = None,
        progress: bool | None = None,
    ) -> "DataTree":
        """Sample the posterior, and return ArviZ's container. Check it with `ssfilters.diagnose`.

        Its groups are `posterior`, `sample_stats`, `prior`, `observed_data`, `log_likelihood` by date, and
        `posterior_predictive`, which draws each value given the data before it.

        Parameters
        ----------
        draws, tune, chains
            The draws kept from each chain, the warm-up steps before them, and the count of chains.
        priors
            Frozen SciPy distributions by parameter name, on the scale that the summary shows. A prior
            for a variance is on the variance, not on the standard deviation. Or a joint prior: a function
            that reads parameters as `p["name"]`, and returns their log density up to a constant. It replaces
            the defaults of those that it reads. A list of both kinds is their product.
        seed
            A number or a NumPy generator.
        states
            Whether to add a path of the states for each draw, as `posterior["states"]`.
        correct
            Whether to resample an approximate filter's draws by their exact likelihood over its own.
            `sample_stats["log_weight"]` has that ratio, and `diagnose` reports Pareto's k of the weights.
        sampler
            `"nuts"` or `"metropolis"`. By default NUTS, unless the likelihood is not smooth, or a joint
            prior drops to zero near the estimates.
        thin, target_accept
            The steps for each draw, and NUTS' acceptance rate. By default 6 and 0.97 if the gain may lie
            on a ridge with the variances, and else 1 and 0.9.
        cores
            How many chains run at once. It does not change the draws.
        estimate_scale
            As for `fit`.
        progress
            Whether to show progress. By default, in a terminal or a notebook.

        Returns
        -------
        xarray.DataTree
            Or `arviz.InferenceData`, under ArviZ 0.x.

        Examples
        --------
        >>> import ssfilters as ssf, statsmodels.api as sm
        >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
        >>> samples = ssf.Kalman(model).sample(draws=50, tune=100, chains=1, seed=0)
        >>> samples.posterior["sigma2.level"].shape
        (1, 50)
        """
        target = self.__posterior__(stated(priors), estimate_scale)
        if sampler not in (None, *target.takes):
            raise ValueError(f"sampler must be {' or '.join(map(repr, target.takes))}, not {sampler!r}.")
        thin, target_accept = target.thin if thin is None else thin, target_accept or target.target_accept
        plan = Plan(draws, tune, chains, thin, target_accept, cores, progress, correct)
        walled = target.priors.joint and target.priors.joint.walled_nearby and "nuts" in target.takes
        if sampler is None and (walled or not target.smooth):
            what = "joint prior" if target.smooth else f"likelihood of {type(self).__name__}"
            notify(
                UserWarning(f"The {what} is not smooth, so a gradient-free Metropolis sampler replaces NUTS.")
            )
            sampler = "metropolis"
        sampler = sampler or target.takes[0]
        return target.sample(plan, sampler, states, np.random.default_rng(seed))

    def sample_prior(self, draws: int = 500, priors: GivenPriors = None, seed: Seed = None) -> "DataTree":
        """Draw parameters from the priors, and a series from each draw.


        Parameters
        ----------
        draws
            How many.
        priors
            As for `sample`.
        seed
            A number or a NumPy generator.

        Returns
        -------
        xarray.DataTree
            ArviZ's container, with the groups `prior` and `prior_predictive`.
        """
        return self.__posterior__(stated(priors)).sample_prior(draws, np.random.default_rng(seed))

    def get_posterior_forecast(
        self, samples: "DataTree", steps: int, *, draws: int = 500, seed: Seed = 0, **options: Any
    ) -> Forecast:
        """Forecast with the parameters' uncertainty included, from the filters at a posterior's draws.

        Parameters
        ----------
        samples
            What `sample` returned.
        steps
            The count of dates ahead.
        draws
            How many of the samples to use.
        seed
            A number or a NumPy generator, for any figures that are simulated.
        **options
            Those of `get_forecast`, such as `exog` and `given`.

        Returns
        -------
        Forecast
            Its point forecasts are the posterior's means.
        """
        return posterior.posterior_forecast(self.__problem__(), samples, steps, draws, seed, options)

    def posterior_forecast(
        self,
        samples: "DataTree",
        steps: int,
        *,
        alpha: float = 0.05,
        draws: int = 500,
        seed: Seed = 0,
        **options: Any,
    ) -> pd.DataFrame:
        """Return `get_posterior_forecast` as a table.

        Parameters
        ----------
        samples, steps, draws, seed, **options
            As for that method.
        alpha
            The share that the intervals leave out.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary_frame`, under each series' name if there are several.
        """
        return self.get_posterior_forecast(samples, steps, draws=draws, seed=seed, **options).__bands__(alpha)

    def posterior_states(
        self,
        samples: "DataTree",
        *,
        smoothed: bool = True,
        alpha: float = 0.05,
        draws: int = 200,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Return bands for the smoothed or filtered states that include the parameters' uncertainty.

        They are the quantiles of a mixture, with a normal distribution for the state at each draw.

        Parameters
        ----------
        samples
            What `sample` returned.
        smoothed
            False gives the filtered states, which have no band while the start is diffuse.
        alpha
            The share that the intervals leave out.
        draws
            How many of the samples to use.
        seed
            Ignored, as the bands take no random numbers.

        Returns
        -------
        pandas.DataFrame
            By date, each state's mean and band.
        """
        return posterior_bands.states(self.__problem__(), samples, smoothed, alpha, draws)

    def posterior_components(
        self, samples: "DataTree", *, smoothed: bool = True, alpha: float = 0.05, draws: int = 200
    ) -> pd.DataFrame:
        """Return such bands for the model's components.

        Those of a structural model are its level, its slope `trend`, each season, any cycle and
        autoregression, and the effect of all its `regressors`. A factor model's are its factors, and those of
        `Equations` are its unobserved variables and identities.

        Parameters
        ----------
        samples, smoothed, alpha, draws
            As for `posterior_states`.

        Returns
        -------
        pandas.DataFrame
            By date, each component's mean and band. Behind a link, they are on its scale.

        Examples
        --------
        >>> import numpy as np, ssfilters as ssf
        >>> model = ssf.StructuralModel(np.log(ssf.datasets.load("air_passengers")), "drift", periods=12)
        >>> samples = (kalman := ssf.Kalman(model)).sample(draws=50, tune=100, chains=1, seed=0)
        >>> kalman.posterior_components(samples).columns.unique(0).tolist()
        ['level', 'trend', 'season.12']
        """
        return posterior_bands.components(self.__problem__(), samples, smoothed, alpha, draws)

    def posterior_impulse_responses(
        self,
        samples: "DataTree",
        steps: int = 1,
        impulse: Any = 0,
        *,
        alpha: float = 0.05,
        draws: int = 1000,
        **options: Any,
    ) -> pd.DataFrame:
        """Return bands for `impulse_responses` over a posterior's draws.

        Parameters
        ----------
        samples
            What `sample` returned.
        steps, impulse, **options
            As for the results' `impulse_responses`, such as `orthogonalized`, `cumulative` and `states`.
        alpha
            The share that the bands leave out.
        draws
            How many of the samples to use.

        Returns
        -------
        pandas.DataFrame
            By step, the mean and the band of each series' response, and with `states=True` of each state's.
        """
        problem, params = posterior.posterior_draws(self.__problem__(), samples)
        found = (
            impulse_responses(problem, at, steps, impulse, **options)
            for at in posterior.spaced(params, draws)
        )
        return posterior_bands.responses(found, problem.data.series.names, alpha)

    def to_pymc(self, name: str, params: Mapping[str, Any]) -> Any:
        """Add the log-likelihood, with its gradient, to the current PyMC model.

        It is −∞ outside the parameters' bounds and joint constraints, which cuts priors as `sample` does.

        Parameters
        ----------
        name
            The term's name in the PyMC model.
        params
            A scalar PyMC expression or a number for each free parameter, by name, on the scale that the
            summary shows. A common `scale` on the variances may be added.

        Returns
        -------
        pytensor.tensor.TensorVariable
            The model's new `Potential`.
        """
        if importlib.util.find_spec("pymc") is None:
            raise ImportError("to_pymc needs PyMC. Install it with: pip install 'ssfilters[pymc]'")
        from ssfilters.inference.pymc_term import potential

        return potential(self.__problem__(), name, params)
