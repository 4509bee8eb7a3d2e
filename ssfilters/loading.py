"""Opens a saved filter of any kind."""

import json
import os
from typing import Any

from ssfilters.core.online import Online, Packed
from ssfilters.io.saved import read_saved


def load(path: str | os.PathLike[str], model: object = None) -> Any:
    """Restore a saved online filter, or `auto`'s saved results. It runs no code from the file.

    Parameters
    ----------
    path
        The file, of this release or an earlier one. Import first the module of any gain rule of your own.
    model
        Functions are not saved. So a nonlinear filter, or `BoundOptimal`, needs its model or the filter
        itself again, on any data.

    Returns
    -------
    OnlineFilter or LiveFilter or AutoOnline or BankOnline
        It goes on from where the saved one was.

    Examples
    --------
    >>> import tempfile
    >>> import ssfilters as ssf, statsmodels.api as sm
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
    >>> results = ssf.Kalman(model).filter([15099.0, 1469.1])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results.online().save(f"{folder}/nile.state")
    ...     online = ssf.load(f"{folder}/nile.state")
    >>> online.nobs
    100
    """
    saved = read_saved(path)
    classes = [cls for cls in Online.__known__ if cls.__file_format__.kind == saved.kind]
    if not classes:
        raise ValueError(f"{path} holds a saved {saved.kind}, not a saved online filter.")
    arrays = saved.checked(saved.kind, max(cls.__file_format__.version for cls in classes))
    try:
        facts = json.loads(str(arrays.pop("facts")))
        fitting = [cls for cls in classes if cls.__file_format__.facts.items() <= facts.items()]
        owner = max(fitting, key=lambda cls: len(cls.__file_format__.facts))
        return owner.__unpack__(Packed(facts, arrays), model)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged, or is not of this model ({error!r}).") from None
