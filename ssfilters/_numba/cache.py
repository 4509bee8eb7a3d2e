"""Machine code on disk, which also serves a copy of the package in another folder or on another machine.

Numba's own cache depends on the source's path and, in some versions, its time. It is not read where it
cannot be written, and two processes that save at once can mix up its index. Here each piece of code is one
file, named by all that it depends on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar

import llvmlite
import numba
from numba.core import caching, compiler, compiler_lock, config, serialize, sigutils
from numba.misc.appdirs import AppDirs

from ssfilters._numba.pipeline import target_context

_PACKAGE = Path(__file__).parents[1]
_PATTERNS = ("_numba/**/*.py", "kernels/*.py", "*/kernels/*.py", "*/kernels.py")
_FILES = sorted(path for pattern in _PATTERNS for path in _PACKAGE.glob(pattern))
SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in _FILES)).hexdigest()[:8]
# The most seconds to wait for another process's compilation.
_PATIENCE = 60


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # On Windows, tempfile would try billions of names in a folder that refuses them.
        (trial := folder / uuid.uuid4().hex).touch()
        trial.unlink()
    except OSError:
        return False
    return True


@functools.cache
def _folders() -> tuple[list[Path], Path | None]:
    """Return the folders to read, which end with the first that can be written, and that one."""
    roots = config.CACHE_DIR, _PACKAGE / "__pycache__", AppDirs("numba", appauthor=False).user_cache_dir
    folders = [Path(root, f"ssfilters-{SOURCES}").absolute() for root in roots if root]
    for i, candidate in enumerate(folders):
        if _is_writable(candidate):
            return folders[: i + 1], candidate
    return folders, None


def folder() -> Path | None:
    """Return where new code is kept, or None if no folder can be written."""
    return _folders()[1]


@functools.cache
def _text(file: str) -> bytes | None:
    try:
        return hashlib.sha256(Path(file).read_bytes()).digest()
    except OSError:
        return None


def file_name(title: str, *sources: object) -> str:
    """Return the name for code that is made of these, by this compiler and for this processor."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    options = target_context().codegen().magic_tuple(), config.USING_SVML, config.BOUNDSCHECK, config.OPT
    return f"{title}-{hashlib.sha256(repr((*sources, versions, options)).encode()).hexdigest()[:20]}.nbc"


def read(name: str, rebuild: Callable[[Any], Any]) -> Any:
    """Return what `rebuild` makes of a file's contents, or None if there is no sound file."""
    for place in _folders()[0]:
        # Unpickling a damaged file can raise almost anything.
        with contextlib.suppress(Exception):
            saved = (place / name).read_bytes()
            if hashlib.sha256(saved[32:]).digest() == saved[:32] and (
                found := rebuild(pickle.loads(saved[32:]))
            ):
                return found
    return None


def write(name: str, contents: object) -> None:
    """Keep something in a file, if one can be written."""
    if (place := folder()) is None:
        return
    saved, partial = serialize.dumps(contents), place / uuid.uuid4().hex
    try:
        partial.write_bytes(hashlib.sha256(saved).digest() + saved)
        os.replace(partial, place / name)
    except OSError as error:
        Cache.failure = error
        with contextlib.suppress(OSError):
            partial.unlink()


class Cache(caching.NullCache):
    """One function's code. A damaged file or a full disk costs a compilation, and never the run."""

    # Whether to wait for code that another process is compiling. If not, `claimed` raises filelock's Timeout.
    waits: ClassVar[bool] = True
    # The last reason why code could not be saved.
    failure: ClassVar[OSError | None] = None

    def __init__(self, function: Callable[..., Any]) -> None:
        # The file is read now, as it may be edited while this process runs.
        self._function, self._text = function, _text(function.__code__.co_filename)

    def _name(self, signature: object) -> str:
        function, arguments = self._function, sigutils.normalize_signature(signature)[0]
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        code = self._text, function.__qualname__, function.__code__.co_firstlineno, serialize.dumps(cells)
        return file_name(function.__name__.strip("<>"), code, [str(kind) for kind in arguments])

    @contextlib.contextmanager
    def claimed(self, signature: object) -> Iterator[None]:
        """Let one process at a time compile this code, so that the others find it on disk."""
        name, (places, writable) = self._name(signature), _folders()
        # With Numba's lock taken first, no process that holds a file waits for another.
        with compiler_lock.global_compiler_lock, contextlib.ExitStack() as stack:
            if writable and not any(os.path.exists(place / name) for place in places):
                import filelock

                try:
                    stack.enter_context(filelock.FileLock(writable / f"{name}.lock", _PATIENCE * self.waits))
                # The other process may be stopped, or the file system may have no locks.
                except (OSError, NotImplementedError):
                    if not self.waits:
                        raise
            yield

    def load_overload(self, signature: object, _: object) -> Any:
        (context := target_context()).refresh()

        def rebuild(arguments: object, parts: Any) -> Any:
            # Two records of one name may differ in their fields.
            same = arguments == tuple(sigutils.normalize_signature(signature)[0])
            return compiler.CompileResult._rebuild(context, *parts) if same else None

        return read(self._name(signature), lambda saved: rebuild(*saved))

    def save_overload(self, signature: object, result: Any) -> None:
        # Dynamic globals are addresses in this process.
        if not (self._text is None or result.lifted or result.library.has_dynamic_globals):
            write(self._name(signature), (tuple(result.signature.args), result._reduce()))
