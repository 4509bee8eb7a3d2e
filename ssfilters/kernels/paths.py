"""Many simulated paths of the general loop. From Python, a short path would take three times as long."""

from ssfilters._numba.compilation import entry, inlined
from ssfilters._numba.records import at, flat, invoke
from ssfilters.arrays import Matrix, Stack, Vector
from ssfilters.kernels.general_loop import LoopArguments
from ssfilters.kernels.products import exchange
from ssfilters.kernels.unpadded import copy_whole


@inlined
def _transfer(run: LoopArguments, kept: Vector, saving: bool) -> None:
    """Copy the parts of a `FilterState` to a row, or back."""
    step, loop, first = run.step, run.step.loop, 0
    for part in (
        run.work.moments,
        flat(step.previous_cov),
        flat(step.transition),
        run.memory,
        flat(loop.last_noise),
        loop.noise_factors,
    ):
        first = exchange(part, part.size, kept, first, saving)


@entry
def run_paths(
    run: LoopArguments,
    loop: int,
    states: Matrix,
    shocks: Stack,
    values: Stack,
    centres: Stack,
    squares: Stack,
) -> None:
    """Run the `loop` at that address on each path's shocks, up to any fault.

    With a row of `states` for each path, that row becomes the state which it reaches.
    """
    history, (paths, dates, series) = run.history, shocks.shape
    for k in range(paths):
        _transfer(run, at(states, k), False)
        copy_whole(shocks[k], run.shocks)
        invoke(loop, (run, 0, dates))
        if run.work.fault[0]:
            return
        if states.shape[0] > 1:
            _transfer(run, states[k], True)
        copy_whole(history.values, values[k])
        for t in range(history.forecasts.shape[0]):
            for i in range(series):
                centres[k, t, i], squares[k, t, i] = history.forecasts[t, i], history.error_covs[t, i, i]
