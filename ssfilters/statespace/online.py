"""A fitted filter that takes one observation at a time, in constant memory, and can be saved as
plain data.
"""

import dataclasses
import json
import math
import os
from typing import Any

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.io.dates import following, index_from_text, index_to_text
from ssfilters.io.saved import read_arrays, write_arrays
from ssfilters.kernels.compilation import resolved
from ssfilters.kernels.core import MATRICES, Moments, allocate_core
from ssfilters.kernels.driver import drive_filter
from ssfilters.kernels.records import Plugin
from ssfilters.kernels.runner import HOOKS, Carry, Detail, Rule
from ssfilters.statespace.prediction import look_ahead
from ssfilters.statespace.reader import Reader
from ssfilters.statespace.realization import Labels, Realization, explain_fault

_KIND, _FORMAT = "online filter", 1
# The matrices through which regressors act.
REGRESSED = ("design", "obs_intercept")


class OnlineFilter:
    """Made by `results.online()` or `ssfilters.load`.

    Attributes
    ----------
    nobs, llf
        The count of dates seen, and their log-likelihood.
    params
        The parameters by name. They stay as they are.
    notes
        A dictionary of plain values of your own, which is saved too.
    """

    def __init__(self, realization: Realization, effects: dict[str, Array], facts: dict[str, Any]) -> None:
        self._realization, self._effects, self._facts = realization, effects, facts
        self.nobs, self.llf, self.params, self.notes = (
            facts["nobs"],
            facts["llf"],
            facts["params"],
            facts["notes"],
        )
        self._labels, series = Labels(lambda t: "this update", tuple(facts["series"])), len(facts["series"])
        self._runner = runner = realization.runner(np.zeros((1, series)), Detail.NOTHING, self._labels)
        self._values, self._run = runner.endog[0], resolved(drive_filter, runner.drive, 0, 1)
        # A design that regressors change must be read anew at each date, as one that changes by date is.
        if effects:
            twice = {name: np.repeat(realization.matrices[name], 2, axis=0) for name in REGRESSED}
            varying = dataclasses.replace(realization, matrices={**realization.matrices, **twice})
            self._runner = varying.runner(np.zeros((2, series)), Detail.NOTHING, self._labels)
            self._values = self._runner.endog[0]
        self._moments, self._backup = self._runner.core.moments, self._runner.core.moments.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return OnlineFilter, (self._now(), self._effects, self._current_facts())

    def _now(self) -> Realization:
        return dataclasses.replace(self._realization, start=self._runner.carry())

    def _regressed(self, exog: Any, steps: int) -> dict[str, Array]:
        if not self._effects:
            if exog is not None:
                raise ValueError("exog was given, but the model has no regressors.")
            return {}
        count = len(self._effects["design"])
        values = np.asarray(math.nan if exog is None else exog, dtype=float)
        if (
            values.size != steps * count
            or not np.isfinite(values).all()
            or values.shape[1:] not in ((), (count,))
        ):
            raise ValueError(f"The model has regressors, so pass finite exog with shape ({steps}, {count}).")
        return {
            name: self._realization.matrices[name] + np.tensordot(values.reshape(steps, count), effect, 1)
            for name, effect in self._effects.items()
        }

    def update(self, y: Any, exog: Any = None) -> Array:
        """Take the next date's values, with NaN for a missing one, and return the filtered state.

        If it raises, the filter is as it was.
        """
        runner = self._runner
        if isinstance(y, float) and len(self._values) == 1:
            self._values[0], infinite = y, math.isinf(y)
        else:
            values = np.asarray(y, dtype=float).ravel()
            if values.size != len(self._values):
                raise ValueError(f"update takes one date's {len(self._values)} values, not {values.size}.")
            self._values[:], infinite = values, math.inf in values.tolist() or -math.inf in values.tolist()
        if infinite:
            raise ValueError("The value is infinite. Mark a missing one with NaN.")
        if self._effects or exog is not None:
            for name, matrix in self._regressed(exog, 1).items():
                getattr(runner.core.system, name)[0] = matrix[0]
        # Only a rule's own state needs the slower full copy.
        before = None if self._realization.rule.is_kalman or not runner.step.memory.size else runner.carry()
        self._backup[:] = self._moments
        density = self._run(runner.drive, 0, 1)
        if density == -math.inf:
            error = explain_fault(runner.core, self._labels)
            runner.restore(before or runner.carry()._replace(moments=self._backup))
            raise error
        self.nobs += 1
        self.llf += density
        return runner.step.filtered_state.copy()

    @property
    def predicted_state(self) -> pd.Series:
        """The state predicted for the next date."""
        return pd.Series(
            Moments.of(self._moments, len(self._facts["states"])).mean.copy(), self._facts["states"]
        )

    def _dates(self, steps: int) -> Any:
        last, passed = index_from_text(self._facts["last"]), self.nobs - self._facts["nobs"]
        if isinstance(last, pd.RangeIndex):
            last = last + passed * last.step
        elif passed:
            last = type(last)([last[0] + passed * last.freq], freq=last.freq)
        return following(last, steps) if steps else last

    def _dates_until(self, last: Any) -> Any:
        """Return the dates after the last observation, up to a later one."""
        steps = 1
        while (dates := self._dates(steps))[-1] < last:
            steps *= 2
        return dates[dates <= last]

    @property
    def last_date(self) -> Any:
        """The date, or position, of the last observation."""
        return self._dates(0)[0]

    def get_forecast(self, steps: int = 1, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns of `summary_frame` by date, under each series' name if there are several."""
        if steps < 1:
            raise ValueError(f"steps must be at least 1, not {steps}.")
        now = self._now()
        outlook = look_ahead(
            dataclasses.replace(now, matrices={**now.matrices, **self._regressed(exog, steps)}),
            steps,
            self._labels,
        )
        errors, limits = outlook.intervals(alpha)
        columns = pd.MultiIndex.from_product(
            [self._facts["series"], ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]]
        )
        frame = pd.DataFrame(
            np.stack([outlook.means, errors, *limits], axis=-1).reshape(steps, -1),
            self._dates(steps),
            columns,
        )
        return frame.droplevel(0, axis=1) if len(self._values) == 1 else frame

    def forecast(self, steps: int = 1, exog: Any = None) -> Any:
        """Return the means of `get_forecast`."""
        frame = self.get_forecast(steps, exog)
        return frame["mean"] if len(self._values) == 1 else frame.xs("mean", axis=1, level=1)

    def _current_facts(self) -> dict[str, Any]:
        return {
            **self._facts,
            "nobs": self.nobs,
            "llf": self.llf,
            "notes": self.notes,
            "last": index_to_text(self._dates(0)),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter as plain data, atomically. `ssfilters.load` restores it."""
        now, rule = self._now(), self._realization.rule
        hook: Any = rule.prepare
        if hook is not None and type(hook).__name__ not in HOOKS:
            raise NotImplementedError(
                "This rule runs a Python function, which cannot be saved as plain data. Use pickle."
            )
        facts = self._current_facts() | {
            "rule": rule.correct.name if rule.correct else None,
            "hook": None if hook is None else [type(hook).__name__, dataclasses.asdict(hook)],
            "reports": rule.reports,
            "feeds_back": rule.feeds_back,
            "nonlinear": now.dynamics is not None,
        }
        # The moments are saved without their padding, which is the kernels' own affair and may change.
        start, moments = now.start, now.moments(now.start)
        arrays = {
            **now.matrices,
            **moments._replace(counters=moments.counters[:2])._asdict(),
            "settings": self._runner.step.settings,
        }
        arrays |= {
            "previous_cov": start.previous_cov,
            "last_transition": start.transition,
            "memory": start.memory,
        }
        effects = {f"effect_{name}": effect for name, effect in self._effects.items()}
        write_arrays(path, _KIND, _FORMAT, {**arrays, **effects, "facts": json.dumps(facts)})


def load(path: str | os.PathLike[str], model: Any = None) -> OnlineFilter:
    """Restore what `OnlineFilter.save` wrote. It runs no code from the file.

    Functions are not saved, so a nonlinear filter needs its `model` again, on any data.
    """
    arrays = read_arrays(path, _KIND, _FORMAT)
    try:
        facts, matrices = json.loads(str(arrays["facts"])), {name: arrays[name] for name in MATRICES}
        if facts["nonlinear"] and model is None:
            raise ValueError(f"{path} holds a nonlinear filter, whose functions are not saved. Pass model=.")
        if facts["rule"] not in (None, *Plugin.known):
            raise ValueError(
                f"{path} uses the gain rule {facts['rule']!r}. Import the module that defines it first."
            )
        hook = facts["hook"] and HOOKS[facts["hook"][0]](**facts["hook"][1])
        rule = Rule(
            Plugin.known.get(facts["rule"]),
            arrays["settings"],
            arrays["memory"],
            tuple(facts["reports"]),
            facts["feeds_back"],
            hook,
        )
        dynamics = (
            Reader(model, "exact").dynamics(np.array([facts["params"][name] for name in model.param_names]))
            if facts["nonlinear"]
            else None
        )
        empty = Realization(
            matrices,
            rule,
            dynamics,
            Carry(np.zeros(0), arrays["previous_cov"], arrays["last_transition"], arrays["memory"]),
        )
        start = empty.start._replace(moments=allocate_core(empty.shape).moments.copy())
        for name, view in empty.moments(start)._asdict().items():
            view[: len(arrays[name])] = arrays[name]
        effects = {name: arrays[f"effect_{name}"] for name in REGRESSED if f"effect_{name}" in arrays}
        return OnlineFilter(dataclasses.replace(empty, start=start), effects, facts)
    except (KeyError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged, or is not of this model: it lacks {error}.") from None


def start_online(results: Any) -> OnlineFilter:
    """Return the online filter that goes on from a filter's results."""
    model, count, nobs = results.model, int(getattr(results.model.model, "k_exog", 0)), results.nobs
    refusal = (
        "An online filter needs matrices that are constant, or that regressors alone change. Use "
        "results.extend or append."
    )
    if (
        hasattr(model.model, "_future_index")
        or model._reader.pending
        or not getattr(results.filter_results._realization.dynamics, "linearizes", True)
    ):
        raise NotImplementedError(refusal)
    if results.filter_results._realization.varying and not count:
        raise NotImplementedError(refusal)
    # Each regressor in turn, between two dates without any, which must then be alike.
    probes = np.vstack([np.zeros((1, count)), np.eye(count), np.zeros((1, count))])
    ahead = results._ahead(nobs, nobs + len(probes), probes if count else None, {})
    for name in ahead.varying:
        if np.ptp(ahead.matrices[name][[0, -1]] if name in REGRESSED else ahead.matrices[name], axis=0).any():
            raise NotImplementedError(refusal)
    matrices = {name: matrix[:1] for name, matrix in ahead.matrices.items()}
    effects = {
        name: np.broadcast_to(ahead.matrices[name], (len(probes), *matrices[name].shape[1:]))[1:-1]
        - matrices[name]
        for name in REGRESSED
        if count
    }
    facts = {
        "series": model._labels.series,
        "states": model.state_names,
        "nobs": nobs,
        "llf": results.llf,
        "notes": {},
    }
    facts |= {
        "params": dict(zip(model.param_names, results._values.tolist(), strict=True)),
        "last": index_to_text(model._index[-1:]),
    }
    return OnlineFilter(dataclasses.replace(ahead, matrices=matrices, burn=0), effects, facts)
