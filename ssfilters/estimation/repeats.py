"""Values that repeat exactly, on which a heavy-tailed density or a moving variance would collapse."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ssfilters.arrays import Array, Mask
from ssfilters.core.distribution import NORMAL
from ssfilters.core.stage import family_of
from ssfilters.estimation.problem import Problem
from ssfilters.gaussian.passes import Passes
from ssfilters.kernels.update import REGULAR, SINGULAR

# A predictive scale below this share of the data's finest step has collapsed.
_COLLAPSED = 0.03
# A density fits the repeats if they are over this share of the values, and its 95% intervals miss over this
# share of the moves.
_REPEATS, _MISSED = 0.1, 0.15
STICKY = (
    "Many values repeat exactly. Heavy tails would fit those, and take every move for an outlier, with "
    "intervals far too narrow. So the innovations are held normal, as for Kalman."
)


def rounding_steps(endog: Array) -> Array:
    """Return each series' finest step if some of its values repeat, and else zero."""
    changes = [np.abs(np.diff(column[np.isfinite(column)])) for column in endog.T]
    return np.array(
        [change[change > 0].min() if change.any() and not change.all() else 0.0 for change in changes]
    )


def undo_rounding(problem: Problem, params: Array) -> Problem | None:
    """Return the problem with its rounding undone at random, if a variance has collapsed on repeated values.

    A variance that follows the data shrinks without end while they repeat, so the likelihood has no maximum.
    """
    if problem.engine.fast_loop or not problem.stages.additive or problem.engine.family(params) is NORMAL:
        return None
    endog, trace = problem.data.endog, problem.engine.trace(params)
    steps = rounding_steps(endog)
    collapsed = (trace.kinds == SINGULAR) | (trace.kinds == REGULAR) & (
        trace.variances < (_COLLAPSED * steps) ** 2
    )
    if not (steps := steps * collapsed.any(axis=0)).any():
        return None
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, endog.shape)
    return replace(problem, model=problem.model.with_values(endog + steps * noise))


def repeated(endog: Array) -> Mask:
    """Say which values equal the last one before them, in the series that have many such."""
    same = endog == pd.DataFrame(endog).ffill().shift().to_numpy()
    return np.asarray(same & (same.sum(axis=0) > _REPEATS * np.isfinite(endog).sum(axis=0)))


def _fits_repeats(passes: Passes) -> bool:
    """Say whether some series' intervals hold its repeats, and too few of its moves."""
    if not (same := repeated(passes.endog)).any():
        return False
    moves = passes.counted & ~same & same.any(axis=0)
    missed = moves & (np.abs(passes.residuals) > ndtri(0.975))
    return bool((missed.sum(axis=0) > _MISSED * moves.sum(axis=0)).any())


def held_normal(problem: Problem, passes: Passes) -> Problem | None:
    """Return the problem with its density held at the normal one, if that has been fitted to the repeats.

    Prices stay as they are for months. A heavy tail then makes the repeats the rule and every move an
    outlier.
    """
    stages, held = problem.stages, dict[str, float]()
    kalman = list(zip(stages.parameters, stages.plan.nested or (), strict=False))
    for span, rule in zip(stages.spans, passes.fixed.rules, strict=True):
        held |= {} if family_of([rule]) is NORMAL or not stages.additive else dict(kalman[span])
    if held.keys() <= problem.fixed.keys() or not _fits_repeats(passes):
        return None
    return problem.holding(held | dict(problem.fixed))
