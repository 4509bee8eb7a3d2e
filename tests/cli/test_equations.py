"""The command with a file of equations."""

import json

import numpy as np
import pandas as pd
import pytest

import ssfilters as ssf
from benchmarks import written

MACRO = written.macro().to_timestamp().rename_axis("date")
DRIVEN = "inflation = level + β*r[-1] + shock\nlevel = level[-1] + shock\nparams: β"


def files(folder, text, data, encoding="utf-8"):
    (folder / "model.txt").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    data.to_csv(folder / "data.csv")
    return folder / "data.csv", "--equations", folder / "model.txt", "--filter", "kalman"


def test_several_series_are_fitted_and_forecast(command, tmp_path):
    given = files(tmp_path, written.OUTPUT_GAP, MACRO)
    code, printed = command("fit", *given, "--json", "--forecast", 2, "--output", tmp_path / "next.csv")
    found, table = json.loads(printed), pd.read_csv(tmp_path / "next.csv")
    assert (code, round(found["llf"], 4)) == (0, -204.2205)
    expected = ssf.Equations(written.OUTPUT_GAP, MACRO).filter(found["params"]).forecast(2)
    np.testing.assert_allclose(table["mean"], expected.to_numpy().T.ravel())
    assert [row["series"] for row in found["forecast"]] == table["series"].tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_filter_is_updated_with_its_lagged_regressor(command, tmp_path, encoding):
    state = tmp_path / "state"
    code, printed = command("fit", *files(tmp_path, DRIVEN, MACRO[:-5], encoding), "--json", "--save", state)
    assert code == 0
    MACRO.to_csv(tmp_path / "data.csv")
    updated = json.loads(command("update", state, tmp_path / "data.csv", "--json", "--forecast", 0)[1])
    assert updated["llf"] == pytest.approx(
        ssf.Equations(DRIVEN, MACRO).loglike(json.loads(printed)["params"])
    )


def test_an_update_does_not_make_up_the_regressor_of_an_absent_date(command, tmp_path):
    command("fit", *files(tmp_path, DRIVEN, MACRO[:-5]), "--save", tmp_path / "state")
    MACRO.drop(MACRO.index[-3]).to_csv(tmp_path / "data.csv")
    assert (
        "exog holds NaN" in command("update", tmp_path / "state", tmp_path / "data.csv", "--forecast", 0)[0]
    )


def test_a_slip_is_one_line_and_the_file_is_not_overwritten(command, tmp_path):
    given = files(tmp_path, DRIVEN.replace("r[-1]", "unemploymnt"), MACRO)
    assert "Line 1" in (error := command("fit", *given)[0])
    assert "Did you mean 'unemployment'" in error
    assert "cannot be written" in command("fit", *given, "--output", tmp_path / "model.txt")[0]
