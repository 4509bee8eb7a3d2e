"""What the text may hold, and the errors that name its line."""

import numpy as np
import pytest

import ssfilters as ssf
from benchmarks import written

MACRO = written.macro()
LEVEL = "\nlevel = level[-1] + shock"


@pytest.mark.parametrize(
    ("text", "params", "message"),
    [
        ("gdp = levle + shock" + LEVEL, "", r"Line 1 \(gdp = levle.*'levle' is no left side.*mean 'level'"),
        ("gdp = level + a*inflaton + shock" + LEVEL, "a", "Line 1.*mean 'inflation'"),
        ("# note\n\ngdp = level[1] + shock" + LEVEL, "", r"Line 3.*a lead"),
        ("gdp = level[t+2] + shock" + LEVEL, "", r"Line 1.*a lead"),
        ("gdp = a + shock\na = b + shock\nb = 2*a", "", r"circular.*\(line 3\)"),
        ("gdp = level + shock\nlevel = level + shock", "", r"Line 2.*circular.*level\[-1\]"),
        ("gdp = level(-1) + shock" + LEVEL, "", r"Write a lag as x\[-1\]"),
        ("gdp = expp(level) + shock" + LEVEL, "", "mean 'exp'"),
        ("gdp = 2 level + shock" + LEVEL, "", "Line 1.*cannot be read"),
        ("gdp = level[-1.5] + shock" + LEVEL, "", "whole number"),
        ("gdp = mean(level[-4:-1], 2) + shock" + LEVEL, "", "range of lags"),
        ("gdp = a[-1]*level + shock" + LEVEL, "a", "no lags"),
        ("gdp = level + shock(1) + shock(2)" + LEVEL, "", "one shock"),
        ("gdp = level/0 + shock" + LEVEL, "", "Line 1.*not a finite number"),
        ("gdp = level + log(r - 99) + shock" + LEVEL, "", "Line 1.*not a finite number at 1959Q1"),
        ("gdp = level + shock" + LEVEL + LEVEL, "", "Line 3.*already has an equation, on line 2"),
        ("gdp = level + shock" + LEVEL, "rho", "No equation has the parameter 'rho'"),
        ("gdp = level + shock + shock(-1)" + LEVEL, "", r"lag is shock\[-1\]"),
        ("gdp = max(level, 0) + shock" + LEVEL, "", "'max' is none of the functions"),
        ("gpd = level + shock" + LEVEL, "", "nothing is observed.*mean 'gdp'"),
        (
            "gdp = level + shock\nunemploymnt = a*level + shock" + LEVEL,
            "a",
            "Line 2.*identify a.*mean 'unemployment'",
        ),
        ("gdp = level + shock(sqrt(sigma2.levl))" + LEVEL, "", "mean 'sigma2.level'"),
        ("gdp + 1 = level" + LEVEL, "", "one name, an equals sign"),
        ("gdp = level + shock" + LEVEL + "\ncorrelated: gdp, levl", "", "mean 'level'"),
        ("gdp = a*level + shock" + LEVEL + "\nparams: a in (1)", "", "Line 3.*Write the parameters"),
        ("", "", "no equation"),
    ],
)
def test_a_slip_is_named_with_its_line(text, params, message):
    with pytest.raises(ValueError, match=message):
        ssf.Equations(text, MACRO, params)


@pytest.mark.parametrize(
    "code",
    [
        "__import__('pathlib').Path('ran').touch()",
        "open('ran', 'w')",
        "level.__class__",
        "[x for x in level]",
        "(lambda: 1)()",
        "'a'",
    ],
)
def test_the_text_is_never_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="Line 1"):
        ssf.Equations(f"gdp = level + {code}" + LEVEL, MACRO)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "side",
    [
        "level[-10**9]",
        "mean(mean(mean(level, 999), 999), 999)",
        "9**9**9**9",
        "(" * 999 + "1" + ")" * 999,
        "1+" * 50000 + "1",
        "x" * 10**6,
    ],
    ids=range(6),
)
def test_text_past_the_limits_is_refused(side):
    with pytest.raises(ValueError, match=r"Line 1|longer than"):
        ssf.Equations(f"gdp = {side} + shock" + LEVEL, MACRO)


def test_text_as_people_write_it_means_the_same():
    clean = ssf.Equations("gdp = level + a*r + shock\nlevel = level[-1] + 0.8 + shock", MACRO, ["a"])
    text = "\ufeff# A trend\r\n\tgdp[t] = level[t] +\r\n  λ × r[t] + shock;  # noise\r\n"
    text += "\r\nlevel = (level[t−1]\r\n + drift) + shock\r\n"
    usual = ssf.Equations(text + "params: λ in (-1, 1), drift = 8e-1", MACRO)
    assert usual.param_names == ["λ", "sigma2.gdp", "sigma2.level"]
    assert usual.loglike([0.1, 0.2, 0.7]) == clean.loglike([0.1, 0.2, 0.7])


def test_params_may_hold_start_or_bound_anything():
    params = {"a": ssf.Parameter(0.2, (0.1, 0.3)), "b": 0.8, "sigma2.gdp": 0.05, "corr.gdp.level": None}
    model = ssf.Equations(
        "gdp = level + a*r + shock\nlevel = level[-1] + b + shock", MACRO, params, [("gdp", "level")]
    )
    assert model.param_names == ["a", "sigma2.level", "corr.gdp.level"]
    assert model.start_params[0] == 0.2
    results = model.fit()
    assert 0.1 <= results.params["a"] <= 0.3
    assert "Held fixed: b = 0.8, sigma2.gdp = 0.05" in str(results.summary())


def test_parameters_that_the_data_cannot_tell_apart_get_a_note_with_their_lines():
    text = "unemployment = natural + shock\nnatural = natural[-1] + a*b*r + shock"
    notes = " ".join(ssf.Equations(text, MACRO, "a b").fit().summary().extra_txt.split())
    assert "flat in a, b" in notes
    assert "See line 2 of the equations" in notes


def test_a_missing_regressor_costs_its_series_that_date_and_is_refused_in_a_state():
    data = MACRO.copy()
    data.loc["1980Q1", "r"] = np.nan
    with pytest.warns(ssf.DataNotice, match="'r' is missing at 1980Q1"):
        model = ssf.Equations("gdp = level + a*r[-1] + shock" + LEVEL, data, "a")
    assert list(data.index[np.isnan(model.endog[:, 0])].astype(str)) == ["1959Q1", "1980Q2"]
    with pytest.raises(ValueError, match="'r' is missing at 1980Q1, and a state depends on it"):
        ssf.Equations("gdp = gdp[-1] + a*r[-1] + shock", data, "a")


def test_a_root_at_the_edge_gets_a_note_and_a_start_above_one_frees_it():
    y, text = {"y": 1.03 ** np.arange(150) + np.random.default_rng(0).normal(size=150)}, "y = a*y[-1] + shock"
    assert "at the edge" in " ".join(ssf.Equations(text, y, "a").fit().summary().extra_txt.split())
    slope = y["y"][1:] @ y["y"][:-1] / (y["y"][:-1] @ y["y"][:-1])
    assert ssf.Equations(text, y, {"a": ssf.Parameter(1.01)}).fit().params["a"] == pytest.approx(slope)


def test_a_constant_beside_a_level_is_held_at_zero():
    with pytest.warns(ssf.DataNotice, match="say nothing of c"):
        assert ssf.Equations("inflation = c + level + shock" + LEVEL, MACRO, "c").fit().params["c"] == 0
