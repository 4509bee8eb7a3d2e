"""Three models as equations, and as the statsmodels subclasses that one would write by hand."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.tsa.statespace import tools

OUTPUT_GAP = """
gdp = trend + gap
unemployment = natural + a0*gap + a1*gap[-1] + shock
trend = trend[-1] + growth[-1] + shock
growth = growth[-1] + shock
gap = phi1*gap[-1] + phi2*gap[-2] + shock
natural = natural[-1] + shock
params: a0, a1, phi1, phi2
"""
# The third stage of Holston, Laubach and Williams (2017), with their two ratios for the United States.
NATURAL_RATE = """
gdp = potential + gap
gap = a1*gap[-1] + a2*gap[-2] + ar*mean(r[-1] - rstar[-1], 2) + shock
inflation = b*inflation[-1] + (1 - b)*mean(inflation[-2], 3) + by*gap[-1] + shock
rstar = 4*g + z
potential = potential[-1] + g[-1] + shock
g = g[-1] + shock(0.053*sqrt(sigma2.potential))
z = z[-1] + shock(0.030*sqrt(sigma2.gap)/ar)
params: a1, a2, ar, b, by
"""
# As in the paper, the start is normal: each state's mean and variance at the first date.
FIRST = {"gap": (0, 4), "inflation": (2, 4), "potential": (790, 4), "g": (0.9, 0.04), "z": (0, 1)}
MONTHS = {"TB3MS": 3, "TB6MS": 6, "GS1": 12, "GS5": 60, "GS10": 120}
YIELD_CURVE = "\n".join(
    [
        *(
            f"{name} = level + (slope + curve)*(1 - exp(-{m}*decay))/({m}*decay)"
            f" - curve*exp(-{m}*decay) + shock"
            for name, m in MONTHS.items()
        ),
        *(f"{x} = mu_{x} + phi_{x}*({x}[-1] - mu_{x}) + shock" for x in ("level", "slope", "curve")),
        "params: decay in (0, 1), mu_level, mu_slope, mu_curve, phi_level, phi_slope, phi_curve",
    ]
)


def macro():
    raw = sm.datasets.macrodata.load_pandas().data
    raw.index = pd.period_range("1959Q1", periods=len(raw), freq="Q")
    expected = raw["infl"].rolling(4, min_periods=1).mean()
    columns = {"gdp": 100 * np.log(raw["realgdp"]), "unemployment": raw["unemp"], "inflation": raw["infl"]}
    return pd.DataFrame(columns | {"r": raw["tbilrate"] - expected})


class ByHand(sm.tsa.statespace.MLEModel):
    """Its last parameters are variances, and those at `lags` are stationary autoregressions."""

    variances, lags = 0, ()

    def _mapped(self, values, root, stationary):
        values = np.array(values)
        values[-self.variances :] = root(values[-self.variances :])
        for places in self.lags:
            values[places] = stationary(values[places])
        return values

    def transform_params(self, free):
        return self._mapped(free, np.square, tools.constrain_stationary_univariate)

    def untransform_params(self, params):
        return self._mapped(params, np.sqrt, tools.unconstrain_stationary_univariate)


class YieldCurve(ByHand):
    variances, lags = 8, ([4], [5], [6])
    start_params = (0.0609, 6.0, -2.0, 0.0, 0.9, 0.9, 0.9, *[0.01] * 5, 0.1, 0.1, 0.1)

    def __init__(self, yields):
        super().__init__(yields[list(MONTHS)], k_states=3, initialization="stationary")
        self["selection"] = np.eye(3)

    def update(self, params, **options):
        params = super().update(params, **options)
        x = params[0] * np.array(list(MONTHS.values()))
        slope = (1 - np.exp(-x)) / x
        self["design"] = np.column_stack([np.ones(5), slope, slope - np.exp(-x)])
        self["transition"], self["state_intercept"] = np.diag(params[4:7]), params[1:4] * (1 - params[4:7])
        self["obs_cov"], self["state_cov"] = np.diag(params[7:12]), np.diag(params[12:])


class NaturalRate(ByHand):
    """The states are two gaps, four inflations, potential, and two each of g and z."""

    variances, lags = 3, ([0, 1],)
    start_params = (1.2, -0.3, -0.1, 0.6, 0.1, 0.3, 1.0, 0.3)

    def __init__(self, data):
        series = data[["gdp", "inflation"]].copy()
        # The second date's gap would need a rate from before the sample.
        series.iloc[0] = np.nan
        super().__init__(series, k_states=11, k_posdef=5)
        self.rates = data["r"].rolling(2, min_periods=1).mean().to_numpy()
        self["design", [0, 0, 1], [0, 6, 2], 0] = 1
        self["selection", [0, 2, 6, 7, 9], range(5), 0] = 1
        means, variances = np.repeat(list(FIRST.values()), [2, 4, 1, 2, 2], axis=0).T
        self.initialize_known(means, np.diag(variances))

    def update(self, params, **options):
        a1, a2, ar, b, by, gap, inflation, potential = super().update(params, **options)
        transition = np.zeros((11, 11), type(ar))
        transition[[1, 3, 4, 5, 6, 6, 7, 8, 9, 10], [0, 2, 3, 4, 6, 7, 7, 7, 9, 9]] = 1
        transition[0, [0, 1, 7, 8, 9, 10]] = a1, a2, -2 * ar, -2 * ar, -ar / 2, -ar / 2
        transition[2, [0, 2, 3, 4, 5]] = by, b, *[(1 - b) / 3] * 3
        self["transition"], self["state_intercept"] = transition, np.outer(np.eye(11)[0], ar * self.rates)
        self["state_cov"] = np.diag([gap, inflation, potential, 0.053**2 * potential, 0.03**2 * gap / ar**2])
