"""A series as a trend, seasons, an autoregression and regressors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.declared import Declared
from ssfilters.core.model import Start
from ssfilters.core.structure import Structure, default_harmonics
from ssfilters.estimation.criteria import mean_squared_changes
from ssfilters.fitting.parameters import Parameter
from ssfilters.io.frames import check_aligned
from ssfilters.kernels.workspace import check_dense
from ssfilters.models.base import Model, as_endog, as_exog, constructor_arguments
from ssfilters.options import choose

TRENDS = ("level", "drift", "damped", "free")
_DAMPING = Parameter(0.95, (0.5, 0.995))
# Where each variance starts, over the mean squared change. A season's is the last.
_SHARES, _SEASON_SHARE = {"irregular": 0.2, "level": 0.2, "trend": 0.003, "ar": 0.2}, 0.003


def as_periods(periods: float | Sequence[float] | None) -> list[float]:
    """Return the lengths of seasons as a checked list."""
    try:
        lengths: list[float] = np.array([] if periods is None else periods, float, ndmin=1).tolist()
    except (TypeError, ValueError):
        raise ValueError(f"A season's length must be a number of dates, not {periods!r}.") from None
    if np.ndim(lengths) > 1 or not all(2 <= p < math.inf for p in lengths) or len({*lengths}) < len(lengths):
        raise ValueError(f"Seasons must have different lengths of at least 2 dates, not {periods}.")
    return lengths


def _structure(trend: str, periods: list[float], harmonics: Any, lags: int) -> Structure:
    choose("trend", trend, TRENDS)
    if not isinstance(lags, int | np.integer) or lags < 0:
        raise ValueError(f"autoregressive must be a count of lags, not {lags!r}.")
    given = list(harmonics) if np.ndim(harmonics) else [harmonics] * len(periods)
    if len(given) != len(periods):
        raise ValueError(f"harmonics needs one count for each of the {len(periods)} periods.")
    seasons = sorted(
        (p, default_harmonics(p) if n is None else n) for p, n in zip(periods, given, strict=True)
    )
    for period, count in seasons:
        if count != int(count) or not 1 <= count <= period / 2:
            raise ValueError(f"A season of {period:g} has from 1 to {period // 2:g} harmonics, not {count}.")
    check_dense(2 * int(sum(count for _, count in seasons)) + lags)
    found = Structure(
        trend != "level", tuple(p for p, _ in seasons), tuple(int(n) for _, n in seasons), int(lags)
    )
    for period, orders in zip(found.periods, found.orders, strict=True):
        if not orders.size:
            raise ValueError(f"The shorter seasons already have every harmonic of {period:g}.")
    return found


class StructuralModel(Model):
    """y = level + seasons + autoregression + β·exog + noise, where the level may have a slope.

    A season is a sum of sines and cosines that each drift, so its length need not be whole. For long seasons
    use `ConstantGain`, which keeps no covariance.

    Parameters
    ----------
    endog
        One series. NaN marks a missing value.
    trend
        `"level"` has no slope, and `"drift"` a constant one. The slope of `"free"` is a random walk, and that
        of `"damped"` returns to zero.
    periods
        The seasons' lengths in dates, such as `(24, 168)` for hours, or `52.18` for weeks.
    autoregressive
        The count of lags of a stationary autoregression in the errors.
    exog
        Regressors, a row for each date.
    harmonics
        How many each season has, or one count for all. By default a whole period has all of them up to 84,
        and another up to 12. One that a shorter season has is left out of the longer.

    Examples
    --------
    >>> import numpy as np, ssfilters as ssf
    >>> model = ssf.StructuralModel(np.log(ssf.datasets.load("air_passengers")), "drift", periods=12)
    >>> model.param_names
    ['sigma2.irregular', 'sigma2.level', 'sigma2.season.12']
    >>> print(np.exp(model.fit().forecast(1)).round(-1).iloc[0])
    450.0
    """

    def __init__(
        self,
        endog: Any,
        trend: str = "damped",
        periods: float | Sequence[float] | None = (),
        autoregressive: int = 0,
        exog: Any = None,
        *,
        harmonics: int | Sequence[int | None] | None = None,
    ) -> None:
        self._arguments = constructor_arguments(locals(), "endog", "exog")
        self._structure = form = _structure(trend, as_periods(periods), harmonics, autoregressive)
        check_aligned("exog", exog, endog)
        given_dates, endog = len(endog), as_endog(endog)
        if endog.size > len(endog):
            raise ValueError(f"StructuralModel takes one series, not {endog.shape[1]}. Use fit_many.")
        super().__init__(endog, k_states=form.states, exog=as_exog(exog, endog, given_dates))
        self.k_exog = 0 if exog is None else self.exog.shape[1]
        self._state_names, self.seasonal_periods = form.state_names, round(min(form.periods, default=0))
        shocks = {name: s for name, s in form.shocks.items() if (name, trend) != ("trend", "drift")}
        self._shocks, size = np.array([*shocks.values()]), mean_squared_changes(self.endog)[0]
        named = {
            f"sigma2.{name}": Parameter(size * _SHARES.get(name, _SEASON_SHARE), (0, None))
            for name in ("irregular", *shocks)
        }
        named |= {"damping": _DAMPING} if trend == "damped" else {}
        named |= {f"ar.L{k + 1}": Parameter(0.5 * (k == 0)) for k in range(form.lags)}
        self._ar = slice(len(named) - form.lags, len(named))
        names = list(named)
        roles = names[1 : 1 + len(shocks)], names[:1], [names[self._ar]]
        self._declare(Declared(named | self._coefficients(), (), *roles))
        self.ssm["design"], self.ssm["selection"] = form.design[None], np.eye(form.states)
        self._begin(Start.unknown(np.isin(form.parts, ["ar", *["trend"] * (trend == "damped")])))

    def _coefficients(self) -> dict[str, Parameter]:
        """Start them from the changes over the longest whole season that the data span twice."""
        if not self.k_exog:
            return {}
        lag = max([1, *(int(p) for p in self._structure.periods if p == int(p) < self.nobs / 2)])
        y, x = self.endog[lag:, 0] - self.endog[:-lag, 0], self.exog[lag:] - self.exog[:-lag]
        slopes = np.linalg.lstsq(x[np.isfinite(y)], y[np.isfinite(y)])[0]
        return {f"beta.{name}": Parameter(float(b)) for name, b in zip(self.exog_names, slopes, strict=True)}

    def __structure__(self, values: Array) -> tuple[Structure, float, Array]:
        """Return the form, with the damping and the autoregression's coefficients among these parameters."""
        damping = values[self._ar.start - 1] if "damping" in self._parameters.named else 1.0
        return self._structure, damping, values[self._ar]

    def __slope_wanders__(self) -> bool:
        """Say whether the slope has a shock."""
        return "sigma2.trend" in self._parameters.named

    @property
    def _title(self) -> str:
        periods = ",".join(f"{period:g}" for period in self._structure.periods)
        return f"Structural({self._arguments['trend']}{';' * bool(periods)}{periods})"

    @property
    def _parts(self) -> list[str]:
        form = self._structure
        seasons = [f"a season of {period:.4g} dates" for period in form.periods]
        lags = [f"an autoregression of order {form.lags}"] * bool(form.lags)
        return ["a level and a slope" if form.sloped else "a level", *seasons, *lags]

    def _entries(self, values: Array) -> dict[str, Array]:
        form, damping, ar = self.__structure__(values)
        found = form.entries(damping, ar, values[0], values[1 : 1 + len(self._shocks)] @ self._shocks)
        if self.k_exog:
            found["obs_intercept"] = self.exog @ values[self._ar.stop :, None]
        return found
