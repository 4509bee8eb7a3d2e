"""Runs the benchmarks that are named, or all, and prints a Markdown table for each."""

import importlib
import os
import sys
import warnings

SUITES = [
    "engine",
    "startup",
    "tuning",
    "adaptive",
    "unscented",
    "posterior",
    "sampling",
    "reduced",
    "ocean",
    "diffusion",
    "competition",
    "backtests",
    "serving",
]


def main():
    # One thread for us and for the peers. This must be set before NumPy loads.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    names = sys.argv[1:] or SUITES
    if unknown := set(names) - set(SUITES):
        sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from: {', '.join(SUITES)}.")
    missed = 0
    for name in names:
        module = importlib.import_module(f"benchmarks.{name}")
        warnings.simplefilter("ignore")
        print(f"\n## {name}\n\n{module.__doc__.strip()}\n")
        print("| Figure | Measured | Target | Holds |\n|---|---|---|---|")
        for row in module.run():
            verdict = "" if row.holds is None else "yes" if row.holds else "**no**"
            print(f"| {row.name} | {row.measured} | {row.target} | {verdict} |", flush=True)
            missed += row.holds is False
    sys.exit(f"{missed} targets were missed." if missed else 0)


if __name__ == "__main__":
    main()
