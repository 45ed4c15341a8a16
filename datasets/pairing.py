"""Finding the allowed pairs from exact keys and calipers, without a treated × control matrix.

Rows that agree in everything are grouped first, and the keys sort the groups into blocks. With at
most one caliper, a treated group's partners are then a range of the sorted controls. With more,
they fill a box, and are listed by a k-d tree only if they are few.

A caliper holds as it does in decimals, so that 7.8 and 13.8 are within 6 of each other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Context, Decimal
from typing import NamedTuple

import numpy as np

from robustz.core import range_graph
from robustz.core.classes import ClassGraph, Groups, build_listed_graph, require_memory_to_list
from robustz.core.instance import MOST_PAIRS_NAMED_BY_LISTING, Instance, with_graph, with_pairs
from robustz.core.range_graph import Boxes, build_box_graph, build_range_graph
from robustz.core.rounding import Outcomes
from robustz.helpers.arrays import Bools, Floats, Ints, group_rows
from robustz.helpers.errors import InputError
from robustz.helpers.options import flag
from robustz.helpers.resources import shortage

_EPSILON = np.finfo(float).eps
_EXACT = Context(prec=800)  # enough digits for the difference of any two floats
# A search's peak memory for each group of equal rows.
_BYTES_WITHOUT_LIMITS = 1000
_BYTES_UNDER_LIMITS = 3000
# A list of so many pairs for each group takes no more memory than a search under limits.
_PAIRS_LISTED_PER_GROUP = 20
_GROUPS_SAMPLED = 1024
# An estimate of the pairs refuses a study only if it is so many times the limit.
_MARGIN_OF_AN_ESTIMATE = 4


class Condition(NamedTuple):
    """A rule that two units may pair only if their values are within ``width`` of each other.

    That is a caliper, or with a width of 0 an exact key.
    """

    name: str
    treated: Floats
    control: Floats
    width: float = 0.0

    def allows(self, pairs: Ints) -> Bools:
        """Return whether each of the (treated, control) pairs meets the condition."""
        return _within(self.treated[pairs[:, 0]], self.control[pairs[:, 1]], self.width)

    def of_units(self, treated: Ints, control: Ints) -> "Condition":
        """Return the condition for just these units, in this order."""
        return self._replace(treated=self.treated[treated], control=self.control[control])


@dataclass(frozen=True)
class Pairing:
    """The allowed pairs, as an instance for any outcomes or as a blind graph.

    The closest matching and the random draws must break ties, and by the order of the rows a table
    that is sorted by outcome would bias them. So they use the blind graph, which has no outcomes
    and shuffled units.
    """

    conditions: list[Condition]
    listed: Ints | None
    """The user's list of pairs, if there is one. They must meet the conditions too."""
    max_class_pairs: int | None
    blind_order: Callable[[], tuple[Ints, Ints]]
    """Returns the treated and the control units as they are shuffled. Few uses need that."""

    def instance(self, outcomes: Outcomes, kinds: tuple[Ints, Ints] | None) -> Instance:
        """Return the instance for these outcomes, as `pair_up` does, but refuse an empty one."""
        if self.listed is None:
            instance = pair_up(outcomes, self.conditions, self.max_class_pairs, kinds)
        else:
            instance = with_pairs(outcomes, _meeting_all(self.conditions, self.listed), kinds)
        if not instance.max_pairs:
            share, name = max(
                (1 - self._share_allowed(each), each.name) for each in self.conditions
            )
            raise InputError(
                f"no pair is allowed; {name} removes most: {share:.1%} of the pairs on its own"
            )
        return instance

    def blind_graph(self, kinds: tuple[Ints, Ints] | None = None) -> ClassGraph:
        """Return the graph of the allowed pairs, with no outcomes and with shuffled units."""
        treated, control = self.blind_order()
        no_outcomes = Outcomes(np.zeros(len(treated)), np.zeros(len(control)))
        if kinds is not None:
            kinds = kinds[0][treated], kinds[1][control]
        if self.listed is None:
            conditions = [condition.of_units(treated, control) for condition in self.conditions]
            return _class_graph(no_outcomes, conditions, self.max_class_pairs, kinds)
        pairs = _meeting_all(self.conditions, self.listed)
        shuffled = [np.argsort(treated)[pairs[:, 0]], np.argsort(control)[pairs[:, 1]]]
        return with_pairs(no_outcomes, np.column_stack(shuffled), kinds).classes

    def allows_any(self, treated: Ints, control: Ints) -> bool:
        """Return whether one of these treated units may be paired with one of these controls."""
        if not (len(treated) and len(control)):
            return False
        if self.listed is not None:
            pairs = _meeting_all(self.conditions, self.listed)
            return bool((np.isin(pairs[:, 0], treated) & np.isin(pairs[:, 1], control)).any())
        no_outcomes = Outcomes(np.zeros(len(treated)), np.zeros(len(control)))
        conditions = [condition.of_units(treated, control) for condition in self.conditions]
        return _class_graph(no_outcomes, conditions, None, None).size > 0

    def strata(self, treated_count: int, control_count: int) -> Ints:
        """Return a label for each treated unit, which is the same where the exact keys agree."""
        keys = [condition for condition in self.conditions if not condition.width]
        return _blocks(keys, treated_count, control_count)[0]

    def unshuffled(self, pairs: Ints) -> Ints:
        """Return pairs of the blind graph's units as pairs of the study's, by treated unit."""
        treated, control = self.blind_order()
        pairs = np.column_stack([treated[pairs[:, 0]], control[pairs[:, 1]]])
        return pairs[np.argsort(pairs[:, 0] * len(control) + pairs[:, 1])]

    def _share_allowed(self, condition: Condition) -> float:
        if self.listed is not None:
            return float(condition.allows(self.listed).mean())
        control = np.sort(condition.control)
        firsts = control.searchsorted(condition.treated - condition.width)
        ends = control.searchsorted(condition.treated + condition.width, "right")
        return int((ends - firsts).sum()) / (len(condition.treated) * len(control))


