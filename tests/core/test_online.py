"""Every online filter keeps one protocol, and goes through one `save` and one `load`."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssfilters as ssf
from ssfilters.core.online import FileFormat, Online, Packed
from ssfilters.io.saved import read_saved, write_arrays
from tests.examples import level, live_filter

# How to build each, and the arguments of its next update.
KINDS = {
    "dated": (lambda: ssf.Kalman(level()).filter([15099.0, 1469.1]).online(), (900.0,)),
    "live": (live_filter, (4.0, 4.0)),
    "auto": (lambda: ssf.auto(ssf.datasets.load("nile")).online(), (900.0,)),
}


@pytest.fixture(params=KINDS)
def kind(request):
    build, arguments = KINDS[request.param]
    return build(), arguments


def test_a_loaded_filter_has_its_class_and_goes_on_as_the_saved_one(kind, tmp_path):
    (online, arguments), path = kind, tmp_path / "state"
    online.notes["store"], count, before = np.int64(7), online.nobs, online.last_date
    online.save(path)
    loaded = ssf.load(path)
    assert type(loaded) is type(online)
    assert (loaded.notes, loaded.nobs, loaded.last_date) == ({"store": 7}, count, before)
    for one in (online, loaded):
        one.update(*arguments)
    assert loaded.nobs == online.nobs == count + 1
    assert loaded.last_date == online.last_date > before
    assert loaded.llf == pytest.approx(online.llf)


def test_a_file_that_lacks_a_part_is_called_damaged(kind, tmp_path):
    kind[0].save(path := tmp_path / "state")
    _, name, version, arrays = read_saved(path)
    facts = json.loads(str(arrays.pop("facts")))
    del facts["notes"]
    for spoilt in (arrays, arrays | {"facts": "{"}, arrays | {"facts": json.dumps(facts)}):
        write_arrays(path, name, version, spoilt)
        with pytest.raises(ValueError, match="damaged"):
            ssf.load(path)


def test_notes_that_are_not_plain_leave_the_old_file(kind, tmp_path):
    online, path = kind[0], tmp_path / "state"
    online.save(path)
    online.notes["when"] = pd.Timestamp("2024")
    with pytest.raises(TypeError, match="not Timestamp"):
        online.save(path)
    assert ssf.load(path).notes == {}


def test_a_live_filter_has_no_next_dates_and_says_why():
    live = live_filter()
    for verb in (live.next_dates, live.get_forecast, live.forecast):
        with pytest.raises(NotImplementedError, match="update and predict"):
            verb()


def test_a_checkpoint_is_no_online_filter(tmp_path):
    ssf.testbeds.lorenz96(cycles=2).filter(None).save(tmp_path / "run")
    with pytest.raises(ValueError, match="holds a saved Assimilation"):
        ssf.load(tmp_path / "run")


def test_a_new_class_is_saved_loaded_and_forecast_with_no_other_code(tmp_path, monkeypatch):
    monkeypatch.setattr(Online, "__known__", [*Online.__known__])

    class Naive(Online, saved_as=FileFormat("naive", 1)):
        nobs = 0

        def __pack__(self):
            return Packed({"nobs": self.nobs}, {"value": self.value})

        @classmethod
        def __unpack__(cls, packed, model):
            naive = cls()
            naive.nobs, naive.value = packed.facts["nobs"], float(packed.arrays["value"])
            return naive

        def _last_label(self):
            return pd.RangeIndex(self.nobs - 1, self.nobs)

        def update(self, y):
            self.nobs, self.value = self.nobs + 1, y

        def get_forecast(self, steps=1, exog=None, alpha=0.05):
            return pd.DataFrame({"mean": self.value}, self.next_dates(steps))

    naive = Naive()
    naive.update(2.5)
    naive.save(tmp_path / "state")
    forecast = ssf.load(tmp_path / "state").forecast(2)
    assert_allclose(forecast, 2.5)
    assert list(forecast.index) == [1, 2]
