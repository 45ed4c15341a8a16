"""A tree for many covariates, whose distances are worked out once and kept.

In many dimensions every box is near every row, so a k-d tree skips nothing, and each search works
all the distances out again. Yet they are one matrix product. Here each is rounded down to 16 bits,
which gives a valid bound for any cost, and only the few pairs that pass it are measured exactly.
The tree then serves only to skip what a caliper or the prices rule out.
"""

import numpy as np

from robustz.helpers.arrays import Ints, starts
from robustz.helpers.resources import shortage
from robustz.solvers.spatial.tree import HIGH, LEAF, LOW, KnownDistances, Points, Tree, build_tree

# With fewer, a k-d tree always skips enough.
_FEWEST_DIMENSIONS = 8
_MOST_KEPT = 300_000_000
_ROWS_AT_ONCE = 128
_LEVELS = np.iinfo(np.uint16).max
# In steps. It is far more than the product's rounding, even for a distance near 0.
_MARGIN = 0.1
_ROWS_SAMPLED = 32
# A leaf costs as much as so many coordinates, besides its own.
_COST_OF_A_LEAF = 12


def tree_by_distance(rows: Points, controls: Points) -> Tree:
    """Return a k-d tree, or else one with known distances if a sample shows that to be quicker."""
    tree = build_tree(rows, controls, by_distance=True)
    if rows.coordinates.shape[1] < _FEWEST_DIMENSIONS:
        return tree
    # Each row's range of controls, widened to whole leaves.
    first, last = rows.places[:, :, 0].T.astype(np.int64)
    firsts = first // LEAF * LEAF
    widths = ((last // LEAF + 1) * LEAF - firsts).clip(0)
    kept = int(widths.sum())
    fits = kept <= _MOST_KEPT and not shortage(2 * kept)
    work_of_a_scan = _COST_OF_A_LEAF * widths.mean() / LEAF
    if not fits or _work_of_a_search(tree, rows, controls) <= work_of_a_scan:
        return tree
    known = _measure(rows, controls, firsts, widths)
    return build_tree(rows, controls, by_distance=False, known=known)


def _work_of_a_search(tree: Tree, rows: Points, controls: Points) -> float:
    """Return the mean cost of the leaves that a search for a row's nearest cannot skip."""
    is_leaf = tree.child < 0
    boxes, places = tree.coordinate_bounds[is_leaf], tree.place_bounds[is_leaf, :, 0]
    visited = []
    for row in range(0, len(rows.outcomes), 1 + len(rows.outcomes) // _ROWS_SAMPLED):
        point, (first, last) = rows.coordinates[row], rows.places[row, :, 0]
        to_partners = np.linalg.norm(controls.coordinates[first : last + 1] - point, axis=1)
        to_leaves = np.linalg.norm(point.clip(boxes[:, LOW], boxes[:, HIGH]) - point, axis=1)
        is_allowed = (places[:, LOW] <= last) & (places[:, HIGH] >= first)
        visited.append((is_allowed & (to_leaves <= to_partners.min(initial=np.inf))).sum())
    return float(np.mean(visited) * (_COST_OF_A_LEAF + rows.coordinates.shape[1]))


def _measure(rows: Points, controls: Points, firsts: Ints, widths: Ints) -> KnownDistances:
    """Return bounds on each row's distances to so many controls from its first on."""
    centre = controls.coordinates.mean(axis=0)
    of_rows = rows.coordinates - centre
    of_controls = np.pad(controls.coordinates - centre, ((0, LEAF), (0, 0)))
    largest = sum(np.linalg.norm(each, axis=1).max() for each in (of_rows, of_controls))
    step = float(largest) / _LEVELS or 1.0
    of_rows /= step
    of_controls /= step
    row_squares = np.einsum("ij,ij->i", of_rows, of_rows)
    control_squares = np.einsum("ij,ij->i", of_controls, of_controls)

    bounds = starts(widths)
    floors = np.empty(bounds[-1], np.uint16)
    # Rows with much the same partners follow each other, so little of a block is wasted.
    for top in range(0, len(firsts), _ROWS_AT_ONCE):
        block = slice(top, top + _ROWS_AT_ONCE)
        first, end = firsts[block].min(), (firsts[block] + widths[block]).max()
        squares = -2 * of_rows[block] @ of_controls[first:end].T
        squares += row_squares[block, None]
        squares += control_squares[first:end]
        distances = np.sqrt(squares.clip(0, out=squares), out=squares)
        levels = (distances - _MARGIN).astype(np.uint16)  # which rounds towards 0
        for row, line in enumerate(levels, top):
            floors[bounds[row] : bounds[row + 1]] = line[firsts[row] - first :][: widths[row]]
    return KnownDistances(floors, bounds[:-1] - firsts, step, controls.coordinates.copy())
