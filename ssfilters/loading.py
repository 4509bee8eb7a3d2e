"""Opens a saved filter of any kind."""

import os
from typing import Any

from ssfilters.api.online import OnlineFilter
from ssfilters.forecasting.online import KIND, read_online
from ssfilters.inference.snapshot import read_snapshot
from ssfilters.io.saved import kind_of
from ssfilters.sensors.live import LiveFilter
from ssfilters.sensors.ring import SavedRing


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
    OnlineFilter or LiveFilter or AutoOnline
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
    if kind_of(path) == KIND:
        return read_online(path)
    snapshot = read_snapshot(path, getattr(model, "model", model))
    return LiveFilter(snapshot) if isinstance(snapshot.future, SavedRing) else OnlineFilter(snapshot)
