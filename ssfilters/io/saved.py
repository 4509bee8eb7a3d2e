"""Saved state: plain arrays in an npz file with a kind and a format version, written atomically."""

import contextlib
import glob
import os
import pickle
import secrets
import stat
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import filelock
import numpy as np

if sys.platform != "win32":
    import fcntl

# Long enough for another update to compile its kernels first.
_LOCK_SECONDS = 120
_DESCRIPTORS = "/proc/self/fd"


@contextlib.contextmanager
def locked(path: str | os.PathLike[str]) -> Iterator[None]:
    """Keep other processes from updating a file meanwhile. The lock is a file beside it, and dies with us."""
    target = Path(path).resolve()
    # Whoever may update the file must be able to take its lock.
    mode = target.stat().st_mode & 0o666 | 0o600 if target.exists() else 0o666
    try:
        held = filelock.FileLock(f"{target}.lock", mode=mode).acquire(timeout=_LOCK_SECONDS)
    except filelock.Timeout:
        raise TimeoutError(
            f"Another process has been updating {path} for {_LOCK_SECONDS} seconds. Nothing was changed."
        ) from None
    with held:
        yield


def _remove_litter(target: Path) -> None:
    """Remove what saves of this file left when they were killed. A live save holds a lock on its own."""
    for scratch in target.parent.glob(f"{glob.escape(target.name)}.{'[0-9a-f]' * 8}.part"):
        # Windows has no such lock, and refuses to remove a file that is open.
        with contextlib.suppress(OSError):
            if sys.platform != "win32":
                with open(scratch, "rb") as file:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            scratch.unlink()


def _nameless(folder: Path) -> BinaryIO | None:
    """Open a file that has no name yet, and so vanishes with a killed process, if the system can."""
    if sys.platform == "linux" and os.path.isdir(_DESCRIPTORS):
        with contextlib.suppress(OSError):
            return open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return None


def _named(file: BinaryIO, path: Path) -> bool:
    """Give a nameless file a name, and say whether the file system allowed it."""
    # Only given a folder's descriptor does os.link follow the symbolic link.
    folder = os.open(_DESCRIPTORS, os.O_RDONLY)
    try:
        os.link(str(file.fileno()), path, src_dir_fd=folder)
    except OSError:
        return False
    finally:
        os.close(folder)
    return True


def _write(file: BinaryIO, target: Path, arrays: dict[str, Any]) -> None:
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        if target.exists():
            os.chmod(file.fileno(), stat.S_IMODE(target.stat().st_mode))
            with contextlib.suppress(OSError):
                os.chown(file.fileno(), -1, target.stat().st_gid)
    np.savez(file, **arrays)
    file.flush()
    os.fsync(file.fileno())


def write_arrays(path: str | os.PathLike[str], kind: str, version: int, arrays: dict[str, Any]) -> None:
    """Replace the file in one step, so that a crash leaves the old one whole. It keeps its mode and group."""
    target, arrays = Path(path).resolve(), {"kind": kind, "format_version": version, **arrays}
    scratch = target.with_name(f"{target.name}.{secrets.token_hex(4)}.part")
    _remove_litter(target)
    with contextlib.ExitStack() as stack:
        stack.callback(scratch.unlink, missing_ok=True)
        if file := _nameless(target.parent):
            _write(stack.enter_context(file), target, arrays)
        if not (file and _named(file, scratch)):
            _write(file := stack.enter_context(open(scratch, "xb")), target, arrays)
        if sys.platform == "win32":
            file.close()
        os.replace(scratch, target)


class Saved(NamedTuple):
    """What a file holds."""

    path: str | os.PathLike[str]
    kind: str
    version: int
    arrays: dict[str, Any]

    def checked(self, kind: str, version: int) -> dict[str, Any]:
        """Return the arrays, unless the file is of another kind or a later version."""
        if self.kind != kind:
            raise ValueError(f"{self.path} holds a saved {self.kind}, not a saved {kind}.")
        if self.version > version:
            raise ValueError(
                f"{self.path} has format version {self.version}, and this release reads up to {version}. "
                "Upgrade ssfilters."
            )
        return self.arrays


def read_saved(path: str | os.PathLike[str]) -> Saved:
    """Open a file of any kind. Reading runs no code."""
    with open(path, "rb") as file:
        if file.read(1) == pickle.PROTO:
            raise ValueError(
                f"{path} is a pickle, such as results.save writes, and opening it would run code. If you "
                "trust it, use FilterResults.load. For plain data, use results.online().save."
            )
        try:
            # NumPy believes an array's header before the checksum is reached, and may never reach it.
            if name := zipfile.ZipFile(file).testzip():
                raise ValueError(f"{name} fails its checksum")
            file.seek(0)
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            return Saved(path, str(arrays.pop("kind")), int(arrays.pop("format_version")), arrays)
        except MemoryError:
            raise
        # A changed byte can pass for encryption, another compression or a seek out of the file.
        except Exception as error:
            raise ValueError(f"{path} is damaged, or was not saved by ssfilters ({error}).") from None
