"""Reports that differ with the data's schedule, and the plot of a track."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from ssfilters.api.online import OnlineFilter
from ssfilters.core.schedule import Schedule
from ssfilters.diagnostics.export import Export
from ssfilters.estimation.truth import truth_frames
from ssfilters.inference import diagnosis, tracking
from ssfilters.inference.fit import Fit
from ssfilters.inference.snapshot import snapshot_of
from ssfilters.options import check_alpha
from ssfilters.plots import series, track

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Reports:
    """The results' verbs that depend on how the rows lie in time. A subclass names its `Schedule`."""

    _by_schedule: ClassVar[dict[type[Schedule], type["Reports"]]] = {}

    def __init_subclass__(cls, schedule: type[Schedule]) -> None:
        Reports._by_schedule[schedule] = cls

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @staticmethod
    def of(fit: Fit) -> "Reports":
        """Return those of a fit's data."""
        return Reports._by_schedule.get(type(fit.problem.data.schedule), Reports)(fit)

    def notes(self) -> list[str]:
        """Return what must be said of the fit."""
        return []

    def tuning(self, lags: int | None) -> Any:
        """Judge the filter by its innovations."""
        return diagnosis.tuning(self.fit, lags)

    def online(self, window: Any) -> Any:
        """Return the filter that goes on from the last row."""
        if window is not None:
            raise ValueError("window is for a SensorModel. This model takes its dates in order.")
        return OnlineFilter(snapshot_of(self.fit))

    def export(self, dt: Any) -> Export:
        """Return the tuned matrices."""
        if dt is not None:
            raise ValueError("dt is for a SensorModel. This model's matrices are those of its own last step.")
        return tracking.export(self.fit)

    def readings(self, states: list[int]) -> dict[str, pd.DataFrame]:
        """Return, by their source, the data that read these states themselves."""
        return {}


def plot_track(
    fit: Fit,
    states: Sequence[int | str],
    which: str,
    truth: Any,
    log: int,
    alpha: float,
    ellipses: int,
    ax: "Axes | None",
) -> "Figure":
    """See `FilterResults.plot_track`."""
    check_alpha(alpha)
    names, schedule = fit.problem.model.state_names, fit.problem.data.schedule
    places, logs = series.choose_states(names, states), schedule.runs
    if len(places) != 2 or not -logs <= log < logs or ellipses < 0:
        raise ValueError(f"A track needs two states, a log below {logs}, and a count of ellipses.")
    means, readings = tracking.track(fit, which).iloc[:, places], Reports.of(fit).readings(places)
    covs = tracking.track_covs(fit, which)[:, places][:, :, places]
    if logs > 1:
        own = means.index.get_level_values(0) == log % logs
        means, covs = means[own], covs[own]
        readings = {
            name: frame[frame.index.get_level_values(0) == log % logs] for name, frame in readings.items()
        }
    if truth is not None:
        truth = truth_frames(truth[log] if isinstance(truth, list | tuple) else truth, 1, names)[0]
        if missing := [name for name in means if name not in truth]:
            raise ValueError(f"truth has no column {missing[0]!r} to draw.")
        truth = truth[means.columns].dropna().sort_index()
    return track.plot_track(means, covs, readings, truth, 1 - alpha, ellipses, which, ax)
