"""Alarms on drawn streams, and on the Numenta Anomaly Benchmark beside a rolling five-sigma rule.

The folder is a copy of github.com/numenta/NAB, whose contributors labelled the windows. A local level is
fitted to the first 750 values of a series, or 15% if that is fewer, and the rate is 0.001. A false alarm
is one outside all windows. The rule flags each value five standard deviations from the mean of the 1,000
before it. The alarms' constants were chosen on drawn scores and the first 24 series. The test of raw sizes
was added after a look at the others, so those are not wholly fresh.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import ssfilters as ssf
from benchmarks.measure import Row, within

NEEDS_DATA = True
RATE = 0.001
MAIN = ("realKnownCause", "realAWSCloudwatch")


def raised(results, values, rate=RATE):
    """Say which of the later values raise an alarm."""
    online, found = results.online(), []
    online.set_alarms(rate)
    for value in values.tolist():
        online.update(value)
        found.append(bool(online.alarms.raised))
    return np.array(found)


def _drawn(rate, noise, rng, streams=50):
    """Return the alarms over those expected: in the first 3/rate values, and in the next 17/rate."""
    counts = []
    for _ in range(streams):
        size = 100 + round(20 / rate)
        y = rng.normal(0, 0.3, size).cumsum() + noise(size)
        results = ssf.LinearModel(y[:100], design=1, transition=1, obs_cov=1, state_cov=0.09).filter()
        counts.append(raised(results, y[100:], rate))
    return [part.mean() / rate for part in np.split(np.array(counts), [round(3 / rate)], axis=1)]


def _series(folder):
    """Yield each series' name, its values, the count that is fitted, and each window's later ones."""
    for name, windows in json.loads((folder / "labels" / "combined_windows.json").read_text()).items():
        frame = pd.read_csv(folder / "data" / name, parse_dates=["timestamp"])
        first = min(750, int(0.15 * len(frame)))
        inside = np.array([frame["timestamp"].between(*window) for window in windows], bool)
        yield name, frame["value"].to_numpy(float), first, inside.reshape(-1, len(frame))[:, first:]


def _rule(y, first):
    past = pd.Series(y).shift().rolling(1000, min_periods=2)
    return ((y - past.mean()).abs() > 5 * past.std()).to_numpy()[first:]


def _rule_by_event(y, first):
    flags = pd.Series(_rule(y, first))
    return (flags & (flags.rolling(20, min_periods=1).sum() == 1)).to_numpy()


def _under(filter_):
    return lambda y, first: raised(filter_(ssf.StructuralModel(y[:first], "level")).fit(), y[first:])


def _score(method, series):
    """Return the counts of windows with an alarm, of false alarms, and of the values outside all windows."""
    totals = np.zeros(3, int)
    for _, y, first, inside in series:
        alarms, outside = method(y, first), ~inside.any(axis=0)
        totals += (inside & alarms).any(axis=1).sum(), (alarms & outside).sum(), outside.sum()
    return totals


def _group(title, series, targets):
    windows, (found, false, _) = sum(len(one[3]) for one in series), _score(_rule, series)
    title = f"{title} ({len(series)} series, {windows} windows)"
    yield Row(f"{title}: the rule", f"{found} found, {false} false")
    yield Row(
        "The rule, silent for 20 values after a flag",
        "{} found, {} false".format(*_score(_rule_by_event, series)),
    )
    for filter_ in (ssf.Robust, ssf.Kalman):
        own, wrong, values = _score(_under(filter_), series)
        row = Row(
            f"`{filter_.__name__}`", f"{own} found, {wrong} false, {wrong / values / RATE:.2f}× the rate"
        )
        yield (
            row._replace(target=f"> {found}, < {false}", holds=bool(own > found and wrong < false))
            if targets
            else row
        )


def run(folder):
    rng = np.random.default_rng(0)
    for rate in (0.01, RATE):
        early, later = _drawn(rate, rng.standard_normal, rng)
        name = f"Drawn from the model: alarms over the rate of {rate}, after 3/rate values"
        yield within(name, later, 0.9, 1.1, f"({early:.2f} before)")
    early, later = _drawn(RATE, lambda size: 2 * rng.standard_t(3, size), rng)
    yield within(
        "The same, with noise that is twice Student's t(3)", later, 0.9, 1.1, f"({early:.2f} before)"
    )
    # A constant start has no variance to fit.
    series = [one for one in _series(Path(folder)) if np.ptp(one[1][: one[2]])]
    yield from _group(" and ".join(MAIN), [one for one in series if one[0].startswith(MAIN)], True)
    others = [one for one in series if not one[0].startswith(MAIN)]
    yield from _group("The other real series", [one for one in others if one[0].startswith("real")], False)
    yield from _group("Artificial ones that vary", [one for one in others if one[0].startswith("art")], False)
