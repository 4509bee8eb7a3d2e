"""Timing beside a peer, and the rows that every benchmark prints."""

import contextlib
import io
import subprocess
import tarfile
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import NamedTuple

import numpy as np

RELEASE = "e6191cc"


class Row(NamedTuple):
    """One measured figure. `holds` is None where there is no target. `reference` is someone else's figure."""

    name: str
    measured: str
    target: str = ""
    holds: bool | None = None
    reference: str = ""


def at_least(name, value, target, unit="×", detail=""):
    shown = f"{value:.0f}" if value >= 1000 else f"{value:.3g}"
    return Row(name, f"{shown}{unit} {detail}".strip(), f"≥ {target:g}{unit}", bool(value >= target))


def at_most(name, value, target, unit="", detail=""):
    return Row(name, f"{value:.3g}{unit} {detail}".strip(), f"≤ {target:g}{unit}", bool(value <= target))


def within(name, value, low, high, detail=""):
    return Row(name, f"{value:.3g} {detail}".strip(), f"{low:g} to {high:g}", bool(low <= value <= high))


def race(*functions, seconds=1.0, rounds=3):
    """Return each function's least time. They take turns, so that a change in the machine's load hits all."""
    least = np.full(len(functions), np.inf)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            stop = time.perf_counter() + seconds / rounds / len(functions)
            while True:
                start = time.perf_counter()
                function()
                now = time.perf_counter()
                least[i] = min(least[i], now - start)
                if now > stop:
                    break
    return least


@contextlib.contextmanager
def released():
    """Yield a folder with the last release's package, from which a process imports it."""
    command = ["git", "archive", RELEASE, "ssfilters", "datasets"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield folder


def peak_memory(function):
    """Return the most bytes that a call held at once."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def duration(seconds):
    return (
        f"{seconds:.3g} s"
        if seconds >= 1
        else f"{1e3 * seconds:.3g} ms"
        if seconds >= 1e-3
        else f"{1e6 * seconds:.3g} µs"
    )


def versus(ours, theirs):
    return f"({duration(ours)} against {duration(theirs)})"


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))
