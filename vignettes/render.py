"""Turns a vignette into a page with what it printed and drew."""

import contextlib
import io
import tempfile
import warnings
from pathlib import Path

import jupytext
from matplotlib import pyplot

SCRIPTS = [
    path
    for path in sorted(Path(__file__).resolve().parent.glob("*.py"))
    if path.read_text("utf-8").startswith("# %%")
]


def _run(source, scope):
    """Return what a cell printed, and any notice that it gave."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        for category in (DeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        warnings.showwarning = lambda message, *place: print(f"Notice: {message}")
        exec(compile(source, "<vignette>", "exec"), scope)
    return "\n".join(line.rstrip() for line in printed.getvalue().splitlines())


def render(script, folder):
    """Run a script's cells in an empty directory, and write its page and figures into the folder."""
    folder.mkdir(exist_ok=True)
    parts, scope, count = [], {"__name__": "vignette"}, 0
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for cell in jupytext.read(script).cells:
            if cell.cell_type == "markdown":
                parts.append(cell.source)
                continue
            printed = _run(cell.source, scope)
            parts += [f"```python\n{cell.source}\n```", *([f"```text\n{printed}\n```"] if printed else [])]
            for figure in map(pyplot.figure, pyplot.get_fignums()):
                count += 1
                figure.savefig(folder / f"{script.stem}_{count}.png", dpi=80)
                parts.append(f"![Figure {count}]({script.stem}_{count}.png)")
            pyplot.close("all")
    parts.append(
        f"This page is the output of `vignettes/{script.name}`, which Jupyter opens through Jupytext."
    )
    page = folder / f"{script.stem}.md"
    page.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return page
