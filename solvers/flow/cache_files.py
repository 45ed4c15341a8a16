"""Numba's cache, made so that no state of its files can fail a solve."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


def keep_in(folder: Path, kernel: Any, function: Callable[..., Any]) -> None:
    """Cache the ``kernel`` that was made of ``function``, if the folder allows it."""
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        cache = _ForgivingCache(function)
    except (OSError, RuntimeError):
        return
    finally:
        numba.config.CACHE_DIR = usual
    # Numba's second choices are not named by the sources, so they may hold stale code.
    if Path(cache.cache_path).is_relative_to(folder):
        kernel._cache = cache


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """What cannot be loaded is compiled again, and what cannot be saved is not kept."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, code: object) -> None:
        with suppress(Exception):
            super().save_overload(signature, code)


class _CheckedFiles:
    """Damaged machine code would crash the process, or worse, run.

    Each entry also holds its key, as a failed write can leave the index pointing at another.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: object, code: object) -> None:
        content = dumps((key, code))
        self._files.save(key, (zlib.crc32(content), content))

    def load(self, key: object) -> object:
        checksum, content = self._files.load(key) or (None, b"")
        if checksum != zlib.crc32(content):
            return None
        own_key, code = pickle.loads(content)
        return code if own_key == key else None
