"""Reads the text of a model. Python's parser gives each line's syntax tree, of which nothing is ever run."""

import ast
import difflib
import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from ssfilters.equations.expressions import (
    FUNCTIONS,
    PARAMETER,
    SHOCK,
    VARIABLE,
    Expression,
    Leaf,
    apply,
    lagged,
    leaves,
    total,
)

LONGEST_TEXT, LONGEST_LAG, _MOST_TERMS = 200_000, 10_000, 100_000
WINDOWS = ("sum", "mean", "diff")
CALLS = ("shock", *WINDOWS, *FUNCTIONS)
_NAME = r"`[^`]+`|[^\W\d]\w*(?:\.\w+)*"
# A number comes first, so that its exponent is not taken for a name.
_TOKEN = re.compile(rf"([0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?)|({_NAME})")
_SIGNS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "\xa0": " "})
_OPERATORS = {ast.Add: "+", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_BOUND = r"\s*([^,()]*?)\s*"
_DECLARED = re.compile(rf"\s*({_NAME})\s*(?:=\s*([^,]*?)|in\s*\({_BOUND},{_BOUND}\))?\s*(?:,|$)")


class Line(NamedTuple):
    """One equation. In the `tree` of its right side, each name is a position among the `names`."""

    number: int
    text: str
    left: str
    tree: ast.expr
    names: tuple[str, ...]

    def error(self, cause: str) -> ValueError:
        """Return an error that names the line."""
        return ValueError(f"Line {self.number} ({self.text[:80]}{'…' * (len(self.text) > 80)}): {cause}")

    def unknown(self, name: str, known: Collection[str]) -> ValueError:
        """Return the error for a name that means nothing."""
        if re.search(rf"(?<![\w.]){re.escape(name)}\s*\(", self.text):
            return self.error(f"{name!r} is none of the functions {', '.join(CALLS)}.{nearest(name, CALLS)}")
        hint = nearest(name, [*known, *CALLS])
        return self.error(f"{name!r} is no left side, no column of the data, and not among the params.{hint}")

    def name(self, node: ast.AST) -> str | None:
        """Return the name that a node is, if it is one."""
        return self.names[int(node.id[1:])] if isinstance(node, ast.Name) else None


class Script(NamedTuple):
    """A text's equations, and what it declares. A parameter has a value to hold, or bounds."""

    lines: list[Line]
    params: dict[str, float | tuple[float, float]]
    correlated: list[tuple[str, ...]]


def nearest(name: str, known: Collection[str]) -> str:
    """Return a sentence that suggests the known name nearest to this one, if any is near."""
    by_case = {other.lower(): other for other in known}
    found = difflib.get_close_matches(name.lower(), by_case, 1, 0.6)
    return f" Did you mean {by_case[found[0]]!r}?" if found else ""


def _equation(number: int, text: str) -> Line:
    names: list[str] = []
    line = Line(number, text, "", ast.Constant(0), ())
    if not (sides := re.fullmatch(rf"({_NAME})\s*(?:\[\s*t\s*\])?\s*=(.+)", text)):
        raise line.error(
            "An equation is one name, an equals sign, and an expression. For diff(y) write y = y[-1] + …, "
            "and for log(y) give the data a column of logarithms."
        )

    def stand_in(token: re.Match[str]) -> str:
        # Users' names may be Python's keywords, as lambda and yield are.
        names.append((token[2] or "").strip("`"))
        return token[1] or f" _{len(names) - 1} "

    try:
        tree = ast.parse(_TOKEN.sub(stand_in, sides[2]).translate(_SIGNS).strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise line.error(
            "The right side cannot be read. Check its brackets, and write each product's *."
        ) from None
    except (RecursionError, MemoryError):
        raise line.error("The right side is too long. Give its parts lines of their own.") from None
    return line._replace(left=sides[1].strip("`"), tree=tree, names=tuple(names))


def _parameters(line: Line, text: str) -> Iterator[tuple[str, float | tuple[float, float]]]:
    while text.strip():
        try:
            if not (found := _DECLARED.match(text)):
                raise ValueError
            name, held, lower, upper = found.groups()
            bounds = float(lower or -math.inf), float(upper or math.inf)
            yield name.strip("`"), bounds if held is None else float(held)
        except ValueError:
            raise line.error("Write the parameters as in: a, b = 0.5, c in (0, 1).") from None
        text = text[found.end() :]


def read_script(text: str) -> Script:
    """Split a text into its lines. One that ends in an operator, or within brackets, goes on in the next."""
    if not isinstance(text, str):
        raise TypeError(f"The equations must be text, not {type(text).__name__}. They come before the data.")
    if len(text) > LONGEST_TEXT:
        raise ValueError(f"The equations are longer than {LONGEST_TEXT:,} characters.")
    script, rows = Script([], {}, []), list[tuple[int, str]]()
    # A string in triple quotes begins with the end of the line before.
    for number, row in enumerate(
        unicodedata.normalize("NFC", text).lstrip("\ufeff").removeprefix("\n").splitlines(), 1
    ):
        row = re.sub(r"(`[^`]*`)|#.*", r"\1", row).strip().removesuffix(";")
        last = re.sub(r"`[^`]*`", "_", rows[-1][1]) if rows else ""
        if (
            last.count("(") > last.count(")")
            or last.endswith(tuple("+-*/="))
            or (last and row[:1] in [*"+-"])
        ):
            rows[-1] = rows[-1][0], f"{rows[-1][1]} {row}".strip()
        elif row:
            rows.append((number, row))
    for number, row in rows:
        word, _, rest = row.partition(":")
        if word.strip() == "params":
            script.params.update(
                _parameters(Line(number, row, "", ast.Constant(0), ()), rest.translate(_SIGNS))
            )
        elif word.strip() == "correlated":
            script.correlated.append(tuple(name.strip("`") for name in re.findall(_NAME, rest)))
        else:
            script.lines.append(_equation(number, row))
    if not script.lines:
        raise ValueError("The text holds no equation.")
    return script


class Reader:
    """Turns a line into an expression. `meanings` has that of each name.

    Afterwards `deviation` holds what the line gave its shock in brackets, or None.
    """

    def __init__(self, line: Line, meanings: Mapping[str, Expression]) -> None:
        self.line, self._meanings = line, meanings
        self.deviation: Expression | None = None
        self._shocks, self._terms = list[bool](), 0
        try:
            self.expression = self._read(line.tree)
        except RecursionError:
            raise line.error("The right side is too long. Give its parts lines of their own.") from None
        if len(self._shocks) > 1 and any(self._shocks):
            raise line.error("An equation has one shock. Give another a line of its own, as in e = shock(2).")

    def _read(self, node: ast.expr) -> Expression:
        found = self._unchecked(node)
        if isinstance(found, float) and not math.isfinite(found):
            raise self.line.error("A part of it is not a finite number, as after a division by zero.")
        return found

    def _unchecked(self, node: ast.expr) -> Expression:
        self._terms += 1
        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value) if abs(value) < 1e308 else math.inf
            case ast.Name():
                return self._named(self.line.name(node) or "")
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return apply("*", -1.0 if isinstance(sign, ast.USub) else 1.0, self._read(node.operand))
            case ast.BinOp(op=ast.Sub()):
                return apply("+", self._read(node.left), apply("*", -1.0, self._read(node.right)))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return apply(_OPERATORS[type(node.op)], self._read(node.left), self._read(node.right))
            case ast.Subscript():
                return self._lagged(self._read(node.value), node.slice)
            case ast.Call(func=ast.Name(), keywords=[]):
                return self._called(self.line.name(node.func) or "", node.args)
        raise self.line.error(f"It may hold numbers, names, + - * / ^, lags and {', '.join(CALLS)}.")

    def _named(self, name: str) -> Expression:
        if name in self._meanings:
            return self._meanings[name]
        if name == "shock":
            self._shocks.append(False)
            return Leaf(SHOCK, self.line.left)
        raise self.line.unknown(name, self._meanings)

    def _dates(self, node: ast.expr, what: str) -> int:
        """Return a whole number of dates, which may be counted from t."""
        match node:
            case ast.BinOp(op=ast.Sub() | ast.Add()) if self.line.name(node.left) == "t":
                return self._dates(node.right, what) * (-1 if isinstance(node.op, ast.Sub) else 1)
            case ast.Name() if self.line.name(node) == "t":
                return 0
            case ast.Slice():
                raise self.line.error("For a range of lags use sum or mean, as in mean(x[-2], 3).")
        if not (isinstance(dates := self._read(node), float) and dates == int(dates)):
            raise self.line.error(f"{what} must be a whole number of dates.")
        if abs(dates) > LONGEST_LAG:
            raise self.line.error(f"{what} may be at most {LONGEST_LAG:,} dates.")
        return int(dates)

    def _lagged(self, expression: Expression, node: ast.expr) -> Expression:
        if (dates := self._dates(node, "A lag")) > 0:
            raise self.line.error(
                f"[{dates}] is a lead, and a filter runs forward. A lag is written [{-dates}]."
            )
        if all(leaf.kind == PARAMETER for leaf in leaves(expression)):
            raise self.line.error("A parameter or a number has no lags. Is a * missing?")
        return lagged(expression, -dates)

    def _called(self, name: str, arguments: list[ast.expr]) -> Expression:
        if name not in CALLS or not arguments:
            hint = " Write a lag as x[-1], and a product with *." if name in self._meanings else ""
            raise self.line.error(f"{name!r} is not a function of something.{hint or nearest(name, CALLS)}")
        before = self._terms
        inner, counts = self._read(arguments[0]), {"sum": (2,), "mean": (2,), "diff": (1, 2)}.get(name, (1,))
        if len(arguments) not in counts:
            raise self.line.error(f"{name} takes an expression{' and a count of dates' * (name in WINDOWS)}.")
        if name == "shock":
            self._shocks.append(True)
            if isinstance(inner, float) and inner < 0:
                raise self.line.error("A standard deviation cannot be negative. A shock's lag is shock[-1].")
            # A deviation that moves multiplies a standard shock.
            moves = bool(leaves(inner, VARIABLE, SHOCK))
            self.deviation = 1.0 if moves else inner
            return apply("*", inner if moves else 1.0, Leaf(SHOCK, self.line.left))
        if name in FUNCTIONS:
            return apply(name, inner)
        size, dates = self._terms - before, self._dates(arguments[1], "A window") if arguments[1:] else 1
        self._terms += size * (1 if name == "diff" else dates)
        if dates < 1 or self._terms > _MOST_TERMS:
            raise self.line.error(f"A window needs a date, and a line may have {_MOST_TERMS:,} terms.")
        if name == "diff":
            return apply("+", inner, apply("*", -1.0, lagged(inner, dates)))
        return apply(
            "/", total([lagged(inner, k) for k in range(dates)]), dates * 1.0 if name == "mean" else 1.0
        )
