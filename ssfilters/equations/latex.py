"""Equations as LaTeX that needs no package."""

import ast
import re

from ssfilters.api.markup import latex_text
from ssfilters.equations.parser import Line

_GREEK = {
    *"alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau".split(),
    *"upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega".split(),
}
_OPERATORS = {ast.Add: (" + ", 1), ast.Sub: (" - ", 1), ast.Mult: (r"\,", 2)}
_ATOM = 4


def _word(word: str) -> str:
    if word in _GREEK:
        return f"\\{word}"
    return word if re.fullmatch("[a-zA-Z]|[0-9]+", word) else rf"\mbox{{{latex_text(word)}}}"


def _parameter(name: str) -> str:
    if name.startswith("sigma2."):
        return rf"\sigma^2_{{{_word(name[7:])}}}"
    parts = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))", name)
    return f"{_word(parts[1])}_{{{_word(parts[2] or parts[3])}}}" if parts else _word(name)


class _Writer:
    def __init__(self, line: Line, parameters: set[str]) -> None:
        self.line, self.parameters = line, parameters

    def tight(self, node: ast.expr, least: int, date: str = "t") -> str:
        """Return a part, in brackets if it binds less than this."""
        text, binding = self._part(node, date)
        return text if binding >= least else rf"\left({text}\right)"

    def _name(self, name: str, date: str) -> str:
        if name == "shock":
            return rf"\varepsilon^{{{_word(self.line.left)}}}_{{{date}}}"
        return _parameter(name) if name in self.parameters else f"{_word(name)}_{{{date}}}"

    def _call(self, name: str, arguments: list[ast.expr], date: str) -> tuple[str, int]:
        count = self.tight(arguments[1], 0) if arguments[1:] else ""
        if name == "shock":
            return rf"{self.tight(arguments[0], 2, date)}\,{self._name(name, date)}", 2
        if name in ("sum", "mean"):
            index = "ijklmn"[min(len(re.findall("-[i-n]", date)), 5)]
            whole = rf"\sum_{{0 \le {index} < {count}}} {self.tight(arguments[0], 2, f'{date}-{index}')}"
            return rf"\frac{{1}}{{{count}}}" * (name == "mean") + whole, 2
        if name == "diff":
            return rf"\Delta_{{{count}}} {self.tight(arguments[0], _ATOM, date)}", 3
        inner = self.tight(arguments[0], 0, date)
        return rf"\sqrt{{{inner}}}" if name == "sqrt" else rf"\mathrm{{{name}}}\left({inner}\right)", _ATOM

    def _part(self, node: ast.expr, date: str) -> tuple[str, int]:
        match node:
            case ast.Constant(value=int() | float() as value):
                text = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", f"{value:.12g}")
                return text, 2 if "cdot" in text else _ATOM
            case ast.UnaryOp():
                return "-" * isinstance(node.op, ast.USub) + self.tight(node.operand, 2, date), 1
            case ast.Subscript():
                lag = re.sub(r"^t(_\{t\})?| ", "", self.tight(node.slice, 0))
                return self._part(node.value, date + lag * (lag != "0"))
            case ast.Call():
                return self._call(self.line.name(node.func) or "", node.args, date)
            case ast.BinOp(op=ast.Div()):
                return rf"\frac{{{self.tight(node.left, 0, date)}}}{{{self.tight(node.right, 0, date)}}}", 3
            case ast.BinOp(op=ast.Pow()):
                return f"{{{self.tight(node.left, _ATOM, date)}}}^{{{self.tight(node.right, 0, date)}}}", 3
            case ast.BinOp():
                sign, binding = _OPERATORS[type(node.op)]
                right = self.tight(node.right, 2, date)
                sign = r" \cdot " if binding == 2 and right[0].isdigit() else sign
                return self.tight(node.left, binding, date) + sign + right, binding
        return self._name(self.line.name(node) or "", date), _ATOM


def latex(lines: list[Line], parameters: set[str]) -> str:
    """Return the equations as a displayed array."""
    rows = [
        rf"{_word(line.left)}_{{t}} &=& {_Writer(line, parameters).tight(line.tree, 0)}" for line in lines
    ]
    return "\\[\n\\begin{array}{rcl}\n" + " \\\\\n".join(rows) + "\n\\end{array}\n\\]"
