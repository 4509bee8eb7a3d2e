"""Random systems of equations against a plain evaluation of their text."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssfilters as ssf
from tests.reference import matrices_at

DATES, PAST = 14, 150


def draw_system(seed, regressors=False, trends=False):
    """Return the right sides in an order that can be evaluated, and the parameters."""
    rng = np.random.default_rng(seed)
    names = [f"s{k}" for k in range(rng.integers(1, 5))] + [f"y{k}" for k in range(rng.integers(1, 3))]
    rng.shuffle(names)
    sides, params = {}, {}
    for k, name in enumerate(names):
        parts = [f"{other}[-{rng.integers(1, 4)}]" for other in rng.choice(names, rng.integers(0, 3))]
        parts += [str(other) for other in names[:k] if rng.random() < 0.5]
        parts += [f"mean({rng.choice(names)}[-1], {rng.integers(2, 5)})"] * (rng.random() < 0.3)
        if regressors:
            parts += [f"x[{-rng.integers(0, 3)}]", f"x[{-rng.integers(0, 2)}]*{rng.choice(names)}[-1]"][
                : rng.integers(3)
            ]
        terms = [f"{rng.normal():.2f}"]
        for part in parts:
            params[coefficient := f"p{len(params)}"] = rng.uniform(-0.7, 0.7) / len(parts)
            terms.append(f"{rng.choice([coefficient, f'sin({coefficient})', f'{coefficient}/2'])}*{part}")
        if name.startswith("y") or rng.random() < 0.7:
            terms += ["shock"] + ["0.4*shock[-1]"] * (rng.random() < 0.2)
        sides[name] = " + ".join(terms)
    first = min(name for name in names if name.startswith("y"))
    sides[first] += "".join(f" + 0.05*{name}[-1]" for name in names if name.startswith("s"))
    if trends:
        sides = {"trend": "trend[-1] + 0.3 + shock", **sides}
        sides[first] += " + trend - 0.5*trend[-2]"
    params |= {f"sigma2.{name}": rng.uniform(0.5, 2) for name, side in sides.items() if "shock" in side}
    return sides, params


def evaluate(sides, params, shocks, x, history):
    """Run the text as Python. Each value may be a vector, with one entry for each of many paths."""
    values = {name: list(past) for name, past in history.items()} | {"x": list(x[:8])}
    for t in range(8, len(x)):
        values["x"].append(x[t])
        for name, side in sides.items():
            code = re.sub(
                r"mean\((\w+)\[-1\], (\d)\)", lambda m: f"sum(v['{m[1]}'][t-{m[2]}:t])/{m[2]}", side
            )
            code = re.sub(r"shock(\[(-\d)\])?", lambda m: f"e['{name}'][t{m[2] or ''}]", code)  # noqa: B023
            code = re.sub(
                r"(?<![\w'])([sy]\d|x|trend)(\[(-?\d)\])?", lambda m: f"v['{m[1]}'][t+{m[3] or 0}]", code
            )
            values[name].append(eval(code, {**params, "v": values, "e": shocks, "t": t, "sin": np.sin}))
    return {name: np.array(np.broadcast_arrays(*path)) for name, path in values.items()}


def build(sides, params, data, **options):
    text = "\n".join(f"{name} = {side}" for name, side in reversed(sides.items()))
    model = ssf.Equations(text, data, [name for name in params if name[0] == "p"], **options)
    return model, np.array([params[name] for name in model.param_names])


@pytest.mark.parametrize("seed", range(40))
def test_the_matrices_make_the_paths_that_the_text_does(seed):
    sides, params = draw_system(seed, regressors=True, trends=seed % 3 == 0)
    rng = np.random.default_rng(seed)
    shocks, x = {name: rng.normal(size=40) for name in sides}, rng.uniform(-1, 1, 40)
    paths = evaluate(sides, params, shocks, x, {name: rng.normal(size=8) for name in sides})
    observed = [name for name in reversed(sides) if name.startswith("y")]
    model, values = build(sides, params, pd.DataFrame({name: paths[name] for name in [*observed, "x"]}))
    model.update(values)

    def state(t):
        found = (re.fullmatch(r"(\w+)(\.shock)?(?:\.L(\d+))?", name) for name in model.state_names)
        return np.array([(shocks if m[2] else paths)[m[1]][t - int(m[3] or 0)] for m in found])

    names = ssf.Kalman(model).filter(values).shocks.columns
    for t in range(30, 39):
        design, intercept, obs_cov, transition, drift, selection, _ = matrices_at(model, t)
        moved = selection @ [shocks[name][t + 1] if name in shocks else 0 for name in names]
        np.testing.assert_allclose(transition @ state(t) + drift + moved, state(t + 1), atol=1e-11)
        noise = [shocks[name][t] * (obs_cov[i, i] > 0) for i, name in enumerate(observed)]
        np.testing.assert_allclose(
            design @ state(t) + intercept + noise, [paths[n][t] for n in observed], atol=1e-11
        )


def joint_normal(sides, params, correlated, trend_size=0.0):
    """Return each variable's means, and its loadings on standard normal values, after a long past."""
    dates, names = PAST + DATES, list(sides)
    cov = np.eye(len(names))
    for first, second in correlated:
        cov[names.index(first), names.index(second)] = cov[names.index(second), names.index(first)] = 0.5
    sizes = np.sqrt([params.get(f"sigma2.{name}", 0.0) for name in names])
    root, count = sizes[:, None] * np.linalg.cholesky(cov), dates * len(names)
    shocks = {
        name: np.pad(np.kron(np.eye(dates), row), ((0, 0), (2, 0)))
        for name, row in zip(names, root, strict=True)
    }
    history = {name: [np.eye(1, count + 2, 1)[0] * trend_size * (name == "trend")] * 8 for name in names}
    paths = evaluate(sides, params, shocks, np.zeros(dates), history)
    return {
        name: (path[PAST:, 0], path[PAST:, 1:] - path[PAST:, :1])
        for name, path in paths.items()
        if name != "x"
    }


