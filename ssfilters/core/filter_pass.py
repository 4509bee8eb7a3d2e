"""Sets the general loop up for a system, stages and data."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssfilters._numba.compilation import address_of, resolved
from ssfilters._numba.lanes import LANES, aligned_zeros
from ssfilters._numba.plugins import Callback, Plugin, python_callback
from ssfilters.arrays import Array
from ssfilters.core.algorithm import Algorithm, Detail, Update, first_memory
from ssfilters.core.constant_gain import is_mean_filter, run_means
from ssfilters.core.model import Dynamics
from ssfilters.core.stage import Rule, Stage, keeps_cov
from ssfilters.core.state import FilterState
from ssfilters.kernels.general_loop import SETS_MOMENTS, History, LoopArguments, run_filter
from ssfilters.kernels.paths import run_paths
from ssfilters.kernels.projection import BoundedPass, project_filtered, project_predicted, projection
from ssfilters.kernels.step import INPUTS, GainChange, LoopMemory, Observation, Step
from ssfilters.kernels.workspace import Workspace


def _allocate(shapes: dict[str, tuple[int, ...]]) -> dict[str, Array]:
    return {name: aligned_zeros(*s) if min(s) >= LANES else np.zeros(s) for name, s in shapes.items()}


def _step_maker(m: int, p: int, inputs: int) -> Callable[..., Step]:
    """Return a function of a stage's settings, memory and report. Its steps share all their other arrays."""
    vector, square, wide, series = (m,), (m, m), (m, p), (p,)
    shared = {
        "now": (INPUTS + inputs,),
        **dict.fromkeys(["kalman_gain", "excess"], wide),
        **dict.fromkeys(["kalman_cov", "added_cov", "jump_cov", "last_noise"], square),
        **dict.fromkeys(["shift", "jump", "scale", "last_scale"], vector),
        **dict.fromkeys(["innovations", "variances", "shocks"], series),
        **dict.fromkeys(["density", "drawn", "has_added_cov", "failed"], (1,)),
        "noise_factors": (1 + p,),
        "scratch": (2, p, m),
    }
    own = {
        **dict.fromkeys(["state", "filtered_state", "scale"], vector),
        **dict.fromkeys(["cov", "previous_cov", "transition", "filtered_cov"], square),
        **dict.fromkeys(["observed", "innovation"], series),
        **dict.fromkeys(["innovation_cov", "precision"], (p, p)),
        **dict.fromkeys(["cross_cov", "gain"], wide),
        "design": (p, m),
    }
    seen = Observation(np.zeros(1, np.int64), *(np.zeros(size) for size in (1, p, 3, p, 2)))
    loop = LoopMemory(**_allocate(shared), observation=seen)
    return partial(Step, **_allocate(own), loop=loop)


def _address(plugin: Plugin | None, series: int = 0) -> int:
    return plugin.compiled(series == 1).address if plugin else 0


