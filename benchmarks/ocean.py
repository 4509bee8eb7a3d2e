"""The four-layer ocean at 140 × 180 (302,400 states): 40 cycles of 800 steps, each run in turn on one core.

Errors are RMS over the last 20 cycles: height in cm, thickness in m, velocity in cm/s.
"""

import resource
import sys
import time

import numpy as np

from benchmarks.measure import Row, at_most
from ssfilters.testbeds import ocean

FIGURES = {}


def _cost_per_state(shape):
    twin = ocean(shape, cycles=4, steps=200)
    filter_ = twin.filters()["adaptive gain"]
    filter_.step(twin.observations[0])
    start = time.perf_counter()
    filter_.run(twin.observations)
    return (time.perf_counter() - start) / twin.start.size


def run():
    twin, scores, last, biases = ocean(), {}, {}, {}
    filters = twin.filters()
    for name, filter_ in filters.items():
        errors = twin.errors(filter_)
        scores[name], last[name] = twin.scores(errors), errors[-1].copy()
        yield Row(f"height, thickness, velocity: {name}", ", ".join(f"{value:.3g}" for value in scores[name]))
        thickness = errors[20:, : twin.start.size // 3]
        biases[name] = np.mean(thickness.mean(axis=0) ** 2) / np.mean(thickness**2)
    yield Row(
        "share of the fixed gain's squared thickness error that is constant", f"{biases['fixed gain']:.0%}"
    )
    FIGURES["ocean.png"] = twin.plot_errors(last)
    adaptive, results = scores["adaptive gain"], filters["adaptive gain"].results
    for name, ratio in (adaptive / scores["fixed gain"]).items():
        yield at_most(f"adaptive over fixed gain, {name}", ratio, 1)
    yield at_most(
        "adaptive gain over the free run, height",
        adaptive["height"] / scores["no assimilation"]["height"],
        0.5,
    )
    yield at_most("model runs a cycle", results.history["runs"].max(), 3)
    yield at_most("the filter's share of the time", 100 * results.filter_share, 20, "%")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    yield at_most("peak memory, with the truth and all five filters", peak, 2, " GB")
    yield at_most(
        "time per state at 302,400 states over that at 30,096",
        _cost_per_state((140, 180)) / _cost_per_state((44, 57)),
        1.5,
    )
