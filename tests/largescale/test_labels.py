"""xarray states and observations, and netCDF results."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

from ssfilters import largescale as ls

RNG = np.random.default_rng(0)
LAT, LON, DAYS = np.array([30.0, 20, 15, 0]), np.arange(0, 360, 60.0), pd.date_range("2024-01-01", periods=12)
STILL = ls.Simulator(lambda x, cycle: x)


def field(*leading):
    dims = [name for name, _ in leading]
    values = RNG.normal(size=[size for _, size in leading] + [4, 6])
    return xr.DataArray(values, {"lat": LAT, "lon": LON}, [*dims, "lat", "lon"], "sst", {"units": "K"})


def stations(lat, lon, values=None, name="sst"):
    values = np.ones(len(lat)) if values is None else values
    return xr.DataArray(values, {"lat": ("station", lat), "lon": ("station", lon)}, "station", name)


def misfit(state, observed, period=None):
    """Return the RMS innovation of the first cycle."""
    gain = ls.EvolvingGain(state.expand_dims(sample=1) * 0 + 1, ["lat", "lon"], 1.0, period)
    return ls.Assimilation(STILL, state, None, gain).run([observed]).history["innovation_rms"][0]


@pytest.mark.parametrize("seed", range(3))
def test_observations_are_interpolated_as_scipy_does(seed):
    rng, state = np.random.default_rng(seed), field()
    lat, lon = rng.uniform(0, 30, 20), rng.uniform(-180, 180, 20)
    wrapped = np.hstack([state, state[:, :1]])
    values = RegularGridInterpolator((LAT, np.r_[LON, 360]), wrapped)(np.c_[lat, lon % 360])
    assert misfit(state, stations(lat, lon, values), {"lon": 360}) < 1e-12
    assert misfit(state, state.transpose()[::2, ::-1]) < 1e-12


def test_a_mesh_takes_its_nearest_point():
    mesh = stations([0.0, 1, 2, 3], [0.0, 1, 0, 1], [5.0, 6, 7, 8]).rename(station="cell")
    assert misfit(mesh, stations([2.9, 0.2], [1.1, 0], [8.0, 5])) == 0
    with pytest.raises(ValueError, match="off the state's grid"):
        misfit(mesh, stations([50.0], [0.0]))


def test_land_is_left_out_and_comes_back_as_nan():
    state = field()
    state[1, 1] = np.nan
    assert misfit(state, stations([20.0], [30.0], [float(state[1, 0])])) < 1e-12
    assert np.isfinite(misfit(state, stations([20.0, 0, np.nan], [60.0, 0, 0], [np.nan, 1, np.nan])))
    with pytest.raises(ValueError, match=r"where it is NaN, the first at lat = 20.0, lon = 60.0"):
        misfit(state, stations([0.0, 20], [0.0, 60]))
    results = ls.Assimilation(STILL, state, None, ls.Nudging(0.5)).run([state * 3, None])
    xr.testing.assert_allclose(results.to_xarray()["sst"], 2 * state)


def test_a_labelled_run_equals_the_flat_one_and_goes_to_netcdf(tmp_path):
    state = xr.Dataset({"sst": field(), "salt": field(("layer", 2)).assign_coords(layer=["top", "deep"])})
    samples = xr.Dataset({"sst": field(("sample", 3)), "salt": field(("sample", 3), ("layer", 2))})
    observed = xr.Dataset({"sst": field(("time", 12)), "salt": field(("time", 12))})
    observed = observed.assign_coords(time=DAYS, layer="deep")

    def flat(data, *first):
        return np.concatenate(
            [data[name].to_numpy().reshape(*first, -1) for name in ("sst", "salt")], axis=-1
        )

    def eastward(x, cycle):
        return np.roll(x.reshape(-1, 6), 1, axis=1)

    places = np.tile([(a, b) for a in LAT for b in LON], (3, 1))
    gain = ls.EvolvingGain(flat(samples, 3), places, np.repeat([0.5, 1.5], 24), [None, 360], constant=0.1)
    design = np.eye(72)[np.r_[:24, 48:72]]
    expected = ls.Assimilation(ls.Simulator(eastward), flat(state), design, gain).run(
        flat(observed, 12), keep=True
    )

    simulator = ls.Simulator(lambda x, cycle: x.roll(lon=1).transpose("lon", ...), like=state)
    gain = ls.EvolvingGain(samples, state, {"sst": 0.5, "salt": 1.5}, {"lon": 360}, constant=0.1)
    filter_ = ls.Assimilation(simulator, state.assign_coords(time=DAYS[0]), None, gain)
    filter_.run(observed.transpose(..., "time"), keep=True).to_netcdf(tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as found:
        assert found["salt"].dims == ("time", "layer", "lat", "lon")
        assert (found["time"] == DAYS).all()
        assert found["sst_spread"].attrs["units"] == "K"
        assert_allclose(flat(found, 12), expected.states, atol=1e-10)
        assert_allclose(found["sst_spread"].to_numpy().reshape(12, -1), expected.spreads[:, :24])
        assert_allclose(found["log_score"], expected.history["log_score"])
        assert_allclose(filter_.labelled(filter_.state)["salt"], found["salt"][-1])


def test_stations_may_move():
    state, lat = field(), np.array([[0.0], [30.0]])
    observed = xr.DataArray([[9.0], [7.0]], {"lat": (("time", "ship"), lat), "lon": 60.0}, ("time", "ship"))
    found = ls.Assimilation(STILL, state, None, ls.Nudging(1.0), adapt=None).run(observed).to_xarray()
    assert_allclose(found["sst"].sel(lon=60, lat=[0, 30]), [9, 7])


def test_plain_results_go_to_netcdf_too(tmp_path):
    results = ls.EnsembleFilter(STILL, np.eye(3), np.eye(3), 1.0).run(np.ones((4, 3)))
    results.to_netcdf(tmp_path / "run.nc")
    assert_allclose(xr.load_dataset(tmp_path / "run.nc")["state_spread"], results.spread)


def test_labels_that_would_be_misread_are_refused():
    state, gain = field(), ls.EvolvingGain(field(("sample", 2)), None, 1.0)
    for other in (state.transpose(), state[::-1]):
        with pytest.raises(ValueError, match="same order"):
            ls.Assimilation(STILL, other, None, gain)
    two = ls.Assimilation(STILL, xr.Dataset({"sst": state, "salt": state}), None, ls.Nudging(0.5))
    for observed, cause in (
        (stations([0.0], [0.0], name="wind"), "Name them after"),
        (stations([0.0], [0.0]).drop_vars("lon"), "do not place them"),
        (stations([0.0], [330.0]), "needs a period"),
        (np.ones(48), "must be xarray objects"),
    ):
        with pytest.raises(ValueError, match=cause):
            two.step(observed)
