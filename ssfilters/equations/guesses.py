"""Start values for the parameters of some equations, from the sizes of the data."""

import math
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from ssfilters.adapters.starts import scattered
from ssfilters.arrays import Array
from ssfilters.core.model import Model
from ssfilters.core.stage import Declaration, Stages
from ssfilters.equations.expressions import (
    PARAMETER,
    SHOCK,
    VARIABLE,
    Expression,
    Leaf,
    Operation,
    Program,
    apply,
    joined,
    leaves,
    regressor_terms,
)
from ssfilters.equations.start import root_sizes
from ssfilters.equations.structure import Structure
from ssfilters.estimation.criteria import mean_squared_changes
from ssfilters.fitting.differences import moved
from ssfilters.fitting.parameters import Space
from ssfilters.gaussian.engine import Engine
from ssfilters.kernels.update import REGULAR

Bounds = tuple[float, float]
# A state that moves a series only through another starts with this share of that one's size.
_INDIRECT = 0.2
_ROUNDS, _SHARES = 15, (1.0, 0.3, 0.1, 0.01)
# No step of least squares moves a curve's coefficient by more than so many times its size.
_FAR = 100.0
_SCANNED, _SCATTERED = np.geomspace(1e-3, 1e3, 19), 8


def _inside(value: float, bounds: Bounds) -> float:
    lower, upper = bounds
    if lower < value < upper:
        return value
    if math.isfinite(upper - lower):
        return (lower + upper) / 2
    edge, inward = (lower, 1) if math.isfinite(lower) else (upper, -1)
    return edge + inward * (abs(value) or 0.1 * abs(edge) or 0.1)


def _sizes(structure: Structure, endog: Array, rows: Array, known: Mapping[str, float]) -> dict[str, float]:
    """Return how much each variable moves in a date, from the series down to what drives them."""
    sizes = dict(zip(structure.specification.series, np.sqrt(mean_squared_changes(endog)), strict=True))
    sizes |= known
    for name, variance in structure.variances.items():
        if (
            isinstance(variance, float)
            and variance > 0
            and structure.written[name].get(Leaf(SHOCK, name)) == 1
        ):
            sizes.setdefault(name, math.sqrt(variance))
    # The list grows as variables are reached.
    for left in (reached := [*sizes]):
        parts = structure.written[left]
        read = {leaf: parts.get(leaf, 1.0) for term in parts for leaf in sorted(leaves(term, VARIABLE))}
        share = _INDIRECT if any(leaf.name == left for leaf in read) else 1.0
        for leaf, by in read.items():
            if leaf.name not in sizes:
                value = 1.0 if leaves(by, PARAMETER) else Program([by])(structure.known(rows))[0]
                factor = math.sqrt(np.mean(np.square(value)))
                sizes[leaf.name] = share * sizes[left] / (factor if 0 < factor < math.inf else 1.0)
                reached.append(leaf.name)
    return dict.fromkeys(structure.written, 1.0) | sizes


