"""An instance of the robust Z-test: outcomes, and the pairs that may be matched."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from robustz.core.box_graph import BoxGraph
from robustz.core.classes import ClassGraph, Groups, Side
from robustz.core.limits import (
    Closest,
    Limit,
    limits_from_arrays,
    limits_to_arrays,
    with_every_least,
)
from robustz.core.listed_graph import (
    ListedGraph,
    build_listed_graph,
    distinct_pairs,
    require_memory_to_list,
)
from robustz.core.range_graph import RangeGraph
from robustz.core.rounding import Outcomes, settle
from robustz.helpers.arrays import Floats, Ints, frozen, ranges, starts
from robustz.helpers.errors import InputError
from robustz.helpers.wording import counted

_LARGEST_OUTCOME = np.finfo(float).max / 4
# Stored runs know instances up to this size by the digest of their listing.
MOST_PAIRS_NAMED_BY_LISTING = 10_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Instance:
    """Outcomes, and a bipartite graph of the pairs that may be matched. It is read-only.

    Get one from `from_pairs` or `load_dataset`.

    Attributes:
        treated_outcomes: One value for each treated unit, with or without a partner.
        control_outcomes: The same for the controls.
        classes: The graph on classes of interchangeable units. ``classes.pairs`` and
            ``classes.differences`` are those of the class pairs, and are listed on first use.
            ``classes.treated`` and ``classes.control`` each have ``sizes`` and ``outcomes`` by
            class, and ``class_of`` by unit, which is −1 without a partner.
        max_pairs: The largest n: the size of a maximum matching, even if it misses the limits.
        limits: The side constraints that a matching must meet; usually none. Each has a ``name``,
            ``values(pairs)`` for the number that it gives each pair, and ``bounds(n)`` for the
            least and the greatest mean of those numbers.

    Example:
        >>> study = robustz.Instance.from_pairs(
        ...     [5, 7, 9], [1, 2, 4], [(0, 0), (1, 0), (1, 1), (2, 2)]
        ... )
        >>> study.max_pairs, study.differences.tolist()
        (3, [4.0, 6.0, 5.0, 5.0])
    """

    treated_outcomes: Floats
    control_outcomes: Floats
    classes: ClassGraph
    max_pairs: int
    limits: tuple[Limit, ...] = ()
    _rounded_by: float = 0.0
    """The most that an outcome changed when its noise was removed. It is not stored."""

    @classmethod
    def from_pairs(
        cls, treated_outcomes: ArrayLike, control_outcomes: ArrayLike, pairs: ArrayLike
    ) -> "Instance":
        """Build an instance without limits.

        Args:
            treated_outcomes: A finite number for each treated unit.
            control_outcomes: The same for the controls.
            pairs: The allowed pairs, as (k, 2) treated and control indices from 0. A repeated
                pair counts once.

        Returns:
            The instance.

        Raises:
            InputError: If an outcome is not finite, or an index is out of range.
        """
        outcomes = as_outcomes(treated_outcomes, control_outcomes)
        return with_pairs(outcomes, as_unit_pairs(pairs, *map(len, outcomes[:2])))

    @property
    def pairs(self) -> Ints:
        """(k, 2) treated and control indices, in ascending order. Listed on first use."""
        return self._listing[0]

    @property
    def differences(self) -> Floats:
        """(k,) treated outcome − control outcome, for each row of `pairs`."""
        return self._listing[1]

    @property
    def pair_count(self) -> int:
        """``len(pairs)``, without listing them."""
        return self.classes.count_unit_pairs()

    def violations(self, pairs: ArrayLike) -> Floats:
        """Measure by how much a matching breaks each limit, cheaply enough for a penalty.

        Args:
            pairs: (n, 2) allowed treated and control indices. Nothing else about them is checked.

        Returns:
            For each of the `limits`, how far the mean over these pairs lies beyond it, or else 0.
        """
        given = as_unit_pairs(pairs, len(self.treated_outcomes), len(self.control_outcomes))
        if not 0 < len(given) <= self.max_pairs:
            raise InputError(f"a matching has 1 to {self.max_pairs:,} pairs, not {len(given):,}")
        means = np.array([limit.values(given).mean() for limit in self.limits])
        low, high = np.reshape([limit.bounds(len(given)) for limit in self.limits], (-1, 2)).T
        beyond: Floats = np.maximum(low - means, means - high).clip(0)
        return beyond

    @cached_property
    def _listing(self) -> tuple[Ints, Floats]:
        graph = self.classes
        require_memory_to_list(self.pair_count, "`pairs` and `differences` list them", "pairs")
        # Sort each treated class's partners once, then repeat them for each of its units.
        widths = graph.control.sizes[graph.pairs[:, 1]]
        class_pair = np.repeat(np.arange(len(widths)), widths)
        members = ranges(graph.control.member_starts[graph.pairs[:, 1]], widths)
        partner, owner = graph.control.members[members], graph.pairs[class_pair, 0]
        order = np.argsort(owner * len(self.control_outcomes) + partner, kind="stable")
        degrees = np.bincount(owner, minlength=len(graph.treated.sizes))
        units = np.flatnonzero(graph.treated.class_of >= 0)
        classes = graph.treated.class_of[units]
        rows = order[ranges(starts(degrees)[classes], degrees[classes])]
        pairs = np.column_stack([np.repeat(units, degrees[classes]), partner[rows]])
        return frozen(pairs), frozen(graph.differences[class_pair[rows]])

    def __reduce__(self) -> tuple[Any, ...]:
        return _thaw, (to_arrays(self), [limit._closest for limit in self.limits])

    def __repr__(self) -> str:
        limits = f", {counted(len(self.limits), 'limit')}" if self.limits else ""
        return (
            f"<Instance: {len(self.treated_outcomes):,} treated, "
            f"{len(self.control_outcomes):,} control, {self.pair_count:,} allowed pairs, "
            f"largest n {self.max_pairs:,}{limits}>"
        )


def with_pairs(outcomes: Outcomes, pairs: Ints, kinds: tuple[Ints, Ints] | None = None) -> Instance:
    treated, control = (
        Groups(np.arange(len(side)), side + 0.0, kind)
        for side, kind in zip(outcomes[:2], kinds or (None, None), strict=True)
    )
    distinct = distinct_pairs(pairs[:, 0], pairs[:, 1])
    return with_graph(outcomes, build_listed_graph(treated, control, distinct, outcomes.noise))


def with_graph(outcomes: Outcomes, graph: ClassGraph, max_pairs: int | None = None) -> Instance:
    largest = graph.largest_matching() if max_pairs is None else max_pairs
    treated, control = (frozen(side + 0.0) for side in outcomes[:2])  # −0.0 becomes 0.0
    return Instance(treated, control, graph, largest, _rounded_by=outcomes.moved)


def to_arrays(instance: Instance) -> dict[str, NDArray[Any]]:
    """Everything that an instance holds, under the names of the stored format."""
    graph = instance.classes
    arrays: dict[str, NDArray[Any]] = {
        "treated_outcomes": instance.treated_outcomes,
        "control_outcomes": instance.control_outcomes,
        "max_pairs": np.array([instance.max_pairs], np.int64),
    }
    if isinstance(graph, RangeGraph):
        arrays |= {"control_order": graph.order, "partner_ranges": graph.ranges}
        arrays["noise"] = np.array([graph.noise])
        if isinstance(graph, BoxGraph):
            arrays |= {"control_places": graph.places, "partner_boxes": graph.boxes}
            arrays["partner_counts"] = graph.degrees
    else:
        arrays |= {"class_pairs": graph.pairs, "class_differences": graph.differences}
    for name, side in (("treated", graph.treated), ("control", graph.control)):
        arrays[f"{name}_class_of"] = side.class_of
        arrays[f"{name}_class_sizes"] = side.sizes
        arrays[f"{name}_class_outcomes"] = side.outcomes
    return arrays | limits_to_arrays(instance.limits) if instance.limits else arrays


def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> Instance:
    treated, control = (
        Side(*(arrays[f"{name}_class_{part}"] for part in ("of", "sizes", "outcomes")))
        for name in ("treated", "control")
    )
    graph: ClassGraph
    if "partner_ranges" in arrays:
        order, noise = arrays["control_order"], float(arrays["noise"][0])
        graph = RangeGraph(treated, control, order, arrays["partner_ranges"], noise)
        if "partner_boxes" in arrays:
            boxes = (arrays[name] for name in ("control_places", "partner_boxes", "partner_counts"))
            graph = BoxGraph(treated, control, order, graph.ranges, noise, *boxes)
    else:
        graph = ListedGraph(treated, control, arrays["class_pairs"], arrays["class_differences"])
    max_pairs = int(arrays["max_pairs"][0])
    limits = limits_from_arrays(arrays) if "limit0_name" in arrays else ()
    return Instance(
        arrays["treated_outcomes"], arrays["control_outcomes"], graph, max_pairs, limits
    )


def _thaw(arrays: Mapping[str, NDArray[Any]], closest: Sequence[Closest | None] = ()) -> Instance:
    return _asking(from_arrays({name: frozen(array) for name, array in arrays.items()}), closest)


def fresh_view(instance: Instance) -> Instance:
    """The same data with nothing cached, so that no solve profits from an earlier one."""
    views = {name: array.view() for name, array in to_arrays(instance).items()}
    return _asking(from_arrays(views), [limit._closest for limit in instance.limits])


def _asking(instance: Instance, closest: Sequence[Closest | None]) -> Instance:
    if not any(closest):
        return instance
    both = zip(instance.limits, closest, strict=True)
    return replace(instance, limits=tuple(replace(limit, _closest=own) for limit, own in both))


def as_stored(instance: Instance) -> Instance:
    """Unless it is huge, with a slack's least mean for every n, which its name has always held."""
    if instance.classes.size > MOST_PAIRS_NAMED_BY_LISTING:
        return instance
    return replace(instance, limits=tuple(map(with_every_least, instance.limits)))


