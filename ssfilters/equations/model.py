"""A model that is written as its equations."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ssfilters.adapters.model import BoundModel
from ssfilters.arrays import Array
from ssfilters.core.columns import Columns
from ssfilters.core.declared import Declared
from ssfilters.core.future import Future
from ssfilters.core.model import SystemValues, Table
from ssfilters.equations import start
from ssfilters.equations.expressions import PARAMETER, REGRESSOR, VARIABLE, Leaf, joined, leaves, total
from ssfilters.equations.future import EquationFuture
from ssfilters.equations.guesses import Bounds, Guesses
from ssfilters.equations.latex import latex
from ssfilters.equations.nonlinear import EquationDynamics
from ssfilters.equations.parser import CALLS, Script, nearest, read_script
from ssfilters.equations.structure import Specification, Structure, structure_of
from ssfilters.fitting.parameters import Parameter
from ssfilters.io.dates import DataNotice, date_text
from ssfilters.io.frames import as_pandas, check_aligned, indexed_by_date
from ssfilters.kernels.workspace import Moments
from ssfilters.models.base import Model, as_endog
from ssfilters.models.nonlinear import METHODS
from ssfilters.notices import notify
from ssfilters.options import choose

_ANY, _NEAR_ONE = (-math.inf, math.inf), 1 - 1e-6


def _as_frame(data: Any) -> pd.DataFrame:
    data = as_pandas(data)
    if not isinstance(data, pd.DataFrame | pd.Series | Mapping):
        raise TypeError(
            f"The data must be a frame whose columns the equations name, not {type(data).__name__}."
        )
    frame: pd.DataFrame = indexed_by_date(pd.DataFrame(data).rename(columns=str))
    return frame


def _specification(
    script: Script,
    text: str,
    columns: Collection[str],
    params: Mapping[str, Any],
    correlated: Sequence[Sequence[str]],
) -> Specification:
    """Say what each name is."""
    lefts, read = [line.left for line in script.lines], [name for line in script.lines for name in line.names]
    for k, line in enumerate(script.lines):
        if line.left in lefts[:k]:
            raise line.error(
                f"{line.left} already has an equation, on line {script.lines[lefts.index(line.left)].number}."
            )
        if line.left in params or line.left == "shock":
            raise line.error(
                f"{line.left} is {'a parameter' if line.left in params else 'reserved'}, so it cannot be a left side."
            )
        known = [*lefts, *columns, *params]
        for name in (
            name
            for name in line.names
            if name not in (*known, *CALLS, "t", "") and not name.startswith(("sigma2.", "corr."))
        ):
            raise line.unknown(name, known)
    for name in (name for name in params if name in columns):
        raise ValueError(f"{name!r} is both a parameter and a column of the data. Rename one of them.")
    if not (series := [name for name in lefts if name in columns]):
        raise ValueError(
            f"No left side is a column of the data, so nothing is observed. The columns are {list(columns)[:20]}."
            + next(filter(None, (nearest(name, columns) for name in lefts)), "")
        )
    pairs = [list(pair) for pair in [*script.correlated, *correlated]]
    if any(len(pair) != 2 or pair[0] == pair[1] for pair in pairs) or len(
        {frozenset(p) for p in pairs}
    ) < len(pairs):
        raise ValueError(
            f"correlated takes different pairs of left sides, such as [('trend', 'gap')], not {pairs}."
        )
    held = {
        name: float(value)
        for name, value in params.items()
        if not isinstance(value, Parameter | tuple | None)
    }
    regressors = [name for name in dict.fromkeys(read) if name in columns and name not in [*lefts, "shock"]]
    return Specification(text, series, regressors, [name for name in params if name not in held], held, pairs)


def _autoregressions(structure: Structure, free: Collection[str]) -> list[list[str]]:
    """Return the coefficients of each variable that has one of its own for every lag, and no other feedback."""
    found, reads = list[list[str]](), start.links(structure)
    for j, (leaf, parts) in enumerate(zip(structure.states, structure.steps, strict=True)):
        own = {term.lag: by for term, by in parts.items() if isinstance(term, Leaf) and term[:2] == leaf[:2]}
        lags = [own.get(k + 1) for k in range(max(own, default=0) * (not leaf.lag))]
        names = [by.name for by in lags if isinstance(by, Leaf) and by.kind == PARAMETER and by.name in free]
        fed = start.downstream(reads, np.arange(len(reads)) == j) & reads[j]
        alone = all(structure.states[k].name == leaf.name for k in np.flatnonzero(fed))
        taken = {name for others in found for name in others}
        if structure.linear and alone and len(set(names) - taken) == len(lags) > 0:
            found.append(names)
    return found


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
        A mean and a variance at the first date for any states, by name. The others start stationary where they
        can, and else diffuse.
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
        script, frame = read_script(equations), _as_frame(data)
        names = params.replace(",", " ").split() if isinstance(params, str) else params
        declared: dict[str, Any] = {
            **script.params,
            **(names if isinstance(names, Mapping) else dict.fromkeys(names)),
        }
        given = _specification(script, equations, list(frame), declared, correlated)
        self._structure = structure = structure_of(json.dumps(given))
        endog, self._past = self._read_data(frame, _past), _past
        exog = (
            pd.DataFrame(self._rows[structure.lags :], endog.index, given.regressors)
            if given.regressors
            else None
        )
        super().__init__(endog, len(structure.states), k_posdef=structure.shapes["state_cov"][0], exog=exog)
        self.k_exog, self._state_names = len(given.regressors), structure.state_names
        self._linear, self._pending, self._shock_names = structure.linear, structure.pending, structure.shocks
        self._check_reach(list(frame))
        self._declare_parameters(declared)
        self._set_start(initial or {})

    def _read_data(self, frame: pd.DataFrame, past: Array | None) -> pd.DataFrame:
        """Return the series on their grid, and set the regressors' `_rows`, with those before the first date."""
        structure = self._structure
        series, regressors = structure.specification.series, structure.specification.regressors
        for name in frame.columns[frame.columns.duplicated() & frame.columns.isin([*series, *regressors])]:
            raise ValueError(f"Two columns of the data are named {name!r}.")
        frame = as_endog(frame[[*series, *regressors]])
        endog, known = frame[series].copy(), np.isfinite(frame[regressors])
        earlier = np.full((structure.lags, len(regressors)), np.nan) if past is None else past
        rows = pd.DataFrame(np.vstack([earlier, frame[regressors].where(known)]))
        self._rows, self._last_rows = rows.ffill().bfill().to_numpy(), rows.to_numpy()[len(frame) :]
        lacking = {leaf: np.isnan(values) for leaf, values in structure.known(rows.to_numpy()).items()}
        for name, parts in zip(series, structure.measurements, strict=True):
            for leaf in leaves(
                total([joined(parts), structure.variances[name] if name in structure.noises else 0.0]),
                REGRESSOR,
            ):
                lost = np.flatnonzero(lacking[leaf] & endog[name].notna())
                for t in lost[lost >= leaf.lag][:1] - leaf.lag:
                    cause = f"The regressor {leaf.name!r} is missing at {date_text(frame.index[t])}"
                    notify(DataNotice(f"{cause}. The values of {name!r} that need it count as missing."))
                endog.loc[lacking[leaf], name] = np.nan
        steps, shocks = (
            [*map(joined, structure.steps)],
            [structure.variances[name] for name in structure.shocks],
        )
        driving = leaves(total([*steps[: len(steps) - len(structure.identities)], *shocks]))
        for leaf in sorted(leaves(total([*steps, *shocks]), REGRESSOR)):
            # The filter begins at the date before the first step whose regressors are known.
            first = int((~lacking[leaf]).argmax()) if not lacking[leaf].all() else len(frame)
            endog.iloc[: max(first - 1, 0) * (leaf in driving)] = np.nan
            for t in np.flatnonzero(lacking[leaf][first:])[:1] + first - leaf.lag:
                raise ValueError(
                    f"The regressor {leaf.name!r} is missing at {date_text(frame.index[t])}, and a state depends on "
                    f"it. Fill it in, or give it an equation, such as {leaf.name} = {leaf.name}[-1] + shock."
                )
        for name in (name for name in regressors if not known[name].any()):
            raise ValueError(f"The regressor {name!r} has no values.")
        return endog

    def _check_reach(self, columns: list[str]) -> None:
        """Refuse a parameter that no series depends on, as after a slip in a series' name."""
        structure = self._structure
        reached = set(structure.specification.series)
        for _ in structure.written:
            reached |= {
                leaf.name
                for name in reached
                for term in structure.written[name]
                for leaf in leaves(term, VARIABLE)
            }
        for line in (line for line in structure.script.lines if line.left not in reached):
            hint = nearest(line.left, [name for name in columns if name not in structure.written])
            for name in structure.parameters:
                if line.number in (numbers := structure.parameter_lines(name)) and not any(
                    structure.lines[n].number in numbers for n in reached
                ):
                    raise line.error(
                        f"The data cannot identify {name}: {line.left} is no column of them, and no series "
                        f"depends on it.{hint}"
                    )
            if hint and line.left not in structure.identities:
                notify(
                    DataNotice(
                        str(line.error(f"{line.left} is no column of the data, so it is a state.{hint}"))
                    )
                )

    def _declare_parameters(self, declared: Mapping[str, Any]) -> None:
        structure, bounds = self._structure, dict[str, Bounds]()
        variances = [
            name
            for name in structure.parameters
            if name.removeprefix("sigma2.") in structure.variances and name.startswith("sigma2.")
        ]
        for name in structure.parameters:
            given = declared.get(name)
            own = given.limits if isinstance(given, Parameter) else given or _ANY
            widest = (
                (0.0, math.inf) if name in variances else (-1.0, 1.0) if name.startswith("corr.") else _ANY
            )
            bounds[name] = max(own[0], widest[0]), min(own[1], widest[1])
            if not bounds[name][0] < bounds[name][1]:
                raise ValueError(f"The bounds of {name!r} must rise, within {widest}, but they are {own}.")
        blocks = _autoregressions(structure, [name for name in bounds if bounds[name] == _ANY])
        bounds |= {lags[0]: (-_NEAR_ONE, _NEAR_ONE) for lags in blocks if len(lags) == 1}
        starts = {name: given.start for name, given in declared.items() if isinstance(given, Parameter)}
        self._guesses = Guesses(structure, starts, bounds, self.endog, self._rows)
        named = {
            name: Parameter(value, bounds[name], prior=getattr(declared.get(name), "prior", None))
            for name, value in zip(structure.parameters, self._guesses.values.tolist(), strict=True)
        }
        plain = [name for name in variances if bounds[name] == (0.0, math.inf)]
        noises = [f"sigma2.{name}" for name in structure.noises if f"sigma2.{name}" in plain]
        self._declare(Declared(named, (), plain, noises, [lags for lags in blocks if len(lags) > 1]))

    def _set_start(self, initial: Mapping[str, Any]) -> None:
        structure, rows, space = self._structure, self._rows, self._parameters.space
        values = np.clip(
            0.99 * np.where(self._parameters.start == 0, 0.011, self._parameters.start),
            space.lower,
            space.upper,
        )
        matrices = structure.matrices(values, rows)
        structure.check_finite(matrices, self._date)
        first = start.first_state(structure, matrices["transition"][-1], initial)
        self._from_data = (
            []
            if structure.linear
            else [name for name, kind in zip(self._state_names, first.kinds, strict=True) if kind < 0]
        )
        if not structure.linear:
            first = start.from_first_values(structure, first, values, rows, self.endog)
        self._begin(first)
        self.loglikelihood_burn = start.burn(structure, first.kinds, values, rows, self.endog)

    @cached_property
    def start_params(self) -> Array:
        """Where the search begins."""
        return self._guesses.refined(BoundModel(self, "exact").plain, self.endog)

    def _entries(self, values: Array) -> dict[str, Array]:
        return self._structure.leading(self._structure.matrices(values, self._rows), self.nobs)

    def _table(self, base: SystemValues) -> Table:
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

    def _notes(self, flat: Sequence[str]) -> list[str]:
        held, notes = self._structure.specification.held, []
        lines = sorted(
            {
                number
                for name in flat
                if name in self.param_names
                for number in self._structure.parameter_lines(name)
            }
        )
        if lines:
            notes.append(
                f"See line{'s' * (len(lines) > 1)} {', '.join(map(str, lines))} of the equations. Hold one of "
                "those parameters fixed, or set a state's scale, as by shock(1)."
            )
        if held:
            notes.append(f"Held fixed: {', '.join(f'{name} = {value:g}' for name, value in held.items())}.")
        if self.loglikelihood_burn:
            notes.append(
                f"The likelihood takes the first {self.loglikelihood_burn} dates as given, as they set the "
                "start. Compare it only with one that leaves out as many."
            )
        if self._from_data:
            notes.append(
                f"The start of {', '.join(self._from_data)} is normal, fitted to the first values and as wide as "
                "the series. Pass initial= to set it."
            )
        return notes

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
                    f"{what} must have the columns {names}, and {len(frame)} rows, not the shape {values.shape}."
                )
        check_aligned("exog", exog, endog)
        frame = frame.set_axis(given.series, axis=1)
        if exog is not None:
            frame[given.regressors] = (
                Columns(tuple(given.regressors), False).ordered("exog", pd.DataFrame(exog)).to_numpy()
            )
        return type(self)(data=frame, **{**self._arguments, **options})
