"""A seeded family of artificial studies."""

import math

import numpy as np
from pydantic import Field

from robustz.core.instance import Instance
from robustz.core.rounding import Outcomes
from robustz.datasets.conditions import Condition
from robustz.datasets.pairing import pair_up
from robustz.helpers.settings import Settings


class Synthetic(Settings):
    size: int = Field(default=100, ge=2, le=10_000_000)
    """Units in each group."""
    density: float = Field(default=0.05, gt=0, le=1)
    """The expected share of all pairs that is allowed."""
    effect: float = 0.5
    """Added to treated outcomes, in standard deviations of the noise."""
    ties: float = Field(default=0.0, ge=0)
    """Outcomes are rounded to multiples of this; 0 leaves them continuous."""
    seed: int = Field(default=0, ge=0)
    max_class_pairs: int | None = Field(default=None, gt=0)


def generate(family: Synthetic) -> Instance:
    """Units lie uniformly in the unit square, with one caliper on each coordinate."""
    # The legacy generator, because NumPy promises that its stream never changes.
    rng = np.random.RandomState(np.random.MT19937(family.seed))
    places = rng.random_sample((2, family.size, 2))
    outcomes = places.sum(axis=2) + rng.standard_normal((2, family.size))
    outcomes[0] += family.effect
    if family.ties:
        outcomes = (outcomes / family.ties).round() * family.ties
    # Two uniform values lie within w with probability 1 − (1 − w)².
    width = 1 - math.sqrt(1 - math.sqrt(family.density))
    calipers = [
        Condition("place", places[0, :, axis], places[1, :, axis], width) for axis in (0, 1)
    ]
    return pair_up(Outcomes(*outcomes), calipers, family.max_class_pairs)
