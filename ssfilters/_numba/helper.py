"""A second process that compiles ahead of this one, on another core.

Numba holds one lock while it compiles, so a thread would gain nothing. The two processes share only the
cache, and this one does without the other if that fails in any way.
"""

import atexit
import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
from pathlib import Path

from numba.core import config


def _stop(process: subprocess.Popen[bytes], parent: int) -> None:
    # A fork inherits this call.
    if os.getpid() == parent:
        process.kill()
        process.wait()


def _reap(process: subprocess.Popen[bytes]) -> None:
    with process:
        process.wait()


def start() -> None:
    """Start it, unless this is a worker or there is no core for it. It never outlives this process."""
    import joblib

    # A program that embeds Python may give its own name.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if multiprocessing.parent_process() or not is_python or joblib.cpu_count() < 2:
        return
    paths = os.pathsep.join(map(str, [Path(__file__).parents[2], *filter(None, sys.path)]))
    with contextlib.suppress(OSError, RuntimeError):
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "ssfilters.precompile"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(config.CACHE_DIR)},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        atexit.register(_stop, process, os.getpid())
        threading.Thread(target=_reap, args=[process], daemon=True).start()


def end_with_parent() -> None:
    """Make the second process end when its input closes, which happens even if the first is killed."""

    def watch() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
