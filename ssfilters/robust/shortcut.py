"""Whether the fast loop's weighted update can run a robust filter, with an exact gradient."""

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.model import Model
from ssfilters.core.stage import Stage, Stages
from ssfilters.kernels.fast_pass import WeightedUpdate
from ssfilters.kernels.workspace import split_system
from ssfilters.robust.family import StudentT
from ssfilters.robust.kernels.scalar import reverse_weigh_scalar, weigh_scalar
from ssfilters.robust.kernels.weights import TAIL, allocate_weights, reverse_weigh, weigh
from ssfilters.robust.stage import PARAMETERS, robust_score, robust_score_shared


def robust_settings(model: Model, stages: Stages) -> WeightedUpdate | None:
    """Return the update of `robust/kernels/weights.py`, if that can run the stages.

    It takes `Robust` alone or on one κ, with one group, on constant matrices with one series or one shock.
    """
    active = [stage for stage in stages.declarations if stage.parameters or not stage.constant_scale]
    (*scales, stage), start = active, model.start_params
    scalar = len(scales) < 2 and all(s.constant_scale and len(s.parameters) == 1 for s in scales)
    if not (model.linear and scalar and tuple(stage.parameters) == PARAMETERS):
        return None
    system, other = (split_system(*model.system(at)[:2]) for at in (start, 0.99 * start + 1e-3))
    own = np.array([0.99 * parameter.start for parameter in stages.parameters.values()])
    # Before the stage's own parameters there is at most κ.
    first = own.size - stage.estimated.sum()
    kappa, own = scales[0].values(0.0 * own[:first]) if scales else 1.0, own[first:]
    rule, shown = stage.build(own, system), system.design[0] @ system.selection[0]
    score = robust_score if len(shown) == 1 else robust_score_shared
    if not (isinstance(rule, Stage) and rule.score is score and rule.prepare is None):
        return None
    family = rule.family
    assert isinstance(family, StudentT)
    constant = all(
        len(m) == 1 for m in (system.design, system.transition, system.selection, system.state_cov)
    )
    # With a variance of zero, the shock's direction would have to come from P.
    one_shock = shown.shape[1] == 1 and shown.all() and (system.state_cov == other.state_cov).all()
    simple = len(shown) == 1 or (shown.all() and system.initial_state.size == 1) or one_shock
    if not (constant and simple and np.array_equal(rule.settings[: len(PARAMETERS)], stage.values(own))):
        return None
    base = np.append(stage.values(0.0 * own), kappa)
    matrix = np.eye(base.size)[:, [*[len(PARAMETERS)] * first, *np.flatnonzero(stage.estimated)]]

    def family_at(settings: Array) -> StudentT:
        return StudentT(float(settings[TAIL]), family.groups, family.estimated)

    return WeightedUpdate(
        base, matrix, allocate_weights, weigh, reverse_weigh, weigh_scalar, reverse_weigh_scalar, family_at
    )
