"""Models by short names, as the command takes them."""

import re
from typing import Any

from ssfilters.adapters.named import library_model
from ssfilters.io.seasons import calendar_periods
from ssfilters.models.structural import StructuralModel

FORMS = (
    "level, trend, seasonal, seasonal:PERIOD, structural, structural:PERIOD,PERIOD, arima:p,d,q or "
    "arima:p,d,q:P,D,Q,PERIOD"
)


def named_model(name: str, endog: Any, exog: Any = None, in_state: bool = False) -> Any:
    """Build a model from one of `FORMS`. With `in_state`, the regressors' coefficients are states."""
    kind = re.sub(r"[^a-z]", "", name.lower())
    numbers = [int(number) for number in re.findall(r"-?\d+", name)]
    if kind == "structural":
        periods = [float(number) for number in re.findall(r"-?\d+\.?\d*", name)]
        usual = [period for period in calendar_periods(endog.index) if 2 * period <= len(endog)]
        return StructuralModel(endog, "damped", periods or usual, 1, exog)
    if (model := library_model(kind, numbers, endog, exog, in_state)) is None:
        raise ValueError(f"There is no model {name!r}. Use {FORMS}.")
    return model
