"""The stage of a family, and the signals' moments that it reports."""

from collections.abc import Sequence

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.fixed import FixedFilter
from ssfilters.core.stage import Stage
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.step import constant_scale
from ssfilters.links.family import LinkFamily, LinkPredictive

# What is reported of each series: its signal's moments before the date, those given the date's earlier
# series too, and its size. A diffuse signal's variance is infinite.
REPORTS = ("signal", "signal_var", "conditional_signal", "conditional_signal_var", "size")


def link_stage(family: LinkFamily, kappa: float, states: int, series: Sequence[str]) -> Stage:
    """Return the stage, which also multiplies the gain by κ. The family's settings follow each state's κ."""
    return Stage(
        correct=None if kappa == 1 else constant_scale,
        settings=np.array([*[kappa] * states, *family.settings], dtype=float),
        reports=tuple(kind + f".{name}" * (len(series) > 1) for kind in REPORTS for name in series),
        family=family,
        observe=type(family).observe,
    )


def link_family(fixed: FixedFilter) -> LinkFamily:
    """Return the family of a filter with a link."""
    family = fixed.family
    assert isinstance(family, LinkFamily)
    return family


def link_reports(reports: Array, series: int) -> Array:
    """Return the `REPORTS`, each by date and series. The stage is always a filter's last."""
    own = reports[:, -len(REPORTS) * series :]
    return own.reshape(len(own), len(REPORTS), series).swapaxes(0, 1)


def signal_moments(reports: Array, error_covs: Array, in_turn: bool = False) -> tuple[Array, Array, Array]:
    """Return the signals' predicted means and covariances by date, and the sizes.

    `in_turn` conditions each on the earlier series of its date, which leaves them uncorrelated.
    """
    own = np.arange(error_covs.shape[1])
    figures, covs = (
        link_reports(reports, own.size),
        np.zeros_like(error_covs) if in_turn else error_covs.copy(),
    )
    means, covs[:, own, own] = figures[2:4] if in_turn else figures[:2]
    return means, covs, figures[4]


def one_step(fixed: FixedFilter, history: History, in_turn: bool = False) -> LinkPredictive:
    """Return each date's distribution, given the data before it."""
    return LinkPredictive.of(
        link_family(fixed), *signal_moments(history.reports, history.error_covs, in_turn)
    )
