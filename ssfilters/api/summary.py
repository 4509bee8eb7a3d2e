"""A fit's rows and notes as statsmodels' `Summary`."""

import textwrap
from typing import Any

from statsmodels.iolib.table import SimpleTable
from statsmodels.tsa.statespace.mlemodel import MLEResults

from ssfilters.api.markup import EscapedSummary
from ssfilters.inference.fit import Fit
from ssfilters.inference.summary import findings, parameter_rows

_WIDTH = 78


def _parameter_table(named_rows: list[tuple[str, list[str]]], alpha: float) -> SimpleTable:
    names, rows = map(list, zip(*named_rows, strict=True))
    headers = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    stub = max(len(name) for name in names)
    widths = [11, 10, 7, 6, 10, 10]
    widths[0] += max(0, _WIDTH - stub - sum(widths) - len(widths))
    layout = {
        "colsep": " ",
        "table_dec_above": "=",
        "table_dec_below": "=",
        "header_align": "r",
        "data_aligns": "r",
    }
    return SimpleTable(rows, headers, names, txt_fmt={**layout, "colwidths": [stub, *widths]})


def build_summary(
    results: MLEResults, fit: Fit, explanations: list[str], alpha: float, display_params: bool, **options: Any
) -> EscapedSummary:
    """Return statsmodels' `Summary` of a filter's results."""
    options.setdefault("model_name", fit.problem.model.title)
    if fit.outcome is not None:
        status = [("Converged:", ["yes" if fit.converged else "NO"])]
        options["extra_top_right"] = status + (options.get("extra_top_right") or [])
    options.setdefault("display_diagnostics", bool(fit.passes.counted.sum(axis=0).min() >= 6))
    summary = MLEResults.summary(results, alpha, display_params=False, **options)
    if display_params and (rows := parameter_rows(fit, alpha)):
        summary.tables.insert(1, _parameter_table(rows, alpha))
    notes = enumerate(findings(fit, explanations), start=1)
    lines = [textwrap.fill(f"[{i}] {note}", _WIDTH, subsequent_indent="    ") for i, note in notes]
    summary.extra_txt = "\n".join(["Notes:", *lines]) if lines else None
    return EscapedSummary.of(summary, fit.problem.model.written)
