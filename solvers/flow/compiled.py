"""Numba's decorator, typed, with the settings that every kernel uses."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(
        Path(usual or Path(__file__).with_name("__pycache__"), _sources_digest())
    )
    try:
        # No fastmath: the double-double sums depend on the order of their operations.
        return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    finally:
        numba.config.CACHE_DIR = usual


def inlined(function: Function) -> Function:
    """For helpers in inner loops, where a call would count references to its arrays."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


@cache
def _sources_digest() -> str:
    """Names the cache. Numba's own check misses a change to a callee in another file."""
    files = sorted(Path(__file__).parent.parent.glob("*/*.py"))
    sources = (
        source
        for file in files
        if b"@compiled" in (source := file.read_bytes()) or b"@inlined" in source
    )
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]