def digest(instance: Instance) -> str:
    """A name for the instance's content."""
    graph = instance.classes
    is_small = graph.size <= MOST_PAIRS_NAMED_BY_LISTING
    was_listed = isinstance(graph, BoxGraph) or not instance.limits
    if isinstance(graph, RangeGraph) and is_small and was_listed:
        instance = replace(instance, classes=graph.listed())
    return arrays_digest(to_arrays(as_stored(instance)))


def arrays_digest(arrays: Mapping[str, NDArray[Any]]) -> str:
    content = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        content.update(f"{name}{array.shape}".encode())
        content.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return content.hexdigest()[:20]


def as_whole_numbers(values: object, what: str) -> Ints:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a regular array of whole numbers") from None
    whole_floats = array.dtype.kind == "f" and np.all(
        (abs(array) < 2**53) & (array == array.round())
    )
    if array.dtype.kind not in "iu" and not whole_floats:
        raise InputError(f"{what} must be whole numbers")
    return array.astype(np.int64)


def as_unit_pairs(pairs: object, treated: int, control: int) -> Ints:
    """Check that ``pairs`` is a (k, 2) array of existing units."""
    indices = as_whole_numbers(pairs, "pairs")
    if indices.size == 0:
        return indices.reshape(0, 2)
    if indices.ndim != 2 or indices.shape[1] != 2:
        raise InputError(f"pairs must have shape (k, 2), not {indices.shape}")
    for units, count, side in zip(
        indices.T, (treated, control), ("treated", "control"), strict=True
    ):
        outside = units[(units < 0) | (units >= count)]
        if len(outside):
            raise InputError(f"{side} index {outside[0]} is outside the {count} {side} units")
    return indices


def as_outcomes(treated: ArrayLike, control: ArrayLike, single: bool = False) -> Outcomes:
    """Check the outcomes, and settle their rounding. ``single``: they were float32."""
    single = single or all(
        getattr(side, "dtype", None) == np.float32 for side in (treated, control)
    )
    return settle(_as_numbers(treated, "treated"), _as_numbers(control, "control"), single)


def _as_numbers(values: ArrayLike, side: str) -> Floats:
    try:
        outcomes = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{side} outcomes must be numbers") from None
    if outcomes.ndim != 1:
        raise InputError(f"{side} outcomes must be one-dimensional, not of shape {outcomes.shape}")
    bad = np.flatnonzero(~(np.abs(outcomes) <= _LARGEST_OUTCOME))
    if len(bad):
        raise InputError(f"{side} outcome {bad[0]} is {outcomes[bad[0]]}; outcomes must be finite")
    return outcomes
