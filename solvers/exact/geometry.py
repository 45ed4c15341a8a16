"""Bounds on Z from points on the hull. docs/explanation/exact-solver.md derives each formula.

A probe at centre m finds the matching with the least Σ(d − m)² if m > 0, and with the
greatest if m < 0; m = ±∞ stands for the largest S. A point is held as its mean and variance
rather than as S and Q, which keeps the arithmetic accurate when Z is large.

An *interval* is the centres between two probes. A probe may be stopped early, and its supporting
line then passes below its matching's point, by the *excess*.
"""

import math
from typing import NamedTuple

import numpy as np

from robustz.core.statistic import OPTIMALITY_TOLERANCE
from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.kernels import compiled

Probe = tuple[float, float, float]
"""A centre, and the mean and variance of the matching found there."""

TOLERANCE = OPTIMALITY_TOLERANCE / 2
_SAME_CENTRE = 2.0**-50
# Any excess marks a line that need not touch the hull.
_UNTOUCHED = math.ulp(0.0)


class Support(NamedTuple):
    """A matching that a probe met, and a line that supports the hull."""

    centre: float
    mean: float
    variance: float
    excess: float = 0.0
    """How much less the best matching at this centre could cost, for each pair."""
    marginal: float = math.nan
    """At a positive centre, the dual price of one more pair."""

    @property
    def probe(self) -> tuple[float, float, float]:
        return self.centre, self.mean, self.variance


class Bracket(NamedTuple):
    """The part of an interval in which a better matching could have its own centre."""

    low: float
    high: float
    centre: float
    """Where to probe it."""


@compiled
def probe_costs(differences: Floats, centre: float) -> Floats:
    """±(d − m)², less a constant that would drown the costs' differences for a distant m."""
    lowest = highest = differences[0]
    for difference in differences:
        lowest, highest = min(lowest, difference), max(highest, difference)
    near = min(max(centre, lowest), highest)
    costs = np.empty(len(differences))
    for edge, difference in enumerate(differences):
        if math.isinf(centre):
            costs[edge] = -difference
        else:
            square = (difference - near) * ((difference - near) + 2 * (near - centre))
            costs[edge] = square if centre > 0 else -square
    return costs


@compiled
def z_at(n: int, mean: float, variance: float) -> float:
    if variance > 0:
        return mean * math.sqrt(n / variance)
    return math.copysign(math.inf, mean) if mean else 0.0


@compiled
def own_centre(probe: Probe) -> float:
    """Q/S: the centre whose cost lines touch the level curve of Z at this point."""
    return probe[1] + probe[2] / probe[1]


@compiled
def _tie_centre(near: Probe, far: Probe) -> float:
    """The centre at which two matchings cost the same."""
    return (near[1] + far[1]) / 2 + (far[2] - near[2]) / (2 * (far[1] - near[1]))


@compiled
def _between(centre: float, near: Probe, far: Probe) -> float:
    """``centre`` if it lies strictly between the two probes' centres, otherwise NaN."""
    inside = abs(near[0]) * (1 + _SAME_CENTRE) < abs(centre) < abs(far[0]) * (1 - _SAME_CENTRE)
    return centre if inside else math.nan


@compiled
def positive_step(n: int, near: Probe, far: Probe) -> tuple[float, float]:
    """For S > 0: a bound on any optimum whose own centre lies between, and where to probe."""
    (near_centre, mean, variance), width = near, far[1] - near[1]
    if width <= 0:
        return -math.inf, math.nan
    tie = _tie_centre(near, far)
    centre = _between(tie, near, far) if tie > 0 else math.nan
    # The corner where the two supporting lines cross, as a shift from the near point's mean.
    shift = width if math.isinf(far[0]) else width * (far[0] - tie) / (far[0] - near_centre)
    corner = (0.0, mean + shift, variance + shift * (2 * (near_centre - mean) - shift))
    if math.isnan(centre) or corner[1] <= 0 or not near_centre < own_centre(corner) < far[0]:
        return -math.inf, math.nan
    return z_at(n, corner[1], corner[2]), centre


