"""For a slack: a closest matching, and prices that show that none is closer."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from robustz.core.limits import Limit, allowances, is_slack
from robustz.helpers.arrays import Floats, Ints
from robustz.proofs.check_proof import Json
from robustz.solvers.budget import Budget
from robustz.solvers.limited.flows import Flows
from robustz.solvers.limited.opening import distance_cap
from robustz.solvers.limited.priced_pairs import PricedPairs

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


def closest(priced: PricedPairs, place: int, limit: Limit, n: int) -> Closest | None:
    """None unless the limit is a multiple of the least total. A file may give other factors."""
    if not (is_slack(limit) and limit._low == -math.inf and 0 <= limit._high < math.inf):
        return None
    scale, alone = priced.scales[place], np.eye(2 + len(priced.scales))[2 + place]
    cap = distance_cap(priced, place, float(limit._least[n]), n)
    member, prices = Flows(priced, n).solve(alone, Budget(), cap=cap)
    least = scale * member.means[2 + place]
    if not math.isclose(least, limit._least[n], rel_tol=1e-10, abs_tol=allowances(limit)[1]):
        return None
    pairs = priced.layout.graph.unit_pairs(priced.class_counts(member.arcs, member.counts))
    return Closest(pairs, scale * prices.columns * bool(least))
