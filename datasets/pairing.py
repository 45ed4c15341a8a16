"""Allowed pairs from exact keys and calipers, without a treated × control matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustz.core import range_graph
from robustz.core.box_graph import Boxes, BoxGraph, build_box_graph
from robustz.core.classes import ClassGraph, Groups
from robustz.core.instance import MOST_PAIRS_NAMED_BY_LISTING, Instance, with_graph, with_pairs
from robustz.core.listed_graph import build_listed_graph, require_memory_to_list
from robustz.core.range_graph import RangeGraph, build_range_graph
from robustz.core.rounding import Outcomes
from robustz.datasets.conditions import Condition, doubt, partner_ranges, within
from robustz.helpers.arrays import Floats, Ints, group_rows
from robustz.helpers.errors import InputError
from robustz.helpers.resources import shortage

# A search's peak for each distinct row: without limits, and with them.
_BYTES_FOR_A_GROUP, _BYTES_UNDER_LIMITS = 1000, 3000
# With no more, a list takes no more memory than the latter.
_PAIRS_LISTED_PER_GROUP = 20
_SAMPLE = 1024


@dataclass(frozen=True)
class Pairing:
    """The allowed pairs, from which an instance can be built for any outcomes."""

    conditions: list[Condition]
    listed: Ints | None
    most: int | None
    """The class pairs that a user allows."""

    def instance(self, outcomes: Outcomes, kinds: tuple[Ints, Ints] | None) -> Instance:
        """Units of different ``kinds`` are kept apart."""
        if self.listed is None:
            return pair_up(outcomes, self.conditions, self.most, kinds)
        return with_pairs(outcomes, meeting(self.conditions, self.listed), kinds)

    def graph(self, outcomes: Outcomes, kinds: tuple[Ints, Ints] | None) -> ClassGraph:
        """That of the `instance`, but never listed where ranges will do."""
        if self.listed is None:
            return _graph(outcomes, self.conditions, self.most, kinds)
        return self.instance(outcomes, kinds).classes

    def reordered(self, treated: Ints, control: Ints) -> "Pairing":
        """With each group's units in the given order."""
        conditions = [
            each._replace(treated=each.treated[treated], control=each.control[control])
            for each in self.conditions
        ]
        if self.listed is None:
            return Pairing(conditions, None, self.most)
        ends = np.argsort(treated)[self.listed[:, 0]], np.argsort(control)[self.listed[:, 1]]
        return Pairing(conditions, np.column_stack(ends), self.most)


def pair_up(
    outcomes: Outcomes,
    conditions: Sequence[Condition],
    limit: int | None,
    kinds: tuple[Ints, Ints] | None = None,
) -> Instance:
    """The instance whose pairs meet every condition, if it has at most ``limit`` class pairs.

    Rows that agree in everything are searched for once. Units of different ``kinds`` never agree.
    """
    graph = _graph(outcomes, conditions, limit, kinds)
    if not isinstance(graph, RangeGraph):
        return with_graph(outcomes, graph)
    if not (graph.is_worth_listing or graph.needs_listing):
        return with_graph(outcomes, graph, largest_matching(graph))
    listed = graph.listed("some outcomes are so large that they must be listed")
    return with_graph(outcomes, listed, largest_matching(graph))


def largest_matching(graph: ClassGraph) -> int:
    if not isinstance(graph, BoxGraph) or graph.is_worth_listing:
        return graph.largest_matching()
    from robustz.solvers.flow.max_flow import most_pairs

    return most_pairs(graph)


