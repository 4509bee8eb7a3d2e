"""Models as equations beside statsmodels subclasses of the same models, as ratios of least times in one run.

Our time includes reading the text and finding start values. The subclass starts from plausible values, and
runs L-BFGS until it stops. The yields are those of FRED-MD from 1985 to 2007, and the natural rate is fitted
to statsmodels' macrodata.
"""

from functools import partial

import pandas as pd

import ssfilters as ssf
from benchmarks import written
from benchmarks.measure import at_least, at_most, race, versus
from ssfilters.equations.structure import structure_of

NEEDS_DATA = True


def _ours(text, data, first):
    structure_of.cache_clear()
    return ssf.Equations(text, data, initial=first).fit()


def _theirs(kind, data):
    return kind(data).fit(maxiter=2000, disp=False, cov_type="none")


def run(folder):
    yields = pd.read_csv(f"{folder}/yields.csv", index_col=0, parse_dates=True)
    for name, text, kind, data, first in (
        ("Nelson and Siegel", written.YIELD_CURVE, written.YieldCurve, yields, None),
        (
            "Holston, Laubach and Williams",
            written.NATURAL_RATE,
            written.NaturalRate,
            written.macro(),
            written.FIRST,
        ),
    ):
        fits = partial(_ours, text, data, first), partial(_theirs, kind, data)
        ours, theirs = (fit() for fit in fits)
        # Otherwise statsmodels stops updating its covariance early.
        (exact := kind(data)).ssm.tolerance = 0
        gap = abs(exact.loglike(ours.params.to_numpy()) - ours.llf)
        yield at_most(f"{name}: gap between the log-likelihoods at our estimates", gap, 1e-8)
        yield at_least(f"{name}: log-likelihood above statsmodels' optimum", ours.llf - theirs.llf, -1e-6, "")
        times = race(*fits)
        yield at_least(f"{name}: fit", times[1] / times[0], 20, detail=versus(*times))
