"""What an analyst asks of a study."""

import math
from dataclasses import dataclass, replace
from typing import get_args

from robustz.analysis.reference import Reference
from robustz.analysis.verdict import Alternative, Verdict, judge
from robustz.core.sizes import SizeSpec
from robustz.helpers.errors import InputError, unknown_name
from robustz.solvers.budget import Budget, every_core

DEFAULT_TIME_LIMIT_S = 120.0
_LEAST_PATIENCE_S, _PATIENCE_SHARE = 10.0, 1 / 12


@dataclass(frozen=True)
class Request:
    n: SizeSpec | None
    alpha: float
    alternative: Alternative
    time_limit: float
    threads: int | None
    reference: Reference = "normal"

    def __post_init__(self) -> None:
        if self.alternative not in get_args(Alternative):
            raise unknown_name("alternative", str(self.alternative), get_args(Alternative))
        if self.reference not in get_args(Reference):
            raise unknown_name("reference", str(self.reference), get_args(Reference))
        if not (0 < self.alpha < 1 and self.time_limit > 0):
            raise InputError("alpha must lie between 0 and 1, and the time limit must be positive")
        if not (self.threads is None or (isinstance(self.threads, int) and self.threads > 0)):
            raise InputError(f"threads must be a positive whole number, not {self.threads!r}")

    def judge(self, n: int, z_min: float, z_max: float) -> Verdict:
        return judge(n, z_min, z_max, self.alpha, self.alternative, self.reference)

    def budget(self, patiences: float = math.inf) -> Budget:
        """For one search, from now. A lesser one gets only so many times the patience."""
        patience = max(_LEAST_PATIENCE_S, _PATIENCE_SHARE * self.time_limit)
        seconds = min(self.time_limit, patiences * patience)
        return replace(Budget.from_now(seconds), threads=self.cores, patience=patience)

    @property
    def cores(self) -> int:
        return self.threads or every_core()
