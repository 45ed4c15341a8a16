"""What two units must meet to be a pair: an exact key or a caliper."""

from decimal import Context, Decimal
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Bools, Floats, Ints, group_rows

_EPSILON = np.finfo(float).eps
_EXACT = Context(prec=800)  # enough digits for the difference of any two floats


class Condition(NamedTuple):
    """Units may pair if their values are within ``width``. An exact key has width 0."""

    name: str
    treated: Floats
    control: Floats
    width: float = 0.0


def within(treated: Floats, control: Floats, width: float) -> Bools:
    """|treated − control| ≤ width, as it holds in decimals: 7.8 and 13.8 are within 6."""
    excess = np.abs(treated - control) - width
    allowed = excess <= 0
    noise = 4 * _EPSILON * np.maximum(np.abs(treated), np.abs(control))
    close = np.flatnonzero(np.abs(excess) <= noise)
    if width and len(close):
        case, firsts = group_rows(treated[close], control[close])
        limit = Decimal(repr(float(width)))
        cases = zip(treated[close[firsts]].tolist(), control[close[firsts]].tolist(), strict=True)
        distances = (_EXACT.subtract(Decimal(repr(a)), Decimal(repr(b))) for a, b in cases)
        allowed[close] = np.array([distance.copy_abs() <= limit for distance in distances])[case]
    return allowed


def doubt(condition: Condition) -> float:
    """How near the width a distance must be for floats and decimals to disagree about it."""
    largest = max(np.abs(condition.treated).max(), np.abs(condition.control).max())
    return float(16 * _EPSILON * (largest + condition.width))


def partner_ranges(treated: Floats, control: Floats, width: float) -> tuple[Ints, Ints]:
    """For each treated value, the slice of the ascending control values that is within reach."""
    ends = len(control) - _first_partners(-treated, -control[::-1], width)
    return _first_partners(treated, control, width), ends


def _first_partners(treated: Floats, control: Floats, width: float) -> Ints:
    """How many control values are too low. Those in doubt are settled by bisection."""
    margin = doubt(Condition("", treated, control, width))
    low = control.searchsorted(treated - width - margin)
    high = control.searchsorted(np.minimum(treated - width + margin, treated))
    while len(unsettled := np.flatnonzero(low < high)):
        middle = (low[unsettled] + high[unsettled]) // 2
        allowed = within(treated[unsettled], control[middle], width)
        high[unsettled[allowed]], low[unsettled[~allowed]] = middle[allowed], middle[~allowed] + 1
    return low


def share_removed(condition: Condition, listed: Ints | None) -> float:
    """The share of all pairs, or of the listed ones, that this condition alone rules out."""
    _, treated, control, width = condition
    if listed is not None:
        return 1 - float(within(treated[listed[:, 0]], control[listed[:, 1]], width).mean())
    ordered = np.sort(control)
    kept = np.searchsorted(ordered, treated + width, "right") - np.searchsorted(
        ordered, treated - width
    )
    return 1 - int(kept.sum()) / (len(treated) * len(control))
