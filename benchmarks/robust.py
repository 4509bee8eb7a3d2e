"""`Robust` against the Kalman filter of the same model, out of sample, on monthly US series of FRED-MD.

It uses each series that starts by 1965 and has no gaps, in logs where its transformation code says so. Each
is fitted before 2000, and then filtered to its end with the parameters held. CRPS is twice the mean pinball
loss of the one-step predictions at the quantiles k/40. Ratios are geometric means over the series. The peer
is `arch`'s AR(2)-GARCH(1,1) with Student-t errors, on the changes. A series on which it fits worse than white
noise is left out of that ratio. The twelve-month forecasts start from each February and August.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import ssfilters as ssf
from benchmarks.measure import Row, at_least, at_most, geometric_mean
from ssfilters.plots.style import BLUE, DATA, GUIDE, RED, legend, panels

NEEDS_DATA = True
FIGURES = {}
LEVELS = np.arange(1, 40) / 40
TREND = partial(sm.tsa.UnobservedComponents, level="local linear trend")
ARIMA = partial(sm.tsa.SARIMAX, order=(1, 1, 1), trend="c")


def fred(folder):
    """Return the usable series by name."""
    table, series = pd.read_csv(Path(folder) / "fred_md.csv", index_col=0), {}
    for name, column in table.items():
        y = column.iloc[1:].set_axis(pd.to_datetime(table.index[1:])).asfreq("MS")
        y = y.loc[y.first_valid_index() : y.last_valid_index()]
        if y.index[0].year <= 1965 and y.notna().all():
            series[name] = 100 * np.log(y) if column.iloc[0] in (4, 5, 6) else y
    return series


def _by_date(y, quantiles, log_densities):
    """Return each tested date's CRPS, log score, and whether the 90% interval holds the value."""
    errors = y.to_numpy() - quantiles
    crps = 2 * np.maximum(LEVELS[:, None] * errors, (LEVELS[:, None] - 1) * errors).mean(axis=0)
    scores = {"crps": crps, "log_score": log_densities, "covered": (errors[1] > 0) & (errors[-2] < 0)}
    return pd.DataFrame(scores, y.index).loc["2000":]


def _filter_scores(kind, model, y):
    results = kind(model(y[:"1999"])).fit().apply(y)
    predicted = results.get_prediction()
    limits = np.array([predicted.conf_int(alpha=2 * level).to_numpy().T for level in LEVELS[:19]])
    return _by_date(y, np.vstack([limits[:, 0], results.fittedvalues, limits[::-1, 1]]), results.llf_obs)


def _held_a_year_ahead(kind, series):
    """Return the share of the series that the 95% interval holds, by origin."""
    held = {}
    for name, y in series.items():
        results = kind(TREND(y[:"1999"])).fit()
        for origin in y["2000-02":].index[:-12:6]:
            date, limits = origin + pd.DateOffset(years=1), results.apply(y[:origin]).get_forecast(12)
            lower, upper = limits.conf_int().loc[date]
            held[origin, name] = lower <= y[date] <= upper
    return 100 * pd.Series(held).groupby(level=0).mean()


def _garch_scores(y):
    from arch import arch_model

    unit = y[:"1999"].diff().std()
    changes = y.diff().dropna() / unit
    model = arch_model(changes, mean="AR", lags=2, dist="t", rescale=False)
    fit = model.fit(last_obs="2000-01-01", disp="off", show_warning=False)
    # Where most changes are zero, its search can end far from any maximum and report success.
    if fit.loglikelihood < stats.norm.logpdf(changes[:"1999"].iloc[2:]).sum():
        return None
    ahead, freedom = fit.forecast(start="1999-12-01", reindex=False), fit.params["nu"]
    tested = y["2000":]
    centre = y.shift()["2000":].to_numpy() + unit * ahead.mean.to_numpy()[:-1, 0]
    law = stats.t(
        freedom, centre, unit * np.sqrt(ahead.variance.to_numpy()[:-1, 0] * (freedom - 2) / freedom)
    )
    return _by_date(tested, law.ppf(LEVELS[:, None]), law.logpdf(tested))


def _means(scores, last=None):
    return pd.DataFrame({name: frame.loc[:last].mean() for name, frame in scores.items()}).T


