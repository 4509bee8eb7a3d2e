"""Saved files keep their permissions, and damage is named."""

import os
import stat
import subprocess
import sys

import numpy as np
import pytest

import ssfilters as ssf
from ssfilters.io import saved
from tests.release.cases import CHECKPOINTS, SAVED


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes.")
def test_a_save_keeps_the_files_mode_and_a_new_file_follows_the_umask(tmp_path):
    online, path = ssf.load(SAVED / "kalman.npz"), tmp_path / "state"
    umask = os.umask(0o027)
    try:
        online.save(path)
        assert stat.S_IMODE(path.stat().st_mode) == 0o640
        for mode in (0o664, 0o600):
            path.chmod(mode)
            online.save(path)
            assert stat.S_IMODE(path.stat().st_mode) == mode
    finally:
        os.umask(umask)


def forecast(path):
    return ssf.load(path).get_forecast(2, exog=np.ones((2, 2))).to_numpy()


def members(path):
    return CHECKPOINTS["ensemble"](path).members


@pytest.mark.parametrize(("name", "read"), [("regressors", forecast), ("checkpoint_ensemble", members)])
def test_a_changed_byte_is_called_damage_or_changes_nothing(name, read, tmp_path):
    whole, path = (SAVED / f"{name}.npz").read_bytes(), tmp_path / "state"
    expected, directory = read(SAVED / f"{name}.npz"), whole.index(b"PK\x01\x02")
    # The archive's directory has no checksum, so its first entries and its end are tried at every byte.
    places = {
        *range(0, len(whole), 53),
        *range(directory, directory + 120),
        *range(len(whole) - 140, len(whole)),
    }
    for place in places:
        for bits in (1, 255):
            path.write_bytes(whole[:place] + bytes([whole[place] ^ bits]) + whole[place + 1 :])
            try:
                found = read(path)
            except ValueError as error:
                assert "damaged" in str(error), place
            else:
                assert np.array_equal(found, expected), place


KILLED = """
import os, signal, sys
from ssfilters.io.saved import write_arrays
setattr(os, sys.argv[2], lambda *given: os.kill(os.getpid(), signal.SIGKILL))
write_arrays(sys.argv[1], "test", 1, {"value": 2})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has files with no name.")
@pytest.mark.slow
def test_a_killed_save_leaves_the_old_file_and_no_lasting_litter(tmp_path):
    saved.write_arrays(path := tmp_path / "state[1]", "test", 1, {"value": 1})
    for call, files in (("fsync", 1), ("replace", 2)):
        assert subprocess.run([sys.executable, "-c", KILLED, path, call], check=False).returncode == -9
        assert len(list(tmp_path.iterdir())) == files
    assert saved.read_saved(path).arrays["value"] == 1
    saved.write_arrays(path, "test", 1, {"value": 3})
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("nameless", [True, False])
def test_a_save_spares_another_that_is_under_way(nameless, tmp_path, monkeypatch):
    def interrupted(*paths):
        monkeypatch.undo()
        saved.write_arrays(path, "test", 1, {"value": 1})
        os.replace(*paths)

    if not nameless:
        monkeypatch.setattr(saved, "_nameless", lambda folder: None)
    monkeypatch.setattr(os, "replace", interrupted)
    saved.write_arrays(path := tmp_path / "state", "test", 1, {"value": 2})
    assert saved.read_saved(path).arrays["value"] == 2
    assert list(tmp_path.iterdir()) == [path]
