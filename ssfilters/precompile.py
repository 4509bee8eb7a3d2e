"""Fills the cache before the code is needed: all of it for `ssfilters compile`, or what is used most.

As a program, this is the second process that `_numba/helper.py` starts.
"""

import contextlib
import importlib
import re
from pathlib import Path

from filelock import FileLock, Timeout

from ssfilters._numba import cache, compilation, helper
from ssfilters._numba.plugins import Plugin, c_address
from ssfilters._numba.reverse.listing import NotDifferentiable
from ssfilters._numba.reverse.machine import taped_address
from ssfilters.features import import_all
from ssfilters.io.progress import track

# What a process is likely to need once it has a likelihood, the largest pieces and the surest first.
LIKELY = (
    "ssfilters.kernels.general_loop.run_filter",
    "ssfilters.kernels.adjoint.backward",
    "ssfilters.kernels.minimizer.descend",
    "ssfilters.kernels.minimizer.minimize",
    "ssfilters.robust.sweep.sweep",
    "ssfilters.kernels.structured_gain.horizon_fit",
    "ssfilters.forecasting.watch.judge.follow",
    "ssfilters.kernels.posterior.affine_posterior",
    "ssfilters.counts.family.observe_count",
)
# The entries that a reverse pass goes through, and the plug-ins that it never does.
_LOOPS = ("begin", "run_filter", "begin_regimes", "run_regimes")
_RANDOM = re.compile(r"\.(particles|volatility)\.|\.weigh_")


def _compile(name: str, one_series: bool = True, reverses: bool = False) -> None:
    compilation.be_quiet()
    module, _, member = name.rpartition(".")
    piece = getattr(importlib.import_module(module), member)
    if isinstance(piece, Plugin):
        address = piece.compiled(one_series).address
    elif piece in compilation.ENTRIES:
        address = compilation.compile_as_annotated(piece, one_series)
    else:
        address = c_address(piece)
    if reverses and (member in _LOOPS or isinstance(piece, Plugin)) and not _RANDOM.search(name):
        with contextlib.suppress(NotDifferentiable):
            taped_address(address)


def pieces() -> list[str]:
    """Return the full name of each function that has machine code of its own."""
    import_all()
    names = [f"{entry.__module__}.{entry.__name__}" for entry in compilation.ENTRIES]
    names += [f"{plugin.__module__}.{plugin.name}" for plugin in Plugin.known.values()]
    names += [f"ssfilters.kernels.posterior.{name}" for name in ("chain_density", "keep_draw")]
    # The largest go first, so that the processes end together.
    return [name for name in dict.fromkeys([*LIKELY, *names]) if name.startswith("ssfilters.")]


def compile_all(workers: int | None = None) -> Path:
    """Compile all that the cache lacks, in so many processes, and return the cache's folder."""
    from ssfilters.workers import Workers, worker_count

    if (folder := cache.folder()) is None:
        raise OSError("No folder for compiled code can be written. Set NUMBA_CACHE_DIR to one that can.")
    names = pieces()
    with Workers(worker_count(workers, len(names)) - 1) as others:
        done = others.map(_compile_and_keep, names, trial=float, here=_compile_and_keep)
        for _, failure in track(done, "Compiling", len(names)):
            if failure:
                raise failure
    return folder


def _compile_and_keep(name: str) -> None:
    for one_series in (True, False):
        _compile(name, one_series, reverses=True)
    if cache.Cache.failure:
        raise OSError(f"The compiled code could not be saved: {cache.Cache.failure}")


def _compile_ahead() -> None:
    helper.end_with_parent()
    cache.Cache.waits = False
    # Many processes may start at once on an empty cache, and one helper serves them all.
    with FileLock(f"{cache.folder()}/helper.lock", timeout=0):
        for name in LIKELY:
            with contextlib.suppress(Timeout):
                _compile(name)


if __name__ == "__main__":
    _compile_ahead()