def _rows(title, ours, kalman, garch, targets):
    """Yield the figures of one comparison. Those with `targets` can fail."""
    ratios = ours["crps"] / kalman["crps"]
    misses = [100 * (scores["covered"] - 0.9).abs().mean() for scores in (ours, kalman)]
    better = 100 * (ours["log_score"] > kalman["log_score"]).mean()
    rows = [
        at_least("series with a better log score", better, 95, "%"),
        at_most("CRPS over Kalman's", geometric_mean(ratios), 0.88),
        at_most("the worst series' CRPS over Kalman's", ratios.max(), 1.10),
        at_most("mean miss of the 90% coverage, in points", misses[0], 4, detail=f"(Kalman {misses[1]:.1f})"),
        at_most("CRPS over GARCH's", geometric_mean(ours["crps"][garch.index] / garch["crps"]), 1),
    ]
    if targets:
        return [row._replace(name=f"{title}: {row.name}") for row in rows]
    labels = ["better log score on", "CRPS", "worst", "coverage miss", "over GARCH"]
    return [Row(title, ", ".join(f"{label} {row.measured}" for label, row in zip(labels, rows, strict=True)))]


def _figure(ratios):
    figure, (bands, ranked) = panels(1, 2, height=3.6, width_ratios=[3, 2])
    y = ssf.datasets.load("us_inflation")
    for kind, colour in ((ssf.Kalman, RED), (ssf.Robust, BLUE)):
        limits = (
            kind(sm.tsa.UnobservedComponents(y, "local level")).fit().get_prediction().conf_int(alpha=0.1)[2:]
        )
        style = (
            {"alpha": 0.3, "linewidth": 0} if kind is ssf.Robust else {"facecolor": "none", "linewidth": 0.7}
        )
        bands.fill_between(
            limits.index, *limits.to_numpy().T, **{"color": colour, **style}, label=f"{kind.__name__}, 90%"
        )
    bands.plot(y, ".", color=DATA, markersize=3)
    bands.set_title("US inflation and its one-step intervals", loc="left")
    legend(bands, "lower left")
    ranked.bar(
        range(len(ratios)), np.sort(ratios) - 1, 0.8, 1, color=np.where(np.sort(ratios) < 1, BLUE, RED)
    )
    ranked.axhline(1, **GUIDE)
    ranked.set(xticks=[], xlabel=f"{len(ratios)} US series, 2000 to 2024, out of sample")
    ranked.set_title("Robust's CRPS over Kalman's", loc="left")
    return figure


def run(folder):
    series = fred(folder)
    garch = {name: found for name, y in series.items() if (found := _garch_scores(y)) is not None}

    def scores(kind, model):
        return {name: _filter_scores(kind, model, y) for name, y in series.items()}

    yield Row("series", str(len(series)))
    yield Row("those that GARCH fails to fit", ", ".join(sorted({*series} - {*garch})) or "none")
    kalman, ours = scores(ssf.Kalman, TREND), scores(ssf.Robust, TREND)
    FIGURES["robust.png"] = _figure(_means(ours)["crps"] / _means(kalman)["crps"])
    scaled = scores(lambda model: ssf.Robust(ssf.GainScaled(model)), TREND)
    arima = scores(ssf.Robust, ARIMA), scores(ssf.Kalman, ARIMA)
    for title, pair, last in (
        ("Local linear trend", (ours, kalman), None),
        ("The same, before 2020", (ours, kalman), "2019"),
        ("The same, on a scaled gain", (scaled, kalman), None),
        ("ARIMA(1,1,1) with drift", arima, None),
        ("ARIMA, before 2020", arima, "2019"),
    ):
        yield from _rows(title, *(_means(own, last) for own in (*pair, garch)), title == "Local linear trend")
    for kind in ssf.Robust, ssf.Kalman:
        held = _held_a_year_ahead(kind, series)
        worst = ", ".join(f"{share:.0f}% from {origin:%B %Y}" for origin, share in held.nsmallest(3).items())
        yield Row(
            f"`{kind.__name__}`'s 95% intervals hold, a year ahead", f"{held.mean():.0f}%, at worst {worst}"
        )
