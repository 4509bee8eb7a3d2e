"""Runs the benchmarks that are named, or all, and prints a Markdown table for each."""

import argparse
import importlib
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

SUITES = [
    *(
        "engine",
        "gradient",
        "corners",
        "limits",
        "startup",
        "unscented",
        "sampling",
        "serving",
        "many",
        "wide",
        "equations",
        "reading",
        "study",
    ),
    *("tuning", "posterior", "competition", "seasons", "load", "horizon", "backtests", "optima", "verdicts"),
    *("intervals", "estimation_error", "effects", "evidence"),
    *("robust_smoother", "alarms"),
    *("robust", "factor", "tracker", "sensors", "drive", "robust_test", "adapting", "counts", "carparts"),
    "retail",
    "nights",
    "daily",
    *("scaled", "reaction", "adaptive", "ocean", "suboptimal", "reduced", "lorenz", "flow", "diffusion"),
    *("spread", "regimes", "particle_filter", "markets"),
    *("volatility", "volatility_calibration", "volatility_speed", "volatility_forecasts"),
]
DOCS = Path(__file__).parents[1] / "docs"


def table(rows):
    """Return the rows in Markdown, without the columns that none of them fills."""
    verdicts = {None: "", True: "yes", False: "**no**"}
    cells = [[row.name, row.measured, row.reference, row.target, verdicts[row.holds]] for row in rows]
    titles = ["Figure", "Measured", "Reference", "Target", "Holds"]
    used = [k for k in range(len(titles)) if any(line[k] for line in cells)]
    lines = [titles, ["---"] * len(titles), *cells]
    return "\n".join("| " + " | ".join(line[k] for k in used) + " |" for line in lines)


def put_in_docs(name, text):
    """Replace the one block of the manual that shows this benchmark."""
    block = re.compile(rf"(?<=<!-- benchmark: {name} -->\n).*?(?=<!-- end -->)", re.S)
    (page,) = [page for page in DOCS.rglob("*.md") if block.search(page.read_text(encoding="utf-8"))]
    before, after = block.split(page.read_text(encoding="utf-8"), maxsplit=1)
    page.write_text(f"{before}\n{text}\n\n{after}", encoding="utf-8")


def run(name, write, data):
    """Run one benchmark in this process, and return whether all its targets held."""
    module = importlib.import_module(f"benchmarks.{name}")
    warnings.simplefilter("ignore")
    needs_data = getattr(module, "NEEDS_DATA", False)
    if needs_data and data is None:
        print(f"## {name}\n\nSkipped: it needs the folder of its data, as --data FOLDER.\n", flush=True)
        return True
    rows = list(module.run(data) if needs_data else module.run())
    text = f"{module.__doc__.strip()}\n\n{table(rows)}"
    print(f"## {name}\n\n{text}\n", flush=True)
    if write:
        put_in_docs(name, f"`python -m benchmarks {name}`. {text}")
        for file, figure in getattr(module, "FIGURES", {}).items():
            figure.savefig(DOCS / "figures" / file, dpi=90)
    return all(row.holds is not False for row in rows)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SUITES))
    parser.add_argument("--write", action="store_true", help="put the tables and figures in the manual")
    parser.add_argument("--data", metavar="FOLDER", help="the folder of the data files that some need")
    given = parser.parse_args()
    if unknown := set(given.names) - set(SUITES):
        parser.error(f"there is no benchmark {unknown.pop()!r}. Choose from: {', '.join(SUITES)}.")
    # One thread of linear algebra for us and for the peers. This must be set before NumPy loads.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    if len(given.names) == 1:
        sys.exit(0 if run(given.names[0], given.write, given.data) else 1)
    # Each gets a fresh process, so that no peer's threads or memory count against another's.
    command = [sys.executable, "-m", "benchmarks", *["--write"] * given.write]
    command += ["--data", given.data] if given.data else []
    missed = [name for name in given.names or SUITES if subprocess.run([*command, name]).returncode]
    sys.exit(f"These failed or missed a target: {', '.join(missed)}." if missed else 0)


if __name__ == "__main__":
    main()
