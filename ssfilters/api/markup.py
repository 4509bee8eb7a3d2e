"""A summary whose HTML and LaTeX show its text as text."""

import copy
import html
import re
import unicodedata
from collections.abc import Callable

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau "
    "upsilon phi chi psi omega"
)
_SYMBOLS = {
    **{chr(ord("α") + k): "\\" * (name != "o") + name for k, name in enumerate(_GREEK.split())},
    **dict(
        zip(
            "ΓΔΘΛΞΠΣΦΨΩ", r"\Gamma \Delta \Theta \Lambda \Xi \Pi \Sigma \Phi \Psi \Omega".split(), strict=True
        )
    ),
    **dict(zip("−≤≥≈∞′√·", r"- \leq \geq \approx \infty ' \surd \cdot".split(), strict=True)),
    **{character: character for character in "<>|"},
    **{character: f"^{k}" for k, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{character: f"_{k}" for k, character in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "⁻": "^-",
    "⁺": "^+",
}
_LATEX = {
    **{character: "\\" + character for character in "#%&_{}"},
    **{character: rf"\ensuremath{{{command}}}" for character, command in _SYMBOLS.items()},
    # statsmodels deletes two dollar signs in a row, and after a row's end LaTeX reads [ and * as options.
    "$": r"\${}",
    "[": "{[}",
    "*": "{*}",
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
}


def latex_text(text: str) -> str:
    """Return LaTeX that prints the text. Scripts other than Latin and Greek need a Unicode engine."""
    return "".join(_LATEX.get(character, character) for character in unicodedata.normalize("NFC", text))


def _escaped_table(table: SimpleTable, escape: Callable[[str], str]) -> SimpleTable:
    table = copy.deepcopy(table)
    table.title = table.title and escape(" ".join(str(table.title).split()))
    # statsmodels escapes some characters in some cells, which would then be escaped twice.
    table.output_formats["latex"]["replacements"] = {}
    for row in table:
        for cell in row:
            cell.data = escape(cell.data) if isinstance(cell.data, str) else cell.data
    return table


class EscapedSummary(Summary):
    """statsmodels' `Summary`, with names and notes escaped for each format."""

    # Any equations of the model, as text and as LaTeX.
    equations: tuple[str, str] | None = None

    @classmethod
    def of(cls, summary: Summary, equations: tuple[str, str] | None) -> "EscapedSummary":
        """Return one with the same tables and notes, after these equations."""
        escaped = cls()
        escaped.equations = equations
        escaped.tables, escaped.extra_txt = summary.tables, summary.extra_txt
        return escaped

    def _escaped(self, escape: Callable[[str], str]) -> Summary:
        plain = Summary()
        plain.tables = [_escaped_table(table, escape) for table in self.tables]
        # The notes are wrapped for a terminal, and a page wraps them itself.
        plain.extra_txt = self.extra_txt and escape(re.sub(r"\n +", " ", self.extra_txt))
        return plain

    def as_text(self) -> str:
        """Return the tables and notes as text."""
        return (f"{self.equations[0]}\n\n" if self.equations else "") + str(super().as_text())

    def as_html(self) -> str:
        """Return the tables and notes as HTML."""
        equations = f"<pre>{html.escape(self.equations[0])}</pre>\n" if self.equations else ""
        return equations + str(self._escaped(html.escape).as_html())

    def as_latex(self) -> str:
        """Return the tables and notes as LaTeX, which needs the package booktabs."""
        return (f"{self.equations[1]}\n" if self.equations else "") + str(
            self._escaped(latex_text).as_latex()
        )
