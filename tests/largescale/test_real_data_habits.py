"""What real files bring: CF attributes, calendars, station numbers, single precision and damped models."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ssfilters as ssf
from ssfilters import largescale as ls

pytestmark = pytest.mark.filterwarnings("error::ssfilters.DataNotice")
STILL = ls.Simulator(lambda x, cycle: x)
DAYS = pd.date_range("2024-01-01", periods=4)


def line(lon, values=None, **attrs):
    values = np.arange(len(lon), dtype=float) if values is None else values
    return xr.DataArray(values, {"lon": ("lon", np.array(lon, float), attrs)}, "lon", "sst", {"units": "K"})


def buoy(value=0.0, **place):
    return xr.DataArray([value], {name: ("buoy", [x]) for name, x in place.items()}, "buoy")


def nudged(state, **options):
    return ls.Assimilation(STILL, state, None, ls.Nudging(0.5), adapt=None, **options)


def read(state, gain=None, **place):
    """Return the size of the state's value at a place."""
    return ls.Assimilation(STILL, state, None, gain).run([buoy(**place)]).history["innovation_rms"][0]


def test_a_longitude_wraps_under_any_gain_and_on_a_mesh():
    state = line([0, 90, 180, 270], units="degrees_east")
    assert read(state, lon=-45.0) == pytest.approx(1.5)
    mesh = xr.DataArray([1.0, 2, 3, np.nan], {"lon": ("cell", [-170, -150, 178, np.nan])}, "cell")
    mesh["lon"].attrs = {"standard_name": "longitude", "units": "degrees"}
    assert [read(mesh, lon=lon) for lon in (210.0, -179.0)] == [2, 3]
    plain = line([0, 90, 180, 270])
    gain = ls.EvolvingGain(plain.expand_dims("sample"), None, 1.0, [360])
    assert read(plain, gain, lon=-45.0) == pytest.approx(1.5)


@pytest.mark.parametrize("lon", [[160, 170, 180, 190], [160, 170, -180, -170]])
def test_a_region_does_not_reach_round_the_globe(lon):
    state = line(lon, [1.0, 2, 3, 4], units="degrees_east")
    assert_allclose([read(state, lon=x) for x in (160 - 1e-5, 175, -175, 190 + 1e-5)], [1, 2.5, 3.5, 4])
    for outside in (10.0, 159.9, 190.1):
        with pytest.raises(ValueError, match="off the state's grid"):
            read(state, lon=outside)


def test_station_numbers_are_not_interpolated():
    places = {"id": [100, 300], "lat": ("id", [50.0, 52]), "lon": ("id", [0.0, 9])}
    state = xr.DataArray([1.0, 3], places, "id")
    assert read(state, id=300) == 3
    with pytest.raises(ValueError, match="id = 200"):
        read(state, id=200)
    assert read(state.drop_vars(["lat", "lon"]).rename(id="level"), level=200) == 2


def test_cycles_and_members_never_run_over_places():
    state = line([0, 1, 2])
    series = state * xr.DataArray([1.0, 2, 3, 4], {"date": DAYS})
    assert len(nudged(state).run(series).history) == 4
    assert_allclose(ls.EnsembleFilter(STILL, series, None, 1.0).state, [0, 2.5, 5])
    for observed in (state, buoy(lon=1.0)):
        with pytest.raises(ValueError, match="runs over places"):
            nudged(state).run(observed)


@pytest.mark.parametrize("wrap", [lambda v: v, lambda v: {"sst": v}, lambda v: v.to_dataset()])
def test_a_labelled_variance_goes_by_its_labels(wrap):
    state, variances = line([0, 1], [0.0, 0]), line([1, 0], [3.0, 1])
    filter_ = ls.Assimilation(STILL, state, None, ls.CovarianceGain(np.eye(2), wrap(variances)))
    assert_allclose(filter_.step(state + 4), [4 / 2, 4 / 4])
    with pytest.raises(ValueError, match="lacks some"):
        filter_.step(line([0.5]))


def test_units_that_differ_are_noticed():
    state = line([0, 1])
    nudged(state).step(state.assign_attrs(units="deg_K"))
    with pytest.warns(ssf.DataNotice, match="in degC, and the state is in K"):
        nudged(state).step(state.assign_attrs(units="Celsius"))
    levels = line([0, 1], units="degrees_east").expand_dims(sample=1, level=[200, 500])
    levels["level"].attrs["units"] = "hPa"
    with pytest.raises(ValueError, match="one unit"):
        ls.EvolvingGain(levels, None, 1.0)


