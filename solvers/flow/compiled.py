"""Numba's decorator, typed, with the settings that every kernel uses."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

unsigned = cast(Callable[[Any], int], np.uint32)
"""An index that cannot be negative spares compiled code the test for counting from the end."""
signed = cast(Callable[[Any], int], np.int64)

_KERNEL = re.compile(rb"@(compiled|in_place|step|inlined|intrinsic)")


def compiled(function: Function) -> Function:
    return _cached(function)


def in_place(function: Function) -> Function:
    """For kernels that allocate nothing, which then need not count references to arrays."""
    return _cached(function, _nrt=False)


def step(function: Function) -> Function:
    """A named step of an `in_place` kernel, folded into its caller. Python cannot call it."""
    options = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def _cached(function: Function, **options: bool) -> Function:
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(
        Path(usual or Path(__file__).with_name("__pycache__"), _sources_digest())
    )
    try:
        # No fastmath: the double-double sums depend on the order of their operations.
        decorator = numba.njit(cache=True, nogil=True, error_model="numpy", **options)
        return cast(Function, decorator(function))
    finally:
        numba.config.CACHE_DIR = usual


def inlined(function: Function) -> Function:
    """For helpers in inner loops, where a call would count references to its arrays."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


@cache
def _sources_digest() -> str:
    """Names the cache. Numba's own check misses a change to a callee in another file."""
    files = sorted(Path(__file__).parent.parent.glob("*/*.py"))
    sources = (source for file in files if _KERNEL.search(source := file.read_bytes()))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]
