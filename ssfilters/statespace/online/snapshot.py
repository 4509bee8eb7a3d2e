"""An online filter's file."""

import dataclasses
import json
import os
from typing import Any, NamedTuple

import numpy as np

from ssfilters.io.saved import read_arrays, write_arrays
from ssfilters.kernels.core import MATRICES, allocate_core
from ssfilters.kernels.records import Plugin
from ssfilters.kernels.runner import HOOKS, Carry, Rule
from ssfilters.statespace.engine.reader import Reader
from ssfilters.statespace.engine.realization import Realization
from ssfilters.statespace.online.course import Course

_KIND, _FORMAT = "online filter", 1
_COURSE = "course."


class Snapshot(NamedTuple):
    """All of an online filter. `facts` holds plain values: its names, parameters, counts and last date."""

    realization: Realization
    course: Course
    facts: dict[str, Any]


def write_snapshot(path: str | os.PathLike[str], snapshot: Snapshot) -> None:
    """Write the filter as arrays and JSON."""
    now, course, facts = snapshot
    hook: Any = now.rule.prepare
    if hook is not None and type(hook).__name__ not in HOOKS:
        raise NotImplementedError("This rule runs a Python function, which is not plain data. Use pickle.")
    facts = facts | {
        "rule": now.rule.correct.name if now.rule.correct else None,
        "hook": None if hook is None else [type(hook).__name__, dataclasses.asdict(hook)],
        "reports": now.rule.reports,
        "feeds_back": now.rule.feeds_back,
        "nonlinear": now.dynamics is not None,
        "course": type(course).__name__,
    }
    # The moments are saved without their padding, which is the kernels' own affair and may change.
    moments = now.moments(now.start)
    arrays = {
        **now.matrices,
        **moments._replace(counters=moments.counters[:2])._asdict(),
        **{_COURSE + name: array for name, array in course.arrays.items()},
        "settings": np.asarray(now.rule.settings, dtype=float),
        "previous_cov": now.start.previous_cov,
        "last_transition": now.start.transition,
        "memory": now.start.memory,
        "facts": json.dumps(facts),
    }
    write_arrays(path, _KIND, _FORMAT, arrays)


def _rule(path: str | os.PathLike[str], facts: dict[str, Any], arrays: dict[str, Any]) -> Rule:
    if facts["rule"] not in (None, *Plugin.known):
        raise ValueError(f"{path} uses the gain rule {facts['rule']!r}. Import the module that defines it.")
    return Rule(
        correct=Plugin.known.get(facts["rule"]),
        settings=arrays["settings"],
        memory=arrays["memory"],
        reports=tuple(facts["reports"]),
        feeds_back=facts["feeds_back"],
        prepare=facts["hook"] and HOOKS[facts["hook"][0]](**facts["hook"][1]),
    )


def read_snapshot(path: str | os.PathLike[str], model: Any) -> Snapshot:
    """Invert `write_snapshot`. `model` supplies the functions of a nonlinear filter."""
    arrays = read_arrays(path, _KIND, _FORMAT)
    try:
        facts, dynamics = json.loads(str(arrays["facts"])), None
        if facts["nonlinear"]:
            if not hasattr(model, "_dynamics") or model.k_states != len(facts["states"]):
                raise ValueError(
                    f"{path} holds a nonlinear filter, whose functions are not saved. Pass model=."
                )
            values = np.array([facts["params"][name] for name in model.param_names])
            dynamics = Reader(model, "exact").dynamics(values)
        carry = Carry(np.zeros(0), arrays["previous_cov"], arrays["last_transition"], arrays["memory"])
        now = Realization(
            {name: arrays[name] for name in MATRICES}, _rule(path, facts, arrays), dynamics, carry
        )
        carry = carry._replace(moments=allocate_core(now.shape).moments.copy())
        for name, view in now.moments(carry)._asdict().items():
            view[: len(arrays[name])] = arrays[name]
        own = {
            name.removeprefix(_COURSE): array for name, array in arrays.items() if name.startswith(_COURSE)
        }
        kind = Course if facts["course"] == "Course" else Course.known[facts["course"]]
        course = kind.restore(own, model, facts["params"])
        return Snapshot(dataclasses.replace(now, start=carry), course, facts)
    except (KeyError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged, or is not of this model: it lacks {error}.") from None
