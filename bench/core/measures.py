"""The kinds of number that a pair can have, for a limit to bound.

A new kind goes into `MEASURES`. The search then handles it as it is, on a list of the pairs; to do
without one, `robustz.solvers.spatial` has to bound it. `robustz.core.instance_file` and the proofs
write each kind in its own way, and `robustz.datasets.design_limits` makes limits from the options.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustz.helpers.arrays import Floats, Ints

# A number that is more than so many times the median is an outlier.
_OUTLYING = 1000
_MOST_PLACES = 3
# A tenth of what a limit allows for rounding, as a share of its measure's magnitude.
_OFF_THE_DECIMAL = 1e-14


@dataclass(frozen=True, eq=False)
class Imbalance:
    """The treated unit's value less the control unit's."""

    treated: Floats
    control: Floats

    def of(self, treated: Ints, control: Ints) -> Floats:
        return self.treated[treated] - self.control[control]

    @property
    def traits(self) -> tuple[Floats, Floats]:
        """A row for each unit of each side. Units with equal rows give their pairs equal values."""
        return self.treated[:, None], self.control[:, None]

    @cached_property
    def magnitude(self) -> float:
        """The size of the numbers that values are made from, and so of their rounding."""
        return _ordinary_size(self.treated, self.control)


@dataclass(frozen=True, eq=False)
class Distance:
    """The Euclidean distance between the two units' rows."""

    treated: Floats
    control: Floats

    def of(self, treated: Ints, control: Ints) -> Floats:
        steps = self.treated.take(treated, axis=0) - self.control.take(control, axis=0)
        distances: Floats = np.sqrt(np.einsum("ij,ij->i", steps, steps))
        return distances

    @property
    def traits(self) -> tuple[Floats, Floats]:
        return self.treated, self.control

    @cached_property
    def magnitude(self) -> float:
        return _ordinary_size(self.treated, self.control)

    def reordered(self, treated: Ints, control: Ints) -> "Distance":
        """For each group's units in the given order."""
        return Distance(self.treated[treated], self.control[control])


@dataclass(frozen=True, eq=False)
class Listed:
    """A value for each allowed pair of units."""

    units: Ints
    """How many are treated, and how many are controls."""
    codes: Ints
    """Each pair as treated · controls + control, ascending."""
    values: Floats

    def of(self, treated: Ints, control: Ints) -> Floats:
        return self.values.take(self.codes.searchsorted(treated * int(self.units[1]) + control))

    @property
    def traits(self) -> tuple[Floats, Floats]:
        treated, control = (np.arange(count, dtype=float)[:, None] for count in self.units)
        return treated, control

    @property
    def magnitude(self) -> float:
        """The values are as the user gave them."""
        return 0.0

    def reordered(self, treated: Ints, control: Ints) -> "Listed":
        first, second = np.divmod(self.codes, int(self.units[1]))
        codes = np.argsort(treated)[first] * int(self.units[1]) + np.argsort(control)[second]
        order = np.argsort(codes)
        return Listed(self.units, codes[order], self.values[order])


Measure = Imbalance | Distance | Listed
MEASURES: dict[str, type[Measure]] = {
    "imbalance": Imbalance,
    "distance": Distance,
    "listed": Listed,
}


def kind_of(measure: Measure) -> str:
    return next(name for name, kind in MEASURES.items() if isinstance(measure, kind))


def decimal_places(measure: Measure) -> int | None:
    """The decimal places of an imbalance's values, if they have only a few."""
    if isinstance(measure, Imbalance):
        values = np.union1d(measure.treated, measure.control)
        for places in range(_MOST_PLACES + 1):
            is_whole = np.abs(values.round(places) - values) <= _OFF_THE_DECIMAL * measure.magnitude
            if is_whole.all() and np.abs(values).max() * 10**places < 2**53:
                return places
    return None


def _ordinary_size(*sides: Floats) -> float:
    """The largest, but for outliers: they must not loosen a limit on the other units."""
    sizes = np.unique(np.abs(np.concatenate(sides)))
    sizes = sizes[sizes > 0]
    return float(min(sizes[-1], _OUTLYING * sizes[(len(sizes) - 1) // 2])) if len(sizes) else 0.0
