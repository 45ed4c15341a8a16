"""Scoring a search over time (Berthold, "Measuring the impact of primal heuristics", 2013)."""

import math
from collections.abc import Sequence

from robustz.core.statistic import exceeds

Trace = Sequence[tuple[float, float]]
"""The seconds at which each better matching came, and its Z."""


def grace(time_limit: float) -> float:
    """How long after its limit a solver may still hand in a matching."""
    return 0.4 + 0.05 * time_limit


def held_at(trace: Trace, seconds: float) -> float | None:
    """The best Z by then."""
    return next((z for at, z in reversed(trace) if at <= seconds), None)


def primal_gap(z: float | None, reference: float | None) -> float:
    """Between 0 and 1. It is 0 within the tolerance of `optimal`."""
    if z is None or reference is None:
        return 1.0
    if not (exceeds(z, reference) or exceeds(reference, z)):
        return 0.0
    if math.isinf(z) or math.isinf(reference) or z * reference < 0:
        return 1.0
    return abs(z - reference) / max(abs(z), abs(reference))


def primal_integral(trace: Trace, reference: float | None, time_limit: float) -> float:
    """The area under the primal gap, in seconds, from 0 to the time limit."""
    area, since, gap = 0.0, 0.0, 1.0
    for seconds, z in trace:
        if seconds < time_limit:
            area, since, gap = area + gap * (seconds - since), seconds, primal_gap(z, reference)
    return area + (gap * (time_limit - since) if gap else 0.0)
