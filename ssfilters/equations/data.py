"""The data of some equations: their series, and their regressors with the lags of those."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.equations.expressions import REGRESSOR, VARIABLE, joined, leaves, total
from ssfilters.equations.parser import nearest
from ssfilters.equations.structure import Structure
from ssfilters.io.dates import DataNotice, date_text
from ssfilters.io.frames import as_pandas, indexed_by_date
from ssfilters.models.base import as_endog
from ssfilters.notices import notify


def as_frame(data: Any) -> pd.DataFrame:
    data = as_pandas(data)
    if not isinstance(data, pd.DataFrame | pd.Series | Mapping):
        raise TypeError(
            f"The data must be a frame whose columns the equations name, not {type(data).__name__}."
        )
    frame: pd.DataFrame = indexed_by_date(pd.DataFrame(data).rename(columns=str))
    return frame


def read_data(
    structure: Structure, frame: pd.DataFrame, past: Array | None
) -> tuple[pd.DataFrame, Array, Array]:
    """Return the series on their grid, the regressors with those before the first date, and their last."""
    series, regressors = structure.specification.series, structure.specification.regressors
    for name in frame.columns[frame.columns.duplicated() & frame.columns.isin([*series, *regressors])]:
        raise ValueError(f"Two columns of the data are named {name!r}.")
    frame = as_endog(frame[[*series, *regressors]])
    endog, known = frame[series].copy(), np.isfinite(frame[regressors])
    earlier = np.full((structure.lags, len(regressors)), np.nan) if past is None else past
    rows = pd.DataFrame(np.vstack([earlier, frame[regressors].where(known)]))
    lacking = {leaf: np.isnan(values) for leaf, values in structure.known(rows.to_numpy()).items()}
    for name, parts in zip(series, structure.measurements, strict=True):
        for leaf in leaves(
            total([joined(parts), structure.variances[name] if name in structure.noises else 0.0]),
            REGRESSOR,
        ):
            lost = np.flatnonzero(lacking[leaf] & endog[name].notna())
            for t in lost[lost >= leaf.lag][:1] - leaf.lag:
                cause = f"The regressor {leaf.name!r} is missing at {date_text(frame.index[t])}"
                notify(DataNotice(f"{cause}. The values of {name!r} that need it count as missing."))
            endog.loc[lacking[leaf], name] = np.nan
    steps, shocks = (
        [*map(joined, structure.steps)],
        [structure.variances[name] for name in structure.shocks],
    )
    driving = leaves(total([*steps[: len(steps) - len(structure.identities)], *shocks]))
    for leaf in sorted(leaves(total([*steps, *shocks]), REGRESSOR)):
        # The filter begins at the date before the first step whose regressors are known.
        first = int((~lacking[leaf]).argmax()) if not lacking[leaf].all() else len(frame)
        endog.iloc[: max(first - 1, 0) * (leaf in driving)] = np.nan
        for t in np.flatnonzero(lacking[leaf][first:])[:1] + first - leaf.lag:
            raise ValueError(
                f"The regressor {leaf.name!r} is missing at {date_text(frame.index[t])}, and a state "
                f"depends on it. Fill it in, or give it an equation, such as "
                f"{leaf.name} = {leaf.name}[-1] + shock."
            )
    for name in (name for name in regressors if not known[name].any()):
        raise ValueError(f"The regressor {name!r} has no values.")
    return endog, rows.ffill().bfill().to_numpy(), rows.to_numpy()[len(frame) :]


def check_reach(structure: Structure, columns: list[str]) -> None:
    """Refuse a parameter that no series depends on, as after a slip in a series' name."""
    reached = set(structure.specification.series)
    for _ in structure.written:
        reached |= {
            leaf.name
            for name in reached
            for term in structure.written[name]
            for leaf in leaves(term, VARIABLE)
        }
    for line in (line for line in structure.script.lines if line.left not in reached):
        hint = nearest(line.left, [name for name in columns if name not in structure.written])
        for name in structure.parameters:
            if line.number in (numbers := structure.parameter_lines(name)) and not any(
                structure.lines[n].number in numbers for n in reached
            ):
                raise line.error(
                    f"The data cannot identify {name}: {line.left} is no column of them, and no series "
                    f"depends on it.{hint}"
                )
        if hint and line.left not in structure.identities:
            notify(
                DataNotice(str(line.error(f"{line.left} is no column of the data, so it is a state.{hint}")))
            )
