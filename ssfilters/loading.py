"""Opens a saved filter of any kind."""

import json
import os
from typing import Any

from ssfilters.core.online import Online, Packed, restored
from ssfilters.evaluation import nightly
from ssfilters.features import import_all
from ssfilters.io.saved import read_saved


def load(path: str | os.PathLike[str], model: object = None) -> Any:
    """Restore a saved online filter or fleet, or `auto`'s saved results. It runs no code from the file.

    Parameters
    ----------
    path
        The file, of this release or an earlier one. Import first the module of any gain rule of your own.
    model
        Functions are not saved. So a nonlinear filter, or `BoundOptimal`, needs its model or the filter
        itself again, on any data.

    Returns
    -------
    OnlineFilter or LiveFilter or AutoOnline or BankOnline or Fleet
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
    import_all()
    forms = [nightly.FILE_FORMAT, *(cls.__file_format__ for cls in Online.__known__)]
    if not (versions := [form.version for form in forms if form.kind == saved.kind]):
        raise ValueError(f"{path} holds a saved {saved.kind}, not a saved online filter.")
    arrays = saved.checked(saved.kind, max(versions))
    try:
        packed = Packed(json.loads(str(arrays.pop("facts"))), arrays)
        if saved.kind == nightly.FILE_FORMAT.kind:
            return nightly.Fleet.__unpack__(packed, model)
        return restored(saved.kind, saved.version, packed, model)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged, or is not of this model ({error!r}).") from None
