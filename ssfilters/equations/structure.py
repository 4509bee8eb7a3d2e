"""From equations to a state-space form: the states, the lags to stack, and the matrices."""

import functools
import graphlib
import itertools
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np
from scipy.sparse import csgraph

from ssfilters.arrays import Array
from ssfilters.core.model import SystemValues, Table
from ssfilters.equations.expressions import (
    PARAMETER,
    REGRESSOR,
    SHOCK,
    VARIABLE,
    Expression,
    Leaf,
    Operation,
    Program,
    Terms,
    apply,
    joined,
    lagged,
    leaves,
    regressor_terms,
    rewritten,
    terms,
    total,
)
from ssfilters.equations.parser import LONGEST_LAG, Reader, Script, nearest, read_script
from ssfilters.equations.specification import Specification
from ssfilters.kernels.workspace import check_dense

_SPARE, _LARGEST_TABLE = Leaf(PARAMETER, ""), 5_000_000


def _reads(sides: Mapping[str, Expression]) -> dict[str, set[str]]:
    """Return the variables that each side reads, at any lag."""
    return {name: {leaf.name for leaf in leaves(side, VARIABLE)} for name, side in sides.items()}


def _on_cycles(reads: Mapping[str, set[str]]) -> set[str]:
    """Return the names that depend on themselves, by way of these names alone."""
    links = np.array([[other in read for other in reads] for read in reads.values()], bool)
    links = links.reshape(len(reads), len(reads))
    labels = csgraph.connected_components(links, connection="strong")[1]
    return set(itertools.compress(reads, (links & (labels == labels[:, None])).any(axis=1)))


def _is_linear(parts: Terms) -> bool:
    return not any(isinstance(term, Operation) for term in parts)


def _curved_shocks(parts: Terms) -> set[str]:
    """Return the shocks that are not simply added."""
    return {leaf.name for term in parts if isinstance(term, Operation) for leaf in leaves(term, SHOCK)}


