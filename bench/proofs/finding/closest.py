"""For a slack: a closest matching, and prices that show that none is closer."""

import math
from fractions import Fraction
from typing import NamedTuple

from robustz.core.limits import Limit, allowances, is_slack, least_mean
from robustz.helpers.arrays import Floats, Ints
from robustz.proofs.check_proof import Json
from robustz.solvers.certifying import ListedTable, closest_with_duals

_PRICE_BITS = 56


class Closest(NamedTuple):
    pairs: Ints
    prices: Floats

    def as_json(self, step: Fraction) -> Json:
        """``step`` is the distance that the checker counts as 1."""
        unit = 1 << max(0, int(Fraction(self.prices.max()) / step).bit_length() - _PRICE_BITS)
        rounded = (round(Fraction(price) / step / unit) for price in self.prices.tolist())
        prices = [[j, price] for j, price in enumerate(rounded) if price]
        return {"matching": self.pairs.tolist(), "unit": unit, "prices": prices}


def closest(table: ListedTable, place: int, limit: Limit, n: int) -> Closest | None:
    """None unless the limit is a multiple of the least total. A file may give other factors."""
    if not (is_slack(limit) and limit._low == -math.inf and 0 <= limit._high < math.inf):
        return None
    matching, least, prices = closest_with_duals(table, place, limit, n)
    if not math.isclose(least, least_mean(limit, n), rel_tol=1e-10, abs_tol=allowances(limit)[1]):
        return None
    return Closest(table.layout.graph.units_of(matching), prices * bool(least))
