"""The Kalman filter."""

from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter


class Kalman(Filter):
    """The Kalman filter: the baseline for every other, on the same engine.

    Parameters
    ----------
    model
        Any state-space `MLEModel`, which is copied and never changed. Or a filter, whose rule runs first.
    diffuse
        `"exact"` replaces an approximate diffuse start by the exact one. `"inherit"` keeps the model's.

    Examples
    --------
    >>> import ssfilters as ssf, statsmodels.api as sm
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
    >>> results = ssf.Kalman(model).fit()
    >>> print(f"{results.llf:.2f}", results.converged)
    -633.46 True
    """

    def __init__(self, model: StateSpaceModel, *, diffuse: str = "exact") -> None:
        super().__init__(model, diffuse=diffuse)
