"""Effective draws a second beside pymc-extras, with the same priors, 4 chains of 1000 + 1000, on two cores.

The effective size is the least bulk size over the variances. Our time is the whole of `sample()`, with
its fit and all its groups. pymc-extras' is nutpie's sampling alone, after compiling. Its start is a
vague normal one, as it has no exact diffuse start. On the seasonal model it runs 300 + 300, to end soon.
"""

import time

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import statsmodels.api as sm
from pymc_extras.statespace import structural

import ssfilters as ssf
from benchmarks.measure import at_least


def _rate(sample):
    start = time.perf_counter()
    posterior = sample().posterior
    seconds = time.perf_counter() - start
    return (
        min(
            float(az.ess(np.asarray(posterior[name])))
            for name in posterior
            if posterior[name].ndim == 2 and "sigma" in name
        )
        / seconds
    )


def _peer(y, period, priors):
    parts = structural.LevelTrend(order=1, innovations_order=1, name="level") + structural.MeasurementError(
        name="obs"
    )
    if period:
        parts += structural.TimeSeasonality(season_length=period, name="season")
    built = parts.build(verbose=False)
    names = {
        "sigma_obs": "sigma2.irregular",
        "sigma_level": "sigma2.level",
        "sigma_season": "sigma2.seasonal",
    }
    with pm.Model(coords=built.coords) as model:
        for name, facts in built.param_info.items():
            if name in names:
                spread = pm.HalfNormal(name + "_value", np.sqrt(priors[names[name]].mean()))
                pm.Deterministic(name, spread * np.ones(facts["shape"]))
            else:
                vague = 100 * y.var() * np.eye(built.k_states)
                pm.Data(
                    name,
                    vague if name == "P0" else np.full(facts["shape"], y.iloc[0] if "level" in name else 0.0),
                )
        built.build_statespace_graph(y.to_frame())
    return nutpie.compile_pymc_model(model)


def run():
    cases = {
        "Nile": (ssf.datasets.load("nile"), None, 1000),
        "log air passengers, level and 12 seasons": (np.log(ssf.datasets.load("air_passengers")), 12, 300),
    }
    for name, (y, period, length) in cases.items():
        kalman = ssf.Kalman(sm.tsa.UnobservedComponents(y, "local level", seasonal=period))
        kalman.sample(10, 10, 1)
        compiled = _peer(y, period, kalman.priors())
        ours = _rate(lambda: kalman.sample(seed=0))
        theirs = _rate(
            lambda: nutpie.sample(compiled, draws=length, tune=length, chains=4, seed=0, progress_bar=False)
        )
        yield at_least(name, ours / theirs, 20, detail=f"({ours:.0f} against {theirs:.3g})")
