"""An online filter's whole state: taken from a fit, and packed as plain data."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssfilters._numba.plugins import Plugin
from ssfilters.adapters.model import BoundModel
from ssfilters.adapters.native import NativeModel
from ssfilters.arrays import Array
from ssfilters.averaging.members import Members
from ssfilters.core.algorithm import Detail, Update
from ssfilters.core.distribution import Family
from ssfilters.core.fixed import FixedFilter
from ssfilters.core.future import Future
from ssfilters.core.model import Dynamics
from ssfilters.core.online import FileFormat, Packed
from ssfilters.core.stage import Rule, SavedHook, Stage
from ssfilters.core.state import FilterState
from ssfilters.estimation.problem import Problem
from ssfilters.gaussian.observation import Observation
from ssfilters.inference.fit import Fit
from ssfilters.io.dates import index_to_text
from ssfilters.kernels.workspace import MATRICES, allocate_workspace

FILE_FORMAT = FileFormat("online filter", 3)
_FUTURE, _PART = "course.", "parts."
# The arrays of a `FilterState` after its moments.
_STATE = ("previous_cov", "last_transition", "memory", "last_noise", "noise_factors")


class Snapshot(NamedTuple):
    """All of an online filter. `facts` holds plain values: its names, parameters, counts and last date."""

    fixed: FixedFilter
    future: Future
    facts: dict[str, Any]
    members: Members | None = None


def figures_of(update: Update, observation: Observation, values: Array) -> dict[str, Array]:
    """Return what `facts["update"]` holds of a date with these values."""
    figures = {name: figure for name, figure in update._asdict().items() if name not in ("reports", "scales")}
    figures["weight"] = update.scales.mean() * np.isfinite(update.innovation).any()
    return figures | observation.innovation(update.reports, update.innovation_cov, values)


def _last_update(fit: Fit) -> dict[str, Any]:
    """Return the filtered moments and the innovation of the last date."""
    passes, t = fit.passes, fit.problem.data.nobs - 1
    last = passes.fixed.window(t, t + 1, passes.state_before(t))
    history = last.run(passes.endog[t:], Detail.COVARIANCES, passes.labels).history
    figures = figures_of(Update.first_of(history), passes.observation, history.values[0])
    return {name: figure.tolist() for name, figure in figures.items()}


def first_facts(problem: Problem, params: Array) -> dict[str, Any]:
    """Return the facts that every snapshot starts with."""
    facts = {
        "states": problem.model.state_names,
        "params": dict(zip(problem.names, params.tolist(), strict=True)),
    }
    parts = [first_facts(*part) for part in problem.parts(params)]
    return facts | {"notes": {}} | ({"parts": parts} if parts else {})


def converted(
    fixed: FixedFilter, future: Future, convert: Callable[[FixedFilter, Future], tuple[FixedFilter, Future]]
) -> tuple[FixedFilter, Future]:
    """Convert a filter and its future, and so each of their parts."""
    pairs = [convert(*pair) for pair in zip(fixed.parts, future.parts, strict=True)]
    fixed, future = convert(fixed, future)
    filters, futures = tuple(pair[0] for pair in pairs), tuple(pair[1] for pair in pairs)
    return dataclasses.replace(fixed, parts=filters), dataclasses.replace(future, parts=futures)


def _portable(fixed: FixedFilter, future: Future) -> tuple[FixedFilter, Future]:
    future, matrices = future.portable(fixed)
    return dataclasses.replace(fixed, matrices=matrices, burn=0), future


def snapshot_of(fit: Fit) -> Snapshot:
    """Return the online filter that goes on from a fit."""
    if members := fit.members():
        filters, futures = zip(
            *map(partial(converted, convert=_portable), members.filters, members.futures), strict=True
        )
        own = [first_facts(fit.problem, params) for params in members.params]
        members = dataclasses.replace(members, filters=filters, futures=futures, params=own)
    data, (fixed, future) = fit.problem.data, converted(fit.passes.fixed, fit.future, _portable)
    facts = first_facts(fit.problem, fit.params) | {
        "series": data.series.names,
        "regressors": data.regressors.names,
        "named": [data.series.named, data.regressors.named],
        "dated": data.continues,
        "dials": np.array(data.dials).tolist(),
        "nobs": data.nobs,
        "fitted": data.nobs,
        "llf": fit.llf,
        "last": index_to_text(data.last),
        "update": None if data.values is None else _last_update(fit),
    }
    return Snapshot(dataclasses.replace(fixed, start=fit.passes.last_state), future, facts, members)


def _plain(value: object) -> object:
    """Return a rule's field as JSON can hold it."""
    if isinstance(value, Plugin):
        return value.name
    if isinstance(value, SavedHook | Family):
        return [value.name, vars(value)]
    if callable(value):
        raise NotImplementedError("This rule runs a Python function, which is not plain data. Use pickle.")
    return value


