"""Tables in the long format that Nixtla's libraries read."""

import pandas as pd

from ssfilters.evaluation.backtest import Backtest

_NAMES = {"series": "unique_id", "date": "ds", "origin": "cutoff", "actual": "y", "observed": "y"}


def to_nixtla(table: pd.DataFrame | Backtest, model: str = "ssfilters") -> pd.DataFrame:
    """Return many series' forecasts, fitted values or backtest for hierarchicalforecast and utilsforecast.

    Parameters
    ----------
    table
        `fit_many`'s `forecasts`, `fitted` or `backtest`, a fleet's `get_forecast`, or any `Backtest`.
    model
        The name of the column of means. Limits are named like `ssfilters-lo-95`.

    Returns
    -------
    pandas.DataFrame
        With `unique_id` and `ds`, any `cutoff` and observed `y`, and the model's columns. A Period becomes
        its first moment.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> many = ssf.fit_many({"nile": ssf.datasets.load("nile")}, forecast=2, alpha=0.2)
    >>> list(ssf.to_nixtla(many.forecasts, "level"))
    ['unique_id', 'ds', 'level', 'level-lo-80', 'level-hi-80']
    """
    if isinstance(table, Backtest):
        rows, alpha = table.forecasts, table.alpha
    elif isinstance(table, pd.DataFrame) and table.index.names == ["series", "date"] and "mean" in table:
        rows, alpha = table.reset_index(), table.attrs.get("alpha")
    else:
        raise ValueError(
            "to_nixtla takes a Backtest, or a table of means by series and date. For fitted values, "
            "call fit_many with fitted=True."
        )
    if alpha is None and "lower" in rows:
        raise ValueError("The table has lost its intervals' level. Set its attrs['alpha'], such as to 0.05.")
    names, level = _NAMES | {"mean": model}, f"{100 * (1 - (alpha or 0)):.10g}"
    names |= {"lower": f"{model}-lo-{level}", "upper": f"{model}-hi-{level}"}
    rows = rows[[name for name in names if name in rows]].rename(columns=names)
    periods = [name for name in rows if isinstance(rows[name].dtype, pd.PeriodDtype)]
    return rows.assign(**{name: rows[name].dt.start_time for name in periods})
