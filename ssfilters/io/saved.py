"""Saved state: plain arrays in an npz file with a kind and a format version, written atomically."""

import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np


def write_arrays(path: str | os.PathLike[str], kind: str, version: int, arrays: dict[str, Any]) -> None:
    """Replace the file in one step, so that a crash leaves the old one whole."""
    target = Path(path).resolve()
    descriptor, scratch = tempfile.mkstemp(dir=target.parent, prefix=target.name + ".", suffix=".part")
    try:
        with os.fdopen(descriptor, "wb") as file:
            np.savez(file, kind=kind, format_version=version, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        Path(scratch).unlink(missing_ok=True)


def read_arrays(path: str | os.PathLike[str], kind: str, version: int) -> dict[str, Any]:
    """Return a saved file's arrays. Reading runs no code."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        found, written = str(arrays.pop("kind")), int(arrays.pop("format_version"))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or was not saved by ssfilters ({error}).") from None
    if found != kind:
        raise ValueError(f"{path} holds a saved {found}, not a saved {kind}.")
    if written > version:
        raise ValueError(
            f"{path} has format version {written}, and this release reads up to {version}. Upgrade ssfilters."
        )
    return arrays
