"""Plain NumPy versions of the recursions, from the formulas. They accept complex numbers."""

from types import SimpleNamespace

import numpy as np

NAMES = ("design", "obs_intercept", "obs_cov", "transition", "state_intercept", "selection", "state_cov")


def matrices_at(model, t):
    return [(m := getattr(model.ssm, name))[..., t if m.shape[-1] > 1 else 0] for name in NAMES]


def start_of(model):
    """Return the mean, the finite and the infinite covariance that a model starts from."""
    _, _, _, T, c, R, Q = matrices_at(model, 0)
    m, init = model.k_states, model.ssm.initialization
    a, P, infinite = np.zeros(m, complex), np.zeros((m, m), complex), np.zeros((m, m), complex)
    for states, block in ({tuple(range(m)): init} if init.initialization_type else init.blocks).items():
        states, square = list(states), np.ix_(states, states)
        if block.initialization_type == "known":
            a[states], P[square] = block.constant, block.stationary_cov
        elif block.initialization_type == "stationary":
            A, k = T[square], len(states)
            a[states] = np.linalg.solve(np.eye(k) - A, c[states])
            P[square] = np.linalg.solve(np.eye(k * k) - np.kron(A, A), (R @ Q @ R.T)[square].ravel()).reshape(
                k, k
            )
        else:
            infinite[states, states] = 1
    return a, P, infinite


def _resolve(a, P, infinite, Z, H, errors):
    """One diffuse date, element by element, with the noise carried in the state."""
    m, p = len(a), len(errors)
    shift, design, llf = np.zeros(m + p, complex), np.hstack([Z, np.eye(p)]), 0
    P = np.block([[P, np.zeros((m, p))], [np.zeros((p, m)), H]])
    infinite = np.pad(infinite, (0, p))
    for z, error in zip(design, errors, strict=True):
        v, F, Finf = error - z @ shift, z @ P @ z, z @ infinite @ z
        if Finf.real > 1e-9:
            k = infinite @ z / Finf
            infinite = infinite - np.outer(k, k) * Finf
            llf -= 0.5 * np.log(2 * np.pi * Finf)
        else:
            k = P @ z / F
            llf -= 0.5 * (np.log(2 * np.pi * F) + v * v / F)
        keep = np.eye(m + p) - np.outer(k, z)
        shift, P = shift + k * v, keep @ P @ keep.T
    return a + shift[:m], P[:m, :m], infinite[:m, :m], llf


def run_filter(model, params, kappa=1.0, gain=None):
    """Filter with the gain diag(kappa)·K, or with `gain(t, P, Z, F)`."""
    model.update(np.asarray(params), complex_step=np.iscomplexobj(params))
    a, P, infinite = start_of(model)
    D = np.diag(np.broadcast_to(kappa, model.k_states))
    rows, llf = [], 0
    for t, y in enumerate(model.endog):
        Z, d, H, T, c, R, Q = matrices_at(model, t)
        seen = ~np.isnan(y)
        forecast, predicted, predicted_cov = Z @ a + d, a, P
        v, Z, H = (y - forecast)[seen], Z[seen], H[np.ix_(seen, seen)]
        if np.abs(Z @ infinite @ Z.T).sum() > 1e-9:
            a, P, infinite, density = _resolve(a, P, infinite, Z, H, v)
            llf += density
        elif seen.any():
            F = Z @ P @ Z.T + H
            G = D @ P @ Z.T @ np.linalg.inv(F) if gain is None else gain(t, P, Z, F)
            keep = np.eye(len(a)) - G @ Z
            a, P = a + G @ v, keep @ P @ keep.T + G @ H @ G.T
            llf -= 0.5 * (np.log(np.linalg.det(2 * np.pi * F)) + v @ np.linalg.solve(F, v))
        rows.append((forecast, predicted, predicted_cov, a, P, T))
        a, P, infinite = T @ a + np.nan_to_num(c), T @ P @ T.T + R @ Q @ R.T, T @ infinite @ T.T
    names = ("forecasts", "predicted", "predicted_cov", "filtered", "filtered_cov", "transition")
    arrays = {
        name: np.array(column).real for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }
    return SimpleNamespace(llf=llf, **arrays)


def rts(run):
    """Rauch, Tung and Striebel's smoother with explicit inverses. Valid past the diffuse dates."""
    states, covs = run.filtered.copy(), run.filtered_cov.copy()
    for t in range(len(states) - 2, -1, -1):
        J = run.filtered_cov[t] @ run.transition[t].T @ np.linalg.pinv(run.predicted_cov[t + 1])
        states[t] += J @ (states[t + 1] - run.predicted[t + 1])
        covs[t] += J @ (covs[t + 1] - run.predicted_cov[t + 1]) @ J.T
    return states, covs


def complex_step(function, point):
    steps = 1e-30j * np.eye(len(point))
    return np.array([function(point + step).imag / 1e-30 for step in steps])
