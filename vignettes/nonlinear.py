# %% [markdown]
# # My model is nonlinear. Would a better filter help?
#
# We see only the sine of a pendulum's angle. The model is two plain functions, and gravity is unknown.

# %%
import numpy as np

import ssfilters as ssf


def swing(x, params, t):
    speed = x[1] - 0.05 * params.gravity * np.sin(x[0])
    return x[0] + 0.05 * speed, speed


def sideways(x, params, t):
    return np.sin(x[0])


blank = ssf.NonlinearModel(
    np.zeros(200),
    transition=swing,
    observation=sideways,
    obs_cov=0.04,
    state_cov=[1e-5, 2e-3],
    initial_state=[1, 0],
    initial_cov=0.05,
    params={"gravity": ssf.Parameter(9.0, bounds=(1, 20))},
)
pendulum = blank.clone(blank.simulate([9.81], 200, rng=0))
results = ssf.Kalman(pendulum).fit()
print(f"gravity = {results.params['gravity']:.2f} ± {results.bse['gravity']:.2f}")
results.plot_fit()

# %% [markdown]
# No filter's mean squared error can be below the Cramér-Rao bound. Near it, a costlier filter has little to
# gain. Further above, either the filter or the bound is loose.

# %%
filters = {"unscented": ssf.Kalman, "half the gain": lambda model: ssf.GainScaled(model, 0.5)}
study = ssf.cramer_rao_bound(pendulum, results.params, filters, paths=500)
print(study.summary())
study.plot()

# %% [markdown]
# A scalar diffusion with bounded slopes has an upper bound too, and its optimal filter can be computed. This
# one is unstable, and the linear model's Kalman filter gives some accuracy away.

# %%
diffusion = ssf.testbeds.unstable_diffusion()
study = diffusion.study(2, paths=4000, step=0.002, optimal=True, seed=0)
print(study.summary())
study.plot()
print(diffusion.optimality().summary())
