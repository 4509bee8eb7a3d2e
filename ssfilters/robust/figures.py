"""What a run of a robust filter shows: its settings, volatilities and weights, and where a shift would go."""

from typing import NamedTuple

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.core.fixed import FixedFilter
from ssfilters.core.stage import Stage
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.update import REGULAR
from ssfilters.robust import stage as robust
from ssfilters.robust.family import StudentT
from ssfilters.robust.kernels import layout
from ssfilters.robust.kernels.weights import UNSEEN


class RobustFigures(NamedTuple):
    """A robust stage's settings, most by group, and by date its variance factors and each group's weight."""

    tail: float
    persistence: float
    threshold: Array
    shift: Array
    volatility: Array
    slope_changes: Mask
    # Group × series.
    members: Mask
    # Whether each series' noise has a parameter, and then the state's.
    estimated: Mask
    state_factors: Array
    noise_factors: Array
    weights: Array
    # Whether a share of P is added to the last shock's covariance.
    of_logs: bool = False


def robust_figures(fixed: FixedFilter, history: History) -> RobustFigures:
    """Return those of a run."""
    first = 0
    for rule in fixed.rules:
        if isinstance(rule, Stage) and rule.widen is robust.robust_volatility:
            assert isinstance(rule.family, StudentT)
            settings, reports = rule.settings, history.reports[:, first : first + len(rule.reports)]
            series, count = fixed.shape.series, int(settings[layout.GROUP_COUNT])
            members = settings[layout.GROUPS :][:series] == np.arange(count)[:, None]
            thresholds, shifts, volatilities, changing = robust.group_settings(settings, series)
            factors = np.exp(reports[:, 0]), np.exp(reports[:, 1 : 1 + count]) @ members
            return RobustFigures(
                settings[layout.TAIL],
                settings[layout.PERSISTENCE],
                thresholds,
                shifts,
                volatilities,
                changing > 0,
                members,
                np.isin([*range(series), -1], rule.family.estimated),
                *factors,
                1 - reports[:, 1 + count :],
                rule.score is robust.robust_score_reading,
            )
        first += len(rule.reports)
    raise ValueError("No stage of this filter is robust.")


def obs_noise(fixed: FixedFilter, factors: Array) -> Array:
    """Return H by date, with these factors on the series' variances."""
    roots = np.sqrt(factors)
    return np.asarray(fixed.matrices["obs_cov"] * roots[:, :, None] * roots[:, None, :])


def state_noise(fixed: FixedFilter, factors: Array) -> Array:
    """Return R Q R' by the date that it leaves, given its factor at each date that it moves."""
    selection = fixed.matrices["selection"]
    shocks = selection @ fixed.matrices["state_cov"] @ selection.mT
    return np.asarray((shocks + shocks.mT) / 2 * np.append(factors[1:], factors[-1])[:, None, None])


def shift_loadings(fixed: FixedFilter, history: History, figures: RobustFigures) -> Array:
    """Return, by date and group, a factor G of the covariance of a shift as large as a usual innovation.

    G G' = D F D', with D = S Z'(Z S Z')⁺ and S chosen as the filter does. Where the slope Z can vanish, a
    usual shift is one standard deviation of the state instead. Columns that no date needs are left out.
    """
    shocks, moves = (
        np.roll(m, 1, axis=0) for m in (state_noise(fixed, figures.state_factors), history.transitions)
    )
    found = []
    for members, changes in zip(figures.members, figures.slope_changes, strict=True):
        used = (history.kinds == REGULAR)[:, members]
        scales = history.error_covs[:, members][:, :, members]
        scales = np.where(used[:, :, None] & used[:, None, :], scales, np.eye(used.shape[1]))
        rows = np.linalg.solve(np.linalg.cholesky(scales), history.designs[:, members] * used[..., None])
        covs = history.predicted_covs * (1.0 if changes else robust.PREDICTED_SHARE * figures.of_logs)
        covs += shocks * (not changes)
        for lag in range(covs.shape[1], 0, -1):
            hidden = used.any(axis=1) & ~((rows @ covs * rows).sum(axis=2) > UNSEEN).any(axis=1)
            covs[hidden] = (
                moves[hidden] @ covs[hidden] @ moves[hidden].mT if lag > 1 else history.predicted_covs[hidden]
            )
        values, vectors = np.linalg.eigh(rows @ covs @ rows.mT)
        values = np.where(values > UNSEEN * values[:, -1:], values, np.inf)[:, None]
        found.append((covs @ rows.mT @ vectors / values ** (0.5 if changes else 1.0))[..., ::-1])
    rank = max(int(own.any(axis=(0, 1)).sum()) for own in found)
    return np.stack([np.pad(own, ((0, 0), (0, 0), (0, rank)))[..., :rank] for own in found], axis=1)
