"""What an analyst asks of a study: the test's settings, and the numbers of pairs to cover.

Each setting is declared once, on its field of `Request`. The flag of `robustz test` and the
argument of `robust_test` both follow from that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Annotated, NamedTuple, get_args

from robustz.analysis.computing.verdict import (
    Alternative,
    Reference,
    Verdict,
    critical_z,
    judge,
    p_of,
)
from robustz.core.instance import Instance
from robustz.core.problem import SMALLEST_N, SizeSpec, normalise_sizes, resolve_sizes
from robustz.core.statistic import DEFAULT_ALPHA
from robustz.helpers.ceilings import MOST_MATCHINGS
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.options import Option, flag
from robustz.solvers.budget import every_core

# Work is counted as values of n times class pairs. Limits make each unit of it dearer.
_CHEAP_WORK = 1e8
_MUCH_WORK = 5e8
_COST_OF_LIMITS = 1000
# The n that stand in for all of them, in per cent of the largest.
_SPREAD_IN_PERCENT = (10, 25, 50, 75, 90, 95, 100)


@dataclass(frozen=True)
class Request:
    """The settings of one test. Unlike a study's, they do not change which matchings count."""

    n: Annotated[
        SizeSpec | None,
        Option(
            "SPEC",
            "The numbers of pairs: 20, 20,30, 20:38:2, max or all.  [default: all, or on a large "
            "study a spread; max with --slack or --balance]",
            read=lambda given: None if given is None else normalise_sizes(given),
        ),
    ] = None
    alpha: Annotated[
        float, Option("A", "The significance level.  [default: 0.05]", kind="probability")
    ] = DEFAULT_ALPHA
    alternative: Annotated[
        Alternative, Option("two-sided|greater|less", "The test's side.  [default: two-sided]")
    ] = "two-sided"
    time_limit: Annotated[
        float,
        Option(
            "S",
            "In seconds, for the whole command once the study is loaded.  [default: 300]",
            kind="seconds",
            read=lambda given: math.inf if given is None else given,
        ),
    ] = 300.0
    threads: Annotated[int | None, Option("K", "[default: every core]", kind="count")] = None
    reference: Annotated[
        Reference, Option("t|normal|mcnemar", "The distribution that gives p.  [default: t]")
    ] = "t"
    draws: Annotated[
        int | None,
        Option(
            "K",
            "How many matchings to draw at random from all that count; 0 for none.  "
            "[default: 500, or fewer above 20,000 pairs]",
            kind="whole",
        ),
    ] = None
    reruns: Annotated[
        int,
        Option(
            "K",
            "How many greedy matchings to make in random orders; 0 for none.  [default: 500]",
            kind="whole",
        ),
    ] = 500
    seed: Annotated[int, Option("S", "For draws and reruns.  [default: 0]", kind="whole")] = 0
    details: Annotated[
        bool, Option("", "Work out and print every figure, and not only the answer.", read=bool)
    ] = False

    def __post_init__(self) -> None:
        if self.alternative not in get_args(Alternative):
            raise unknown_name("alternative", str(self.alternative), get_args(Alternative))
        if self.reference not in get_args(Reference):
            raise unknown_name("reference", str(self.reference), get_args(Reference))
        for name, number in (("alpha", self.alpha), ("time_limit", self.time_limit)):
            if not isinstance(number, Real):
                raise InputError(f"{name} must be a number, not {number!r}")
        if not (0 < self.alpha < 1 and self.time_limit > 0):
            raise InputError("alpha must lie between 0 and 1, and the time limit must be positive")
        if not (self.threads is None or (isinstance(self.threads, int) and self.threads > 0)):
            raise InputError(f"threads must be a positive whole number, not {self.threads!r}")
        draws = 0 if self.draws is None else self.draws
        for name, value in (("draws", draws), ("reruns", self.reruns), ("seed", self.seed)):
            if not (isinstance(value, Integral) and value >= 0):
                raise InputError(f"{name} must be a whole number of at least 0, not {value!r}")
        for name, value in (("draws", draws), ("reruns", self.reruns)):
            if value > MOST_MATCHINGS:
                raise InputError(
                    f"{value:,} {name} are too many; "
                    f"{flag(f'--{name}')} takes at most {MOST_MATCHINGS:,}"
                )

    @property
    def cores(self) -> int:
        """How many threads the test may use."""
        return self.threads or every_core()

    def judge(self, n: int, z_min: float, z_max: float) -> Verdict:
        """Return this test's verdict on a range of Z."""
        return judge(n, z_min, z_max, self.alpha, self.alternative, self.reference)

    def p_of(self, z: float, n: float) -> float:
        """Return this test's p-value for a matching of n pairs."""
        return p_of(z, n, self.alternative, self.reference)

    def critical_values(self, n: int) -> dict[int, float]:
        """Return, for each sign that the test looks at, the sign · Z from which it rejects."""
        signs = {"greater": [1], "less": [-1], "two-sided": [1, -1]}[self.alternative]
        return dict.fromkeys(signs, critical_z(self.alpha / len(signs), n, self.reference))


class Sizes(NamedTuple):
    """The numbers of pairs that a test covers."""

    values: list[int]
    """Ascending."""
    remark: str = ""
    """For whoever has them all searched."""


def choose_sizes(instance: Instance, n: SizeSpec | None, note: Callable[[str], object]) -> Sizes:
    """Return the feasible numbers of pairs that are asked for.

    The default is the largest under limits. Without limits it is all, or a spread if that is slow.
    """
    largest = instance.max_pairs
    if n is None and instance.limits:
        n = "max"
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
            return Sizes(
                spread,
                f"every n would be slow here, so the test covers a spread of {len(spread)} "
                f"values from {spread[0]:,} to {largest:,}; {flag('--n', 'all')} covers every n",
            )
    return Sizes(sizes)


def takes_minutes(instance: Instance, sizes: list[int]) -> bool:
    """Return whether the test will be slow, and would be quicker with fewer sizes."""
    has_many_sizes = len(sizes) > len(_SPREAD_IN_PERCENT)
    work = len(sizes) * instance.classes.size * (_COST_OF_LIMITS if instance.limits else 1)
    return has_many_sizes and work > _MUCH_WORK
