"""The k-d tree of the controls. A node's two children follow each other, after their parent."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.helpers.arrays import Floats, Ints, ranges, starts
from robustz.solvers.spatial import tuning

Places = NDArray[np.int32]
LOW, HIGH = 0, 1
NO_CONTROL = -1
_TIE_BREAK = 2.0**-40


class Points(NamedTuple):
    """One group's classes."""

    outcomes: Floats
    coordinates: Floats
    """A row for each. The distance between two is Euclidean."""
    places: Places
    """A control's place along each caliper; or the first and the last that a row may have."""


class Tree(NamedTuple):
    child: Ints
    """By node, its first child; or ``~leaf``."""
    parent: Ints
    coordinate_bounds: Floats
    """By node, `LOW` or `HIGH`, and coordinate. So are the next two."""
    place_bounds: Places
    outcome_bounds: Floats
    controls: Ints
    """By leaf and slot, or `NO_CONTROL`. The rest have the slot last, for vector instructions."""
    coordinates: Floats
    places: Places
    outcomes: Floats
    depth: int


def build_tree(rows: Points, controls: Points, by_distance: bool) -> Tree:
    """Nodes are compact in the coordinates if it is ``by_distance``, and else in the outcome."""
    reaches = _in_reaches(rows, controls)
    outcomes = controls.outcomes[:, None] / (controls.outcomes.std() or 1.0)
    others = np.column_stack([reaches, tuning.OUTCOME_SPREAD * outcomes])
    if by_distance and controls.coordinates.size:
        size = float(controls.coordinates.std(axis=0).max())
        others = np.column_stack([controls.coordinates, _TIE_BREAK * (size or 1.0) * others])
    order, levels = _split(reaches, others)
    firsts, sizes = (np.concatenate(each) for each in zip(*levels, strict=True))

    is_leaf = sizes <= tuning.LEAF
    child = np.where(is_leaf, -is_leaf.cumsum(), 2 * (~is_leaf).cumsum() - 1)
    parent = np.append(0, np.repeat(np.flatnonzero(~is_leaf), 2))
    slots = np.arange(tuning.LEAF)
    # A leaf is filled up with its last control, which changes none of its bounds.
    filled = order[firsts[is_leaf, None] + np.minimum(slots, sizes[is_leaf, None] - 1)]
    by_leaf = [
        np.ascontiguousarray(np.moveaxis(each[filled], 1, -1))
        for each in (controls.coordinates, controls.places, controls.outcomes)
    ]
    level_starts = starts(np.array([len(each) for each, _ in levels]))
    bounds = (_bounds(each, child, level_starts) for each in by_leaf)
    own = np.where(slots < sizes[is_leaf, None], filled, NO_CONTROL)
    return Tree._make([child, parent, *bounds, own, *by_leaf, len(levels)])


def _in_reaches(rows: Points, controls: Points) -> Floats:
    """The controls' places, on scales in which a row's partners lie about 1 apart at most."""
    scaled = np.empty(controls.places.shape)
    for axis, places in enumerate(controls.places.T):
        first, last = rows.places[:, :, axis].T.astype(float)
        middles, some = np.unique(first + last, return_index=True)
        widths = np.interp(
            np.arange(places.max() + 1), middles / 2, (last - first + 1)[some].clip(1)
        )
        scaled[:, axis] = (1 / widths).cumsum()[places]
    return scaled


def _split(reaches: Floats, others: Floats) -> tuple[Ints, list[tuple[Ints, Ints]]]:
    """An order of the controls, and for each level of nodes their starts in it and their sizes.

    A node is cut at the mean of its most varied key, since the median would cut through the
    many equal values of a category.
    """
    keys, calipers = np.column_stack([reaches, others]), reaches.shape[1]
    order, firsts, sizes = np.arange(len(keys)), np.zeros(1, np.int64), np.array([len(keys)])
    levels = [(firsts, sizes)]
    while (is_large := sizes > tuning.LEAF).any():
        firsts, sizes = firsts[is_large], sizes[is_large]
        places, bounds = ranges(firsts, sizes), starts(sizes)[:-1]
        node, own = np.repeat(np.arange(len(sizes)), sizes), keys.take(order[places], axis=0)
        own -= np.repeat(np.add.reduceat(own, bounds) / sizes[:, None], sizes, axis=0)
        variances = np.add.reduceat(own * own, bounds) / sizes[:, None]
        is_wide = 12 * variances[:, :calipers].max(axis=1) > tuning.WIDEST_NODE**2
        variances[~is_wide, :calipers] = variances[is_wide, calipers:] = -1
        is_above = own[np.arange(len(own)), variances.argmax(axis=1)[node]] > 0
        above = np.add.reduceat(is_above, bounds, dtype=np.int64)
        order[places] = order[places][np.argsort(2 * node + is_above, kind="stable")]
        below = np.where(above % sizes, sizes - above, sizes // 2)
        firsts = np.column_stack([firsts, firsts + below]).ravel()
        sizes = np.column_stack([below, sizes - below]).ravel()
        levels.append((firsts, sizes))
    return order, levels


def _bounds(by_leaf: NDArray[Any], child: Ints, level_starts: Ints) -> NDArray[Any]:
    bounds = np.empty((len(child), 2, *by_leaf.shape[1:-1]), by_leaf.dtype)
    bounds[child < 0, LOW], bounds[child < 0, HIGH] = by_leaf.min(axis=-1), by_leaf.max(axis=-1)
    for first, end in zip(level_starts[-2::-1], level_starts[:0:-1], strict=True):
        nodes = first + np.flatnonzero(child[first:end] >= 0)
        left, right = bounds[child[nodes]], bounds[child[nodes] + 1]
        bounds[nodes, LOW] = np.minimum(left[:, LOW], right[:, LOW])
        bounds[nodes, HIGH] = np.maximum(left[:, HIGH], right[:, HIGH])
    return bounds
