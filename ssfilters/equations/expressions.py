"""Expressions as trees: their lags, their linear terms, and their values."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ssfilters.arrays import IntegerTable
from ssfilters.kernels.formulas import CODES

PARAMETER, REGRESSOR, VARIABLE, SHOCK = "parameter", "regressor", "variable", "shock"


def _absolute(x: Any) -> Any:
    # Unlike `abs`, this carries a complex step through.
    return x * np.sign(np.real(x))


def _logistic(x: Any) -> Any:
    return 0.5 + 0.5 * np.tanh(0.5 * x)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "arctan")},
    "abs": _absolute,
    "logistic": _logistic,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    **FUNCTIONS,
}


class Leaf(NamedTuple):
    """A name, so many dates back. A shock has the name of its equation's left side."""

    kind: str
    name: str
    lag: int = 0


class Operation:
    """One of the `OPERATIONS` on its arguments. Trees share their branches, so it is known by identity."""

    def __init__(self, name: str, *arguments: "Expression") -> None:
        self.name, self.arguments = name, arguments
        self.leaves: frozenset[Leaf] = frozenset().union(*map(leaves, arguments))
        self.random = any(leaf.kind in (VARIABLE, SHOCK) for leaf in self.leaves)


Expression: TypeAlias = float | Leaf | Operation
# A sum of terms, each with its coefficient. A term is 1, a variable, a shock, or what is not linear in those.
Terms: TypeAlias = dict[Expression, Expression]


def leaves(expression: Expression, *kinds: str) -> frozenset[Leaf]:
    """Return the names in an expression, or only those of these kinds."""
    if isinstance(expression, float):
        return frozenset()
    found = frozenset([expression]) if isinstance(expression, Leaf) else expression.leaves
    return frozenset(leaf for leaf in found if leaf.kind in kinds) if kinds else found


def _is_random(expression: Expression) -> bool:
    if isinstance(expression, Operation):
        return expression.random
    return isinstance(expression, Leaf) and expression.kind in (VARIABLE, SHOCK)


def apply(name: str, *arguments: Expression) -> Expression:
    """Return an operation, less what zeros and ones make needless. Numbers are worked out at once."""
    if all(isinstance(argument, float) for argument in arguments):
        with np.errstate(all="ignore"):
            return float(OPERATIONS[name](*np.array(arguments)))
    first, last = arguments[0], arguments[-1]
    if (name, last) in (("+", 0.0), ("*", 1.0), ("/", 1.0), ("**", 1.0)) or (first == 0.0 and name in "*/"):
        return first
    if (name, first) in (("+", 0.0), ("*", 1.0)) or (name, last) == ("*", 0.0):
        return last
    return Operation(name, *arguments)


def total(parts: Sequence[Expression]) -> Expression:
    """Return the sum, as a shallow tree."""
    if len(parts) < 2:
        return parts[0] if parts else 0.0
    return apply("+", total(parts[: len(parts) // 2]), total(parts[len(parts) // 2 :]))


def rewritten(expression: Expression, change: Callable[[Leaf], Expression]) -> Expression:
    """Return the expression with each name changed."""
    done: dict[Expression, Expression] = {}

    def visit(part: Expression) -> Expression:
        if isinstance(part, float):
            return part
        if part not in done:
            done[part] = (
                change(part) if isinstance(part, Leaf) else apply(part.name, *map(visit, part.arguments))
            )
        return done[part]

    return visit(expression)


def lagged(expression: Expression, dates: int) -> Expression:
    """Return its value so many dates before."""
    return rewritten(expression, lambda leaf: leaf._replace(lag=leaf.lag + dates * (leaf.kind != PARAMETER)))


def terms(expression: Expression) -> Terms:
    """Split an expression into terms whose coefficients hold parameters and regressors alone."""
    done: dict[Expression, Terms] = {}

    def visit(part: Expression) -> Terms:
        if not _is_random(part):
            return {1.0: part}
        if not isinstance(part, Operation):
            return {part: 1.0}
        if part not in done:
            first, last = part.arguments[0], part.arguments[-1]
            first, last = (last, first) if part.name == "*" and _is_random(last) else (first, last)
            if part.name == "+":
                done[part] = found = dict(visit(first))
                found |= {term: apply("+", found.get(term, 0.0), by) for term, by in visit(last).items()}
            elif part.name in ("*", "/") and not _is_random(last):
                done[part] = {term: apply(part.name, by, last) for term, by in visit(first).items()}
            else:
                done[part] = {part: 1.0}
        return done[part]

    return {term: by for term, by in visit(expression).items() if by != 0.0}


def regressor_terms(expression: Expression) -> Terms:
    """Split an expression with no variable into terms of the regressors, and their coefficients."""

    def swapped(leaf: Leaf) -> Leaf:
        return leaf._replace(kind={REGRESSOR: VARIABLE, VARIABLE: REGRESSOR}.get(leaf.kind, leaf.kind))

    return {rewritten(term, swapped): by for term, by in terms(rewritten(expression, swapped)).items()}


def joined(parts: Terms) -> Expression:
    """Invert `terms`."""
    return total([apply("*", by, term) for term, by in parts.items()])


class Program:
    """Evaluates some expressions, and each branch that they share once.

    Its memory holds the `inputs`, the `numbers`, and then the result of each of the `steps`: an operation
    with the places of its arguments, of which the second may be −1.
    """

    def __init__(self, expressions: Iterable[Expression], first: Sequence[Leaf] = ()) -> None:
        wanted, order = list(expressions), dict[Expression, None]((leaf, None) for leaf in first)

        def visit(part: Expression) -> None:
            if part not in order:
                for argument in part.arguments if isinstance(part, Operation) else ():
                    visit(argument)
                order[part] = None

        for expression in wanted:
            visit(expression)
        self.inputs = [part for part in order if isinstance(part, Leaf)]
        self.numbers = [part for part in order if isinstance(part, float)]
        operations = [part for part in order if isinstance(part, Operation)]
        places = {part: k for k, part in enumerate([*self.inputs, *self.numbers])}
        known, steps = len(places), dict[tuple[str, int, int], int]()
        for part in operations:
            second = places[part.arguments[1]] if part.arguments[1:] else -1
            places[part] = steps.setdefault(
                (part.name, places[part.arguments[0]], second), known + len(steps)
            )
        self.steps, self.outputs = list(steps), [places[expression] for expression in wanted]

    @property
    def coded(self) -> IntegerTable:
        """The steps as compiled code takes them."""
        return np.array([(CODES.index(name), i, max(j, 0)) for name, i, j in self.steps], np.int64).reshape(
            -1, 3
        )

    def __call__(self, values: Mapping[Leaf, Any]) -> list[Any]:
        """Return the expressions' values. Those of the names may be arrays, and may be complex."""
        memory = [*(values[leaf] for leaf in self.inputs), *self.numbers]
        with np.errstate(all="ignore"):
            for name, i, j in self.steps:
                memory.append(
                    OPERATIONS[name](memory[i]) if j < 0 else OPERATIONS[name](memory[i], memory[j])
                )
        return [memory[k] for k in self.outputs]