def pair_up(
    outcomes: Outcomes,
    conditions: Sequence[Condition],
    max_class_pairs: int | None,
    kinds: tuple[Ints, Ints] | None = None,
) -> Instance:
    """Return the instance whose pairs meet every condition.

    ``kinds`` label each group's units, and only units of one kind can share a class.
    Raises InputError if it has too many class pairs, or would not fit in the memory.
    """
    graph = _class_graph(outcomes, conditions, max_class_pairs, kinds)
    kept = graph
    if graph.is_worth_listing or graph.needs_listing:
        kept = graph.listed("some outcomes are so large that they must be listed")
    return with_graph(outcomes, kept, largest_matching(graph))


def largest_matching(graph: ClassGraph) -> int:
    """Return the most pairs that a matching can have, without listing a large graph's pairs."""
    if graph.largest_matching_is_cheap:
        return graph.largest_matching()
    from robustz.solvers.flow.max_flow import most_pairs

    return most_pairs(graph)


def _class_graph(
    outcomes: Outcomes,
    conditions: Sequence[Condition],
    max_class_pairs: int | None,
    kinds: tuple[Ints, Ints] | None,
) -> ClassGraph:
    """Return the graph of the pairs that meet the conditions: as ranges, as boxes or as a list."""
    keys = [condition for condition in conditions if not condition.width]
    calipers = [condition for condition in conditions if condition.width]
    treated_blocks, control_blocks = _blocks(keys, len(outcomes.treated), len(outcomes.control))
    treated_kinds, control_kinds = kinds or (None, None)
    treated, first_treated = _group_equal_units(
        outcomes.treated, treated_kinds, treated_blocks, *(each.treated for each in calipers)
    )
    control, first_control = _group_equal_units(
        outcomes.control, control_kinds, control_blocks, *(each.control for each in calipers)
    )
    group_count = len(first_treated) + len(first_control)
    if lack := shortage(group_count * (_BYTES_UNDER_LIMITS if kinds else _BYTES_WITHOUT_LIMITS)):
        raise InputError(
            f"the study has {group_count:,} distinct rows, and a test of it {lack}; use fewer "
            "rows, or round the outcome and the other columns, since rows that agree count once"
        )

    # From here on, each group's first unit stands for it.
    blocks = treated_blocks[first_treated], control_blocks[first_control]
    calipers = [caliper.of_units(first_treated, first_control) for caliper in calipers]
    graph: ClassGraph
    noise = outcomes.noise
    if len(calipers) <= 1:
        graph = build_range_graph(treated, control, *_ranges(blocks, *calipers), noise)
    else:
        boxes = _boxes(blocks, calipers)
        estimate = _estimate_pairs(boxes, len(first_treated))
        if max_class_pairs and estimate > _MARGIN_OF_AN_ESTIMATE * max_class_pairs:
            raise _too_many_pairs(f"about {estimate:,}", max_class_pairs)
        pairs_in_memory = _PAIRS_LISTED_PER_GROUP * group_count
        if estimate > max(pairs_in_memory, range_graph.MOST_PAIRS_WORTH_LISTING):
            graph = build_box_graph(treated, control, boxes, noise, MOST_PAIRS_NAMED_BY_LISTING)
        else:
            graph = build_listed_graph(treated, control, _list_by_tree(blocks, calipers), noise)
    if max_class_pairs and graph.size > max_class_pairs:
        raise _too_many_pairs(f"{graph.size:,}", max_class_pairs)
    return graph


