"""Tables so small that every matching can be listed. No solver is involved."""

import math
import random
from collections.abc import Iterator
from functools import cache
from itertools import combinations, count, product
from typing import NamedTuple

from robustz.core.instance import Instance
from robustz.core.problem import SMALLEST_N, Problem
from robustz.core.statistic import z_from_sums

Pairs = tuple[tuple[int, int], ...]

_MOST_UNITS, _HIGHEST_OUTCOME = 3, 4


class SmallTable(NamedTuple):
    treated: tuple[int, ...]
    control: tuple[int, ...]
    pairs: Pairs

    @property
    def largest(self) -> int:
        return next(n for n in count() if not matchings(self.pairs, n + 1))

    @property
    def is_matched_exactly(self) -> bool:
        """Whether exact keys could give its pairs: two units share all partners, or none."""
        partners = [{j for i, j in self.pairs if i == unit} for unit in range(len(self.treated))]
        return all(a == b or not a & b for a, b in combinations(partners, 2))

    def differences(self, matching: Pairs) -> list[int]:
        return [self.treated[i] - self.control[j] for i, j in matching]

    def every_z(self, n: int) -> list[float]:
        return [z_of(self.differences(matching)) for matching in matchings(self.pairs, n)]

    def minimum(self, n: int) -> Problem:
        return Problem(Instance.from_pairs(self.treated, self.control, self.pairs), n, "min")

    def __str__(self) -> str:
        treated, control = (", ".join(map(str, side)) for side in self[:2])
        pairs = ", ".join(f"({i + 1}, {j + 1})" for i, j in self.pairs)
        is_complete = len(self.pairs) == len(self.treated) * len(self.control)
        allowed = "every pair allowed" if is_complete else f"the pairs {pairs} allowed"
        return f"treated outcomes {treated}; controls {control}; {allowed}"


def z_of(differences: list[int]) -> float:
    return z_from_sums(len(differences), sum(differences), sum(d * d for d in differences))


@cache
def matchings(pairs: Pairs, n: int) -> list[Pairs]:
    chosen = combinations(pairs, n)
    return [each for each in chosen if len({i for i, _ in each}) == len({j for _, j in each}) == n]


def ascending() -> Iterator[tuple[SmallTable, int]]:
    """Tables with their n: by the number of units, then of pairs, then by the highest outcome.

    Each allows the pairs (1, 1), (2, 2) and so on, since the units can be numbered so.
    """
    for rows, columns in sorted(product(range(SMALLEST_N, _MOST_UNITS + 1), repeat=2), key=sum):
        diagonal = [(unit, unit) for unit in range(min(rows, columns))]
        others = [pair for pair in product(range(rows), range(columns)) if pair not in diagonal]
        for extra, top in product(range(len(others) + 1), range(1, _HIGHEST_OUTCOME + 1)):
            for chosen, outcomes in product(
                combinations(others, extra), _outcomes(rows + columns, top)
            ):
                table = SmallTable(
                    outcomes[:rows], outcomes[rows:], tuple(sorted([*diagonal, *chosen]))
                )
                yield from ((table, n) for n in range(SMALLEST_N, len(diagonal) + 1))


@cache
def _outcomes(units: int, top: int) -> list[tuple[int, ...]]:
    return [
        each for each in product(range(top + 1), repeat=units) if min(each) == 0 and top in each
    ]


def at_random(units: int, effect: int, density: float | None) -> Iterator[SmallTable]:
    """The same tables every time. Without a ``density``, the pairs come from an exact key."""
    # Python promises that this one stream never changes.
    draw = random.Random(0).random
    while True:
        treated, control = (
            tuple(math.floor(10 * draw()) + shift for _ in range(units))
            for shift in (max(effect, 0), max(-effect, 0))
        )
        keys = [[draw() < 0.5 for _ in range(units)] for _ in range(2)]
        pairs = tuple(
            (i, j)
            for i, j in product(range(units), repeat=2)
            if (keys[0][i] == keys[1][j] if density is None else draw() < density)
        )
        yield SmallTable(treated, control, pairs)
