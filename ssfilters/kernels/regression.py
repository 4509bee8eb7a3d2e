"""A filter that is a table of regressions, one for each date, on its last estimates and observations.

The features are kept in `step.memory`, unscaled and less their means: the estimates, newest first, and
then the observations. A regression does not change when a feature is scaled, so one table serves every κ.
"""

from ssfilters.arrays import Matrix, Stack, Vector
from ssfilters.kernels.core import CLOCK, Core
from ssfilters.kernels.records import Record, plugin
from ssfilters.kernels.step import Step


class Regressions(Record):
    """By date, for the joint vector of states and series."""

    core: Core
    step: Step
    means: Matrix
    covs: Stack
    slopes: Stack
    # The covariance that the past features explain, and that of the states which the newest series add.
    explained: Stack
    added: Stack
    gains: Stack
    designs: Stack
    # Multiplies the constant scale in `step.settings`.
    scales: Vector
    # How many entries of the memory are estimates.
    estimates: int
    shift: Vector


@plugin(Regressions)
def predict_from_features(table: Regressions) -> None:
    """mean ← E + κ B ξ and cov ← Cov − α Cov(B ξ)."""
    core, step, t = table.core, table.step, int(table.core.counters[CLOCK])
    scale = step.settings[0] * table.scales[t]
    for i in range(table.shift.size):
        table.shift[i] = 0.0
        for k in range(step.memory.size):
            table.shift[i] += table.slopes[t, i, k] * step.memory[k]
        core.mean[i] = table.means[t, i] + scale * table.shift[i]
        for j in range(table.shift.size):
            core.cov[i, j] = table.covs[t, i, j] - scale * (2.0 - scale) * table.explained[t, i, j]
    for i in range(core.series):
        core.marginal[i] = table.covs[t, core.states + i, core.states + i]
        for j in range(core.states):
            step.design[i, j] = table.designs[t, i, j]


@plugin(Regressions)
def regress_on_newest(table: Regressions) -> None:
    """Add the newest series to the regression of the state, and push both onto the features."""
    core, step, memory, t = table.core, table.step, table.step.memory, int(table.core.counters[CLOCK])
    m, p, scale = core.states, core.series, step.settings[0] * table.scales[t]
    for k in range(memory.size - 1, m - 1, -1):
        if k < table.estimates or k >= table.estimates + p:
            memory[k] = memory[k - (m if k < table.estimates else p)]
    for i in range(m):
        memory[i] = table.shift[i]
    for k in range(p):
        centred = step.observed[k] * (step.innovation[k] + scale * table.shift[m + k])
        if memory.size > table.estimates:
            memory[table.estimates + k] = centred
        for i in range(m):
            memory[i] += table.gains[t, i, k] * (centred - step.observed[k] * table.shift[m + k])
            step.gain[i, k] = scale * table.gains[t, i, k]
    for i in range(m):
        step.scale[i], step.filtered_state[i] = scale, table.means[t, i] + scale * memory[i]
        for j in range(m):
            removed = table.explained[t, i, j] + table.added[t, i, j]
            step.filtered_cov[i, j] = table.covs[t, i, j] - scale * (2.0 - scale) * removed


@plugin(Regressions)
def keep_features(table: Regressions) -> None:
    """Do nothing between dates: the features are the whole state."""
