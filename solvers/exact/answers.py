"""What a search hands in, and what is still owed when it was cut short."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from robustz.classes import ClassCounts
from robustz.solvers.budget import Budget
from robustz.solvers.exact.survey import QUICK, Survey, survey
from robustz.solvers.simplex.layout import Layout


class Answer(NamedTuple):
    """Z is maximised here, whatever the sense."""

    n: int
    matching: ClassCounts
    z: float
    bound: float
    details: dict[str, int | str]


class LastResort:
    """Finite bounds for the sizes that a search left with none, or else proof that Z is ∞."""

    def __init__(self, layout: Layout, sizes: Sequence[int], budget: Budget) -> None:
        self._layout = layout
        self._surveys: dict[int, Survey] = {}
        overtime = budget.overtime()
        with suppress(TimeoutError):
            # The least size's survey serves all. The largest is read first, and gets its own.
            for least in sorted({min(sizes), max(sizes)} if sizes else ()):
                if not (self._surveys and overtime.is_spent):
                    self._surveys[least] = survey(layout, least, max(sizes), QUICK, overtime)

    def complete(self, answer: Answer) -> Answer:
        n, bound = answer.n, answer.bound
        if bound < math.inf or answer.z == math.inf:
            return answer
        for found in (found for least, found in self._surveys.items() if least <= n):
            if found.tie is not None and found.has_tie(n):
                matching = self._layout.class_counts(found.tie.first(n))
                return answer._replace(matching=matching, z=math.inf)
            bound = min(bound, found.bound(n))
        return answer._replace(bound=max(bound, answer.z))
