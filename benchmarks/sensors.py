"""Simulated targets in the plane, beside filterpy. Times are CPU times of one reading, Python included.

filterpy's unscented filter is given the same sigma points, drawn anew before each update as ours are. Its
linear filter is timed with F and Q held, while ours works them out from each reading's time. For the truth
criterion, a radar's range and bearing are turned into x and y, whose noise is then neither constant nor
normal. A linear filter is tuned on 50 logs of 60 readings, and scored on 200 others. While the radar's errors
are white, the likelihood already finds about the best linear filter, so the truth criterion misses its
target there. The rows with autocorrelated errors were added after that miss.
"""

import itertools
import time

import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy import signal

import ssfilters as ssf
from benchmarks.measure import Row, at_least, at_most, versus, within

STATES = ["x", "y", "vx", "vy"]
START, START_COV = np.array([300.0, 200, 3, 0]), np.diag([25.0, 25, 4, 4])
RATES, NOISES = {"gps": 1.0, "radar": 0.4, "wheel": 0.1}, {"gps": [4, 9], "radar": [1, 1e-4], "wheel": [0.04]}
DIFFUSION, ARC = np.array([0.3, 0.1]), ssf.constant_turn_rate().transition
READ = {
    "gps": lambda x: x[:2],
    "radar": lambda x: np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]),
    "wheel": lambda x: x[2:3],
}


def step(dt, diffusion=DIFFUSION):
    """Return F and Q at constant velocity."""
    return np.eye(4) + dt * np.eye(4, k=2), np.kron(
        [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.diag(diffusion)
    )


def path(rng, count, dt, start):
    (transition, noise), states = step(dt), [start]
    for shock in rng.multivariate_normal(np.zeros(4), noise, count - 1):
        states.append(transition @ states[-1] + shock)
    return pd.DataFrame(states, np.arange(count) * dt, STATES)


def simulate(rng, seconds, names=tuple(RATES)):
    truth, log = path(rng, round(10 * seconds), 0.1, rng.multivariate_normal(START, START_COV)), {}
    for name in names:
        seen = truth.iloc[:: round(10 * RATES[name])]
        exact = READ[name](seen.to_numpy().T).T
        log[name] = pd.DataFrame(exact + rng.standard_normal(exact.shape) * np.sqrt(NOISES[name]), seen.index)
    return log


def model(log, noises=NOISES, diffusion=DIFFUSION, **options):
    sensors = {
        "gps": ssf.Sensor(["x", "y"], noises["gps"]),
        "radar": ssf.range_bearing(noises["radar"]),
        "wheel": ssf.Sensor("vx", noises["wheel"]),
    }
    motion = {"transition": ssf.constant_velocity(), "diffusion_cov": diffusion}
    start = {"initial_state": START, "initial_cov": START_COV}
    return ssf.SensorModel(log, **motion, sensors={name: sensors[name] for name in log}, **start, **options)


def readings(log):
    rows = [(t, name, z) for name, f in log.items() for t, z in zip(f.index, f.to_numpy(), strict=True)]
    return sorted(rows, key=lambda row: row[0])


def gap(ours, theirs):
    return float(np.max(np.abs(ours - theirs) / np.abs(theirs).max(axis=0)))


def agreement(rng):
    log, kf, last, found = simulate(rng, 100, ["gps", "wheel"]), KalmanFilter(4, 2), 0.0, []
    kf.x, kf.P = START.copy(), START_COV.copy()
    for now, name, values in readings(log):
        kf.F, kf.Q = step(now - last)
        kf.predict()
        last, kf.dim_z = now, len(values)
        kf.update(values, np.diag(NOISES[name]), READ[name](np.eye(4)))
        found.append(np.r_[kf.x, np.diag(kf.P)])
    results = model(log).filter()
    ours = np.hstack([results.filtered_state.T, np.diagonal(results.filtered_state_cov)])
    yield at_most("Linear: largest relative gap to filterpy, in states and variances", gap(ours, found), 1e-8)

    log, start, noise = (
        simulate(rng, 100, ["radar"]),
        np.array([300.0, 200, 0, 3, 0]),
        [0, 0, 1e-3, 0.3, 1e-3],
    )
    points = MerweScaledSigmaPoints(5, 0.5, 2.0, 0.0)
    ukf = UnscentedKalmanFilter(5, 2, 0.4, READ["radar"], lambda x, dt: np.array(ARC(x, (), dt, ())), points)
    ukf.x, ukf.P, ukf.R, found = start.copy(), np.diag([25, 25, 0.1, 1, 0.01]), np.diag(NOISES["radar"]), []
    results = ssf.SensorModel(
        log,
        transition=ssf.constant_turn_rate(),
        diffusion_cov=noise,
        sensors={"radar": ssf.range_bearing(NOISES["radar"])},
        initial_state=start,
        initial_cov=ukf.P,
        sigma_points=ssf.SigmaPoints(0.5, 2.0, 0.0),
    ).filter()
    ukf.Q = 0.4 * np.diag(noise)
    for now, _, values in readings(log):
        if now:
            ukf.predict()
        ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)
        ukf.update(values)
        found.append(np.r_[ukf.x, np.diag(ukf.P)])
    ours = np.hstack([results.filtered_state.T, np.diagonal(results.filtered_state_cov)])
    yield at_most("Unscented: the same", gap(ours, found), 1e-8)
    yield from speed("Unscented, 5 states", results, ukf, log["radar"], 30)
    log, kf = {"gps": simulate(rng, 1000, ["gps"])["gps"]}, KalmanFilter(4, 2)
    (kf.F, kf.Q), kf.H, kf.R = step(1.0), np.eye(2, 4), np.diag(NOISES["gps"])
    kf.x, kf.P = START.copy(), START_COV.copy()
    yield from speed("Linear, 4 states", model(log).filter(), kf, log["gps"], 10)


