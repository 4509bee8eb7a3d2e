"""Real series that ship with the package, each with its source, licence and units."""

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["describe", "load", "names"]


def _folder() -> Path:
    installed = Path(__file__).with_name("data")
    return installed if installed.is_dir() else Path(__file__).parents[2] / "datasets"


def names() -> list[str]:
    """Return the names that `load` takes.

    Returns
    -------
    list of str
        The names, in order.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> "nile" in ssf.datasets.names()
    True
    """
    return sorted(path.stem for path in _folder().glob("*.csv"))


def _provenance(name: str) -> dict[str, str]:
    if name not in names():
        raise ValueError(f"There is no dataset named {name!r}. The datasets are: {', '.join(names())}.")
    return tomllib.loads((_folder() / f"{name}.toml").read_text(encoding="utf-8"))


def load(name: str) -> "pd.Series | pd.DataFrame":
    """Return a dataset with its dates.

    Parameters
    ----------
    name
        One of `names()`.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        A frame only if it has several columns.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> len(ssf.datasets.load("nile"))
    100
    """
    import pandas as pd

    frequency = _provenance(name)["frequency"]
    # Python's own parser gives each number back exactly.
    frame = pd.read_csv(_folder() / f"{name}.csv", index_col="date", dtype=object).astype(float)
    frame.index = pd.DatetimeIndex(frame.index, freq=frequency)
    return frame.iloc[:, 0] if frame.shape[1] == 1 else frame


def describe(name: str) -> str:
    """Return a dataset's title, units, source and licence.

    Parameters
    ----------
    name
        One of `names()`.

    Returns
    -------
    str
        A line for each.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> "Licence:" in ssf.datasets.describe("nile")
    True
    """
    facts = _provenance(name)
    lines = [f"{key.capitalize()}: {facts[key]}" for key in ("units", "span", "source", "licence")]
    return "\n".join([facts["title"], *lines])