def _parts(whole: Array, sizes: Sequence[int]) -> list[Array]:
    return [whole[a:b] for a, b in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


class FilterPass(Algorithm, name=""):
    """The Gaussian filter: the general loop with its stages. Its smoother and forecasts are in `gaussian`."""

    online_detail, runs_stages, takes_diffuse = Detail.NOTHING, True, True

    def __init__(
        self,
        work: Workspace,
        rules: Sequence[Rule],
        endog: Array,
        *,
        dynamics: Dynamics | None = None,
        detail: Detail = Detail.NOTHING,
        burn: int = 0,
        draws: bool = False,
    ) -> None:
        m, p, dates = work.states, work.series, len(endog)
        super().__init__(work, rules, endog, dynamics=dynamics, detail=detail, burn=burn, draws=draws)
        self._callbacks, reports = list[Callback](), np.zeros(self.history.reports.shape[1])
        memories = _parts(self.memory, [np.size(rule.memory) for rule in rules])
        parts = _parts(reports, [len(rule.reports) for rule in rules])
        make_step = _step_maker(m, p, self.steps.shape[1] - INPUTS)
        self._stage_steps = [
            make_step(settings=np.array(rule.settings, float, ndmin=1), memory=memory, report=report)
            for rule, memory, report in zip(rules, memories, parts, strict=True)
        ]
        self.step = step = self._stage_steps[0]
        self._state = FilterState(
            work.moments,
            step.previous_cov,
            step.transition,
            self.memory,
            step.loop.last_noise,
            step.loop.noise_factors,
        )
        step.loop.drawn[0] = draws
        if dynamics and detail <= Detail.INNOVATIONS and not draws:
            dynamics = dynamics.only_for(endog)
        self._attached = attached = dynamics.attach(work, step, dates, self.errors) if dynamics else None
        bounds = dynamics.bounds if dynamics else None
        self._bounded = bounded = None if bounds is None else BoundedPass(projection(bounds), work, step)
        self._means_alone = detail < Detail.COVARIANCES and is_mean_filter(rules, work.system)
        ones, gain = aligned_zeros(2, work.mean.size)
        ones += 1.0
        stages = [self._stage(k) for k, rule in enumerate(rules) if not rule.is_kalman]
        observe, observing = next(
            (
                (_address(rule.observe, p), own.address)
                for rule, own in zip(rules, self._stage_steps, strict=True)
                if isinstance(rule, Stage) and rule.observe
            ),
            (0, 0),
        )
        self.arguments = LoopArguments(
            work=work,
            step=step,
            reports=reports,
            stages=np.array(stages, np.int64).reshape(-1, 5),
            history=self.history,
            endog=endog,
            shocks=self.shocks,
            steps=self.steps,
            memory=self.memory,
            first_memory=first_memory(rules),
            periods=dynamics.periods if dynamics else np.zeros(p),
            project_predicted=_address(project_predicted if bounded else None),
            project_filtered=_address(project_filtered if bounded else None),
            bounds=bounded.address if bounded else 0,
            burn=burn,
            keeps_cov=keeps_cov(rules),
            gains_alone=bool(stages) and not (self._callbacks or any(row[SETS_MOMENTS] for row in stages)),
            predict_observation=_address(attached and attached.predict_observation),
            refine=_address(attached and attached.refine),
            predict_state=_address(attached and attached.predict_state),
            model=attached.record.address if attached else 0,
            observe=observe,
            observing=observing,
            ones=ones,
            gain=gain,
            forecast=np.zeros(p),
            noise=aligned_zeros(m, gain.size),
            slopes=aligned_zeros(p, gain.size),
            mixing=np.zeros(p),
        )

    @property
    def calls(self) -> list[tuple[Any, ...]]:
        """The entries that follow `begin`, with their arguments. The last is the loop, less its two dates."""
        return [(run_filter, self.arguments)]

    @property
    def reversible(self) -> bool:
        """Whether `run` is that loop."""
        return not (self._means_alone or self.random)

    @property
    def parts(self) -> list["FilterPass"]:
        """The passes that read the matrices: this one, unless a subclass runs others."""
        return [self]

    @property
    def replacements(self) -> tuple[int, int, int]:
        """A subclass's record, and its plug-ins in place of the loop's `update` and `predict`."""
        return 0, 0, 0

    def _stage(self, k: int) -> list[int]:
        """Return a row of `LoopArguments.stages`."""
        rules, step, errors = self.rules, self._stage_steps[k], self.errors
        p = self.work.series
        rule, correct = rules[k], _address(rules[k].correct, p)

        def prepare_and_correct() -> None:
            if prepare := rules[k].prepare:
                prepare(step)
            if rule.correct:
                rule.correct.compiled(p == 1)(step)

        def failed(error: BaseException) -> None:
            step.loop.failed[0], errors[:] = 1.0, [error]

        if rule.prepare:
            self._callbacks.append(python_callback(prepare_and_correct, failed))
            correct = self._callbacks[-1].address
        widen, score = (rule.widen, rule.score) if isinstance(rule, Stage) else (None, None)
        return [
            _address(widen, p),
            _address(score, p),
            correct,
            step.address,
            not isinstance(rule.correct, GainChange),
        ]

    def load(self, rules: Sequence[Rule], dynamics: Dynamics | None) -> None:
        """Take other parameters. The rules must have the same `layout`."""
        self.rules[:] = rules
        for rule, step in zip(rules, self._stage_steps, strict=True):
            step.settings[:] = rule.settings
        if dynamics and self._attached:
            self.arguments.first_memory[:] = first_memory(rules)
            self.steps[:] = dynamics.steps
            dynamics.load(self._attached.record)

    def run(self, start: int = 0, stop: int | None = None) -> float:
        """Return the log density of these dates, or −∞ with the cause in `work.fault`."""
        stop = len(self.endog) if stop is None else stop
        if self._means_alone and stop > start:
            return run_means(self.arguments, start, stop)
        loglike = run_filter(self.arguments, start, stop)
        self._pass_on_interrupt()
        return loglike

    def _pass_on_interrupt(self) -> None:
        """One inside a user's function must not pass for a bad trial point."""
        if self.errors and not isinstance(self.errors[0], Exception):
            raise self.errors.pop()

    def run_paths(self, states: Array, shocks: Array, out: Array) -> None:
        """Do so in compiled code, if `run` is the general loop."""
        if type(self) is not FilterPass or self._means_alone:
            return super().run_paths(states, shocks, out)
        loop = address_of(run_filter, self.arguments, 0, 0)
        run_paths(
            self.arguments, loop, states, np.ascontiguousarray(shocks), out[0], out[1 % len(out)], out[-1]
        )
        return self._pass_on_interrupt()

    def stepper(self) -> Callable[[], float]:
        """Return the compiled loop itself."""
        return partial(resolved(run_filter, self.arguments, 0, 1), self.arguments, 0, 1)

    def filtered_state(self) -> Array:
        """Return the mean after that step."""
        return self.step.filtered_state

    def last(self, before: FilterState | None) -> Update:
        """Return its figures, which the loop still holds."""
        step, factor = self.step, before.noise_factors[0] if before else 0.0
        # A stage that widens has already put the covariance on the next date's volatility.
        cov = step.filtered_cov * (factor or 1.0) / (step.loop.noise_factors[0] or 1.0)
        errors = self.history.values[0] - self.arguments.forecast
        return Update(
            step.filtered_state, cov, errors, step.innovation_cov, self.arguments.reports, step.scale
        )

    @cached_property
    def latest(self) -> History:
        """Views of the figures that the loop holds, at any detail."""
        run = self.arguments
        covs = self.step.innovation_cov[None]
        return replace(self.history, forecasts=run.forecast[None], error_covs=covs, reports=run.reports[None])

    def restore(self, state: FilterState) -> None:
        """Go back to a copied state."""
        super().restore(state)
        self.step.loop.failed[0] = 0


def general_loop(opened: Algorithm) -> FilterPass:
    """Return the Gaussian filter, to code that calls the loop's own steps."""
    if not isinstance(opened, FilterPass):
        raise NotImplementedError("Readings between the rows, and live ones, need a Gaussian filter.")
    return opened
