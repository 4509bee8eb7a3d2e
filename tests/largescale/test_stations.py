"""A network of stations as the state: labels in another order, outages, wild values and resumed runs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ssfilters as ssf
from ssfilters import largescale as ls

pytestmark = pytest.mark.filterwarnings("error::ssfilters.DataNotice")
NAMES, SHUFFLED = ["a", "b", "c"], [2, 0, 1]
PLACES = {"station": NAMES, "lat": ("station", [50.0, 51, 53]), "lon": ("station", [-8.0, -6, -7])}
STATE = xr.DataArray(np.zeros(3), PLACES, "station", "wind")
COV = pd.DataFrame([[1.0, 0.8, 0.2], [0.8, 2.0, 0.4], [0.2, 0.4, 3.0]], NAMES, NAMES)
DAYS = pd.date_range("2024-01-01", periods=40)
SEEN = xr.DataArray(
    np.random.default_rng(0).normal(size=(40, 3)), {"time": DAYS, **PLACES}, ("time", "station")
)


def network(state=STATE, obs_var=1.0, cov=COV, **options):
    """The samples are so small that the gain is that of `cov`."""
    gain = ls.EvolvingGain((state + 1e-8).expand_dims("sample"), ["lat", "lon"], obs_var, cov=cov)
    return ls.Assimilation(ls.Simulator(lambda x, cycle: 0.5 * x), state, None, gain, adapt=None, **options)


@pytest.mark.parametrize("kind", [pd.DataFrame, xr.DataArray])
def test_variances_and_covariances_go_by_their_labels(kind):
    noise = pd.Series([0.1, 1.0, 5.0], NAMES)
    filter_ = network(obs_var=noise.iloc[SHUFFLED], cov=kind(COV.iloc[SHUFFLED, ::-1]))
    assert_allclose(filter_.step(SEEN[0]), COV @ np.linalg.solve(COV + np.diag(noise), SEEN[0].values))


@pytest.mark.parametrize(
    ("cov", "message"), [(COV.iloc[:2, :2], "no entry for 'c'"), (COV[COV > 0.3], "NaN")]
)
def test_an_incomplete_covariance_is_refused(cov, message):
    with pytest.raises(ValueError, match=message):
        network(cov=cov)


def test_stations_that_were_numbered_anew_get_a_notice():
    numbers = {"station": [0, 1, 2]}
    filter_ = network(STATE.assign_coords(numbers), cov=COV.to_numpy())
    filter_.step(SEEN[0].assign_coords(**numbers, lon=("station", SEEN["lon"].values % 360))[SHUFFLED])
    with pytest.warns(ssf.DataNotice, match="station 0 at lat = 53, and the state has it at 50"):
        filter_.step(SEEN[1, SHUFFLED].assign_coords(numbers))


def test_an_unknown_station_is_named():
    with pytest.raises(ValueError, match="no station = new"):
        network().step(SEEN[0].assign_coords(station=["a", "new", "c"]))


def test_a_day_without_reports_is_a_forecast():
    first = (filter_ := network()).step(SEEN[0])
    assert_allclose(filter_.step(SEEN[1, :0]), 0.5 * first)


def test_the_default_cov_corrects_an_unobserved_station_by_its_neighbours():
    state = network(cov=None).step(SEEN[0, :2] * 0 + 1)
    assert 0 < state[2] < state[1]


def test_the_summary_names_the_cycle_of_a_missing_code():
    summary = network().run(SEEN.where(SEEN[25, 1] != SEEN, -999)).summary()
    assert "At cycle 25 they leap" in " ".join(summary.split())


def test_a_resumed_run_says_what_it_lacks_and_keeps_its_dates(tmp_path):
    resumed = lambda: network(checkpoint=tmp_path / "state")  # noqa: E731
    resumed().run(SEEN[:10])
    assert_allclose(resumed().run(SEEN[:15, SHUFFLED]).state, network().run(SEEN[:15]).state)
    with pytest.warns(ssf.DataNotice, match="15 cycles already taken are not in these results"):
        assert len(resumed().run(SEEN[:18], keep=True).states) == 3
    assert resumed().run(SEEN[18:]).to_xarray().indexes["time"].equals(DAYS)


def test_the_plot_breaks_at_an_outage():
    results = network().run(SEEN.where((SEEN["time"] < DAYS[10]) | (SEEN["time"] >= DAYS[20])))
    cycles, sizes = results.plot().axes[0].lines[0].get_data()
    assert cycles[np.isnan(sizes)].tolist() == [19]