def speed(title, results, peer, frame, target):
    live, (name,) = results.online(), results.export().obs_cov
    rows, start = list(zip(frame.index.tolist(), frame.to_numpy(), strict=True)), results.filtered_state[:, 0]
    cov, least = results.filtered_state_cov[..., 0], np.full(2, np.inf)
    for _ in range(25):
        live.restart()
        peer.x, peer.P = start.copy(), cov.copy()
        first = time.process_time()
        for now, values in rows:
            live.update(values, time=now, sensor=name)
        second = time.process_time()
        for _, values in rows:
            peer.predict()
            peer.update(values)
        least = np.minimum(least, np.diff([first, second, time.process_time()]) / len(rows))
    yield at_least(
        f"{title}: a live update against filterpy's", least[1] / least[0], target, detail=versus(*least)
    )


def arrival(rng):
    log = simulate(rng, 100)
    results, rows = ssf.Robust(model(log), 0.1, 3, 0.3, 0.05, 0.95).filter(), readings(log)
    for title, delay in (("in order", 0.0), ("up to 2 s late", 2.0)):
        live = results.online(window=2)
        live.restart()
        for k in np.argsort([row[0] for row in rows] + rng.uniform(0, delay, len(rows)), kind="stable"):
            live.update(rows[k][2], time=rows[k][0], sensor=rows[k][1])
        ours = np.r_[live.state, np.diag(live.state_cov), live.llf]
        batch = np.r_[
            results.filtered_state[:, -1], np.diag(results.filtered_state_cov[..., -1]), results.llf
        ]
        yield at_most(
            f"Robust, live and {title}: largest relative gap to batch", np.abs(ours / batch - 1).max(), 1e-8
        )


def recovery(rng, runs=60):
    known, covered = np.r_[*NOISES.values(), DIFFUSION], []
    for _ in range(runs):
        results = model(simulate(rng, 300), dict.fromkeys(NOISES, ssf.Estimate()), ssf.Estimate()).fit()
        lower, upper = results.conf_int().to_numpy().T
        covered.append((lower < known) & (known < upper))
    each = ", ".join(f"{share:.2f}" for share in np.mean(covered, axis=0))
    title = f"Three sensors at three rates: share of 95% intervals that hold the 7 variances, in {runs} fits"
    yield within(title, np.mean(covered), 0.92, 0.98, f"(each: {each})")


def drifting(rng, start):
    return path(rng, 60, 1.0, np.r_[start, rng.normal(0, 8, 2)])[["x", "y"]]


def turning(rng, start):
    states = [(*start, rng.uniform(0, 2 * np.pi), rng.uniform(5, 15), 0)]
    for rate in np.repeat(rng.choice([0, 0, 0.15, -0.15], 6), 10)[1:]:
        states.append(ARC((*states[-1][:4], rate), (), 1.0, ()))
    return pd.DataFrame(np.array(states)[:, :2], np.arange(60.0), ["x", "y"])


def converted(rng, target, memory, count):
    """Return logs of positions from a radar at the origin, their truths, and their starts."""
    logs, truths = [], []
    for _ in range(count):
        turn, distance = rng.uniform(0, 2 * np.pi), rng.uniform(100, 1500)
        truths.append(truth := target(rng, distance * np.array([np.cos(turn), np.sin(turn)])))
        errors = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(0, [5, 0.03], (90, 2)).T)
        reach, bearing = READ["radar"](truth.to_numpy().T) + errors[:, 30:]
        logs.append({"radar": truth.assign(x=reach * np.cos(bearing), y=reach * np.sin(bearing))})
    return logs, truths, [[*log["radar"].iloc[0], 0, 0] for log in logs]


def by_truth(rng):
    for memory, target in itertools.product((0.5, 0.0), (drifting, turning)):
        logs, truths, starts = converted(rng, target, memory, 50)
        others, unseen, theirs = converted(rng, target, memory, 200)
        linear = ssf.SensorModel(
            logs,
            transition=ssf.constant_velocity(),
            diffusion_cov=ssf.Estimate(),
            sensors={"radar": ssf.Sensor(["x", "y"], ssf.Estimate("full"))},
            initial_state=starts,
            initial_cov=[1e4, 1e4, 100, 100],
        )
        fits = linear.fit(criterion="truth", truth=truths), linear.fit()
        errors = [fit.apply(others, initial_state=theirs).compare_truth(unseen).errors for fit in fits]
        squares = [(own**2).sum(axis=1).groupby("log").mean() for own in errors]
        sizes, gains = np.sqrt(np.mean(squares, axis=1)), squares[1] - squares[0]
        detail = f"({sizes[0]:.2f} against {sizes[1]:.2f}; z = {gains.mean() / gains.sem():.1f})"
        noise = f"errors of autocorrelation {memory}" if memory else "white errors"
        title = (
            f"{target.__name__.capitalize()} targets, {noise}: RMS error by the truth over the likelihood's"
        )
        ratio = sizes[0] / sizes[1]
        yield Row(title, f"{ratio:.3f} {detail}", "≤ 1", bool(ratio <= 1))


def run():
    for part in (agreement, arrival, recovery, by_truth):
        yield from part(np.random.default_rng(0))