def pack_filter(now: FixedFilter) -> tuple[list[dict[str, object]], dict[str, Any]]:
    """Return a filter's stages as JSON can hold them, and its arrays."""
    stages = [
        {
            name: _plain(value)
            for name, value in vars(rule).items()
            if name != "settings" and (name != "algorithm" or value)
        }
        | {"memory": np.size(rule.memory)}
        for rule in now.rules
    ]
    # The moments are saved without their padding, which is the kernels' own affair and may change.
    moments = now.start.moments
    return stages, {
        **now.matrices,
        **moments._replace(counters=moments.counters[:2])._asdict(),
        **dict(zip(_STATE, now.start[1:], strict=True)),
        **{f"settings.{k}": np.asarray(rule.settings, dtype=float) for k, rule in enumerate(now.rules)},
        **({} if now.widths is None else {"widths": now.widths}),
    }


def pack_snapshot(snapshot: Snapshot) -> Packed:
    """Return the filter as plain data."""
    now, future, facts, members = snapshot
    stages, arrays = pack_filter(now)
    nonlinear = now.dynamics is not None and future.own_dynamics(now.shape.series) is None
    arrays |= {_FUTURE + name: array for name, array in future.arrays.items()}
    packed = [
        pack_snapshot(Snapshot(*part, None))
        for part in zip(now.parts, future.parts, facts.get("parts", ()), strict=True)
    ]
    arrays |= {
        f"{_PART}{k}.{name}": array for k, part in enumerate(packed) for name, array in part.arrays.items()
    }
    facts = facts | ({"parts": [part.facts for part in packed]} if packed else {})
    whole = Packed(facts | {"stages": stages, "nonlinear": nonlinear, "course": future.name}, arrays)
    return _with_members(whole, members) if members else whole


def _with_members(whole: Packed, members: Members) -> Packed:
    """Add each member's facts, and in one vector those of its arrays that differ from the filter's."""
    described, values = [], [np.zeros(0)]
    for fixed, future, facts in zip(members.filters, members.futures, members.params, strict=True):
        facts, arrays = pack_snapshot(Snapshot(fixed, future, facts))
        own = {
            name: part
            for name, part in arrays.items()
            if not np.array_equal(part, whole.arrays.get(name, np.nan))
        }
        shapes = {name: [np.shape(part), np.asarray(part).dtype.str] for name, part in own.items()}
        described.append(facts | {"own": shapes, "lacks": sorted(set(whole.arrays) - set(arrays))})
        values += map(np.ravel, own.values())
    facts = {"members": described, "members.logs": members.logs, "members.power": members.power}
    return Packed(whole.facts | facts, whole.arrays | {"members": np.concatenate(values)})


def _members(packed: Packed, model: object) -> Members | None:
    """Invert `_with_members`, and take its facts out."""
    if "members" not in (facts := packed.facts):
        return None
    found, rest = [], packed.arrays["members"]
    for own in facts.pop("members"):
        arrays = {name: part for name, part in packed.arrays.items() if name not in own["lacks"]}
        for name, (shape, kind) in own["own"].items():
            part, rest = np.split(rest, [math.prod(shape)])
            arrays[name] = part.reshape(shape).astype(kind)
        found.append(unpack_snapshot(Packed(own, arrays), model)[:3])
    filters, futures, named = zip(*found, strict=True)
    return Members(filters, futures, named, np.array(facts.pop("members.logs")), facts.pop("members.power"))