def test_what_is_no_state_or_no_error_is_noticed():
    with pytest.warns(ssf.DataNotice, match="must be errors"):
        ls.EvolvingGain([[280.0, 290], [281, 289]], [0, 1], 1.0)
    with pytest.raises(ValueError, match="'time_bnds' holds times"):
        nudged(xr.Dataset({"sst": line([0, 1]), "time_bnds": ("bound", DAYS[:2])}))
    with pytest.raises(ValueError, match="NaN"):
        ls.Assimilation(STILL, np.ma.masked_equal([1.0, -999], -999), np.eye(2), None)


def test_modes_of_a_state_with_land():
    state, rates = line([0, 1, 2], [1.0, np.nan, 1]), np.array([0.5, 9, 1.1])
    simulator = ls.Simulator(lambda x, cycle: x.to_numpy() * rates, lambda x, v, cycle: v * rates, like=state)
    for find in (ls.sample_errors, ls.singular_modes):
        assert_allclose(find(simulator, state, 1).growth, [1.1], rtol=1e-5)
    modes = line([0, 1, 2], [1.0, np.nan, 0.5]).expand_dims("mode")
    assert_allclose(ls.Assimilation(STILL, state, None, ls.SubspaceGain(modes)).step(buoy(3, lon=0)), [3, 2])
    assert_allclose(ls.offline_scales(ls.Nudging(0.5), modes, state, np.eye(2)), [2])


def test_single_precision_needs_larger_perturbations():
    simulator = ls.Simulator(lambda x, cycle: (280 + (x - 280) * [1.2, 0.5]).astype(np.float32))
    with pytest.warns(ssf.DataNotice, match="single precision"):
        ls.sample_errors(simulator, [280, 280], 1)
    assert_allclose(ls.sample_errors(simulator, [280, 280], 1, size=0.4).growth, [1.2], rtol=1e-3)


def test_a_resumed_run_knows_its_grid_and_its_observations(tmp_path):
    state, path = line([0, 1]), tmp_path / "run.npz"
    observed = state + xr.DataArray([1.0, np.nan, 3, 4], {"time": DAYS})
    nudged(state, checkpoint=path).run(observed[:, :2])
    with pytest.raises(ValueError, match="another order"):
        nudged(state[::-1], checkpoint=path)
    with pytest.raises(ValueError, match=r"cycle 0 \(2024-01-01\)"):
        nudged(state, checkpoint=path).run(observed + 1)
    assert_allclose(nudged(state, checkpoint=path).run(observed).state, [2.875, 3.875])


def test_the_file_keeps_the_projection_and_no_stale_range(tmp_path):
    state = line([0, 1]).expand_dims(lat=[5.0]).stack(cell=["lat", "lon"]).rename("observed")
    state = state.assign_coords(crs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    state.attrs = {"grid_mapping": "crs", "valid_range": [-9, 9], "long_name": "Height"}
    nudged(state).run([buoy(3, lat=5.0, lon=1.0)]).to_netcdf(tmp_path / "run.nc")
    found = xr.load_dataset(tmp_path / "run.nc")
    assert found["observed"].attrs == {"grid_mapping": "crs", "long_name": "Height"}
    assert found["crs"].attrs["grid_mapping_name"] == "latitude_longitude"
    assert_allclose(found["observed"], [0, 2])
    assert_allclose(found["filter_observed"], [1])


def test_the_plot_joins_cycles_across_gaps():
    results = ls.Assimilation(STILL, [0.0], [[1.0]], None).run([[1.0], None, [2.0], None])
    assert_allclose(results.plot().axes[0].lines[0].get_xydata(), [[0, 1], [2, 2]])


@pytest.mark.slow
def test_the_log_score_finds_a_spread_that_the_squares_cannot():
    # The model forgets everything, so no gain changes the innovations. Their variance is 1 + the constant.
    observed = 2 * np.random.default_rng(0).standard_normal((40, 20))
    gain = ls.EvolvingGain(np.ones((1, 20)), np.arange(20), 1.0, inflation=1.0)
    filter_ = ls.Assimilation(ls.Simulator(lambda x, cycle: 0 * x), np.zeros(20), np.eye(20), gain)
    tuned = filter_.tune(observed)
    assert tuned.tuning.params["constant"] == pytest.approx(np.mean(observed[4:] ** 2) - 1, rel=0.1)
    assert "log score" in tuned.summary()
    with pytest.raises(ValueError, match="criterion must be"):
        nudged(line([0, 1])).tune(observed, criterion="log_score")