def _blocks(keys: Sequence[Condition], treated_count: int, control_count: int) -> tuple[Ints, Ints]:
    """Return the treated units' and the controls' blocks, in each of which all the keys agree."""
    block = np.zeros(treated_count + control_count, np.int64)
    if keys:
        block, _ = group_rows(*(np.concatenate([key.treated, key.control]) for key in keys))
    return block[:treated_count], block[treated_count:]


def _group_equal_units(
    outcomes: Floats, kinds: Ints | None, *columns: Ints | Floats
) -> tuple[Groups, Ints]:
    """Return the groups of units that agree in everything, and each group's first unit."""
    if kinds is None:
        group_of, firsts = group_rows(outcomes, *columns)
        return Groups(group_of, outcomes[firsts], None), firsts
    group_of, firsts = group_rows(outcomes, *columns, kinds)
    return Groups(group_of, outcomes[firsts], kinds[firsts]), firsts


def _ranges(blocks: tuple[Ints, Ints], caliper: Condition | None = None) -> tuple[Ints, Ints, Ints]:
    """Return an order of the controls, and where in it each unit's partners start and end."""
    treated_blocks, control_blocks = blocks
    if caliper is None:
        sort_keys = control_blocks
        firsts = treated_blocks
        ends = treated_blocks + 1
    else:
        # One number sorts by the block, and within it by the rank of the caliper's value.
        values, ranks = np.unique(caliper.control, return_inverse=True)
        first_ranks, end_ranks = _partner_ranges(caliper.treated, values, caliper.width)
        sort_keys = control_blocks * len(values) + ranks
        firsts = treated_blocks * len(values) + first_ranks
        ends = treated_blocks * len(values) + end_ranks
    order = np.argsort(sort_keys, kind="stable")
    ascending = sort_keys[order]
    return order, ascending.searchsorted(firsts), ascending.searchsorted(ends)


def _boxes(blocks: tuple[Ints, Ints], calipers: Sequence[Condition]) -> Boxes:
    """Return the ranges of the strictest caliper, with the bounds that the others set in them."""
    candidates = [_ranges(blocks, caliper) for caliper in calipers]
    strictest = int(np.argmin([(ends - firsts).sum() for _, firsts, ends in candidates]))
    order, firsts, ends = candidates[strictest]
    places = []
    bounds = []
    for caliper in (*calipers[:strictest], *calipers[strictest + 1 :]):
        values, ranks = np.unique(caliper.control, return_inverse=True)
        places.append(ranks[order])
        bounds.append(np.column_stack(_partner_ranges(caliper.treated, values, caliper.width)))
    ranges = np.column_stack([firsts, ends])
    return Boxes.narrowed(order, ranges, np.array(places), np.stack(bounds, axis=1))


