"""`Counts` against an exact filter, against statsmodels' GLM, and on known parameters. The data are drawn.

The exact filter keeps the whole distribution of a Poisson count's log mean, a random walk, on a grid. Each
of its rows has 20 series of 200 dates. The errors are root mean squares: of the log-likelihood; of the
filtered state, in its exact standard deviations; of the expected count; and of the estimate of the walk's
deviation, as a share of that estimate's spread over the series. A GLM row has the largest of three
smoothed coefficients' gaps, as the median and the worst of 20 samples. A recovery row has 20 series of 500
dates from an autoregressive signal. Coverage is that of 90% intervals 1 to 25 steps past the fitted dates.
"""

import numpy as np
import statsmodels.api as sm
from scipy import optimize, signal, special, stats

import ssfilters as ssf
from benchmarks.measure import Row, at_least, at_most

SERIES = 20


def grid_filter(y, variance, mean, cov, low, high, points=1200):
    """Return the exact log-likelihood, and by date the signal's mean and variance, and the expected count."""
    theta, step = np.linspace(low, high, points, retstep=True)
    reach, rates = int(7 * np.sqrt(variance) / step) + 1, np.exp(theta)
    shock = stats.norm.pdf(step * np.arange(-reach, reach + 1), 0, np.sqrt(variance))
    weights, total, moments = stats.norm.pdf(theta, mean, np.sqrt(cov)) * step, 0.0, []
    for count, constant in zip(y, special.gammaln(y + 1), strict=True):
        weights = weights * np.exp(count * theta - rates - constant)
        total, weights = total + np.log(weights.sum()), weights / weights.sum()
        moments.append((centre := weights @ theta, weights @ (theta - centre) ** 2, weights @ rates))
        weights = np.convolve(weights, shock / shock.sum(), "same")
    return total, *np.transpose(moments)


def _rms(values):
    return np.sqrt(np.mean(np.square(values)))


def _against_grid(mean, deviation):
    rng, centre, rows = np.random.default_rng(0), np.log(mean), []
    for _ in range(SERIES):
        theta = rng.normal(0, deviation, 200).cumsum()
        theta += centre - np.log(np.mean(np.exp(theta)))
        y, start = rng.poisson(np.exp(theta)), {"initial_state": [theta[0]], "initial_cov": 1}
        span = theta[0], 1, theta.min() - 7, theta.max() + 5
        model = ssf.LinearModel(y, design=1, transition=1, obs_cov=0, state_cov=ssf.Estimate(), **start)
        ours, (llf, states, variances, rates) = (
            ssf.Counts(model, steady_mean=False).filter([deviation**2]),
            grid_filter(y, deviation**2, *span),
        )
        # The grid cannot show a smaller deviation than its own step.
        best = optimize.minimize_scalar(
            lambda s: -grid_filter(y, s**2, *span)[0], bounds=(0.015, 0.8), options={"xatol": 1e-4}
        )
        estimate = max(ssf.Counts(model, steady_mean=False).fit().params[0] ** 0.5, 0.015)
        errors = (ours.filtered_state[0] - states) / variances**0.5, ours.rate("filtered")["mean"] / rates - 1
        rows.append([ours.llf - llf, *map(_rms, errors), estimate - best.x, best.x])
    llf, state, rate, gap, estimates = np.transpose(rows)
    return Row(
        f"Exact filter: mean {mean:g}, deviation {deviation:g}",
        f"log-likelihood {_rms(llf):.2g}, state {_rms(state):.2g}, expected count {_rms(rate):.2%}, "
        f"estimate {_rms(gap) / estimates.std():.1%}",
    )


def _draw(rng, family, theta, trials):
    if family == "binomial":
        return rng.binomial(trials, special.expit(theta))
    return rng.poisson(np.exp(theta) * (rng.gamma(2, 0.5, theta.shape) if family != "poisson" else 1))


def _against_glm(family, size, dates):
    rng, gaps = np.random.default_rng(0), []
    for _ in range(SERIES):
        x = sm.add_constant(rng.normal(size=(dates, 2)))
        y = _draw(rng, family, x @ [0 if family == "binomial" else np.log(size), 0.4, -0.3], size)
        response, kind, options = {
            "poisson": (y, sm.families.Poisson(), {}),
            "negative_binomial": (y, sm.families.NegativeBinomial(alpha=0.5), {"dispersion": 0.5}),
            "binomial": (np.c_[y, size - y], sm.families.Binomial(), {"trials": size}),
        }[family]
        glm = sm.GLM(response, x, kind).fit()
        model = ssf.LinearModel(
            y, design=x.T[None], transition=np.eye(3), obs_cov=0, state_cov=np.zeros((3, 3))
        )
        found = ssf.Counts(model, family, **options).filter().smoothed_state[:, -1]
        gaps.append(np.abs((found - glm.params) / glm.bse).max())
    name = f"GLM: {family}, {'trials' if family == 'binomial' else 'mean'} {size:g}, {dates} dates"
    return at_most(name, round(np.median(gaps), 2), 0.2, " standard errors", f"(worst {max(gaps):.2f})")


def _recovery(family, size):
    rng, estimates, held = np.random.default_rng(0), [], []
    for _ in range(SERIES):
        theta = signal.lfilter([1], [1, -0.9], rng.normal(0, 0.2, 625))[100:]
        y = _draw(rng, family, theta + (0 if family == "binomial" else np.log(size)), size)
        sizes = {"trials" if family == "binomial" else "exposure": size}
        results = ssf.Counts(sm.tsa.SARIMAX(y[:500], order=(1, 0, 0)), family, **sizes).fit()
        lower, upper = results.get_forecast(25).conf_int(alpha=0.1).T
        estimates.append(results.params)
        held.append((lower <= y[500:]) & (y[500:] <= upper))
    name = f"{family}, {'trials' if family == 'binomial' else 'mean'} {size:g}"
    found, truth = np.median(estimates, axis=0), ["0.9", "0.04", "0.5"][: len(estimates[0])]
    yield Row(
        f"Recovery: {name}", f"median {', '.join(f'{v:.3g}' for v in found)}", reference=", ".join(truth)
    )
    yield at_least(f"Coverage: {name}", 100 * np.mean(held), 88, "%")


def run():
    for case in ((100, 0.1), (3, 0.1), (0.2, 0.1), (0.2, 0.3)):
        yield _against_grid(*case)
    for family, size in (("poisson", 20), ("poisson", 3), ("negative_binomial", 3), ("binomial", 10)):
        yield _against_glm(family, size, 400)
    for case in (("poisson", 3, 100), ("poisson", 0.2, 400), ("binomial", 1, 400)):
        yield _against_glm(*case)
    for case in (("poisson", 0.2), ("poisson", 100), ("negative_binomial", 3), ("binomial", 20)):
        yield from _recovery(*case)
