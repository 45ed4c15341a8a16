"""What two supports prove about the centres between them, when probes may be inexact.

A support's line passes through its matching's point, lowered by the excess.
"""

import math
from typing import NamedTuple

from robustz.solvers.exact.geometry import positive_step, z_at
from robustz.solvers.simplex.oracle import Support

# Any excess marks a line that need not touch the hull.
_UNTOUCHED = math.ulp(0.0)


class Opening(NamedTuple):
    """The part of a stretch in which a better matching could have its own centre."""

    low: float
    high: float
    centre: float
    """Where to probe it."""


def line_through(centre: float, mean: float, variance: float = 0.0) -> Support:
    """A support that is known without a probe."""
    return Support(centre, mean, variance, _UNTOUCHED)


def ratio_of(n: int, z: float) -> float:
    """The g(m)/m² below which a centre m has a matching that beats ``z``."""
    return n / (n + z * z)


def cost_of(support: Support) -> float:
    """The matching's mean of (d − m)²."""
    return support.variance + (support.mean - support.centre) ** 2


def reach_of(n: int, support: Support, target: float) -> float:
    """Two supports rule out all between them if they are no farther apart than their reaches."""
    margin = cost_of(support) - support.excess - support.centre**2 * ratio_of(n, target)
    return math.sqrt(max(margin, 0.0))


def assess(n: int, near: Support, far: Support, target: float) -> tuple[float, Opening | None]:
    """A bound on an optimum whose own centre lies between, and where it passes the ``target``."""
    (mean, variance), tie = _corner(near, far), math.nan
    if not (near.excess or far.excess):
        bound, tie = positive_step(n, near.probe, far.probe)
    elif mean > 0 and near.centre < mean + variance / mean < far.centre:
        bound = z_at(n, mean, variance)
    else:
        return max(_bound_at(n, near), _bound_at(n, far)), None
    if bound <= target:
        return bound, None

    # The roots of a quadratic: the centres at which the corner has the target's ratio.
    ratio, rest = ratio_of(n, target), target**2 / (n + target**2)
    reach = mean + math.sqrt(max(0.0, ratio * mean**2 - rest * variance))
    low, high = max(near.centre, (mean**2 + variance) / reach), min(far.centre, reach / rest)
    # Between exact probes, the centre at which their matchings tie finds a vertex or ends it.
    halfway = (near.centre + min(far.centre, 3 * near.centre)) / 2
    for centre in (tie if low <= tie <= high else math.sqrt(abs(low * high)), tie, halfway):
        if near.centre < centre < far.centre:
            return bound, Opening(low, high, centre)
    return target, None


def _corner(near: Support, far: Support) -> tuple[float, float]:
    """The mean and variance where two supporting lines cross, measured from the closer point."""
    if math.isinf(far.centre):
        start, shift = near, far.mean + far.excess - near.mean
    else:
        shifts = (near, _shift(near, far)), (far, _shift(far, near))
        start, shift = min(shifts, key=lambda each: abs(each[1]))
    variance = start.variance - start.excess + shift * (2 * (start.centre - start.mean) - shift)
    return start.mean + shift, variance


def _shift(start: Support, other: Support) -> float:
    """How far the mean moves along one supporting line, to reach the other."""
    rise = (other.mean - start.mean) * ((other.centre - start.mean) + (other.centre - other.mean))
    drop = (start.variance - start.excess) - (other.variance - other.excess)
    return (drop + rise) / (2 * (other.centre - start.centre))


def _bound_at(n: int, support: Support) -> float:
    """On an optimum whose own centre is just this one."""
    centre, mean, variance, excess, _ = support
    slack = mean * (2 * centre - mean) - (variance - excess)
    if math.isinf(centre) or slack <= 0:
        return 0.0
    cost = cost_of(support) - excess
    return math.sqrt(n * slack / cost) if cost > 0 else math.inf
