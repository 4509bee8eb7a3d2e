"""`python -m vignettes [NAME ...]` runs the vignettes, and writes their pages of the manual."""

import sys
from pathlib import Path

import matplotlib

from vignettes.render import SCRIPTS, render

if __name__ == "__main__":
    matplotlib.use("Agg")
    for script in SCRIPTS:
        if script.stem in sys.argv[1:] or not sys.argv[1:]:
            render(script, Path(__file__).resolve().parents[1] / "docs" / "vignettes")
