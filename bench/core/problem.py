"""What a solver is asked, and what it answers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import IntEnum
from typing import Any, Literal, get_args

from numpy.typing import ArrayLike

from robustz.core.instance import Instance

Sense = Literal["max", "min"]
Status = Literal[
    "optimal",
    "feasible",
    "infeasible",
    "no_solution",
    "timeout",
    "memory_limit",
    "unavailable",
    "invalid",
    "error",
]
SENSES: tuple[Sense, ...] = get_args(Sense)
STATUSES: tuple[Status, ...] = get_args(Status)
SOLVED: tuple[Status, ...] = ("optimal", "feasible")
SMALLEST_N = 2


class Form(IntEnum):
    """How a reported matching is written."""

    PAIRS = 0
    CLASS_COUNTS = 1
    CLASSES = 2
    """Treated classes, control classes and counts, as the built-in solvers hold them."""


def sign_of(sense: str) -> int:
    return 1 if sense == "max" else -1


@dataclass(frozen=True)
class Problem:
    """Find the matching of ``n`` pairs with the largest or smallest Z."""

    instance: Instance
    n: int
    sense: Sense
    time_limit: float = math.inf
    seed: int = 0
    options: Mapping[str, Any] = field(default_factory=dict)
    _listener: Callable[[Form, object], None] | None = field(
        default=None, repr=False, compare=False
    )

    def report(
        self,
        pairs: ArrayLike | None = None,
        *,
        class_counts: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        """Hand in a better matching, which counts from now on, even if the solver is stopped."""
        if self._listener and class_counts is None:
            self._listener(Form.PAIRS, pairs)
        elif self._listener:
            self._listener(Form.CLASS_COUNTS, class_counts)

    def __getstate__(self) -> dict[str, Any]:
        """A solver may send its problem to other processes, where the listener cannot follow."""
        return {**vars(self), "_listener": None}

    @property
    def sign(self) -> int:
        """1 or −1, such that the task is to maximise Z on ``sign * differences``."""
        return sign_of(self.sense)


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. The harness checks the matching and computes its Z."""

    pairs: ArrayLike | None = None
    """(n, 2) treated and control indices."""
    _: KW_ONLY
    class_counts: tuple[ArrayLike, ArrayLike] | None = None
    """In place of ``pairs``: rows of ``instance.classes.pairs``, and how often each is used."""
    bound: float | None = None
    """A proved bound on Z: above it to maximise, below it to minimise."""
    status: Status | None = None
    """Why there is no matching: ``no_solution`` (the default), ``timeout`` or ``unavailable``;
    or ``infeasible``, if it is proved that none meets the limits."""
    message: str = ""
    solver_gap: float | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    """Anything else worth keeping, as JSON values."""


class Definitive(Solution):
    """A published method's answer, which no better matching that it met on the way replaces."""
