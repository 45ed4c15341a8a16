"""Allowed pairs from exact keys and calipers, without a treated × control matrix."""

from collections.abc import Sequence
from decimal import Context, Decimal
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from robustz.arrays import Bools, Floats, Ints, group_rows
from robustz.classes import Groups
from robustz.errors import InputError
from robustz.instance import Instance

_EPSILON = np.finfo(float).eps
_EXACT = Context(prec=800)  # enough digits for the difference of any two floats
_FIRST_BATCH, _LARGEST_BATCH = 64, 4096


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


def pair_up(
    treated: Floats, control: Floats, conditions: Sequence[Condition], limit: int
) -> Instance:
    """The instance whose allowed pairs meet every condition, if there are at most ``limit``.

    Rows that agree in everything are searched for once, and ``limit`` counts their pairs once.
    """
    keys = [np.concatenate([c.treated, c.control]) for c in conditions if not c.width]
    block = group_rows(*keys)[0] if keys else np.zeros(len(treated) + len(control), np.int64)
    blocks = block[: len(treated)], block[len(treated) :]
    calipers = [condition for condition in conditions if condition.width]
    treated_group, treated_rows = group_rows(treated, blocks[0], *(c.treated for c in calipers))
    control_group, control_rows = group_rows(control, blocks[1], *(c.control for c in calipers))

    # Each caliper becomes a coordinate in which partners are at most 1 apart.
    axes = [(4.0 * blocks[0][treated_rows], 4.0 * blocks[1][control_rows])]
    for _, treated_values, control_values, width in calipers:
        largest = max(np.abs(treated_values).max(), np.abs(control_values).max())
        unit = width + 16 * _EPSILON * (largest + width)
        axes.append((treated_values[treated_rows] / unit, control_values[control_rows] / unit))
    points = [np.column_stack(side) for side in zip(*axes, strict=True)]
    pairs = _neighbours(points[0], points[1], limit)
    for _, treated_values, control_values, width in calipers:
        values = (
            treated_values[treated_rows][pairs[:, 0]],
            control_values[control_rows][pairs[:, 1]],
        )
        pairs = pairs[within(*values, width)]
    return Instance._from_groups(
        Groups(treated_group, treated[treated_rows]),
        Groups(control_group, control[control_rows]),
        pairs,
    )


def keep_listed(
    treated: Floats, control: Floats, conditions: Sequence[Condition], pairs: Ints
) -> Instance:
    """The instance of the listed pairs that meet every condition."""
    for _, treated_values, control_values, width in conditions:
        pairs = pairs[within(treated_values[pairs[:, 0]], control_values[pairs[:, 1]], width)]
    return Instance.from_pairs(treated, control, pairs)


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


def _neighbours(treated: Floats, control: Floats, limit: int) -> Ints:
    """The pairs of points within 1 in every coordinate. They are counted before they are kept."""
    treated_tree, control_tree = (
        KDTree(treated, balanced_tree=False),
        KDTree(control, balanced_tree=False),
    )
    in_tree_order = treated[treated_tree.indices]
    counted, total, batch = 0, 0, _FIRST_BATCH
    while counted < len(treated):
        points = in_tree_order[counted : counted + batch]
        total += int(KDTree(points).count_neighbors(control_tree, 1.0, p=np.inf))
        counted, batch = counted + len(points), min(2 * batch, _LARGEST_BATCH)
        if total > limit:
            raise InputError(
                f"about {total * len(treated) // counted:,} class pairs are allowed, "
                f"over the limit of {limit:,}; tighten the conditions, or raise --max-class-pairs "
                "(each million takes about 150 MB)"
            )
    found = treated_tree.sparse_distance_matrix(control_tree, 1.0, p=np.inf, output_type="ndarray")
    return np.column_stack([found["i"], found["j"]]).astype(np.int64, copy=False)
