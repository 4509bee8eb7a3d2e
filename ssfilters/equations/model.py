"""A model that is written as its equations."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ssfilters.adapters.model import BoundModel
from ssfilters.arrays import Array
from ssfilters.core.columns import Columns
from ssfilters.core.declared import Declared
from ssfilters.core.fixed import FixedFilter
from ssfilters.core.future import Future
from ssfilters.core.model import SystemValues, Table
from ssfilters.equations import start
from ssfilters.equations.data import as_frame, check_reach, read_data
from ssfilters.equations.expressions import VARIABLE, leaves
from ssfilters.equations.future import EquationFuture
from ssfilters.equations.guesses import Bounds, Guesses
from ssfilters.equations.latex import latex
from ssfilters.equations.nonlinear import EquationDynamics
from ssfilters.equations.notes import notes
from ssfilters.equations.parser import read_script
from ssfilters.equations.specification import specification
from ssfilters.equations.structure import structure_of
from ssfilters.equations.typical import typical_states
from ssfilters.fitting.parameters import Parameter
from ssfilters.io.frames import as_pandas, check_aligned
from ssfilters.kernels.workspace import Moments
from ssfilters.models.base import Model
from ssfilters.models.nonlinear import METHODS
from ssfilters.options import choose

# A start that rests on the data takes so many dates.
_FIRST_DATES = 20
# A state that no series reads starts at zero, give or take so many of its changes.
_UNSEEN = 5.0
_ANY, _POSITIVE, _NEAR_ONE = (-math.inf, math.inf), (0.0, math.inf), 1 - 1e-6


class Equations(Model):
    """A model written as in a paper, one equation a line. It works out the matrices, the lags and the start.

    A left side that is a column of the data is observed, and any other is a state. Other columns that the
    equations name are regressors.

    Parameters
    ----------
    equations
        The text. `x[-1]` is a lag, `sum(x, 4)` and `mean(x, 4)` span the last four dates, and `diff(x)` is a
        change. `shock` adds a normal shock whose variance is the parameter `sigma2.<left side>`, and
        `shock(expression)` one with that standard deviation. The text is parsed, and never run.
    data
        A frame, with a row for each date. NaN marks a missing value of a series.
    params
        The parameters' names. Or a dict in which None estimates one from start values that suit the data, a
        `Parameter` gives a start, bounds or a prior, and a number holds it fixed. A dict may also set a
        shock's variance or a correlation.
    correlated
        Pairs of left sides whose shocks are correlated. Each adds the parameter `corr.<first>.<second>`.
    initial
        A mean and a variance at the first date for any states, by name. The others start stationary where
        they can, and else diffuse.
    linearization
        As for `NonlinearModel`, if the equations are not linear in the states.

    Examples
    --------
    >>> import numpy as np, ssfilters as ssf
    >>> model = ssf.Equations(
    ...     '''
    ...     gdp = trend + gap
    ...     trend = trend[-1] + growth + shock
    ...     gap = phi1*gap[-1] + phi2*gap[-2] + shock
    ...     ''',
    ...     100 * np.log(ssf.datasets.load("us_macro")),
    ...     params=["growth", "phi1", "phi2"],
    ... )
    >>> model.state_names
    ['trend', 'gap', 'gap.L1']
    >>> print(model.fit().params["growth"].round(1))
    0.8
    """

    def __init__(
        self,
        equations: str,
        data: Any,
        params: Sequence[str] | Mapping[str, Parameter | float | None] = (),
        correlated: Sequence[Sequence[str]] = (),
        *,
        initial: Mapping[str, Sequence[float]] | None = None,
        linearization: str = "unscented",
        _past: Array | None = None,
    ) -> None:
        choose("linearization", linearization, METHODS)
        self._arguments = {"equations": equations, "params": params, "correlated": correlated}
        self._arguments |= {"initial": initial, "linearization": linearization}
        script, frame = read_script(equations), as_frame(data)
        names = params.replace(",", " ").split() if isinstance(params, str) else params
        declared: dict[str, Any] = {
            **script.params,
            **(names if isinstance(names, Mapping) else dict.fromkeys(names)),
        }
        given = specification(script, equations, list(frame), declared, correlated)
        self._structure = structure = structure_of(json.dumps(given))
        (endog, self._rows, self._last_rows), self._past = read_data(structure, frame, _past), _past
        exog = (
            pd.DataFrame(self._rows[structure.lags :], endog.index, given.regressors)
            if given.regressors
            else None
        )
        super().__init__(endog, len(structure.states), k_posdef=structure.shapes["state_cov"][0], exog=exog)
        self.k_exog, self._state_names = len(given.regressors), structure.state_names
        self._linear, self._pending, self._shock_names = structure.linear, structure.pending, structure.shocks
        read = {
            leaf.name
            for parts in structure.written.values()
            for term in parts
            for leaf in leaves(term, VARIABLE)
        }
        self._reads_series = bool(read & set(given.series))
        check_reach(structure, list(frame))
        self._declare_parameters(declared, initial or {})
        self._set_start(initial or {})

    def _declare_parameters(self, declared: Mapping[str, Any], initial: Collection[str]) -> None:
        structure, bounds = self._structure, dict[str, Bounds]()
        widest = {f"sigma2.{name}": _POSITIVE for name in structure.variances}
        widest |= {f"corr.{first}.{second}": (-1.0, 1.0) for first, second in structure.correlations}
        for name in structure.parameters:
            given, (least, most) = declared.get(name), widest.get(name, _ANY)
            own = given.limits if isinstance(given, Parameter) else given or _ANY
            bounds[name] = max(own[0], least), min(own[1], most)
            if not bounds[name][0] < bounds[name][1]:
                raise ValueError(f"The bounds of {name!r} must rise, within {least, most}, but are {own}.")
        starts = {name: given.start for name, given in declared.items() if isinstance(given, Parameter)}
        free = [name for name in bounds if bounds[name] == _ANY]
        blocks = start.autoregressions(structure, free, initial)
        # A start that is not stationary says that the block need not be.
        blocks = [
            lags for lags in blocks if (np.abs(np.roots([1, *(-starts.get(n, 0) for n in lags)])) < 1).all()
        ]
        bounds |= {lags[0]: (-_NEAR_ONE, _NEAR_ONE) for lags in blocks if len(lags) == 1}
        variances = [name for name in bounds if bounds[name] == widest.get(name) == _POSITIVE]
        noises = [name for name in variances if name.removeprefix("sigma2.") in structure.noises]
        self._ranges = {name: (bounds[name], getattr(declared.get(name), "prior", None)) for name in bounds}
        self._roles = variances, noises, [lags for lags in blocks if lags[1:]]
        self._guessed = partial(Guesses, structure, starts, bounds)
        self._guess(self._guessed(self.endog, self._rows))

    def _guess(self, guesses: Guesses) -> None:
        """Declare the parameters with these start values."""
        self._guesses, pairs = guesses, zip(self._ranges.items(), guesses.values.tolist(), strict=True)
        named = {name: Parameter(value, bounds, prior=prior) for (name, (bounds, prior)), value in pairs}
        self._declare(Declared(named, (), *self._roles, guarded=True))

    def _set_start(self, initial: Mapping[str, Any]) -> None:
        structure, rows, declared = self._structure, self._rows, self._parameters
        nearby = declared.space.nearby(declared.start)
        matrices = [structure.matrices(values, rows) for values in (declared.start, nearby)]
        structure.check_finite(matrices[0], self._date)
        first, free = start.first_state(structure, [found["transition"][-1] for found in matrices], initial)
        # Later data must not change the start, or new ones would not give what one run over all does.
        dates = int(np.isfinite(self.endog).any(axis=1).argmax()) + _FIRST_DATES
        early = self.endog[:dates], rows[: dates + structure.lags]
        burn = start.condition_on_series(structure, first, free | (not self._linear), self.endog, early[0])
        unknown = {j: leaf.name for j, leaf in enumerate(structure.states) if first.kinds[j] < 0}
        self._from_data = [] if self._linear else [*dict.fromkeys(unknown.values())]
        if not self._linear:
            typical = typical_states(structure, first, self._guessed(*early).values, *early)
            changes = {name: state.change for name, state in typical.items()}
            sizes = self._guessed(*early, changes).sizes
            for j, name in unknown.items():
                mean, deviation, _ = typical.get(name, (0.0, _UNSEEN * sizes.get(name, 1.0), 0.0))
                first.mean[j], first.cov[j, j], first.kinds[j] = mean, deviation**2, 0
            self._guess(self._guessed(self.endog, rows, changes))
        self._kinds = first.kinds
        self._begin(first)
        self.loglikelihood_burn = max(
            burn, start.diffuse_burn(structure, first.kinds, nearby, rows, self.endog)
        )

    @cached_property
    def start_params(self) -> Array:
        """Where the search begins."""
        return self._guesses.refined(BoundModel(self, "exact").plain, self.endog)

    def _entries(self, values: Array) -> dict[str, Array]:
        return self._structure.leading(self._structure.matrices(values, self._rows), self.nobs)

    def _table(self, base: SystemValues) -> Table | None:
        return self._structure.table(base, self._rows)

    def _other_starts(self, start: Array, found: Array) -> list[Array]:
        return self._guesses.others(start, self._parameters.space)

    def _complete(self, values: Array, moments: Moments) -> None:
        if self._structure.identities:
            start.complete_identities(self._structure, values, self._rows, moments)

    def _dynamics(self, values: Array) -> EquationDynamics | None:
        if self._linear:
            return None
        return EquationDynamics.of(self._structure, values, self._rows, self._arguments["linearization"])

    def _future(self, values: Array, scale: float) -> Future | None:
        if self._linear and not self.k_exog:
            return None
        arrays = {"specification": self._structure.key, "linearization": self._arguments["linearization"]}
        arrays |= {"values": values, "scale": scale, "past": self._last_rows}
        return EquationFuture({name: np.array(part) for name, part in arrays.items()})

    def _dated_arguments(self) -> dict[str, Array]:
        return {}

    def _continued(self, options: dict[str, Any], joined: bool) -> dict[str, Any]:
        if np.isnan(self._last_rows).any():
            raise ValueError("A regressor is missing at the end of the sample, and new data need its lags.")
        return options | {"_past": self._past if joined else self._last_rows}

    def _with_gaps(self, endog: Any) -> Self:
        return self.clone(endog, self.data.orig_exog, _past=self._past)

    def _split(self, endog: Any, exog: Any) -> tuple[Any, Any]:
        given = self._structure.specification
        if not (isinstance(endog, pd.DataFrame) and set(given.series) <= set(endog)):
            return endog, exog
        has_regressors = exog is None and self.k_exog and set(given.regressors) <= set(endog)
        return endog[given.series], endog[given.regressors] if has_regressors else exog

    @property
    def _written(self) -> tuple[str, str]:
        """The equations as text and as LaTeX."""
        structure = self._structure
        numbers = {*structure.parameters, *structure.specification.held}
        text = "\n".join(line.text for line in structure.script.lines)
        return text, latex(structure.script.lines, numbers)

    def _notes(self, fixed: FixedFilter, flat: Sequence[str]) -> list[str]:
        return notes(self._structure, fixed, self._kinds, flat, self._from_data)

    def _repr_latex_(self) -> str:
        return self._written[1]

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Self:
        """Return the same equations for other data.

        Parameters
        ----------
        endog
            A frame with the model's columns, or the series alone in the order of their equations.
        exog
            The regressors, if they are not in `endog`.
        **options
            Arguments of the constructor to replace.

        Returns
        -------
        Equations
            A new model. This one is unchanged.
        """
        given, (endog, exog) = self._structure.specification, self._split(as_pandas(endog), exog)
        if (exog is None) == bool(given.regressors):
            raise ValueError(f"The model's regressors are {given.regressors}, so pass just those as exog.")
        frame = pd.DataFrame(endog)
        for what, names, part in (("endog", given.series, frame), ("exog", given.regressors, exog)):
            if names and (values := pd.DataFrame(part)).shape != (len(frame), len(names)):
                raise ValueError(
                    f"{what} must have the columns {names}, and {len(frame)} rows, not the shape "
                    f"{values.shape}."
                )
        check_aligned("exog", exog, endog)
        frame = frame.set_axis(given.series, axis=1)
        if exog is not None:
            frame[given.regressors] = (
                Columns(tuple(given.regressors), False).ordered("exog", pd.DataFrame(exog)).to_numpy()
            )
        return type(self)(data=frame, **{**self._arguments, **options})