def _graph(
    outcomes: Outcomes,
    conditions: Sequence[Condition],
    limit: int | None,
    kinds: tuple[Ints, Ints] | None,
) -> ClassGraph:
    treated, control, noise, _ = outcomes
    keys = [np.concatenate([c.treated, c.control]) for c in conditions if not c.width]
    block = group_rows(*keys)[0] if keys else np.zeros(len(treated) + len(control), np.int64)
    blocks = block[: len(treated)], block[len(treated) :]
    calipers = [condition for condition in conditions if condition.width]
    (treated_groups, treated_rows), (control_groups, control_rows) = (
        _group(treated, kinds and kinds[0], blocks[0], *(c.treated for c in calipers)),
        _group(control, kinds and kinds[1], blocks[1], *(c.control for c in calipers)),
    )
    groups = treated_groups, control_groups
    blocks = blocks[0][treated_rows], blocks[1][control_rows]
    calipers = [
        c._replace(treated=c.treated[treated_rows], control=c.control[control_rows])
        for c in calipers
    ]
    count = len(treated_rows) + len(control_rows)
    _require_memory_for(count, _BYTES_UNDER_LIMITS if kinds else _BYTES_FOR_A_GROUP)
    if len(calipers) <= 1:
        return _at_most(build_range_graph(*groups, *_ranges(blocks, *calipers), noise), limit)
    boxes = _boxes(blocks, calipers)
    sample = np.arange(0, len(treated_rows), len(treated_rows) // _SAMPLE + 1)
    in_sample = sum(int(is_allowed.sum()) for _, is_allowed in boxes.allowed(sample))
    estimate = len(treated_rows) * in_sample // max(len(sample), 1)
    if limit and estimate > 4 * limit:
        raise _too_many(f"about {estimate:,}", limit)
    if estimate > max(_PAIRS_LISTED_PER_GROUP * count, range_graph.MOST_PAIRS_WORTH_LISTING):
        return _at_most(build_box_graph(*groups, boxes, noise, MOST_PAIRS_NAMED_BY_LISTING), limit)
    return _at_most(build_listed_graph(*groups, _within_calipers(blocks, calipers), noise), limit)


def meeting(conditions: Sequence[Condition], pairs: Ints) -> Ints:
    """Those of the pairs that meet every condition."""
    for _, treated_values, control_values, width in conditions:
        pairs = pairs[within(treated_values[pairs[:, 0]], control_values[pairs[:, 1]], width)]
    return pairs


def _group(outcomes: Floats, kinds: Ints | None, *keys: Ints | Floats) -> tuple[Groups, Ints]:
    """The groups of rows that agree in everything, and each one's first row."""
    group_of, rows = group_rows(outcomes, *keys, *([] if kinds is None else [kinds]))
    return Groups(group_of, outcomes[rows], None if kinds is None else kinds[rows]), rows


def _ranges(blocks: tuple[Ints, Ints], caliper: Condition | None = None) -> tuple[Ints, Ints, Ints]:
    """An order of the controls, and where each treated row's partners start and end in it."""
    treated, control = blocks
    firsts, ends = treated, treated + 1
    if caliper:
        values, ranks = np.unique(caliper.control, return_inverse=True)
        low, high = partner_ranges(caliper.treated, values, caliper.width)
        firsts, ends = treated * len(values) + low, treated * len(values) + high
        control = control * len(values) + ranks
    order = np.argsort(control, kind="stable")
    return order, control[order].searchsorted(firsts), control[order].searchsorted(ends)


def _boxes(blocks: tuple[Ints, Ints], calipers: Sequence[Condition]) -> Boxes:
    """The ranges are those of the caliper that leaves the fewest pairs."""
    options = [_ranges(blocks, caliper) for caliper in calipers]
    first = int(np.argmin([(ends - firsts).sum() for _, firsts, ends in options]))
    (order, *ranges), places, boxes = options[first], [], []
    for caliper in (*calipers[:first], *calipers[first + 1 :]):
        values, ranks = np.unique(caliper.control, return_inverse=True)
        places.append(ranks[order])
        boxes.append(np.column_stack(partner_ranges(caliper.treated, values, caliper.width)))
    return Boxes.narrowed(order, np.column_stack(ranges), np.array(places), np.stack(boxes, axis=1))


def _within_calipers(blocks: tuple[Ints, Ints], calipers: Sequence[Condition]) -> Ints:
    """Where pairs are few, this is quicker than a look through each range."""
    from scipy.spatial import KDTree

    # Each caliper becomes a coordinate in which partners are at most 1 apart.
    axes = [(4.0 * blocks[0], 4.0 * blocks[1])]
    for caliper in calipers:
        unit = caliper.width + doubt(caliper)
        axes.append((caliper.treated / unit, caliper.control / unit))
    treated, control = (
        KDTree(np.column_stack(side), balanced_tree=False) for side in zip(*axes, strict=True)
    )
    count = int(treated.count_neighbors(control, 1.0, p=np.inf))
    require_memory_to_list(count, "they are few enough for each unit to be listed")
    found = treated.sparse_distance_matrix(control, 1.0, p=np.inf, output_type="ndarray")
    return meeting(calipers, np.column_stack([found["i"], found["j"]]).astype(np.int64, copy=False))


def _at_most(graph: ClassGraph, limit: int | None) -> ClassGraph:
    if limit and graph.size > limit:
        raise _too_many(f"{graph.size:,}", limit)
    return graph


def _too_many(count: str, limit: int) -> InputError:
    return InputError(
        f"{count} class pairs are allowed, over the limit of {limit:,}; narrow a caliper, add an "
        "exact key, round the outcome and the calipers' columns, or raise --max-class-pairs"
    )


def _require_memory_for(groups: int, each: int) -> None:
    if lack := shortage(groups * each):
        raise InputError(
            f"the study has {groups:,} distinct rows, and a test of it {lack}; use fewer rows, or "
            "round the outcome and the other columns, since rows that agree count once"
        )
