"""The plane in which a matching is a point: the mean of its pairs' e, and the mean of their e².

A pair's e is its difference, shifted and scaled so that the two coordinates are of like size and
the variance loses no digits.
"""

import math
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats
from robustz.solvers.limited.polygons import Point, clip

_SAMPLE = 10_000
_MOST_STEPS, _OFF_THE_STEP = 200, 1e-10


class Plane(NamedTuple):
    origin: float
    """The e of a difference of 0."""
    lowest: float
    highest: float
    least_positive: float
    """The e of the least positive difference; infinite if there is none."""
    unit: float
    """The difference that an e of 1 stands for."""
    step: float
    """Every e is a whole multiple of this, as with 0/1 outcomes or counts; otherwise 0."""
    typical: float
    """The outcomes' spread, as a step in e. No outlier moves it."""

    def outline(self) -> list[Point]:
        """A polygon that holds every matching."""
        low, high = self.lowest, self.highest
        # Each e has (e − low)(high − e) ≥ 0, and lies above the tangents to e² at both ends and 0.
        corners = [(low, low * low), (low / 2, 0.0), (high / 2, 0.0), (high, high * high)]
        margin = 2.0**-48 * max(low * low, high * high)
        corners += [(high, high * high + margin), (low, low * low + margin)]
        if low <= self.origin and self.least_positive < math.inf:
            # No e lies between these two, which keeps Z finite near S = Q = 0.
            first, second = self.origin, self.least_positive
            corners = clip(corners, (-first - second, 1.0), -first * second)
        return corners


def shift_and_scale(differences: Floats, step: float, typical: float) -> Plane:
    """Turn differences into e, in place. If ``step`` is not 0, they lie whole steps apart."""
    sample = differences[:: len(differences) // _SAMPLE + 1]
    middle = float(np.quantile(sample, 0.5, method="lower"))
    # Before the shift, which could round the least positive difference to 0.
    least_positive = float(differences.min(initial=math.inf, where=differences > 0)) - middle
    differences -= middle
    origin = -middle
    if step:
        np.rint(differences / step, out=differences)
        origin /= step
        origin = round(origin) if abs(origin - round(origin)) <= _OFF_THE_STEP else origin
        least_positive = float(differences.min(initial=math.inf, where=differences > origin))
    lowest, highest = float(differences.min()), float(differences.max())
    # Powers of two change no digit. The first keeps the squares from underflowing.
    first = _to_one(max(-lowest, highest) or origin)
    differences *= first
    second = _to_one(math.sqrt(differences @ differences / len(differences)))
    differences *= second
    factor = first * second
    unit = (step or 1.0) / factor
    ends = factor * origin, factor * lowest, factor * highest, factor * least_positive
    return Plane(*ends, unit, factor if step else 0.0, typical / unit)


def coarse_step(treated: Floats, control: Floats) -> float:
    """The step of outcomes that take a few evenly spaced values; otherwise 0."""
    gaps = np.concatenate([np.diff(np.unique(side)) for side in (treated, control)])
    if not len(gaps) or gaps.sum() > _MOST_STEPS * gaps.min():
        return 0.0
    steps = gaps / gaps.min()
    return float(gaps.min()) if np.abs(steps - steps.round()).max() <= _OFF_THE_STEP else 0.0


def _to_one(size: float) -> float:
    return math.ldexp(1.0, -math.frexp(size)[1])
