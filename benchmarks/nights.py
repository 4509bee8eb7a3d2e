"""A night of daily `auto` series with two years' history: load, update by a day, forecast 28 days, and save.

The peer is statsforecast's `forward` on fitted AutoETS models in memory, one series at a time. Both give 95%
intervals, on one core. 200 drawn series are fitted, and the fleet holds copies of them under new names.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from statsforecast.models import AutoETS

import ssfilters as ssf
from benchmarks.measure import Row, at_most, peak_memory, race, versus
from ssfilters.fleet.squads import merged

DAYS, FITTED, STEPS = pd.date_range("2022-01-03", periods=761), 200, 28


def drawn(counts):
    """Return series with a wandering level, a week, a year and a few outliers."""
    rng, t = np.random.default_rng(0), np.arange(DAYS.size)[:, None]
    logs = rng.normal(0, 0.1, (7, FITTED))[t[:, 0] % 7] + rng.uniform(0, 0.2, FITTED) * np.sin(t / 58.13)
    logs += rng.normal(0, 0.01, logs.shape).cumsum(axis=0) + (rng.random(logs.shape) < 0.003)
    values = rng.poisson(3 * np.exp(logs)) if counts else 200 * np.exp(logs + rng.normal(0, 0.05, logs.shape))
    return pd.DataFrame(values * 1.0, DAYS)


def copies(fleet, times):
    squads = [
        replace(s, names=[n + k * FITTED for n in s.names]) for k in range(times) for s in fleet._squads
    ]
    return ssf.Fleet(
        merged(squads),
        pd.RangeIndex(times * FITTED),
        np.tile(fleet._health, (times, 1)),
        fleet._layout,
        fleet._recipe,
    )


def night(fleet, frame, times, folder, traced=False):
    """Return the seconds of a night of so many copies, its peak memory, and the file's size."""
    path, values = Path(folder) / "fleet", np.tile(frame.iloc[-1], times)
    rows = pd.DataFrame({"unique_id": np.arange(values.size), "ds": DAYS[-1], "y": values})
    copies(fleet, times).save(path)

    def work():
        running = ssf.load(path)
        assert running.update(rows).taken == values.size
        running.get_forecast(STEPS)
        running.save(path.with_name("later"))

    start = time.perf_counter()
    work()
    return (
        time.perf_counter() - start,
        peak_memory(work) if traced else 0,
        path.stat().st_size,
    )


def peer_seconds(frame, level):
    models = [(AutoETS(7).fit(y[:-1]), y) for y in frame.to_numpy().T[:20].copy()]
    (least,) = race(lambda: [model.forward(y, STEPS, level=level) for model, y in models])
    return least * 10_000 / len(models)


def run():
    for kind, counts in (("10,000 series", False), ("10,000 series of counts", True)):
        frame = drawn(counts)
        rows = (
            frame[:-1].melt(var_name="unique_id", value_name="y", ignore_index=False).reset_index(names="ds")
        )
        fleet = ssf.fit_many(rows, "auto", by="unique_id", date="ds", online=True, progress=False).online()
        with tempfile.TemporaryDirectory() as folder:
            night(fleet, frame, 1, folder)
            (seconds, memory, size), peer = (
                night(fleet, frame, 50, folder, not counts),
                peer_seconds(frame, [95]),
            )
            yield at_most(f"{kind}: time over forward's", seconds / peer, 1, "×", versus(seconds, peer))
            if counts:
                continue
            bare = peer_seconds(frame, None)
            yield at_most(
                f"{kind}: over forward's with no intervals", seconds / bare, 1, "×", versus(seconds, bare)
            )
            yield Row(f"{kind}: memory and file", f"{memory / 1e6:.0f} MB and {size / 1e6:.0f} MB")
            more, larger, _ = night(fleet, frame, 500, folder, True)
            yield at_most("100,000 series: time over 10,000's", more / seconds, 11, "×")
            yield at_most("100,000 series: memory over 10,000's", larger / memory, 11, "×")
