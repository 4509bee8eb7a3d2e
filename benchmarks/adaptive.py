"""Errors against known truth: the random walk (400 runs), the sine map (100), a regression (100), Lorenz-63
(10).

Walk: RMSE over the last 1000 of 2000 steps. Sine map: RMSE of the two coefficients from step 100 on,
over the last 1000 steps of each regime, and the share within two standard deviations. Lorenz-63: the
time mean of the RMSE after 64 of 1000 observations. Brackets hold the reference figures.
"""

import numpy as np

import ssfilters as ssf
from benchmarks.measure import Row, at_least, at_most
from ssfilters.testbeds import lorenz63
from tests.examples import level
from tests.test_adaptive import walk_error
from tests.test_suboptimal import breaking_regression, regression_model, sine_errors


def _walk():
    best = walk_error(0.1, ssf.Kalman, 400)
    for assumed, reference in (
        (0.1, "0.519, 0.530"),
        (0.5, "0.605, 0.528"),
        (1.0, "0.681, 0.528"),
        (1.9, "0.758, 0.528"),
    ):
        first = (1 + assumed) / (2 + assumed)
        builds = (
            ssf.Kalman,
            lambda m: ssf.AdaptiveGain(m, 1.0, "averaged", "adjoint", base=first),
            lambda m: ssf.AdaptiveGain(m, 0.3, "decreasing", base=first),
        )
        errors = [walk_error(assumed, build, 400) for build in builds]
        yield Row(
            f"walk, Q = {assumed}: Kalman, averaged, decreasing",
            ", ".join(f"{e:.3f}" for e in errors) + f" [{reference}, 0.520]",
        )
    yield at_most(
        "walk, Q wrong by 19: the decreasing schedule above the optimum", 100 * (errors[2] / best - 1), 1, "%"
    )


def _sine():
    def row(name, reference, build, **options):
        found = sine_errors(build, 100, **options)
        figures[name] = found
        return Row(f"sine map, {name}", f"{found[0]:.3f}, {found[1]:.3f}, {found[2]:.0%} [{reference}]")

    figures, linear = {}, {"linearization": "statistical"}
    noises = {
        0: "0.251, 0.242, 37%",
        1e-6: "0.196, 0.146, 54%",
        1e-5: "0.126, 0.043, 81%",
        1e-4: "0.093, 0.064, 96%",
        3e-4: "none",
    }
    for noise, reference in noises.items():
        yield row(f"fictitious noise {noise:g}", reference, ssf.Kalman, drift_var=noise)
    best = min(figures.values(), key=lambda found: found[0])
    triggers = {
        (2, 10): "0.157, 0.087, 75%",
        (1, 10): "0.131, 0.106, 91%",
        (3, 10): "0.222, 0.195, 53%",
        (2, 5): "0.144, 0.069, 78%",
        (2, 20): "0.171, 0.113, 72%",
    }
    for (threshold, window), reference in triggers.items():
        name = f"residual trigger, threshold {threshold}, N = {window}"
        yield row(name, reference, lambda m: ssf.Suboptimal(m, threshold=threshold, window=window), **linear)
    yield row("score trigger", "0.084, 0.032, 92%", lambda m: ssf.Suboptimal(m, "score"), **linear)
    whole, quiet, _ = figures["score trigger"] / best
    yield at_most("sine map: score trigger over the best fictitious noise, whole run", whole, 1)
    yield at_most("the same, quiet stretches", quiet, 0.6)


def _regression():
    def errors(build, noise=0.0):
        squares = np.zeros(2000)
        for seed in range(100):
            y, x, beta = breaking_regression(seed, 2000)
            squares += (
                np.mean((build(regression_model(y, x, noise)).filter().filtered_state.T - beta) ** 2, axis=1)
                / 100
            )
        return np.sqrt([squares[100:].mean(), squares[np.arange(2000) % 1000 >= 500].mean()])

    best = min(
        (errors(ssf.Kalman, noise) for noise in (1e-5, 1e-4, 3e-4, 1e-3, 3e-3)), key=lambda found: found[0]
    )
    whole, quiet = errors(lambda model: ssf.Suboptimal(model, "score")) / best
    yield at_most(
        "regression with a break: score trigger over the best fictitious noise, whole run", whole, 1
    )
    yield at_most("the same, quiet stretches", quiet, 0.6)


def run():
    yield from _walk()
    gain = ssf.AdaptiveGain(level("us_inflation")).fit().llf - ssf.Kalman(level("us_inflation")).fit().llf
    yield at_least("US inflation: log-likelihood over the Kalman fit", gain, 10, unit="", detail="[11.3]")
    yield from _sine()
    yield from _regression()
    errors = []
    for seed in range(10):
        experiment = lorenz63(seed=seed)
        errors.append(
            np.sqrt(np.mean(experiment.errors(ssf.Kalman(experiment.model).fit())[64:] ** 2, axis=1)).mean()
        )
    yield at_most(
        "Lorenz-63, unscented, Q and R fitted",
        np.mean(errors),
        0.60,
        detail=f"(from {min(errors):.2f} to {max(errors):.2f})",
    )
