"""Reaches each public object by public calls alone, and lists what the manual or a docstring shows of it."""

import ast
import dataclasses
import functools
import importlib
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import typer.main
from statsmodels.tsa.statespace.structural import UnobservedComponents as UC

import ssfilters as ssf
from ssfilters import largescale, rules, testbeds

from . import cases, cases_e6191cc
from .cases import FITTED, ONLINE, X, Y

LISTING, PROGRAMS = (Path(__file__).with_name(f"{name}.json") for name in ("interface", "programs"))
MODULES = {
    "ssfilters": ssf,
    "datasets": ssf.datasets,
    "largescale": largescale,
    "rules": rules,
    "testbeds": testbeds,
}
NILE = ssf.datasets.load("nile")


@functools.cache
def example(name):
    """Return the object that `EXAMPLES` makes under this name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return EXAMPLES[name]()


def _filter(case):
    return lambda: ONLINE[case].build()


def _results(case):
    return lambda: ONLINE[case].build().filter(list(ONLINE[case].params))


def _level():
    return UC(NILE, "llevel")


def _walk(state_cov=1.0):
    return ssf.LinearModel(X[:, 0], design=1, transition=0.9, obs_cov=1, state_cov=state_cov, initial_cov=1)


def _noises(rng, paths):
    while True:
        yield rng.standard_normal((paths, 1)), rng.standard_normal((paths, 1))


def _step():
    steps = []

    class Watched(rules.Filter):
        def rule(self, values, system):
            return rules.Rule(prepare=steps.append)

    Watched(_walk()).filter().filtered_state  # noqa: B018
    return steps[0]


def _system():
    systems = []

    class Watched(rules.Filter):
        def rule(self, values, system):
            systems.append(system)
            return rules.KALMAN

    Watched(_walk()).loglike([])
    return systems[0]


_LATER = cases_e6191cc.ONLINE
_FEW = {"draws": 30, "tune": 30, "chains": 2, "seed": 0}

EXAMPLES = {
    "Filter": lambda: rules.Filter(_level()),
    "Kalman": lambda: ssf.Kalman(_level()),
    "GainScaled": lambda: ssf.GainScaled(UC(ssf.datasets.load("us_unemployment"), "llevel")),
    "AdaptiveGain": _filter("adaptive"),
    "Suboptimal": _filter("suboptimal_score"),
    "LyapunovStable": _filter("lyapunov"),
    "Regularized": _filter("regularized"),
    "ReducedOrder": _filter("reduced_modal"),
    "BoundOptimal": _filter("bound_optimal"),
    "Robust": _LATER["robust"].build,
    "Counts": _LATER["poisson"].build,
    "ConstantGain": _LATER["constant_structural"].build,
    "StructuralModel": lambda: ssf.StructuralModel(NILE),
    "SensorModel": cases_e6191cc.OTHERS["live_linear"].model,
    "Sensor": lambda: ssf.Sensor("x", 1.0),
    "RobustResults": _LATER["robust"].results,
    "CountResults": _LATER["poisson"].results,
    "count Prediction": lambda: example("CountResults").get_forecast(2),
    "sensor results": lambda: example("SensorModel").filter(),
    "LiveFilter": lambda: example("sensor results").online(),
    "SensorTuning": lambda: example("sensor results").tuning(),
    "TruthComparison": lambda: example("sensor results").compare_truth(example("sensor results").track() + 1),
    "Export": lambda: example("sensor results").export(),
    "AutoOnline": lambda: example("AutoResults").online(),
    "ConditionallyOptimal": lambda: ssf.ConditionallyOptimal(example("SimulatedModel"), 1, paths=500),
    "LinearModel": _walk,
    "ContinuousModel": lambda: ssf.ContinuousModel(
        X[:, 0], times=cases.TIMES, drift=0, design=1, obs_cov=1, diffusion_cov=ssf.Estimate()
    ),
    "NonlinearModel": cases.pendulum,
    "SimulatedModel": lambda: ssf.SimulatedModel(
        X[:, 0],
        transition=lambda x, w, t: 0.5 * x + w,
        observation=lambda x, v, t: x + v,
        initial=lambda rng, paths: rng.standard_normal((paths, 1)),
        noises=_noises,
    ),
    "Diffusion": testbeds.stable_diffusion,
    "Estimate": ssf.Estimate,
    "Parameter": lambda: ssf.Parameter(1.0),
    "SigmaPoints": ssf.SigmaPoints,
    "Rule": rules.Rule,
    "GainSearch": rules.GainSearch,
    "Step": _step,
    "System": _system,
    "FilterResults": lambda: example("GainScaled").fit(),
    "FilterResults of filter": lambda: example("Kalman").filter([15099.0, 1469.1]),
    "AdaptiveGain results": _results("adaptive"),
    "SuboptimalResults": _results("suboptimal_score"),
    "LyapunovStable results": _results("lyapunov"),
    "Regularized results": _results("regularized"),
    "ReducedResults": _results("reduced_modal"),
    "BoundOptimal results": _results("bound_optimal"),
    "ConditionallyOptimal results": lambda: example("ConditionallyOptimal").filter(),
    "SARIMAX results": _results("regressors"),
    "filter_results": lambda: example("FilterResults").filter_results,
    "states": lambda: example("FilterResults").states,
    "Prediction": lambda: example("FilterResults").get_forecast(2),
    "OnlineFilter": lambda: example("FilterResults").online(),
    "Tuning": lambda: example("FilterResults").tuning(),
    "Stability": lambda: example("FilterResults").stability(),
    "LyapunovStable stability": lambda: example("LyapunovStable results").stability(),
    "ReducedStability": lambda: ssf.reduced_stability(np.diag([1.1, 0.5]), [[1.0, 1.0]]),
    "Profile": lambda: example("FilterResults").profile("kappa", points=5),
    "JointProfile": lambda: example("FilterResults").profile("kappa", "sigma2.level", points=5),
    "GainTest": lambda: example("FilterResults").test_gain(reps=19, seed=0),
    "CriteriaTable": lambda: example("Kalman").compare_criteria(),
    "Priors": lambda: example("Kalman").priors(),
    "Diagnosis": lambda: ssf.diagnose(example("Kalman").sample(**_FEW, cores=1, sampler="metropolis")),
    "FutureScores": lambda: ssf.leave_future_out({"kalman": example("Kalman")}, 98, **_FEW),
    "AutoResults": lambda: ssf.auto(NILE),
    "AutoForecast": lambda: example("AutoResults").get_forecast(2),
    "ManyResults": lambda: ssf.fit_many(pd.DataFrame(Y), filter="kalman", forecast=1),
    "Backtest": lambda: ssf.backtest(example("Kalman"), 80),
    "Comparison": lambda: ssf.compare({"a": example("Kalman"), "b": ssf.GainScaled(_level(), 0.5)}, 60),
    "Sensitivity": lambda: ssf.sensitivity(_walk(), _walk(2.0)),
    "TwoStage": lambda: ssf.two_stage_bias(_walk(), initial_cov=1.0),
    "ErrorStudy": lambda: ssf.cramer_rao_bound(_walk(), paths=20),
    "ErrorStudy of a diffusion": lambda: example("Diffusion").study(0.1, paths=20, step=0.01, seed=0),
    "Optimality": lambda: example("Diffusion").optimality(2.0),
    "Experiment": lambda: testbeds.random_walk(dates=20),
    "Twin": lambda: testbeds.lorenz96(cycles=3),
    "Ocean": lambda: testbeds.ocean((16, 18), cycles=2, steps=2),
    "Simulator": lambda: largescale.Simulator(lambda x, cycle: 0.5 * x),
    "Assimilation": lambda: cases.CHECKPOINTS["assimilation_spsa"](None),
    "EnsembleFilter": lambda: cases.CHECKPOINTS["ensemble"](None),
    "CycleResults": lambda: cases.CHECKPOINTS["ensemble"](None).run(Y[:FITTED]),
    "SubspaceGain": lambda: largescale.SubspaceGain(np.eye(2)),
    "CovarianceGain": lambda: largescale.CovarianceGain(np.eye(2), 1.0),
    "EvolvingGain": lambda: largescale.EvolvingGain(X[:6].reshape(3, 4), np.arange(4), 1.0),
    "Nudging": lambda: largescale.Nudging(0.5),
    "SeparableCovariance": lambda: largescale.SeparableCovariance([np.eye(2), np.eye(2)]),
    "SampledModes": lambda: largescale.sample_errors(example("Simulator"), np.ones(3), 1, 2),
}


def commands():
    """Return each subcommand's arguments in order, and its flags, with their defaults."""
    app = importlib.import_module("ssfilters.cli").app
    return {
        name: {
            "arguments": [p.name for p in command.params if p.param_type_name == "argument"],
            "required": [p.name for p in command.params if p.required],
            "flags": {
                flag: {"default": _plain(p.default), "switch": p.is_flag, "repeats": p.multiple}
                for p in command.params
                if p.param_type_name == "option"
                for flag in (*p.opts, *p.secondary_opts)
            },
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def _plain(default):
    """Return a default as JSON holds it. One that is no plain value only has to stay optional."""
    if isinstance(default, tuple | list):
        return [_plain(item) for item in default]
    return default if isinstance(default, bool | int | float | str | None) else "<object>"


def arguments(function):
    """Return each public argument as [name, kind], and then its default if it has one."""
    return [
        [p.name, p.kind.name] + ([] if p.default is p.empty else [_plain(p.default)])
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def _own_arguments(member):
    """Return the arguments of a function or class of the package, and None for anything else."""
    function = member.__init__ if inspect.isclass(member) else member
    own = inspect.isroutine(function) and (getattr(function, "__module__", "") or "").startswith("ssfilters")
    return (
        arguments(member) if own or (dataclasses.is_dataclass(member) and inspect.isclass(member)) else None
    )


def _pages(root):
    return [root / "README.md", *sorted((root / "docs").rglob("*.md"))]


def programs(root):
    """Return the Python of each page of the manual in this checkout."""
    blocks = {
        page.relative_to(root).as_posix(): re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)
        for page in _pages(root)
    }
    return {name: "\n".join(found) for name, found in blocks.items() if found}


def _shown_names(root):
    """Return the names in the manual's code, and those that docstrings quote, list or call."""
    texts = [page.read_text("utf-8") for page in _pages(root)]
    for path in (root / "ssfilters").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        texts += [ast.get_docstring(n) or "" for n in nodes if isinstance(n, ast.ClassDef | ast.FunctionDef)]
    code = re.compile(r"(?s:```.*?```)|`[^`]+`|^>>> .*|^\w+(?:, \w+)*(?= :|\n    )", re.M)
    return {name for text in texts for part in code.findall(text) for name in re.findall(r"\w+", part)}


def _members(holder, shown):
    """Return those that are named somewhere, or have a docstring of the package's for the reference."""
    found = {}
    for name in (name for name in dir(holder) if not name.startswith("_")):
        stored = inspect.getattr_static(holder, name, None)
        owner = next((kind for kind in type(holder).__mro__ if name in vars(kind)), object)
        described = inspect.isroutine(stored) or isinstance(stored, property)
        if name in shown or (described and stored.__doc__ and owner.__module__.startswith("ssfilters")):
            method = inspect.isfunction(stored) or isinstance(stored, classmethod | staticmethod)
            found[name] = _own_arguments(getattr(holder, name)) if method else None
    return found


def listing(root):
    """Return what the manual in this checkout shows: names with their arguments, and the command's flags."""
    modules = {
        f"module {title}": {name: _own_arguments(getattr(module, name)) for name in module.__all__}
        for title, module in MODULES.items()
    }
    # Only the package builds results.
    modules["module ssfilters"]["FilterResults"] = modules["module ssfilters"]["ReadError"] = None
    for name in ("Step", "System"):
        modules["module rules"][name] = None
    for name in ("Gain", "CycleResults", "Tuning", "SampledModes"):
        modules["module largescale"][name] = None
    shown = _shown_names(root)
    objects = {name: _members(example(name), shown) for name in EXAMPLES}
    return {**modules, **objects, "commands": commands()}
