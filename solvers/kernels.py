"""Compiling inner loops with Numba, and choosing the folder in which the machine code is cached.

Numba notices a change to a kernel's own file, but not to a function or a constant that it takes
from another. So the folder is named by a digest of all the sources that kernels can use.
"""

import hashlib
import os
import pickle
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from robustz import core, helpers
from robustz.helpers.files import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

unsigned = cast(Callable[[Any], int], np.uint32)
"""An index that cannot be negative spares compiled code the test for counting from the end."""
signed = cast(Callable[[Any], int], np.int64)

_SOURCES = [Path(file).parent for file in (__file__, core.__file__, helpers.__file__)]
# Numba fails if it cannot save, so a folder must have room for all the kernels.
_BYTES_NEEDED = 100 * 10**6

_compiler_timer = event.TimingListener()
event.register("numba:compile", _compiler_timer)


def seconds_compiling() -> float:
    """Return how long this process has spent compiling kernels that were not in the cache."""
    return float(_compiler_timer.duration) if _compiler_timer.done else 0.0


def compiled(function: Function) -> Function:
    """Compile a kernel on its first call."""
    return _kernel(function)


def in_place(function: Function) -> Function:
    """Compile a kernel that allocates nothing, and so need not count references to arrays."""
    return _kernel(function, _nrt=False)


def vectorised(function: Function) -> Function:
    """Compile a heuristic's `in_place` kernel, which may reorder its sums to use vectors."""
    return _kernel(function, _nrt=False, fastmath=True)


def step(function: Function) -> Function:
    """Fold a named step of an `in_place` kernel into its caller. Python cannot call it."""
    options = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def inlined(function: Function) -> Function:
    """Fold a helper into an inner loop, where a call would count references to its arrays."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def _kernel(function: Function, **options: bool) -> Function:
    users_folder = numba.config.CACHE_DIR
    folder = kernel_cache(users_folder)
    # No fastmath: the double-double sums depend on the order of their operations.
    decorate = numba.njit(cache=bool(folder), nogil=True, error_model="numpy", **options)
    # Numba reads this setting as it decorates. The user's own kernels keep their folder.
    numba.config.CACHE_DIR = str(folder)
    try:
        return cast(Function, decorate(function))
    finally:
        numba.config.CACHE_DIR = users_folder


@cache
def kernel_cache(users_folder: str) -> Path | None:
    """Return the first folder that can hold the kernels, or None if there is none."""
    for root in _roots(users_folder):
        folder = root / sources_digest()
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if shutil.disk_usage(folder).free >= _BYTES_NEEDED:
                _remove_cut_files(folder)
                return folder
    return None


@cache
def sources_digest() -> str:
    """Return a digest of the sources, and of Numba's version, as two would overwrite each other."""
    digest = hashlib.sha256(numba.__version__.encode())
    for folder in _SOURCES:
        for file in sorted(folder.rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def _roots(users_folder: str) -> Iterator[Path]:
    if users_folder:
        yield Path(users_folder)
    yield Path(__file__).with_name("__pycache__")
    with suppress(OSError, RuntimeError, KeyError):  # there may be no home at all
        yield cache_folder() / "kernels"
    with suppress(OSError):
        yield _private_temporary_folder()


def _private_temporary_folder() -> Path:
    """Return a folder to which no other user can write, since the cache holds code."""
    if not hasattr(os, "getuid"):  # on Windows each user has a temporary folder
        return Path(tempfile.gettempdir(), "robustz-kernels")
    folder = Path(tempfile.gettempdir(), f"robustz-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or found.st_mode & 0o077 or not stat.S_ISDIR(found.st_mode):
        raise PermissionError(folder)
    return folder


def _remove_cut_files(folder: Path) -> None:
    """Remove what a power cut left unfinished, which Numba would fail to unpickle ever after."""
    for path in folder.glob("*/*.nb[ic]"):
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 1))
            is_whole = file.read() == pickle.STOP
        if not is_whole:
            path.unlink(missing_ok=True)
