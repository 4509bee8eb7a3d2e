"""The state between two readings, predicted on the side as the live filter's `predict` does it."""

from dataclasses import replace

import numpy as np

from ssfilters.arrays import Array, Positions
from ssfilters.core.algorithm import Detail
from ssfilters.core.filter_pass import general_loop
from ssfilters.core.fixed import FixedFilter, Labels
from ssfilters.core.stage import KALMAN
from ssfilters.kernels.step import LENGTH

_LABELS = Labels(lambda t: "a time between readings")


def departures(fixed: FixedFilter, endog: Array, rows: Positions) -> tuple[Array, Array]:
    """Return the covariance with which the step from each of these rows begins, and the factor on its noise.

    Both are as a stage has widened them, which no history keeps.
    """
    distinct, places = np.unique(rows, return_inverse=True)
    opened, done, m = general_loop(fixed.open(endog, Detail.NOTHING, _LABELS)), 0, fixed.shape.states
    covs, factors = np.empty((distinct.size, m, m)), np.empty(distinct.size)
    for k, row in enumerate(distinct.tolist()):
        opened.run(done, done := row + 1)
        covs[k], factors[k] = opened.step.previous_cov, opened.step.loop.noise_factors[0] or 1.0
    return covs[places], factors[places]


def moved(
    fixed: FixedFilter, rows: Positions, lengths: Array, means: Array, covs: Array, noises: Array
) -> tuple[Array, Array]:
    """Return these moments after one step of the transition function from each row.

    Each is a log of its own for the general loop: a row that starts it anew, and a row that takes the step.
    """
    assert fixed.dynamics is not None
    (count, m), steps = (2 * len(rows) + 1, means.shape[1]), fixed.dynamics.steps
    steps = steps[np.append(rows[0], np.repeat(rows, 2))]
    intercepts, added = np.zeros((count, m)), np.zeros((count, m, m))
    steps[::2, LENGTH], intercepts[:-1:2], added[:-1:2] = np.inf, means, (covs + covs.mT) / 2
    steps[1::2, LENGTH], added[1::2] = lengths, noises
    blank = np.full((count, fixed.shape.series), np.nan)
    matrices = {name: matrix[-1:] for name, matrix in fixed.matrices.items()}
    side = replace(
        fixed,
        matrices=matrices | {"state_intercept": intercepts, "state_cov": added},
        rules=(KALMAN,),
        dynamics=fixed.dynamics.at(steps).only_for(blank),
        start=fixed.start._replace(memory=np.zeros(0), noise_factors=0 * fixed.start.noise_factors),
    )
    history = side.run(blank, Detail.COVARIANCES, _LABELS).history
    return history.predicted_states[2::2], history.predicted_covs[2::2]
