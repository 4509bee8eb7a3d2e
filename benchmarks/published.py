"""Scores that others published for the tasks that our benchmarks share. Lower is better in all."""

from typing import NamedTuple


class Scores(NamedTuple):
    chronos2: float
    tirex: float
    seasonal_naive: float


# autogluon/fev at 1bc95fd, benchmarks/fev_bench/results/{chronos-2,tirex,seasonal_naive}.csv, tasks epf_np,
# epf_fr and epf_pjm: 24 hours from each of the last 20 midnights, with two regressors known ahead.
# SQL is twice the mean pinball loss at the quantiles 0.1 to 0.9, over the history's mean absolute lag-24
# change. MASE is the point forecast's mean absolute error over the same. Both are means over the origins.
FEV_SQL = {
    "NP": Scores(0.658114, 0.966247, 1.529848),
    "FR": Scores(0.361771, 0.401369, 1.245523),
    "PJM": Scores(0.381576, 0.404171, 0.515272),
}
FEV_MASE = {
    "NP": Scores(0.850193, 1.222551, 1.761304),
    "FR": Scores(0.450065, 0.504041, 0.850119),
    "PJM": Scores(0.471898, 0.505779, 0.581168),
}

# SalesforceAIResearch/gift-eval at 4fd98a9, results/{chronos-2,TiRex,seasonal_naive}/all_results.csv, rows
# m4_hourly/H/short, m4_weekly/W/short and car_parts/M/short: the last 48, 13 and 12 values of every series.
# On a part of a set, compare the ratios to seasonal naive's score.
# MASE[0.5] is the median's mean absolute error over the history's mean absolute change at the season's lag
# (24, 1 and 12), averaged over the series.
GIFT_MASE = {
    "m4_hourly": Scores(0.788423, 0.722167, 1.193210),
    "m4_weekly": Scores(2.026281, 1.989858, 2.777295),
    "car_parts": Scores(0.835977, 0.846949, 1.201464),
}
# mean_weighted_sum_quantile_loss is twice the pinball loss summed over all series and dates, over the sum of
# the absolute values, averaged over the quantiles 0.1 to 0.9. The largest series rule it.
GIFT_QUANTILE_LOSS = {
    "m4_hourly": Scores(0.023216, 0.020157, 0.037573),
    "m4_weekly": Scores(0.036744, 0.036651, 0.060870),
    "car_parts": Scores(0.966046, 0.995178, 1.721744),
}
