# %% [markdown]
# # What should Q and R be for my tracker?
#
# Two sensors report a position. The data are simulated, so that we can check the answer: the velocity's steps
# have variance 0.09, and the sensors' noises 1 and 4. We start from a guess.

# %%
import numpy as np
import pandas as pd

import ssfilters as ssf

rng = np.random.default_rng(0)
position = rng.normal(0, 0.3, 600).cumsum().cumsum()
readings = pd.DataFrame(position[:, None] + rng.normal(0, [1, 2], (600, 2)), columns=["radar", "sonar"])
motion = {"design": [[1, 0], [1, 0]], "transition": [[1, 1], [0, 1]], "selection": [0, 1]}

guess = ssf.Kalman(ssf.LinearModel(readings, **motion, obs_cov=[3, 3], state_cov=0.002)).filter()
guess.plot_tuning()

# %% [markdown]
# The innovations alone show that Q is too small. So estimate both. Four criteria that agree are a sign that
# the model is right.

# %%
unknown = ssf.LinearModel(readings, **motion, obs_cov=ssf.Estimate(), state_cov=ssf.Estimate())
print(ssf.Kalman(unknown).compare_criteria().summary())

fitted = ssf.Kalman(unknown).fit()
print(fitted.profile("state_cov").summary())
print(fitted.tuning().summary())
for name, results in {"guessed": guess, "fitted": fitted}.items():
    print(f"{name}: position RMSE {np.sqrt(np.mean((results.filtered_state[0] - position) ** 2)):.3f}")

# %% [markdown]
# What did the guess cost, and could one scale on the gain have repaired it?

# %%
report = ssf.sensitivity(guess, fitted)
print(report.summary())
report.plot()

# %% [markdown]
# The fitted filter then takes one reading at a time. A sensor that drops out is NaN.

# %%
live = fitted.online()
print(live.update([readings["radar"].iloc[-1], np.nan]))