@compiled
def negative_bound(n: int, probe: Probe) -> float:
    """For S < 0: the largest Z on the probe's supporting line, which bounds every matching."""
    centre, mean, variance = probe
    slack = mean * (2 * centre - mean) - variance
    if math.isinf(centre) or slack <= 0:
        return 0.0
    return -math.sqrt(n * slack / (variance + (mean - centre) ** 2))


@compiled
def negative_bounds(sizes: Ints, centre: float, means: Floats, variances: Floats) -> Floats:
    """A bound below 0 also proves that the largest S is negative."""
    bounds = np.empty(len(sizes))
    for position, n in enumerate(sizes):
        bounds[position] = negative_bound(n, (centre, means[position], variances[position]))
    return bounds


@compiled
def negative_centre(near: Probe, far: Probe) -> float:
    """For S < 0: where to probe next, or NaN if the two points are neighbours on the hull."""
    tie = _tie_centre(near, far) if far[1] > near[1] else own_centre(near)
    if own_centre(near) >= tie:
        return _between(own_centre(near), near, far)
    return _between(min(own_centre(far), tie), near, far)


@compiled
def negative_step(n: int, near: Probe, far: Probe) -> tuple[float, float]:
    """As `positive_step`. The relaxation is convex, so only one interval holds its optimum."""
    if own_centre(near) >= near[0] or own_centre(far) < far[0]:
        return -math.inf, math.nan
    return min(negative_bound(n, near), negative_bound(n, far)), negative_centre(near, far)


@compiled
def is_open(bound: float, best: float, tolerance: float) -> bool:
    if math.isinf(best):
        return bound > best
    return bound - best > tolerance * max(1.0, abs(best))


@compiled
def assess_sizes(
    sizes: Ints,
    active: Ints,
    near: tuple[float, Floats, Floats],
    far: tuple[float, Floats, Floats],
    best: Floats,
    bounds: Floats,
    stalled_at: Floats,
    tolerance: float,
) -> tuple[Ints, Floats, float]:
    """Sort out the ``active`` sizes on one interval of the hull.

    A size that needs no further probe here has the interval's bound folded into ``bounds``.
    Returns the positions of the others, their bounds, and the next centre of the middle one.
    """
    still, open_bounds = np.empty(len(active), np.int64), np.empty(len(active))
    centres, count = np.empty(len(active)), 0
    for position, size in enumerate(active):
        near_probe = (near[0], near[1][position], near[2][position])
        far_probe = (far[0], far[1][position], far[2][position])
        if far[0] > 0:
            bound, centre = positive_step(sizes[size], near_probe, far_probe)
        else:
            bound, centre = negative_step(sizes[size], near_probe, far_probe)
        if is_open(bound, best[size], tolerance):
            if not math.isnan(centre):
                still[count], open_bounds[count], centres[count] = position, bound, centre
                count += 1
                continue
            stalled_at[size] = (
                near[0] if negative_bound(sizes[size], near_probe) == bound else far[0]
            )
        bounds[size] = max(bounds[size], bound)
    # Centres move steadily with n, so the middle size's is about their median.
    return still[:count], open_bounds[:count], centres[count // 2] if count else math.nan


def line_through(centre: float, mean: float, variance: float = 0.0) -> Support:
    """A support that is known without a probe."""
    return Support(centre, mean, variance, _UNTOUCHED)


def ratio_of(n: int, z: float) -> float:
    """The g(m)/m² below which a centre m has a matching that beats ``z``."""
    return n / (n + z * z)


def mean_cost(support: Support) -> float:
    """The matching's mean of (d − m)²."""
    return support.variance + (support.mean - support.centre) ** 2


def reach_of(n: int, support: Support, target: float) -> float:
    """Two supports rule out all between them if they are no farther apart than their reaches."""
    margin = mean_cost(support) - support.excess - support.centre**2 * ratio_of(n, target)
    return math.sqrt(max(margin, 0.0))


def assess_interval(
    n: int, near: Support, far: Support, target: float
) -> tuple[float, Bracket | None]:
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
            return bound, Bracket(low, high, centre)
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
    cost = mean_cost(support) - excess
    return math.sqrt(n * slack / cost) if cost > 0 else math.inf


def bound_of(n: int, support: Support) -> float:
    """What a support at a negative centre proves. It says nothing unless it is below 0."""
    return negative_bound(n, (support.centre, support.mean, support.variance + support.excess))
