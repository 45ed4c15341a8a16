"""What the search for the extremes of Z has shown, from which the other figures start."""

import math
from typing import NamedTuple

from robustz.helpers.arrays import Ints


class Extreme(NamedTuple):
    """In terms of sign · Z, which is maximised."""

    value: float
    bound: float
    pairs: Ints


class Extremes(NamedTuple):
    """Under the study's balance, at its own slack, which is infinite if it has none.

    The range only widens with the slack, so the bounds hold at every smaller one, and the
    matchings count at every larger one.
    """

    slack: float
    ends: dict[int, Extreme]
    """By sign."""

    def value_at(self, sign: int, slack: float) -> float | None:
        return self.ends[sign].value if slack >= self.slack else None

    def bound_at(self, sign: int, slack: float) -> float:
        return self.ends[sign].bound if slack <= self.slack else math.inf