class Guesses:
    """Gives each coefficient the value at which its term is a share of its left side's size.

    `values` has the parameters. `curved` are those that enter through a function, whose size says nothing,
    `intercepts` those of constants and regressors, and `loadings` those on another variable. `mixing` are
    the correlations and the moving averages.
    """

    def __init__(
        self,
        structure: Structure,
        given: Mapping[str, float],
        bounds: Mapping[str, Bounds],
        endog: Array,
        rows: Array,
        changes: Mapping[str, float] = MappingProxyType({}),
    ) -> None:
        self._structure, self._rows, self._bounds, names = structure, rows, bounds, structure.parameters
        self._open, sizes = set(bounds) - set(given), _sizes(structure, endog, rows, changes)
        self.sizes, self._given = sizes, given
        self.values = np.array([given.get(name, _inside(0.5, bounds[name])) for name in names])
        self.curved, self.intercepts, self.loadings = (list[int]() for _ in range(3))
        self.own_lags: dict[int, int] = {}
        self.mixing = [j for value in structure.correlations.values() for j in self._solve(value, 0.01)]
        for left, variance in structure.variances.items():
            if isinstance(variance, Leaf):
                self._solve(variance, sizes[left] ** 2 / 3)
        for left, parts in structure.written.items():
            for own in (term for term in parts if isinstance(term, Leaf) and term[:2] == (VARIABLE, left)):
                self.own_lags |= dict.fromkeys(
                    self._solve(parts[own], 0.5 / own.lag**3, feedback=True), own.lag
                )
        # A regressor's size is known, and so says more of a coefficient than a state's does.
        for left, parts in structure.written.items():
            for regressor, slope in regressor_terms(parts.get(1.0, 0.0)).items():
                if regressor != 1.0:
                    self.intercepts += self._solve(apply("*", slope, regressor), 0.1 * sizes[left])
        for left, parts in structure.written.items():
            for term, by in parts.items():
                self._coefficient(left, term, by, sizes)
        for left, variance in structure.variances.items():
            factor = structure.written[left].get(Leaf(SHOCK, left), 1.0)
            self._solve(apply("*", factor, apply("sqrt", variance)), sizes[left] / math.sqrt(3))
        for left, parts in structure.written.items():
            while solved := self._solve(parts.get(1.0, 0.0), 0.1 * sizes[left]):
                self.intercepts += solved
        self.curved += [j for j, name in enumerate(names) if name in self._open]
        self._stabilize()

    def _coefficient(self, left: str, term: Expression, by: Expression, sizes: Mapping[str, float]) -> None:
        if isinstance(term, Operation):
            self.curved += self._solve(by, 0.5)
        elif isinstance(term, Leaf) and term.kind == SHOCK:
            self.mixing += self._solve(by if term.lag else 0.0, 0.1)
        elif isinstance(term, Leaf) and term.name != left:
            self.loadings += self._solve(by, (0.1 if term.lag else 0.5) * sizes[left] / sizes[term.name])

    def _solve(self, expression: Expression, target: float, feedback: bool = False) -> list[int]:
        """Set one open parameter in which the expression is linear, so that it is about the target."""
        names = self._structure.parameters
        for name in sorted({leaf.name for leaf in leaves(expression, PARAMETER)} & self._open):
            j, program = names.index(name), Program([expression])
            at = (moved(self.values, j, x - self.values[j]) for x in (0.0, 1.0, 2.0))
            zero, one, two = (np.ravel(program(self._structure.inputs(x, self._rows))[0]) for x in at)
            slope = math.sqrt(np.mean((one - zero) ** 2))
            if slope > 0 and np.allclose(two - one, one - zero, rtol=0, atol=1e-6 * slope):
                value = target / slope
                if feedback and zero.size == 1:
                    # A term that corrects a unit root takes a little off it.
                    value = ((0.9 if zero[0] == 1 else target) - zero[0]) / (one - zero)[0]
                self.values[j] = _inside(value, self._bounds[name])
                self._open.remove(name)
                return [j]
        return []

    def _stabilize(self) -> None:
        """Shrink the coefficients until no root is unstable that need not be."""
        places, tries = [*self.own_lags, *self.loadings], []
        for share in (1.0, 0.6, 0.3, 0.05) if places else ():
            values = self.values.copy()
            for j in places:
                values[j] = _inside(share * values[j], self._bounds[self._structure.parameters[j]])
            transition = np.nan_to_num(self._structure.matrices(values, self._rows)["transition"][-1])
            roots = np.concatenate([sizes for _, sizes in root_sizes(self._structure, transition)])
            tries.append((int(np.sum(roots >= 1)) + int(np.sum(roots > 1)), -share, values))
            if not tries[-1][0]:
                break
        self.values = min(tries, key=lambda tried: tried[:2])[2] if tries else self.values

    def refined(self, model: Model, endog: Array) -> Array:
        """Return them with the best signs, the curved ones scanned, and by least squares if it serves."""
        engine, space = Engine.of(model, Stages([Declaration()]), endog), model.space

        def errors(values: Array) -> tuple[Array, Array]:
            trace = engine.trace(values)
            counted = (trace.kinds == REGULAR) & (not engine.failed)
            counted[: engine.burn] = False
            return trace.innovations[counted], trace.variances[counted]

        def loss(values: Array) -> float:
            misses, variances = errors(values)
            if not misses.any():
                return math.inf
            return float(misses.size * np.log(np.mean(misses**2 / variances)) + np.log(variances).sum())

        def regressed(values: Array, places: list[int], rounds: int) -> Array:
            """Take steps of Gauss and Newton on the innovations."""
            for _ in range(rounds * bool(places)):
                (misses, variances), steps = errors(values), 1e-6 * np.where(values == 0, 1.0, values)
                columns = [errors(moved(values, j, steps[j]))[0] for j in places]
                if not misses.size or any(column.size != misses.size for column in columns):
                    break
                design = (np.array(columns) - misses) / np.sqrt(variances)
                norms = np.linalg.norm(design, axis=1)
                # A parameter that moves nothing but rounding stays.
                norms[norms < 1e-12 * np.abs(endog[np.isfinite(endog)]).max() / np.sqrt(variances).min()] = (
                    np.inf
                )
                move = np.zeros(values.size)
                move[places] = (
                    np.linalg.lstsq(design.T / norms, -misses / np.sqrt(variances), rcond=1e-7)[0] / norms
                )
                # The slope in a curve's coefficient can vanish, and the step then has no bound.
                far = np.abs(move[self.curved] * steps[self.curved]) > _FAR * np.abs(values[self.curved])
                move[np.array(self.curved, int)[far & (values[self.curved] != 0)]] = 0.0
                tries = (
                    np.clip(values + share * move * steps, space.lower, space.upper) for share in _SHARES
                )
                if (better := next((at for at in tries if loss(at) < loss(values) - 1e-3), None)) is None:
                    break
                values = better
            return values

        values = regressed(self.values, self.intercepts, 1)
        for j in self.loadings:
            values = min(
                [values, np.clip(moved(values, j, -2 * values[j]), space.lower, space.upper)], key=loss
            )
        largest = np.nanmax(np.abs(endog), axis=0, initial=1e-300)[:4]
        for j in self.curved[::-1] + self.curved[1:]:
            lower, upper = space.lower[j], space.upper[j]
            grid = np.linspace(lower, upper, 13)[1:-1] if math.isfinite(upper - lower) else np.zeros(0)
            grid = np.r_[values[j], grid, _SCANNED, -_SCANNED[::3], 2 * largest, 0.5 / largest]
            values = min(
                (moved(values, j, x - values[j]) for x in grid[(lower < grid) & (grid < upper)]), key=loss
            )
        values = regressed(values, self.intercepts, bool(self.curved or self.loadings))
        return regressed(values, self._regression(), _ROUNDS)

    def _regression(self) -> list[int]:
        """Return the parameters of the equations with no hidden state, or all of a nonlinear model."""
        structure, names = self._structure, set[str]()
        for left, parts in structure.written.items():
            read = leaves(
                whole := joined({t: by for t, by in parts.items() if not leaves(t, SHOCK)}), VARIABLE
            )
            if not structure.linear or {left, *(leaf.name for leaf in read)} <= {
                *structure.specification.series
            }:
                names |= {leaf.name for leaf in leaves(whole, PARAMETER)} - set(self._given)
        return [j for j, name in enumerate(structure.parameters) if name in names]

    def others(self, start: Array, space: Space) -> list[Array]:
        """Return further starts: cycles that last or fade at once, and loadings of the other sign."""
        written, groups = self._structure.written.items(), []
        walks = [f"sigma2.{name}" for name, parts in written if parts.get(Leaf(VARIABLE, name, 1)) == 1]
        for first, stiffness in ((0.95, 0.05), (-0.3, 1.0)) if self.own_lags else ():
            values = np.where(np.isin(space.names, walks), stiffness * start, start)
            values[[*self.own_lags]] = [first * (lag == 1) for lag in self.own_lags.values()]
            groups.append(values[None])
        # Such a model has as many maxima as an ARMA, so its starts are scattered over all that is stable.
        for point in scattered(_SCATTERED * bool(self.mixing), start.size):
            sides, working = 0.95 * np.cos(math.pi * point), space.to_working(start)
            working[self.mixing] = sides[self.mixing]
            working[[*self.own_lags]] = sides[[*self.own_lags]]
            working[space.mapped] = (sides / np.sqrt(1 - sides**2))[space.mapped]
            groups.append(space.from_working(working)[None])
        if space.mapped.any():
            # A slow, smooth cycle: its first two partial autocorrelations are 0.995 and −0.7.
            working = space.to_working(start)
            for j, lag in self.own_lags.items():
                working[j] = {1: -10.0, 2: 1.0}.get(lag, 0.0) if space.mapped[j] else working[j]
            groups.append(space.from_working(working)[None])
        if not self._structure.linear:
            # `refined` can run off to where a curve is as good as straight.
            groups.append(self.values[None])
        if self.loadings:
            groups.append(np.array([moved(start, j, -2 * start[j]) for j in self.loadings]))
        return [np.where((space.lower < group) & (group < space.upper), group, start) for group in groups]
