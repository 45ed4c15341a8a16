"""What a pair of extremes of Z says about the test."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from robustz.analysis.computing.reference import Reference, upper_tail
from robustz.core.statistic import exceeds, is_robust

Alternative = Literal["greater", "less", "two-sided"]
Rejects = Literal["every", "some", "none"]


@dataclass(frozen=True)
class Verdict:
    """The test over all matchings of n pairs."""

    n: int
    z_min: float
    z_max: float
    p_min: float
    p_max: float
    p_max_is_bound: bool
    """Two-sided, with extremes of both signs: the Z nearest 0 is unknown, so p_max is 1."""
    robust: bool | None
    """None if the range is not proved, and neither its matchings nor its bounds decide it."""
    rejects: Rejects | None
    """Which matchings reject, or None likewise. If p_max is a bound, "some" is at least one."""
    proved: bool
    """False if the search was cut short: the true range may then reach as far as the bounds."""
    z_min_bound: float
    z_max_bound: float
    absolutely_robust: bool | None
    """Whether every matching has the same p. None as for ``robust``."""


def judge(
    n: int,
    z_min: float,
    z_max: float,
    alpha: float,
    alternative: Alternative = "greater",
    reference: Reference = "normal",
) -> Verdict:
    """From the true extremes."""
    straddles = alternative == "two-sided" and z_min < 0 < z_max
    sign = -1 if alternative == "less" else 1
    if alternative == "two-sided":
        p_values = [2 * upper_tail(abs(z), n, reference) for z in (z_min, z_max)] + (
            [1.0] if straddles else []
        )
    else:
        p_values = [upper_tail(sign * z, n, reference) for z in (z_min, z_max)]
    p_min, p_max = min(p_values), max(p_values)
    rejects: Rejects = "every" if p_max <= alpha else "some" if p_min <= alpha else "none"
    robust = is_robust(p_min, p_max, alpha)
    # Judged by Z, since far in the tail two different p are both 0 or both 1 as doubles.
    is_absolute = not exceeds(z_max, z_min)
    return Verdict(
        n, z_min, z_max, p_min, p_max, straddles, robust, rejects, True, z_min, z_max, is_absolute
    )


def unproved(found: Verdict, widest: Verdict) -> Verdict:
    """What holds for every range between that of the matchings found and that of the bounds."""
    return replace(
        found,
        robust=found.robust if found.robust == widest.robust else None,
        rejects=found.rejects if found.rejects == widest.rejects else None,
        absolutely_robust=None
        if found.absolutely_robust != widest.absolutely_robust
        else found.absolutely_robust,
        proved=False,
        z_min_bound=widest.z_min,
        z_max_bound=widest.z_max,
    )


def holds_from(
    verdicts: Sequence[Verdict], condition: Callable[[Verdict], bool | None]
) -> int | None:
    """The least n from which the condition holds at every n given, up to the last."""
    last_failure = max((v.n for v in verdicts if not condition(v)), default=-math.inf)
    return min((v.n for v in verdicts if v.n > last_failure), default=None)
