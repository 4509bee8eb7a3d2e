"""What the command writes, and where."""

import gzip
import os
import subprocess
import sys

import pytest

import ssfilters as ssf


@pytest.mark.parametrize(
    "flags", [("fit", "--save", "--output"), ("fit", "--report", "--save"), ("auto", "--output", "--report")]
)
@pytest.mark.parametrize("second", ["x", "folder/../x", "X"])
def test_two_outputs_cannot_share_a_file(command, tmp_path, flags, second):
    (tmp_path / "folder").mkdir()
    assert (
        "two outputs" in command(flags[0], "nile", flags[1], tmp_path / "x", flags[2], tmp_path / second)[0]
    )
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize(
    ("verb", "flag", "name"),
    [
        ("fit", "--output", "f.xlsx"),
        ("auto", "--output", "f.Parquet"),
        ("many", "--output", "f.json.gz"),
        ("fit", "--report", "f.pdf"),
    ],
)
def test_a_name_that_promises_another_format_is_refused_before_any_work(command, tmp_path, verb, flag, name):
    error, printed = command(verb, "nile", flag, tmp_path / name)
    assert flag in error and "It writes" in error and not printed and not list(tmp_path.iterdir())


def test_a_packed_csv_is_what_its_name_says(command, tmp_path):
    assert command("fit", "nile", "--output", tmp_path / "f.csv.gz")[0] == 0
    assert gzip.decompress((tmp_path / "f.csv.gz").read_bytes()).startswith(b"series,date,mean")


def test_a_link_to_the_input_is_the_input(command, tmp_path):
    ssf.datasets.load("nile").to_csv(tmp_path / "nile.csv")
    os.link(tmp_path / "nile.csv", tmp_path / "link.csv")
    assert "it is the input" in command("fit", tmp_path / "nile.csv", "--output", tmp_path / "link.csv")[0]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.slow
def test_the_summary_prints_in_an_encoding_without_greek(encoding):
    words = [sys.executable, "-m", "ssfilters", "fit", "us_unemployment", "--forecast", "8"]
    printed = subprocess.run(words, env=os.environ | {"PYTHONIOENCODING": encoding}, stdout=subprocess.PIPE)
    assert printed.returncode == 0
    assert "kappa = 1.58" in printed.stdout.decode(encoding)
    assert b"\\u" not in printed.stdout
