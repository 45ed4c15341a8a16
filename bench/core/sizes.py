"""Which n to solve: ``20``, ``20,30``, ``20:38:2`` (inclusive), ``max`` or ``all``."""

import difflib
import re
from collections.abc import Iterable
from numbers import Integral

from robustz.core.problem import SMALLEST_N
from robustz.helpers.errors import InputError

SizeSpec = int | str | Iterable[int | str]

_FORMS = "use 20, 20,30, 20:38:2, max or all"
_PART = re.compile(r"(\d{1,15}|max)(?::(\d{1,15}|max)(?::(\d{1,15}))?)?", re.ASCII)
_MOST_BEYOND_LARGEST = 100_000


def normalise_sizes(spec: SizeSpec) -> str:
    """The spec as text, after checking its form."""
    items = spec if isinstance(spec, Iterable) and not isinstance(spec, str) else [spec]
    parts = []
    for item in items:
        if not isinstance(item, str | Integral):
            raise InputError(f"malformed n {item!r}; {_FORMS}")
        parts += "".join(re.sub(r"(?<=\d)\s+(?=\d)", "_", str(item)).split()).lower().split(",")
    for part in parts or [""]:
        _check(part)
    return ",".join(parts)


def resolve_sizes(spec: SizeSpec, largest: int) -> list[int]:
    """The distinct n, ascending, for an instance whose largest n is ``largest``."""
    top = max(largest, SMALLEST_N)
    sizes: set[int] = set()
    for part in normalise_sizes(spec).replace("all", f"{SMALLEST_N}:max").split(","):
        first, *rest = (top if word == "max" else int(word) for word in part.split(":"))
        last, step = rest[0] if rest else first, rest[1] if len(rest) > 1 else 1
        span = range(first, max(first, last) + 1, step)
        if len(span) > top + _MOST_BEYOND_LARGEST:
            raise InputError(
                f"n {part!r} runs far beyond the largest n, {largest}; end it with max"
            )
        sizes.update(span)
    return sorted(sizes)


def one_size(spec: SizeSpec, largest: int) -> int:
    n, *others = resolve_sizes(spec, largest)
    if others:
        raise InputError(f"give one n, such as {n} or max, not {spec!r}")
    if n > largest:
        raise InputError(f"no matching has {n:,} pairs; the largest n is {largest:,}")
    return n


def _check(part: str) -> None:
    if part == "all":
        return
    match = _PART.fullmatch(part)
    if not match:
        near = difflib.get_close_matches(part, ["max", "all"], n=1)
        raise InputError(
            f"malformed n {part!r}; " + (f"did you mean {near[0]!r}?" if near else _FORMS)
        )
    first, last, step = (int(word) if word and word != "max" else None for word in match.groups())
    if first is not None and first < SMALLEST_N:
        raise InputError(f"malformed n {part!r}; n must be at least {SMALLEST_N}")
    if step == 0 or (first is not None and last is not None and last < first):
        raise InputError(f"malformed n {part!r}; a range is first:last:step, rising, as in 20:38:2")