class Structure:
    """`written` has each equation's terms as the user wrote them, and `entries` those of each matrix.

    The `states` are the variables that carry over, their lags, and then the `identities`: those with no shock
    and no memory of their own, which are substituted wherever they are read. `steps` gives each state from
    the last date's, and `measurements` each series from this date's.
    """

    def __init__(self, key: str) -> None:
        self.key, self.specification = key, (given := Specification(*json.loads(key)))
        self.script = read_script(given.text)
        self.lines = {line.left: line for line in self.script.lines}
        sides = self._read(self.script, given)
        self.written = {name: terms(side) for name, side in sides.items()}
        self._check_order(sides)
        self.sides = self._substituted(self._with_shock_states(sides))
        self._stack(self.sides)
        self.linear = all(map(_is_linear, [*self.steps, *self.measurements]))
        self._fill()

    def __reduce__(self) -> tuple[Any, ...]:
        return structure_of, (self.key,)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _read(self, script: Script, given: Specification) -> dict[str, Expression]:
        """Return the right sides. Set the shocks' `variances` and `correlations`, and the `parameters`."""
        own = [line.left for line in script.lines if "shock" in line.names]
        pairs = {f"corr.{a}.{b}": (a, b) for a, b in given.correlated}
        automatic = [*(f"sigma2.{name}" for name in own), *pairs]
        meanings: dict[str, Expression] = {name: Leaf(REGRESSOR, name) for name in given.regressors}
        meanings |= {name: Leaf(VARIABLE, name) for name in self.lines}
        meanings |= {name: Leaf(PARAMETER, name) for name in [*given.parameters, *automatic]} | given.held
        sides, self.variances = {}, dict[str, Expression]()
        for line in script.lines:
            reader = Reader(line, meanings)
            sides[line.left], deviation = reader.expression, reader.deviation
            if line.left in own:
                variance = meanings[f"sigma2.{line.left}"]
                self.variances[line.left] = (
                    variance if deviation is None else apply("*", deviation, deviation)
                )
                if deviation is not None:
                    automatic.remove(name := f"sigma2.{line.left}")
                    for other in (other for other in script.lines if name in other.names):
                        raise other.error(
                            f"There is no {name}, as line {line.number} sets that shock's size."
                        )
        for name in (name for pair in pairs.values() for name in pair if name not in own):
            raise ValueError(f"correlated names {name!r}, which has no shock.{nearest(name, own)}")
        self.correlations = {pair: meanings[name] for name, pair in pairs.items()}
        used = {name for line in script.lines for name in line.names} | set(automatic)
        for name in (name for name in [*given.parameters, *given.held] if name not in used):
            raise ValueError(
                f"No equation has the parameter {name!r}.{nearest(name, used - set(self.lines))}"
            )
        self.parameters = [name for name in given.parameters if name not in automatic]
        self.parameters += [name for name in automatic if name not in given.held]
        self._parameters = [Leaf(PARAMETER, name) for name in self.parameters]
        return sides

    def _check_order(self, sides: Mapping[str, Expression]) -> None:
        reads = {name: {v.name for v in leaves(side, VARIABLE) if not v.lag} for name, side in sides.items()}
        try:
            graphlib.TopologicalSorter(reads).prepare()
        except graphlib.CycleError as error:
            names = error.args[1][::-1]
            chain = ", which needs ".join(f"{name} (line {self.lines[name].number})" for name in names[1:])
            raise self.lines[names[0]].error(
                f"The definition is circular: at the same date, {names[0]} needs {chain}. Is a lag such as "
                f"{names[1]}[-1] meant?"
            ) from None

    def _with_shock_states(self, sides: dict[str, Expression]) -> dict[str, Expression]:
        """Make a state of each shock that is lagged, and of a series' that is more than noise on it."""
        read = [leaf for side in sides.values() for leaf in leaves(side, VARIABLE, SHOCK)]
        past = {leaf.name for leaf in read if leaf.lag and leaf.kind == VARIABLE}
        noises = set(self.specification.series) & set(self.variances) - past
        chosen = {leaf.name for leaf in read if leaf.kind == SHOCK and leaf.lag}
        chosen |= noises & {leaf.name for leaf in read if leaf.kind == VARIABLE}
        chosen |= noises & {name for parts in self.written.values() for name in _curved_shocks(parts)}
        if set(self.variances) == noises and not _on_cycles(_reads(sides)):
            # A filter needs a state.
            chosen |= noises
        for _ in self.correlations:
            chosen |= {
                n for pair in self.correlations if set(pair) - (noises - chosen) for n in set(pair) & noises
            }

        def as_state(leaf: Leaf) -> Leaf:
            moves = leaf.kind == SHOCK and leaf.name in chosen
            return Leaf(VARIABLE, f"{leaf.name}.shock", leaf.lag) if moves else leaf

        self.noises = [name for name in self.variances if name in noises - chosen]
        sides = {name: rewritten(side, as_state) for name, side in sides.items()}
        return sides | {f"{name}.shock": Leaf(SHOCK, name) for name in self.variances if name in chosen}

    def _substituted(self, sides: dict[str, Expression]) -> dict[str, Expression]:
        """Return the sides with no variable but those that carry over, which become `carried`."""
        reads = _reads(sides)
        exact = {name: reads[name] for name, side in sides.items() if not leaves(side, SHOCK)}
        derived, done = set(exact) - _on_cycles(exact), dict[str, Expression]()

        def meaning(leaf: Leaf) -> Expression:
            return (
                lagged(done[leaf.name], leaf.lag) if leaf.kind == VARIABLE and leaf.name in derived else leaf
            )

        for name in graphlib.TopologicalSorter(
            {name: reads[name] & derived for name in sides}
        ).static_order():
            done[name] = joined(terms(rewritten(sides[name], meaning)))
            if any(leaf.lag > LONGEST_LAG for leaf in leaves(done[name])):
                raise self.lines[name].error(f"It reaches back more than {LONGEST_LAG:,} dates.")
        self.carried = [name for name in sides if name not in derived and name not in self.noises]
        self.identities = [
            name for name in sides if name in derived and name not in self.specification.series
        ]
        if not self.carried:
            raise ValueError(
                "The equations have no shock and no lag of their own, so nothing is left to filter."
            )
        return done

    def _stack(self, sides: dict[str, Expression]) -> None:
        """Set the `states`, their `steps` and the `measurements`."""
        shown = {name: Leaf(VARIABLE, name) if name in self.carried else side for name, side in sides.items()}
        self.measurements = [terms(shown[name]) for name in self.specification.series]
        self.definitions = Program(sides[name] for name in self.identities)
        ahead, moved = set[str](), dict[str, Terms]()
        for _ in range(2):
            moved = self._moved(sides, ahead)
            # The filter adds noise after its function, so such a shock is drawn a date early, as a state.
            ahead |= {name for parts in moved.values() for name in _curved_shocks(parts)}
            for _ in self.correlations:
                ahead |= {name for pair in self.correlations if ahead & set(pair) for name in pair}
            if not ahead:
                break
        early = {f"{name}.next": {Leaf(SHOCK, name): 1.0} for name in self.variances if name in ahead}
        lags = dict.fromkeys(self.carried, 0)
        for parts, back in [*((parts, 1) for parts in moved.values()), *((p, 0) for p in self.measurements)]:
            for leaf in (leaf for term in parts for leaf in leaves(term, VARIABLE) if leaf.name in lags):
                lags[leaf.name] = max(lags[leaf.name], leaf.lag - back)
        # An identity's first value is worked out from the first state.
        for leaf in (leaf for leaf in self.definitions.inputs if leaf.kind == VARIABLE):
            lags[leaf.name] = max(lags[leaf.name], leaf.lag)
        check_dense(len(sides) + sum(lags.values()))
        older = [Leaf(VARIABLE, name, lag) for name, most in lags.items() for lag in range(1, most + 1)]
        steps: dict[Leaf, Any] = {Leaf(VARIABLE, name): moved[name] for name in self.carried}
        steps |= {leaf: {leaf: 1.0} for leaf in older}
        steps |= {Leaf(VARIABLE, name): parts for name, parts in early.items()}
        steps |= {Leaf(VARIABLE, name): moved[name] for name in self.identities}
        self.states: list[Leaf] = list(steps)
        self.steps: list[Terms] = list(steps.values())
        self.state_names = [leaf.name + f".L{leaf.lag}" * bool(leaf.lag) for leaf in self.states]
        self.places = {leaf: j for j, leaf in enumerate(self.states)}
        self.shocks = [name for name in self.variances if name not in self.noises]

    def _moved(self, sides: Mapping[str, Expression], ahead: set[str]) -> dict[str, Terms]:
        """Return each state's terms in the lags and the shocks alone."""
        done: dict[str, Terms] = {}

        def meaning(leaf: Leaf) -> Expression:
            if leaf.kind == SHOCK and leaf.name in ahead:
                return Leaf(VARIABLE, f"{leaf.name}.next", 1)
            return joined(done[leaf.name]) if leaf.kind == VARIABLE and not leaf.lag else leaf

        names = [*self.carried, *self.identities]
        reads = {
            name: [leaf.name for leaf in leaves(sides[name], VARIABLE) if not leaf.lag] for name in names
        }
        for name in graphlib.TopologicalSorter(reads).static_order():
            done[name] = terms(rewritten(sides[name], meaning))
        return done

    def before(self, leaf: Leaf) -> int:
        """Return the place of a lagged variable in the last date's state."""
        return self.places[leaf._replace(lag=leaf.lag - 1)]

    def _covariance(self, first: str, second: str) -> Expression:
        if first == second:
            return self.variances[first]
        correlation = self.correlations.get((first, second), self.correlations.get((second, first), 0.0))
        roots = (apply("sqrt", self.variances[name]) for name in (first, second))
        return apply("*", correlation, apply("*", *roots))

    def _fill(self) -> None:
        """Set the `entries`, and the `lags` of the regressors that they read."""
        p, m, r = len(self.measurements), len(self.states), max(len(self.shocks), 1)
        self.shapes = {"design": (p, m), "obs_intercept": (p,), "obs_cov": (p, p), "transition": (m, m)}
        self.shapes |= {"state_intercept": (m,), "selection": (m, r), "state_cov": (r, r)}
        found: dict[str, dict[tuple[int, ...], Expression]] = {name: {} for name in self.shapes}
        for i, parts in enumerate(self.steps):
            for term, by in parts.items():
                if isinstance(term, Leaf) and term.kind == SHOCK:
                    found["selection"][i, self.shocks.index(term.name)] = by
                # A nonlinear model's functions do the rest. It needs T and c for a stationary start alone.
                elif isinstance(term, Leaf) and (self.linear or not leaves(by, REGRESSOR)):
                    found["transition"][i, self.before(term)] = by
                elif term == 1.0 and (self.linear or not leaves(by, REGRESSOR)):
                    found["state_intercept"][i,] = by
        loadings: dict[int, tuple[str, Expression]] = {}
        for (i, parts), name in zip(enumerate(self.measurements), self.specification.series, strict=True):
            loadings |= {i: (name, parts.get(Leaf(SHOCK, name), 0.0))} if name in self.noises else {}
            if self.linear:
                found["design"] |= {(i, self.places[t]): by for t, by in parts.items() if t in self.places}
                found["obs_intercept"][i,] = parts.get(1.0, 0.0)
        for (i, (first, a)), (j, (second, b)) in itertools.product(loadings.items(), repeat=2):
            found["obs_cov"][i, j] = apply("*", apply("*", a, b), self._covariance(first, second))
        for (i, first), (j, second) in itertools.product(enumerate(self.shocks), repeat=2):
            found["state_cov"][i, j] = self._covariance(first, second)
        self.entries = {name: {at: e for at, e in own.items() if e != 0.0} for name, own in found.items()}
        every = [*self.variances.values(), *map(joined, [*self.steps, *self.measurements])]
        self.regressors = sorted(leaves(total(every), REGRESSOR))
        self.lags = max((leaf.lag for leaf in self.regressors), default=0)
        self.dated = [name for name, own in self.entries.items() if reads_regressors(own.values())]
        # These matrices of the last date wait for the next date's regressors.
        self.waiting = ["state_intercept"] if reads_regressors(map(joined, self.steps)) else []
        if {"transition", "selection", "state_cov"} & set(self.dated) or (self.waiting and not self.linear):
            self.waiting = ["transition", "state_intercept", "state_cov", *{"selection"} & set(self.dated)]
        self.pending = bool(self.waiting)
        self._moving = [
            (name, at, e)
            for name, own in self.entries.items()
            for at, e in own.items()
            if not isinstance(e, float)
        ]
        self._program = Program(entry for _, _, entry in self._moving)
        self._fixed = {name: np.zeros((1, *shape)) for name, shape in self.shapes.items()}
        for name, own in self.entries.items():
            for at, entry in own.items():
                self._fixed[name][0][at] = entry if isinstance(entry, float) else 0.0

    def known(self, rows: Array) -> dict[Leaf, Any]:
        """Return each lag of the regressors by date. `rows` begin `lags` dates before the first."""
        names, dates = self.specification.regressors, len(rows) - self.lags
        return {
            leaf: rows[self.lags - leaf.lag :][:dates, names.index(leaf.name)] for leaf in self.regressors
        }

    def inputs(self, values: Array, rows: Array) -> dict[Leaf, Any]:
        """Return those, and the parameters."""
        return self.known(rows) | dict(zip(self._parameters, values, strict=True))

    def matrices(self, values: Array, rows: Array) -> dict[str, Array]:
        """Return the matrices with time first. The state's are those of the step into each date."""
        return self._filled(self._program(self.inputs(values, rows)), len(rows) - self.lags, values.dtype)

    def _filled(self, results: list[Any], dates: int, dtype: Any) -> dict[str, Array]:
        found = {name: fixed.astype(dtype) for name, fixed in self._fixed.items()}
        found |= {name: found[name].repeat(dates, axis=0) for name in self.dated}
        for (name, at, _), value in zip(self._moving, results, strict=True):
            found[name].T[at[::-1]] = value
        return found

    def leading(self, matrices: dict[str, Array], dates: int) -> dict[str, Array]:
        """Turn the steps into each date into those out of it. The last waits for the next regressors."""
        for name in self.waiting:
            steps = np.broadcast_to(matrices[name], (dates, *self.shapes[name]))
            last = np.eye(len(self.states)) if name == "transition" else np.zeros(self.shapes[name])
            matrices[name] = np.concatenate([steps[1:], last[None]])
        return matrices

    def table(self, base: SystemValues, rows: Array) -> Table | None:
        """Return the `leading` matrices' moving entries, as formulas of the parameters times regressors.

        There is none if a function mixes the two.
        """
        dates, moved = (
            len(rows) - self.lags,
            [k for k, (*_, e) in enumerate(self._moving) if leaves(e, PARAMETER)],
        )
        parts = [(k, *pair) for k in moved for pair in regressor_terms(self._moving[k][2]).items()]
        if any(leaves(term, PARAMETER) for _, term, _ in parts):
            return None
        # Each entry's number and date, written where it goes, shows its places.
        marks = [
            1j * (1 + k * dates + np.arange(dates if name in self.dated else 1))
            for k, (name, *_) in enumerate(self._moving)
        ]
        marked = base._replace(flat=np.zeros(base.flat.size))
        for name, matrix in self.leading(self._filled(marks, dates, complex), dates).items():
            marked.part(name)[...] = matrix.imag
        entries, times = np.divmod(marked.flat.astype(int) - 1, dates)
        places = np.flatnonzero(np.isin(entries, moved))
        if places.size * len(parts) > _LARGEST_TABLE:
            return None
        matrix, factors = (
            np.zeros((places.size, len(parts))),
            Program(term for _, term, _ in parts)(self.known(rows)),
        )
        for column, (k, *_), factor in zip(matrix.T, parts, factors, strict=True):
            column[:] = np.broadcast_to(factor, dates)[times[places]] * (entries[places] == k)
        program = Program((by for *_, by in parts), [*self._parameters, _SPARE])
        return Table(
            places, matrix, np.r_[0.0, program.numbers], program.coded, np.array(program.outputs, np.int64)
        )

    def check_finite(self, matrices: Mapping[str, Array], date: Callable[[int], str]) -> None:
        """Refuse a coefficient that is no number, with its line."""
        owners = dict.fromkeys(("design", "obs_intercept", "obs_cov"), self.specification.series)
        for name, matrix in matrices.items():
            for t, i, *_ in np.argwhere(~np.isfinite(matrix))[:1].tolist():
                owner = owners.get(name, self.shocks if name == "state_cov" else self.state_names)[i]
                raise self.lines[owner if owner in self.lines else owner.rpartition(".")[0]].error(
                    f"A coefficient is not a finite number{f' at {date(t)}' * (name in self.dated)}. Check "
                    "for a missing regressor, a division by zero, or a log or root of a negative number. A "
                    "Parameter gives a start and bounds."
                )

    def parameter_lines(self, name: str) -> list[int]:
        """Return the numbers of the lines that a parameter is in."""
        owners = [n for n, variance in self.variances.items() if name == f"sigma2.{n}"]
        owners += [n for pair in self.correlations if name == f"corr.{pair[0]}.{pair[1]}" for n in pair]
        return [line.number for line in self.lines.values() if name in line.names or line.left in owners]


def reads_regressors(expressions: Iterable[Expression]) -> bool:
    """Say whether any of them changes with the date."""
    return any(leaves(expression, REGRESSOR) for expression in expressions)


@functools.lru_cache(maxsize=64)
def structure_of(key: str) -> Structure:
    """Return the structure of a `Specification` in JSON. Clones and saved filters share it."""
    try:
        return Structure(key)
    except RecursionError:
        raise ValueError("The equations are nested too deeply to be worked out.") from None