@pytest.mark.parametrize("seed", range(30))
def test_the_likelihood_and_the_bands_are_those_of_the_joint_normal_density(seed):
    sides, params = draw_system(100 + seed, trends=seed % 2 == 1)
    shocked, rng = [name for name, side in sides.items() if "shock" in side], np.random.default_rng(seed)
    correlated = (
        [tuple(map(str, rng.choice(shocked, 2, replace=False)))] if len(shocked) > 1 and seed % 3 else []
    )
    params |= {f"corr.{first}.{second}": 0.5 for first, second in correlated}
    joint = joint_normal(sides, params, correlated, 1.0)
    observed = [name for name in reversed(sides) if name.startswith("y")]
    mean, loadings = (
        np.concatenate(parts) for parts in zip(*(joint[name] for name in observed), strict=True)
    )
    y = mean + loadings @ rng.normal(size=loadings.shape[1])
    y[rng.choice(y.size, 3)] = np.nan
    seen, data = np.isfinite(y), pd.DataFrame(y.reshape(len(observed), -1).T, columns=observed)
    model, values = build(sides, params, data, correlated=correlated)
    filter_ = ssf.Kalman(model)
    filter_.loglikelihood_burn = 0
    results = filter_.smooth(values)
    # The first loading is that of the trend's level, which has a flat prior.
    trend, rest, errors = loadings[seen, 0], loadings[seen, 1:], (y - mean)[seen]
    inverse = np.linalg.inv(cov := rest @ rest.T)
    precision = trend @ inverse @ trend or 1.0
    level = trend @ inverse @ errors / precision
    expected = stats.multivariate_normal(level * trend, cov).logpdf(errors) - 0.5 * np.log(precision)
    assert results.llf == pytest.approx(expected, abs=1e-7)
    for name in (name for name in sides if name not in observed):
        centre, own = joint[name]
        weights = own[:, 1:] @ rest.T @ inverse
        left = own[:, 0] - weights @ trend
        variances = np.sum((own[:, 1:] - weights @ rest) ** 2, axis=1) + left**2 / precision
        j = model.state_names.index(name)
        np.testing.assert_allclose(
            results.smoothed_state[j], centre + weights @ errors + left * level, atol=1e-6
        )
        np.testing.assert_allclose(results.smoothed_state_cov[j, j], variances, atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_gradient_equals_central_differences(seed):
    sides, params = draw_system(200 + seed, regressors=seed % 2 == 0, trends=seed % 4 > 0)
    columns = [*(name for name in sides if name.startswith("y")), "x"]
    data = pd.DataFrame(np.random.default_rng(seed).uniform(-1, 1, (60, len(columns))), columns=columns)
    model, values = build(sides, params, data)
    if any("]*" in side for side in sides.values()):
        # Such a model starts diffuse, and in faint directions the gradient loses its digits.
        own = [name for name, side in sides.items() if name in model.state_names and "shock" in side]
        own = [name for name in own if "shock[-1]" not in sides[name] or f"{name}.L1" in model.state_names]
        model = build(sides, params, data, initial=dict.fromkeys(own, (0, 9)))[0]
    filter_, values = ssf.GainScaled(model), np.append(values, 0.8)
    steps = 1e-5 * np.eye(values.size)
    differences = [(filter_.loglike(values + step) - filter_.loglike(values - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(filter_.score(values), differences, rtol=1e-5, atol=1e-5)
