"""The members that a model's own results class adds, such as `level` or `arroots`, on a filter's figures."""

import copy
import functools
import re
from collections.abc import Callable
from typing import Any

from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

from ssfilters.adapters.model import BoundModel
from ssfilters.arrays import Array
from ssfilters.plots.style import plottable

# What statsmodels' results classes set in their constructors, and so do not list.
_SET_WHEN_BUILT = re.compile(r"specification|model_orders|param_terms|(polynomial|coefficient_matrices)_\w+")


class _Forwarding(MLEResults):
    """Stands in for `MLEResults` beneath a model's results class, and reads all from a filter's results."""

    _source: Any

    def __init__(self, model: Any, params: Any, *arguments: Any, **options: Any) -> None:
        self.model, self.params = model, params
        self._cache: dict[str, Any] = {}
        self._data_attr: list[str] = []
        self._data_attr_model: list[str] = []

    def __getattr__(self, name: str) -> Any:
        return object.__getattribute__(self._source, name)


def _forwarded(name: str) -> property:
    return property(lambda self: getattr(self._source, name))


for _name in ("states", "llf", "fittedvalues", "resid", "get_prediction", "cov_params"):
    setattr(_Forwarding, _name, _forwarded(_name))


def _results_class(model: MLEModel) -> Any:
    kind = model._res_classes["fit"][0]
    # RecursiveLS's results take its states for its parameters, and its tests for Kalman's gain.
    return kind if issubclass(kind, MLEResults) and kind.__name__ != "RecursiveLSResults" else MLEResults


@functools.cache
def _view_class(kind: Any) -> Any:
    return type(kind.__name__, (kind, _Forwarding), {})


def own_members(model: MLEModel) -> list[str]:
    """Return the public names that the model's results class adds to `MLEResults`."""
    return [name for name in dir(_results_class(model)) if name[0] != "_" and not hasattr(MLEResults, name)]


def own_member(
    results: MLEResults, name: str, adapted: BoundModel, values: Array, skipped: Callable[[], int]
) -> Any:
    """Return such a member of a filter's results, or raise `AttributeError`.

    Plots leave the `skipped` first dates out, as they do a burn-in.
    """
    model = adapted.source
    kind = _results_class(model)
    if kind is MLEResults or not (name in own_members(model) or _SET_WHEN_BUILT.fullmatch(name)):
        return object.__getattribute__(results, name)
    model = adapted.copy_at(values)
    view = object.__new__(_view_class(kind))
    view._source = results
    view.filter_results = output = copy.copy(results.filter_results)
    output.loglikelihood_burn = skipped()
    if name.startswith("plot_") and results.data.dates is not None:
        view.data = copy.copy(results.data)
        view.data.dates = plottable(results.data.dates)
    view.__init__(model, adapted.source_values(values), output, cov_type="none")
    return getattr(view, name)
