"""The filter that the command's flags describe."""

import inspect
import json
from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter
from ssfilters.filters.conditionally_optimal import ConditionallyOptimal
from ssfilters.filters.kalman import Kalman
from ssfilters.named import named_filter


def _value(text: str) -> object:
    try:
        return json.loads({"none": "null", "inf": "Infinity"}.get(text.lower(), text.lower()))
    except json.JSONDecodeError:
        return text


def _is_numeric(annotation: object) -> bool:
    kinds = {annotation, *get_args(annotation)}
    return bool({int, float} & kinds) and str not in kinds


def _conditional(model: StateSpaceModel, **options: Any) -> Filter:
    """Simulate from the Kalman fit. That has seen all the data, so no backtest may use this filter."""
    return ConditionallyOptimal(model, model_params=Kalman(model).fit().params, **options)


def chosen_filter(name: str, settings: list[str]) -> Callable[..., Filter]:
    """Return the function that makes the filter of a model, with each NAME=VALUE as an argument."""
    kind = ConditionallyOptimal if name.lower() == "conditional" else named_filter(name)
    arguments = inspect.signature(kind).parameters
    known = [key for key in list(arguments)[1:] if key != "model_params"]
    options: dict[str, Any] = {}
    for key, equals, text in (setting.partition("=") for setting in settings):
        if not equals or key not in known:
            raise ValueError(f"--set takes NAME=VALUE with one of the names {', '.join(known)}, not {key!r}.")
        options[key] = _value(text)
        if isinstance(options[key], str) and _is_numeric(arguments[key].annotation):
            raise ValueError(f"--set {key} takes a number, not {text!r}.")
    build: Callable[..., Filter] = partial(_conditional if kind is ConditionallyOptimal else kind, **options)

    def make(model: StateSpaceModel, **sizes: Any) -> Filter:
        if name.lower() == "binomial" and "trials" not in sizes | options:
            raise ValueError("Name the column of trials with --trials, or their number as in --set trials=1.")
        try:
            return build(model, **sizes)
        except TypeError as error:
            raise ValueError(
                f"The filter does not take {' '.join(settings) or 'this model'}: {error}"
            ) from None

    return make
