"""What a search hands in, and what is still owed when it was cut short."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from robustz.core.classes import ClassCounts
from robustz.solvers.budget import Budget
from robustz.solvers.exact.survey import QUICK, Survey, survey
from robustz.solvers.simplex.layout import Layout

SURVEY_S_PER_PAIR = 1.5e-8


class Answer(NamedTuple):
    """Z is maximised here, whatever the sense."""

    n: int
    matching: ClassCounts
    z: float
    bound: float
    details: dict[str, int | str]


class LastResort:
    """Finite bounds for the sizes that a search left with none, or else proof that Z is ∞."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._surveys: dict[int, Survey] = {}
        self._is_tried = False

    def prepare(self, sizes: Sequence[int], budget: Budget) -> None:
        """In overtime. The least size's survey serves all, and the largest gets its own."""
        overtime, wanted = budget.overtime(), {min(sizes), max(sizes)} if sizes else set()
        one_pass = self._layout.graph.size * SURVEY_S_PER_PAIR
        with suppress(TimeoutError):
            for least in sorted(wanted - self._surveys.keys()):
                # The first is always tried. Others wait for time to pass over all the pairs.
                if self._is_tried and overtime.seconds_left < one_pass:
                    return
                self._is_tried = True
                self._surveys[least] = survey(self._layout, least, max(sizes), QUICK, overtime)

    def bound(self, n: int) -> float:
        usable = (found for least, found in self._surveys.items() if least <= n)
        return min((found.bound(n) for found in usable), default=math.inf)

    def complete(self, answer: Answer) -> Answer:
        n = answer.n
        if answer.bound < math.inf or answer.z == math.inf:
            return answer
        for found in (found for least, found in self._surveys.items() if least <= n):
            if found.tie is not None and found.has_tie(n):
                matching = self._layout.class_counts(found.tie.first(n))
                return answer._replace(matching=matching, z=math.inf)
        return answer._replace(bound=max(self.bound(n), answer.z))
