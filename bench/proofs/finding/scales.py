"""From the doubles of the search under limits to the checker's whole numbers."""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from robustz.proofs.check_proof import Json, Study
from robustz.proofs.finding.free_cuts import per_step
from robustz.proofs.finding.steps import Cost, cut, split
from robustz.solvers.limited.polygons import Direction
from robustz.solvers.limited.priced_pairs import PricedPairs
from robustz.solvers.limited.relaxation import Cut
from robustz.solvers.limited.sides import Sides

_WEIGHT_BITS, _PRICE_BITS = 100, 50


class Scales:
    """A cost of 1 in the search is a large whole number here, so that rounding loses nothing."""

    def __init__(self, study: Study, priced: PricedPairs, sides: Sides, conditions: int) -> None:
        """The checker's case has so many ``conditions``, the last of them on the sides' counts."""
        self._n, plane = study.n, priced.plane
        self._slope = per_step(study, priced.layout) / Fraction(plane.unit)
        """The search's e is the slope times the checker's d, plus the origin."""
        self._origin = Fraction(plane.origin)
        of_limits = [k for k in sides.owners if k < len(study.limits)]
        counts = len(sides) - len(of_limits)
        self._per_side = [study.limits[k][2] / Fraction(sides.scales[k]) for k in of_limits]
        self._per_side += [Fraction(1)] * counts
        # The checker knows an idle side by its own bound, so it is best without a multiplier.
        self._counts = ~sides.is_idle
        self._places = [*range(len(of_limits)), *range(conditions - counts, conditions)]
        self._conditions = conditions
        finest = min(self._slope, self._slope**2, *self._per_side, Fraction(1))
        self._one = 2 ** (_WEIGHT_BITS + math.ceil(1 / finest).bit_length())
        is_whole = abs(self._slope - Fraction(plane.step)) <= 1e-9 * plane.step
        self.has_lattice = bool(is_whole and (plane.origin / plane.step).is_integer())
        """Whether the search's whole numbers are the checker's too."""

    def cost(self, direction: Direction) -> Cost:
        first, second = map(Fraction, direction)
        linear, square = (first + 2 * second * self._origin) * self._slope, second * self._slope**2
        return round(self._one * linear), round(self._one * square)

    def cut(self, found: Cut, of_splits: Iterable[tuple[int, float]] = ()) -> Json:
        """``of_splits`` are multipliers, each with the place of its split among the case's."""
        weights = zip((found.multipliers * self._counts).tolist(), self._per_side, strict=True)
        multipliers = [Fraction(multiplier) * step for multiplier, step in weights]
        numbered = [
            *zip(self._places, multipliers, strict=True),
            *((self._conditions + k, Fraction(v)) for k, v in of_splits),
        ]
        columns = np.flatnonzero(found.prices > 0)
        # Prices that are all tiny keep their digits too.
        bits = _PRICE_BITS - min(0, math.frexp(found.prices.max())[1])
        bits = min(bits, self._one.bit_length() - 1)
        prices = map(int, np.ldexp(found.prices[columns], bits).tolist())
        return cut(
            self.cost(found.direction),
            zip(columns.tolist(), prices, strict=True),
            self._one >> bits,
            ((place, round(self._one * value)) for place, value in numbered),
        )

    def split(self, direction: Direction, mean_cost: float) -> Json:
        first, second = map(Fraction, direction)
        of_nothing = self._origin * (first + second * self._origin)
        at = math.floor(self._one * self._n * (Fraction(mean_cost) - of_nothing))
        return split(at, cost=self.cost(direction))

    def split_on_lattice(self, power: int, at: int) -> Json:
        """On the total of e or of e², counted in steps."""
        shift = round(self._origin / self._slope)
        return split(at - self._n * shift**power, cost=(1, 0) if power == 1 else (2 * shift, 1))
