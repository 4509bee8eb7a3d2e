"""The cache serves a copy on another machine of the family, and no other, and its faults cost no run."""

import errno
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import filelock
import numba
import pytest
from numba import types

import ssfilters
from ssfilters._numba import cache, compilation
from ssfilters._numba.pipeline import target_context
from ssfilters._numba.processor import family

SSE4 = "+cx16,+popcnt,+sahf,+sse3,+sse4.1,+sse4.2,+ssse3"
AVX2 = SSE4 + ",+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
AVX512 = AVX2 + ",+avx512bw,+avx512cd,+avx512dq,+avx512f,+avx512vl"
LINUX = "x86_64-unknown-linux-gnu"


@pytest.mark.parametrize(
    ("triple", "features", "asked", "expected"),
    [
        (LINUX, AVX512 + ",+amx-tile", None, "x86-64-v4"),
        (LINUX, AVX512.replace("+avx512vl", "-avx512vl"), None, "x86-64-v3"),
        ("x86_64-pc-windows-msvc", AVX2 + ",+sse4a", None, "x86-64-v3"),
        (LINUX, AVX512.replace("+fma", "-fma"), None, "x86-64-v2"),
        (LINUX, "", None, "x86-64"),
        (LINUX, AVX512, "x86-64-v3", "x86-64-v3"),
        (LINUX, AVX2, "x86-64-v4", "x86-64-v3"),
        (LINUX, AVX2, "znver3", None),
        ("arm64-apple-darwin23.0.0", "", None, "generic"),
        ("powerpc64le-unknown-linux-gnu", "+vsx", None, None),
    ],
)
def test_a_family_needs_no_instruction_that_the_processor_lacks(triple, features, asked, expected):
    assert family(triple, features, asked) == expected


@pytest.fixture
def place(tmp_path, monkeypatch):
    """An empty cache."""
    (folder := tmp_path / "cache").mkdir()
    monkeypatch.setattr(cache, "_folders", lambda: ([folder], folder))
    monkeypatch.setattr(cache.Cache, "failure", None)
    monkeypatch.setattr(compilation, "ENTRIES", [])
    return folder


@pytest.fixture
def twice(tmp_path):
    """Return a function that gives a new entry each time, from a file with the given factor."""

    def make(factor=2):
        (file := tmp_path / f"{factor}" / "scaling.py").parent.mkdir(exist_ok=True)
        file.write_text(f"def scaled(x): return {factor} * x")
        spec = importlib.util.spec_from_file_location("builtins", file)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return compilation.entry(module.scaled)

    return make


def hits(function):
    return sum(function.stats.cache_hits.values())


def test_code_is_found_again_only_for_the_same_text_and_types(place, twice):
    assert twice()(4) == 8
    again, other = twice(), twice(3)
    assert (again(4), hits(again)) == (8, 1)
    assert (again(0.25), hits(again)) == (0.5, 1)
    assert (other(4), hits(other)) == (12, 0)


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-900] + bytes(8) + data[-892:]])
def test_a_damaged_file_is_replaced(place, twice, damage):
    twice()(4)
    (file,) = place.glob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [(function(4), hits(function)) for function in (twice(), twice())] == [(8, 0), (8, 1)]


def test_a_full_disk_costs_no_run_and_leaves_no_file(place, twice, monkeypatch):
    def full(*names):
        raise OSError(errno.ENOSPC, "No space left on device")

    function = twice()
    monkeypatch.setattr(os, "replace", full)
    assert function(4) == 8
    assert cache.Cache.failure.errno == errno.ENOSPC
    assert [file for file in place.iterdir() if file.suffix != ".lock"] == []


def test_a_folder_that_cannot_be_written_is_still_read(place, twice, monkeypatch):
    twice()(4)
    monkeypatch.setattr(cache, "_folders", lambda: ([place], None))
    function = twice()
    assert (function(4), function(0.25), hits(function)) == (8, 0.5, 1)


def test_the_notice_says_if_nothing_can_be_kept(place, twice, monkeypatch, capsys):
    monkeypatch.setattr(cache, "_folders", lambda: ([place], None))
    monkeypatch.setattr(compilation._Notice, "given", False)
    assert twice()(4) == 8
    assert "Set NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_code_that_another_process_is_compiling_is_awaited_or_left_to_it(place, twice, monkeypatch):
    twice()(4)
    (file,) = place.glob("*.nbc")
    hidden, function = file.rename(place / "hidden"), twice()
    (lock := filelock.FileLock(f"{file}.lock", thread_local=False)).acquire()
    with monkeypatch.context() as patch, pytest.raises(filelock.Timeout):
        patch.setattr(cache.Cache, "waits", False)
        function(4)
    threading.Timer(0.2, lambda: (hidden.rename(file), lock.release())).start()
    assert (function(4), hits(function)) == (8, 1)


def test_the_users_own_code_is_compiled_as_numba_would():
    own = numba.njit(lambda x: 2 * x)
    assert own(4) == 8
    result = own.overloads[(types.int64,)]
    assert type(result.library) is numba.core.codegen.JITCodeLibrary
    assert result.codegen.magic_tuple() == numba.core.codegen.JITCPUCodegen("usual").magic_tuple()
    assert result.codegen is not target_context().codegen()


MACHINE = """
import sys, llvmlite.binding as llvm, numpy as np
features = llvm.get_host_cpu_features()
features.update(dict.fromkeys(sys.argv[2:], False))
llvm.get_host_cpu_name, llvm.get_host_cpu_features = lambda: sys.argv[1], lambda: features
from ssfilters._numba.compilation import be_quiet
from ssfilters.kernels.mean_loop import horizon_loss
be_quiet()
print(horizon_loss(np.full(4, 3.0), np.ones(4), np.ones(1)), len(horizon_loss.stats.cache_hits))
"""


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="It names x86 processors.")
@pytest.mark.slow
def test_a_copy_serves_another_processor_unless_that_lacks_its_instructions(tmp_path):
    def run(folder, *processor):
        env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        done = subprocess.run(
            [sys.executable, "-c", MACHINE, *processor], cwd=folder, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    first, second = tmp_path / "first", tmp_path / "second"
    package = Path(ssfilters.__file__).parent
    shutil.copytree(package, first / "ssfilters", ignore=shutil.ignore_patterns("__pycache__"))
    assert run(first, "znver3") == ["9.0", "0"]
    # The files get new times.
    shutil.copytree(first, second, copy_function=shutil.copyfile)
    assert run(second, "haswell", "sse4a", "sha") == ["9.0", "1"]
    assert run(second, "haswell", "popcnt") == ["9.0", "0"]
