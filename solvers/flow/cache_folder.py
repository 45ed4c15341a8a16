"""Where compiled code is kept."""

import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

import robustz
from robustz.helpers.files import cache_folder

# In a checkout, the solvers lie beside the rest of the package and not within it.
_PACKAGE, _SOLVERS = Path(robustz.__file__).parent, Path(__file__).parent.parent
_COMPILES = re.compile(rb"flow(\.| import .*)compiled|(import|from) numba")
_IMPORT = re.compile(rb"(?:from|import) robustz\.([\w.]+)(?: import (\([^)]*|.*))?")


@cache
def kernel_cache(chosen: str) -> Path | None:
    """The first folder that can be written, beginning with the user's ``chosen`` one, if any."""
    for root in _roots(chosen):
        with suppress(OSError):
            (folder := root / _sources_digest()).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _roots(chosen: str) -> Iterator[Path]:
    if chosen:
        yield Path(chosen)
    yield Path(__file__).with_name("__pycache__")
    with suppress(OSError, RuntimeError, KeyError):  # there may be no home at all
        yield cache_folder() / "kernels"
    with suppress(OSError):
        yield _private_temporary_folder()


def _private_temporary_folder() -> Path:
    """The cache holds code, so no other user may be able to write to it."""
    if not hasattr(os, "getuid"):  # on Windows each user has a temporary folder
        return Path(tempfile.gettempdir(), "robustz-kernels")
    folder = Path(tempfile.gettempdir(), f"robustz-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or found.st_mode & 0o077 or not stat.S_ISDIR(found.st_mode):
        raise PermissionError(folder)
    return folder


@cache
def _sources_digest() -> str:
    """Numba's own check misses a change to a callee in another file.

    Two versions of Numba in one folder would keep overwriting each other's code.
    """
    sources = sorted(_kernel_sources().values())
    return hashlib.sha256(b"".join([numba.__version__.encode(), *sources])).hexdigest()[:12]


def _kernel_sources() -> dict[Path, bytes]:
    """The files that compile, and all that they import, since constants are compiled in too."""
    sources: dict[Path, bytes] = {}
    waiting = [file for file in _SOLVERS.rglob("*.py") if _COMPILES.search(file.read_bytes())]
    while waiting:
        if (file := waiting.pop()) not in sources:
            sources[file] = file.read_bytes()
            for module, names in _IMPORT.findall(sources[file]):
                waiting += _files_of(module.decode(), names.decode())
    return sources


def _files_of(module: str, imported_names: str) -> list[Path]:
    first, *rest = module.split(".")
    path = (_SOLVERS if first == "solvers" else _PACKAGE / first).joinpath(*rest)
    if not path.is_dir():
        return [file for file in [path.with_suffix(".py")] if file.is_file()]
    names = ["__init__", *re.findall(r"\w+", imported_names)]
    return [file for name in names if (file := path / f"{name}.py").is_file()]
