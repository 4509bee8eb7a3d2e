"""Start values for the parameters of some equations, from the sizes of the data."""

import math
from collections.abc import Mapping

import numpy as np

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
_SCANNED = np.geomspace(1e-3, 1e3, 19)


def _inside(value: float, bounds: Bounds) -> float:
    lower, upper = bounds
    if lower < value < upper:
        return value
    if math.isfinite(upper - lower):
        return (lower + upper) / 2
    edge = lower if math.isfinite(lower) else upper
    return edge + math.copysign(
        abs(value) or 0.1 * abs(edge) or 0.1, edge - value or -upper if math.isfinite(upper) else 1
    )


class Guesses:
    """Gives each coefficient the value at which its term is a share of its left side's size.

    `values` has the parameters. `curved` are those that enter through a function, whose size says nothing,
    `intercepts` those of constants and regressors, and `loadings` those on another variable.
    """

    def __init__(
        self,
        structure: Structure,
        given: Mapping[str, float],
        bounds: Mapping[str, Bounds],
        endog: Array,
        rows: Array,
    ) -> None:
        self._structure, self._rows, self._bounds, self._open = (
            structure,
            rows,
            bounds,
            set(bounds) - set(given),
        )
        names = structure.parameters
        self.values = np.array([given.get(name, _inside(0.5, bounds[name])) for name in names])
        self.curved, self.intercepts, self.loadings, self.own_lags = ([] for _ in range(4))
        sizes = self._sizes(endog)
        for name in (name for name in names if name in self._open and name.startswith("corr.")):
            self._solve(Leaf(PARAMETER, name), 0.01)
        for name, variance in structure.variances.items():
            if isinstance(variance, Leaf):
                self._solve(variance, sizes[name] ** 2 / 3)
        written = [(left, *pair) for left, parts in structure.written.items() for pair in parts.items()]
        for left, term, by in written:
            # A regressor's size is known, and so says more of a coefficient than a state's does.
            for regressor, slope in regressor_terms(by).items() if term == 1.0 else ():
                self.intercepts += self._solve(
                    apply("*", slope, regressor) if regressor != 1.0 else 0.0, 0.1 * sizes[left]
                )
        for left, term, by in written:
            if isinstance(term, Operation):
                self.curved += self._solve(by, 0.5)
            elif isinstance(term, Leaf) and term.kind == SHOCK:
                self._solve(by if term.lag else 0.0, 0.1)
            elif isinstance(term, Leaf) and term.name == left:
                self.own_lags += self._solve(by, 0.5 / term.lag**3, feedback=True)
            elif isinstance(term, Leaf):
                self.loadings += self._solve(by, (0.1 if term.lag else 0.5) * sizes[left] / sizes[term.name])
        for left, variance in structure.variances.items():
            deviation = apply(
                "*", structure.written[left].get(Leaf(SHOCK, left), 1.0), apply("sqrt", variance)
            )
            self._solve(deviation, sizes[left] / math.sqrt(3))
        for left, parts in structure.written.items():
            while solved := self._solve(parts.get(1.0, 0.0), 0.1 * sizes[left]):
                self.intercepts += solved
        self.curved += [j for j, name in enumerate(names) if name in self._open]
        self._stabilize()

    def _size(self, expression: Expression, values: Array) -> float:
        (found,) = Program([expression])(self._structure.inputs(values, self._rows))
        return float(np.sqrt(np.mean(np.square(found))) if np.ndim(found) else found)

    def _sizes(self, endog: Array) -> dict[str, float]:
        """Return how much each variable moves in a date, from the series down to what drives them."""
        structure = self._structure
        sizes = dict(zip(structure.specification.series, np.sqrt(mean_squared_changes(endog)), strict=True))
        for name, variance in structure.variances.items():
            if (
                isinstance(variance, float)
                and variance > 0
                and structure.written[name].get(Leaf(SHOCK, name)) == 1
            ):
                sizes.setdefault(name, math.sqrt(variance))
        for _ in structure.written:
            for left in [*sizes]:
                for term, by in structure.written[left].items():
                    known = not {leaf.name for leaf in leaves(by, PARAMETER)} & self._open
                    factor = abs(self._size(by, self.values)) if known and isinstance(term, Leaf) else 1.0
                    own = any(
                        leaf.name == left
                        for other in structure.written[left]
                        for leaf in leaves(other, VARIABLE)
                    )
                    for leaf in leaves(term, VARIABLE):
                        sizes.setdefault(
                            leaf.name,
                            sizes[left]
                            / (factor if 0 < factor < math.inf else 1.0)
                            * (_INDIRECT if own else 1.0),
                        )
        return dict.fromkeys(structure.written, 1.0) | sizes

    def _solve(self, expression: Expression, target: float, feedback: bool = False) -> list[int]:
        """Set one open parameter in which the expression is linear, so that it is about the target."""
        names = self._structure.parameters
        for name in sorted({leaf.name for leaf in leaves(expression, PARAMETER)} & self._open):
            j, program = names.index(name), Program([expression])
            at = (moved(self.values, j, x - self.values[j]) for x in (0.0, 1.0, 2.0))
            zero, one, two = (np.ravel(program(self._structure.inputs(x, self._rows))[0]) for x in at)
            slope = math.sqrt(np.mean((one - zero) ** 2))
            if slope > 0 and np.allclose(two - one, one - zero, rtol=0, atol=1e-6 * slope):
                # A term that corrects a unit root takes a little off it.
                value = (
                    ((0.9 if zero[0] == 1 else target) - zero[0]) / (one - zero)[0]
                    if feedback and zero.size == 1
                    else target / slope
                )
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
        """Return them with the curved ones scanned, and the intercepts by generalised least squares."""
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

        def regressed(values: Array) -> Array:
            if not (places := self.intercepts) or not (base := errors(values))[0].size:
                return values
            columns = [errors(moved(values, j, values[j]))[0] for j in places]
            if any(column.size != base[0].size for column in columns):
                return values
            design, other = (np.array(columns) - base[0]).T / np.sqrt(base[1])[:, None], values.copy()
            other[places] *= 1 - np.linalg.lstsq(design, base[0] / np.sqrt(base[1]), rcond=1e-9)[0]
            return min([values, np.clip(other, space.lower, space.upper)], key=loss)

        values = regressed(self.values)
        for j in self.curved:
            lower, upper = space.lower[j], space.upper[j]
            grid = np.linspace(lower, upper, 13)[1:-1] if math.isfinite(upper - lower) else np.zeros(0)
            grid = np.r_[values[j], grid, _SCANNED, -_SCANNED[::3]]
            tries = (moved(values, j, x - values[j]) for x in grid[(lower < grid) & (grid < upper)])
            values = min(tries, key=loss)
        return regressed(values) if self.curved else values

    def others(self, start: Array, space: Space) -> list[Array]:
        """Return further starts: cycles that last or fade at once, and loadings of the other sign."""
        structure, groups = self._structure, []
        lags = dict.fromkeys(self.own_lags, 0)
        for left, parts in structure.written.items():
            for term, by in parts.items():
                if (
                    isinstance(term, Leaf)
                    and term.name == left
                    and isinstance(by, Leaf)
                    and by.kind == PARAMETER
                ):
                    lags[structure.parameters.index(by.name)] = term.lag
        trends = np.isin(
            space.names,
            [
                f"sigma2.{name}"
                for name in structure.written
                if structure.written[name].get(Leaf(VARIABLE, name, 1)) == 1
            ],
        )
        for first, second, stiffness in ((0.95, 0.0, 0.05), (-0.3, 0.0, 1.0)) if self.own_lags else ():
            values = np.where(trends, stiffness * start, start)
            for j in self.own_lags:
                values[j] = {1: first, 2: second}.get(lags[j], values[j])
            groups.append(values[None])
        if self.loadings:
            groups.append(np.array([moved(start, j, -2 * start[j]) for j in self.loadings]))
        return [np.where((space.lower < group) & (group < space.upper), group, start) for group in groups]