def _upgrade(facts: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Bring version 1, which has one rule and no stage that widens, up to date."""
    rule = {"correct": facts.pop("rule"), "prepare": facts.pop("hook"), "memory": arrays["memory"].size}
    facts["stages"] = [rule | {name: facts.pop(name) for name in ("reports", "feeds_back")}]
    # It does not say whether the user gave the names, so statsmodels' own count as not given.
    facts.setdefault("regressors", [])
    facts["named"] = [
        any(n.rstrip("0123456789") not in ("", "x", "y", "const") for n in facts[key])
        for key in ("series", "regressors")
    ]
    facts["dated"] = True
    arrays |= {"settings.0": arrays["settings"], "last_noise": 0 * arrays["previous_cov"]}
    arrays["noise_factors"] = np.zeros(1 + len(facts["series"]))


def _rule(saved: dict[str, Any], settings: Array) -> Rule:
    fields: dict[str, Any] = saved | {
        "settings": settings,
        "memory": np.zeros(saved["memory"]),
        "reports": tuple(saved["reports"]),
    }
    for name in (name for name in ("correct", "widen", "score", "observe") if saved.get(name)):
        if saved[name] not in Plugin.known:
            raise ValueError(f"The filter uses the gain rule {saved[name]!r}. Import the module defining it.")
        fields[name] = Plugin.known[saved[name]].pinned()
    for name, kinds in (("prepare", SavedHook.known), ("family", Family.known)):
        if saved.get(name):
            fields[name] = kinds[saved[name][0]](**saved[name][1])
    return (Stage if "score" in saved else Rule)(**fields)


def unpack_filter(stages: list[dict[str, Any]], arrays: dict[str, Array]) -> FixedFilter:
    """Invert `pack_filter`."""
    rules = tuple(_rule(saved, arrays[f"settings.{k}"]) for k, saved in enumerate(stages))
    state = FilterState(np.zeros(0), *(arrays[name] for name in _STATE))
    now = FixedFilter({name: arrays[name] for name in MATRICES}, rules, None, state, 0, arrays.get("widths"))
    state = state._replace(flat=allocate_workspace(now.shape).moments.copy())
    for name, view in state.moments._asdict().items():
        view[: len(arrays[name])] = arrays[name]
    return dataclasses.replace(now, start=state)


def _dynamics(facts: dict[str, Any], model: object) -> Dynamics:
    model = getattr(model, "model", model)
    if isinstance(model, NativeModel) and model.k_states == len(facts["states"]):
        values = np.array([facts["params"][name] for name in model.param_names])
        if dynamics := BoundModel(model, "exact").dynamics(values):
            return dynamics
    raise ValueError("The filter is nonlinear, and its functions are not saved. Pass model=.")


def unpack_snapshot(packed: Packed, model: object) -> Snapshot:
    """Invert `pack_snapshot`. `model` supplies the functions of a nonlinear filter."""
    facts, arrays = packed
    if "stages" not in facts:
        _upgrade(facts, arrays)
    now = unpack_filter(facts["stages"], arrays)
    saved, models = facts.get("parts", ()), getattr(model, "models", model)
    models = (
        models if isinstance(models, list | tuple) and len(models) == len(saved) else [model] * len(saved)
    )
    parts = [
        unpack_snapshot(Packed(own, arrays_under(f"{_PART}{k}.", arrays)), models[k])
        for k, own in enumerate(saved)
    ]
    future = Future.known[facts["course"]](
        arrays_under(_FUTURE, arrays), parts=tuple(part.future for part in parts)
    )
    dynamics = _dynamics(facts, model) if facts["nonlinear"] else future.own_dynamics(now.shape.series)
    now = dataclasses.replace(now, dynamics=dynamics, parts=tuple(part.fixed for part in parts))
    return Snapshot(now, future, facts, _members(packed, model))


def arrays_under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """Return the arrays whose names have this prefix, by the rest of their names."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
