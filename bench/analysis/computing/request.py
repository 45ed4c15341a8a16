"""What an analyst asks of a study."""

import math
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Annotated, get_args

from robustz.analysis.computing.reference import Reference
from robustz.analysis.computing.verdict import Alternative, Verdict, judge
from robustz.core.sizes import SizeSpec, normalise_sizes
from robustz.core.statistic import DEFAULT_ALPHA
from robustz.helpers.arrays import Bools
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.options import Option
from robustz.solvers.budget import Budget, every_core, never

DEFAULT_TIME_LIMIT_S = 120.0
_LEAST_PATIENCE_S, _PATIENCE_SHARE = 10.0, 1 / 12


@dataclass(frozen=True)
class Request:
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
        Alternative, Option("greater|less|two-sided", "The test's side.  [default: greater]")
    ] = "greater"
    time_limit: Annotated[
        float,
        Option(
            "S",
            "In seconds, for each search.  [default: 120]",
            kind="seconds",
            read=lambda given: math.inf if given is None else given,
        ),
    ] = DEFAULT_TIME_LIMIT_S
    threads: Annotated[int | None, Option("K", "[default: every core]", kind="count")] = None
    reference: Annotated[
        Reference, Option("normal|t|mcnemar", "The distribution that gives p.  [default: normal]")
    ] = "normal"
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
            "Given a distance, how many greedy matchings to make in random orders; 0 for none.  "
            "[default: 500]",
            kind="whole",
        ),
    ] = 500
    seed: Annotated[int, Option("S", "For draws and reruns.  [default: 0]", kind="whole")] = 0
    stop: Bools = field(default_factory=never, compare=False, repr=False)
    """Ends every search that has a `budget` of this request."""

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

    def judge(self, n: int, z_min: float, z_max: float) -> Verdict:
        return judge(n, z_min, z_max, self.alpha, self.alternative, self.reference)

    def budget(self, patiences: float = math.inf) -> Budget:
        """For one search, from now. A lesser one gets only so many times the patience."""
        patience = max(_LEAST_PATIENCE_S, _PATIENCE_SHARE * self.time_limit)
        seconds = min(self.time_limit, patiences * patience)
        return replace(
            Budget.from_now(seconds), threads=self.cores, stop=self.stop, patience=patience
        )

    @property
    def cores(self) -> int:
        return self.threads or every_core()
