"""A file of equations, with the table's columns that it names."""

from pathlib import Path

import numpy as np
import pandas as pd

from ssfilters.cli.inputs import Table
from ssfilters.equations.parser import LONGEST_TEXT, read_script
from ssfilters.equations.specification import specification
from ssfilters.io.reader.delimited import decoded


def read_model(
    path: Path, table: Table, log: bool, sizes: tuple[str, ...]
) -> tuple[str, pd.DataFrame, pd.DataFrame]:
    """Return the text, the series from their first value to their last, and the regressors."""
    if path.stat().st_size > 4 * LONGEST_TEXT:
        raise ValueError(f"{path} is longer than the {LONGEST_TEXT:,} characters that equations may have.")
    text = decoded(path.read_bytes(), path, None)[0]
    script, columns = read_script(text), [*table.frame, *table.faults]
    given = specification(script, text, columns, script.params, ())
    series = table.several(given.series, log)
    if not len(observed := np.flatnonzero(series.notna().any(axis=1))):
        raise ValueError(f"The columns {given.series} of {table.source} have no values.")
    return text, series.iloc[observed[0] : observed[-1] + 1], table.regressors([*given.regressors, *sizes])