def _estimate_pairs(boxes: Boxes, treated_count: int) -> int:
    """Estimate the number of pairs from the partners of evenly spaced treated units."""
    sample = np.arange(0, treated_count, treated_count // _GROUPS_SAMPLED + 1)
    partners = sum(int(is_allowed.sum()) for _, is_allowed in boxes.allowed(sample))
    return treated_count * partners // max(len(sample), 1)


def _list_by_tree(blocks: tuple[Ints, Ints], calipers: Sequence[Condition]) -> Ints:
    """List the pairs with k-d trees. Where they are few, that beats a look through each range."""
    from scipy.spatial import KDTree

    # In each coordinate partners are at most 1 apart, and different blocks are farther.
    treated_axes = [4.0 * blocks[0]]
    control_axes = [4.0 * blocks[1]]
    for caliper in calipers:
        reach = caliper.width + _rounding_margin(caliper.treated, caliper.control, caliper.width)
        treated_axes.append(caliper.treated / reach)
        control_axes.append(caliper.control / reach)
    treated = KDTree(np.column_stack(treated_axes), balanced_tree=False)
    control = KDTree(np.column_stack(control_axes), balanced_tree=False)

    count = int(treated.count_neighbors(control, 1.0, p=np.inf))
    require_memory_to_list(count, "they are few enough for each unit to be listed")
    near = treated.sparse_distance_matrix(control, 1.0, p=np.inf, output_type="ndarray")
    candidates = np.column_stack([near["i"], near["j"]]).astype(np.int64, copy=False)
    return _meeting_all(calipers, candidates)


def _meeting_all(conditions: Sequence[Condition], pairs: Ints) -> Ints:
    for condition in conditions:
        pairs = pairs[condition.allows(pairs)]
    return pairs


def _within(treated: Floats, control: Floats, width: float) -> Bools:
    """Return whether |treated − control| ≤ width. Close calls are decided in decimals."""
    excess = np.abs(treated - control) - width
    is_allowed = excess <= 0
    noise = 4 * _EPSILON * np.maximum(np.abs(treated), np.abs(control))
    close = np.flatnonzero(np.abs(excess) <= noise)
    if width and len(close):
        # Decimals are slow, so each distinct pair of values is decided once.
        case_of, firsts = group_rows(treated[close], control[close])
        cases = zip(treated[close[firsts]].tolist(), control[close[firsts]].tolist(), strict=True)
        gaps = (_EXACT.subtract(_decimal(a), _decimal(b)).copy_abs() for a, b in cases)
        limit = _decimal(width)
        is_allowed[close] = np.array([gap <= limit for gap in gaps])[case_of]
    return is_allowed


def _decimal(value: float) -> Decimal:
    """Return the shortest decimal that is read as this float."""
    return Decimal(repr(float(value)))


def _rounding_margin(treated: Floats, control: Floats, width: float) -> float:
    """Return how near the width a gap must be for floats and decimals to disagree about it."""
    largest = max(np.abs(treated).max(), np.abs(control).max())
    return float(16 * _EPSILON * (largest + width))


def _partner_ranges(treated: Floats, control: Floats, width: float) -> tuple[Ints, Ints]:
    """Return where each treated value's partners start and end among ascending control values."""
    too_low = _count_too_low(treated, control, width)
    too_high = _count_too_low(-treated, -control[::-1], width)
    return too_low, len(control) - too_high


def _count_too_low(treated: Floats, control: Floats, width: float) -> Ints:
    """Return how many of the ascending control values are below each treated value's reach."""
    margin = _rounding_margin(treated, control, width)
    low = control.searchsorted(treated - width - margin)
    high = control.searchsorted(np.minimum(treated - width + margin, treated))
    # The values between those bounds are close calls, which bisection settles.
    while len(unsettled := np.flatnonzero(low < high)):
        middle = (low[unsettled] + high[unsettled]) // 2
        is_allowed = _within(treated[unsettled], control[middle], width)
        high[unsettled[is_allowed]] = middle[is_allowed]
        low[unsettled[~is_allowed]] = middle[~is_allowed] + 1
    return low


def _too_many_pairs(count: str, limit: int) -> InputError:
    return InputError(
        f"{count} class pairs are allowed, over the limit of {limit:,}; narrow a caliper, add an "
        "exact key, round the outcome and the calipers' columns, or raise "
        f"{flag('--max-class-pairs')}"
    )
