"""The filters whose files commit 53a2027 wrote, and the calls that go on from each file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from fading_memory import FadingMemory
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents as UC
from statsmodels.tsa.statespace.varmax import VARMAX

import ssfilters as ssf
from ssfilters import largescale

SAVED = Path(__file__).parent / "saved"
# The file is saved after the filter's first 40 dates and 2 updates. Then come 14 updates and 3 forecasts.
FITTED, SAVED_AT, END, TOTAL = 40, 42, 56, 59

# NumPy promises that RandomState's stream never changes.
_RANDOM = np.random.RandomState(0)
X = _RANDOM.standard_normal((TOTAL, 2))
Y = 0.5 * _RANDOM.standard_normal((TOTAL, 2)).cumsum(axis=0) + _RANDOM.standard_normal((TOTAL, 2))
TIMES = _RANDOM.uniform(0.02, 0.06, TOTAL).cumsum()
STAMPS = pd.Timestamp("2020") + pd.to_timedelta(np.round(TIMES * 2e6), "s")
Y[[10, 45], 0] = Y[50] = np.nan
# A coefficient that jumps after the save, so that each trigger fires.
BROKEN = X[:, 0] + np.where(np.arange(TOTAL) < 44, -1, 4) * X[:, 1] + 0.3 * _RANDOM.standard_normal(TOTAL)


@dataclass(frozen=True)
class Case:
    """A filter of the first dates of `values`, with what an update at a date and the forecast are given."""

    build: Callable
    params: tuple | None = ()
    values: object = None
    update: Callable = lambda t: {}
    forecast: Callable = dict
    needs_model: bool = False
    # Whether the forecasts after the first come from simulated paths.
    simulated: bool = False
    fit: dict = field(default_factory=dict)

    def results(self):
        return self.build().fit(**self.fit) if self.params is None else self.build().filter(list(self.params))

    def take(self, online, dates):
        values = Y[:, 0] if self.values is None else self.values
        return [online.update(values[t], **self.update(t)).tolist() for t in dates]

    def load(self, path):
        return ssf.load(path, self.build() if self.needs_model else None)

    def outcome(self, online):
        frame = online.get_forecast(TOTAL - END, **self.forecast())
        return {
            "nobs": online.nobs,
            "llf": online.llf,
            "params": online.params,
            "states": list(online.predicted_state.index),
            "last_date": str(online.last_date),
            "dates": [str(date) for date in frame.index],
            "columns": [str(column) for column in frame],
            "forecast": frame.to_numpy().tolist(),
        }


def _trend(index=None):
    return UC(Y[:FITTED, 0] if index is None else pd.Series(Y[:FITTED, 0], index, name="y"), "lltrend")


def _on_trend(kind, *arguments, simulated=False, **options):
    return Case(lambda: kind(_trend(), *arguments, **options), (1.0, 0.3, 0.01), simulated=simulated)


def _on_index(index):
    return Case(lambda: ssf.Kalman(_trend(index)), (1.0, 0.3, 0.01))


_REGRESSORS = {"update": lambda t: {"exog": X[t]}, "forecast": lambda: {"exog": X[END:]}}


def _triggered(trigger):
    def build():
        model = UC(BROKEN[:FITTED], "irregular", exog=X[:FITTED], mle_regression=False)
        return ssf.Suboptimal(model, trigger)

    return Case(build, (0.09,), BROKEN, simulated=True, **_REGRESSORS)


def _plant(**options):
    matrices = {
        "design": [[1, 0.2, 0], [0, 1, 0.5]],
        "transition": [[1.01, 0.1, 0], [0, 0.7, 0.1], [0, 0, 0.3]],
    }
    return ssf.LinearModel(Y[:FITTED], obs_cov=1.0, state_cov=0.2, initial_cov=2.0, **matrices | options)


def _reduced(gain, simulated=False, **options):
    return Case(lambda: ssf.ReducedOrder(_plant(), 2, gain=gain, **options), (), Y, simulated=simulated)


_DESIGNS = np.array([[1, 0.2, 0], [0, 1, 0.5]])[..., None] * (1 + 0.1 * np.sin(np.arange(TOTAL)))


def _reduced_by_date(gain):
    return Case(
        lambda: ssf.ReducedOrder(_plant(design=_DESIGNS[..., :FITTED]), 2, gain=gain, scales=0.8),
        values=Y,
        update=lambda t: {"design": _DESIGNS[..., t]},
        forecast=lambda: {"design": _DESIGNS[..., END:]},
    )


def _dated(part):
    return {"design": X[part].T[None], "obs_cov": np.exp(X[part, 0])[None, None], "inputs": X[part, 1:]}


def _with_inputs():
    given = _dated(slice(FITTED))
    given["obs_cov"] = ssf.Estimate("scalar", given["obs_cov"])
    model = ssf.LinearModel(Y[:FITTED, 0], transition=np.eye(2), state_cov=0.1, input_matrix=[1, 2], **given)
    return ssf.GainScaled(model, 1.2)


def _uneven(times):
    return {"update": lambda t: {"time": times[t]}, "forecast": lambda: {"times": times[END:]}}


def _continuous(times):
    options = {"drift": [[0, 1], [-2, -1]], "design": [1, 0], "obs_cov": 0.3, "diffusion_cov": [0, 2]}
    return Case(
        lambda: ssf.Kalman(ssf.ContinuousModel(Y[:FITTED, 0], times=times[:FITTED], **options)),
        **_uneven(times),
    )


def _bound_optimal(gain):
    increments, diffusion = 0.05 * X[:, 0], ssf.testbeds.unstable_diffusion()
    return Case(
        lambda: ssf.BoundOptimal(increments[:FITTED], diffusion, times=TIMES[:FITTED], gain=gain),
        values=increments,
        needs_model=True,
        simulated=True,
        **_uneven(TIMES),
    )


def swing(x, params, t):
    return x[0] + 0.1 * x[1], 0.9 * x[1] - params.g * np.sin(x[0]) + 0.1 * np.cos(t)


def height(x, params, t):
    return x[0] + 0.2 * np.sin(x[0])


def pendulum(linearization="unscented"):
    return ssf.NonlinearModel(
        Y[:FITTED, 0],
        transition=swing,
        observation=height,
        obs_cov=1.0,
        state_cov=[0.2, 0.05],
        initial_state=[0.5, 0],
        initial_cov=0.5,
        params={"g": ssf.Parameter(0.4, bounds=(0, 2))},
        linearization=linearization,
    )


_nonlinear = partial(Case, needs_model=True, simulated=True)
_dates = partial(pd.date_range, periods=FITTED)
_VARMAX = (0.1, 0.01, -0.1, 0.02, 0.5, 0.1, -0.2, 0.6, 0.3, -0.1, 0.2, 0.4, 1.0, 0.3, 0.8)

ONLINE = {
    "kalman": _on_trend(ssf.Kalman),
    "scaled": _on_trend(ssf.GainScaled, 1.3),
    "scaled_per_state": _on_trend(ssf.GainScaled, [1.3, 0.7]),
    "scaled_estimated": Case(lambda: ssf.GainScaled(_trend()), (1.0, 0.3, 0.01, 0.8)),
    "adaptive": _on_trend(ssf.AdaptiveGain, 0.1, simulated=True),
    "adaptive_decreasing": _on_trend(
        ssf.AdaptiveGain, 0.5, "decreasing", "adjoint", structure="state", simulated=True
    ),
    "adaptive_averaged": _on_trend(
        ssf.AdaptiveGain, 0.1, "averaged", "spsa", structure="full", base="constant", seed=3, simulated=True
    ),
    "regularized": _on_trend(ssf.Regularized, 0.7),
    "lyapunov": _on_trend(ssf.LyapunovStable, 0.02, fallback=0.8),
    "fading_memory": _on_trend(FadingMemory, 0.9),
    "suboptimal_residual": _triggered("residual"),
    "suboptimal_score": _triggered("score"),
    "reduced_modal": _reduced("modal", scales=[0.9, 0.6]),
    "reduced_schur": _reduced("modal", basis="schur", scales=0.8),
    "reduced_adaptive": _reduced("modal", scales=0.8, rate=0.3, simulated=True),
    "reduced_inverse": _reduced("inverse", scales=0.8),
    "reduced_fixed": _reduced("fixed", scales=0.8),
    "reduced_partial": _reduced("partial", scales=0.8),
    "reduced_lagged": _reduced("lagged", simulated=True),
    "reduced_modal_by_date": _reduced_by_date("modal"),
    "bound_optimal": _bound_optimal("bound"),
    "time_trend": Case(
        lambda: ssf.Kalman(SARIMAX(Y[:FITTED, 0], trend=[1, 1, 1])), (0.2, -0.1, 0.003, 0.5, 1.0)
    ),
    "regressors": Case(
        lambda: ssf.Kalman(SARIMAX(Y[:FITTED, 0], X[:FITTED], order=(1, 1, 1), trend="ct")),
        (0.2, -0.01, 0.3, -0.2, 0.5, -0.3, 1.0),
        **_REGRESSORS,
    ),
    "named_regressors": Case(
        lambda: ssf.Kalman(
            UC(pd.Series(Y[:FITTED, 0]), "llevel", exog=pd.DataFrame(X[:FITTED], columns=["a", "b"]))
        ),
        (1.0, 0.3, 0.5, -0.2),
        update=lambda t: {"exog": {"b": X[t, 1], "a": X[t, 0]}},
        forecast=_REGRESSORS["forecast"],
    ),
    "regressors_in_state": Case(
        lambda: ssf.Kalman(UC(Y[:FITTED, 0], "llevel", exog=X[:FITTED], mle_regression=False)),
        (1.0, 0.3),
        **_REGRESSORS,
    ),
    "varmax_regressors": Case(
        lambda: ssf.Kalman(VARMAX(Y[:FITTED], X[:FITTED], trend="ct")), _VARMAX, Y, **_REGRESSORS
    ),
    "factor": Case(
        lambda: ssf.Kalman(DynamicFactor(pd.DataFrame(Y[:FITTED], columns=["u", "v"]), 1, 1)),
        (0.8, 0.4, 1.0, 1.3, 0.7),
        Y,
    ),
    "exponential_smoothing": Case(
        lambda: ssf.Kalman(
            ExponentialSmoothing(Y[:FITTED, 0], initialization_method="known", initial_level=0.0)
        ),
        (0.4, 1.5),
    ),
    # The seasonal states are not all known yet when the file is saved.
    "still_diffuse": Case(
        lambda: ssf.Kalman(UC(Y[:FITTED, 1], "llevel", seasonal=44)), (1.0, 0.3, 0.1), Y[:, 1]
    ),
    "inputs_and_dated_matrices": Case(
        _with_inputs,
        (1.7,),
        update=lambda t: {"design": X[t], "obs_cov": np.exp(X[t, 0]), "inputs": X[t, 1]},
        forecast=lambda: _dated(slice(END, TOTAL)),
    ),
    "continuous": _continuous(TIMES),
    "continuous_dates": _continuous(STAMPS),
    "unscented": _nonlinear(lambda: ssf.Kalman(pendulum()), (0.3,)),
    "extended": _nonlinear(lambda: ssf.GainScaled(pendulum("extended"), 0.9), (0.3,)),
    "statistical": _nonlinear(lambda: ssf.Kalman(pendulum("statistical")), (0.3,)),
    "dual": _nonlinear(lambda: ssf.Kalman(pendulum().dual("g", initial_var=0.01))),
    "index_months": _on_index(_dates("2001-01", freq="MS")),
    "index_mid_month": _on_index(pd.DatetimeIndex(list(_dates("2001-01-15", freq=pd.DateOffset(months=1))))),
    "index_business_days": _on_index(_dates("2021-03-01", freq="B")),
    "index_weeks": _on_index(_dates("2021-03-05", freq="W-FRI")),
    "index_periods": _on_index(pd.period_range("1990Q1", periods=FITTED, freq="Q")),
    "index_zoned_hours": _on_index(_dates("2021-03-26", freq="h", tz="Europe/Berlin")),
    "index_zoned_days": _on_index(_dates("2021-02-10", freq="D", tz="Europe/Berlin")),
    "index_utc": _on_index(_dates("2021-02-10", freq="15min", tz="UTC")),
    "index_positions": _on_index(pd.RangeIndex(1900, 1900 + 5 * FITTED, 5)),
}

_TRANSITION, _OPERATOR = np.diag([1.02, -0.9, 0.5, 0.2]) + 0.05 * X[:4, :1], np.hstack([X[4:6], X[6:8]])


def _simulator():
    return largescale.Simulator(lambda x, cycle: _TRANSITION @ x, lambda x, w, cycle: _TRANSITION.T @ w)


def _assimilation(adapt, checkpoint):
    gain = largescale.SubspaceGain(np.eye(4)[:, :2], obs_var=0.5)
    return largescale.Assimilation(
        _simulator(), np.ones(4), _OPERATOR, gain, adapt=adapt, seed=4, checkpoint=checkpoint
    )


# Each takes the checkpoint's path.
CHECKPOINTS = {
    "assimilation_spsa": partial(_assimilation, "spsa"),
    "assimilation_adjoint": partial(_assimilation, "adjoint"),
    "ensemble": lambda checkpoint: largescale.EnsembleFilter(
        _simulator(), X[8:20].reshape(6, 4), _OPERATOR, 0.5, inflation=1.05, seed=4, checkpoint=checkpoint
    ),
}


def write_sales(path, rows):
    """Write the command's input: so many months of sales, and prices three months further."""
    sales = np.where(np.arange(TOTAL) < rows, np.exp(3 + 0.1 * Y[:, 0] - 0.2 * X[:, 0]), np.nan)
    months = pd.date_range("2015-01", periods=TOTAL, freq="MS", name="month")
    pd.DataFrame({"sales": sales, "price": X[:, 0]}, months)[: rows + 3].to_csv(path)
    return str(path)
