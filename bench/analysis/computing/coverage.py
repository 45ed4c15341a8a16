"""Which n a test covers."""

from collections.abc import Callable

from robustz.core.instance import Instance
from robustz.core.problem import SMALLEST_N
from robustz.core.sizes import SizeSpec, resolve_sizes
from robustz.helpers.errors import InputError

# In values of n times class pairs.
_CHEAP_WORK, _MUCH_WORK = 1e8, 5e8
_COST_OF_LIMITS = 1000
_SPREAD_IN_PERCENT = (10, 25, 50, 75, 90, 95, 100)


def choose_sizes(
    instance: Instance, n: SizeSpec | None, note: Callable[[str], object]
) -> list[int]:
    """The feasible n that are asked for, ascending.

    With none: the largest under limits, and otherwise all, if that is cheap.
    """
    largest, n = instance.max_pairs, "max" if n is None and instance.limits else n
    asked = resolve_sizes("all" if n is None else n, largest)
    if largest < SMALLEST_N:
        raise InputError(
            f"only one pair can be matched, and Z needs {SMALLEST_N}; loosen the conditions"
        )
    sizes = [size for size in asked if size <= largest]
    if not sizes:
        raise InputError(f"no matching has {asked[0]:,} pairs; the largest n is {largest:,}")
    if len(sizes) < len(asked):
        note(f"n above {largest:,} is left out, since no matching has that many pairs")
    if n is None and len(sizes) * instance.classes.size > _CHEAP_WORK:
        spread = sorted({max(SMALLEST_N, largest * share // 100) for share in _SPREAD_IN_PERCENT})
        if len(spread) < len(sizes):
            note(
                f"every n would be slow here, so the test covers a spread of {len(spread)} "
                f"values from {spread[0]:,} to {largest:,}; --n all covers every n"
            )
        return spread
    return sizes


def takes_minutes(instance: Instance, sizes: list[int]) -> bool:
    many = len(sizes) > len(_SPREAD_IN_PERCENT)
    work = len(sizes) * instance.classes.size * (_COST_OF_LIMITS if instance.limits else 1)
    return many and work > _MUCH_WORK
