"""A class graph that holds the list of its pairs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustz.core.classes import ClassGraph, Groups, Side, merge_groups
from robustz.core.rounding import clean_differences
from robustz.helpers.arrays import Floats, Ints, frozen, starts
from robustz.helpers.errors import InputError
from robustz.helpers.resources import shortage

_BYTES_TO_LIST_A_PAIR = 150


@dataclass(frozen=True, eq=False)
class ListedGraph(ClassGraph):
    pairs: Ints
    differences: Floats

    @property
    def size(self) -> int:
        return len(self.pairs)

    def count_unit_pairs(self) -> int:
        return int(self.treated.sizes[self.pairs[:, 0]] @ self.control.sizes[self.pairs[:, 1]])

    def pairs_at(self, indices: Ints) -> Ints:
        return self.pairs[indices]

    def differences_at(self, indices: Ints) -> Floats:
        return self.differences[indices]

    def index_of(self, treated: Ints, control: Ints) -> Ints:
        wanted = treated * len(self.control.sizes) + control
        found = np.searchsorted(self._codes, wanted).clip(max=len(self._codes) - 1)
        return np.where(self._codes[found] == wanted, found, -1)

    @cached_property
    def _codes(self) -> Ints:
        return self.pairs[:, 0] * len(self.control.sizes) + self.pairs[:, 1]

    def largest_matching(self) -> int:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import maximum_flow

        rows, columns = len(self.treated.sizes), len(self.control.sizes)
        if not rows:
            return 0
        source, sink = rows + columns, rows + columns + 1
        partners = np.bincount(self.pairs[:, 0], minlength=rows)
        heads = [rows + self.pairs[:, 1], np.full(columns, sink), np.arange(rows)]
        limits = [np.repeat(self.treated.sizes, partners), self.control.sizes, self.treated.sizes]
        degrees = np.concatenate([partners, np.ones(columns, np.int64), [rows, 0]])
        arcs = (np.concatenate(part, dtype=np.int32) for part in (limits, heads, [starts(degrees)]))
        network = csr_array(tuple(arcs), shape=(sink + 1, sink + 1))
        del heads, limits
        return int(maximum_flow(network, source, sink).flow_value)


def build_listed_graph(treated: Groups, control: Groups, pairs: Ints, noise: float) -> ListedGraph:
    """Merge groups into classes, given the distinct pairs of groups that are allowed."""
    treated_side, treated_class = _merge(treated, pairs[:, 0], pairs[:, 1], len(control.outcomes))
    control_side, control_class = _merge(control, pairs[:, 1], pairs[:, 0], len(treated.outcomes))
    pairs = distinct_pairs(treated_class[pairs[:, 0]], control_class[pairs[:, 1]])
    return list_graph(treated_side, control_side, pairs, noise)


def list_graph(treated: Side, control: Side, pairs: Ints, noise: float) -> ListedGraph:
    outcomes = treated.outcomes[pairs[:, 0]], control.outcomes[pairs[:, 1]]
    differences = frozen(clean_differences(*outcomes, noise))
    return ListedGraph(treated, control, frozen(pairs), differences)


def require_memory_to_list(pairs: int, reason: str, what: str = "class pairs") -> None:
    if lack := shortage(pairs * _BYTES_TO_LIST_A_PAIR):
        raise InputError(
            f"{pairs:,} {what} are allowed, and {reason}; that {lack}, "
            "so narrow a caliper or add an exact key"
        )


def distinct_pairs(treated: Ints, control: Ints) -> Ints:
    width = int(control.max(initial=0)) + 1
    codes = np.sort(treated * width + control)
    return np.column_stack(np.divmod(codes[np.diff(codes, prepend=-1) != 0], width))


def partner_tags(count: int) -> NDArray[np.uint64]:
    """A set of partners is known by the sum of their random 128-bit tags, held in two lines."""
    return np.random.default_rng(0).integers(2**64, size=(2, count), dtype=np.uint64)


def _merge(groups: Groups, own: Ints, partner: Ints, partners: int) -> tuple[Side, Ints]:
    count = len(groups.outcomes)
    tags = partner_tags(partners)
    signatures = np.zeros((2, count), np.uint64)
    for signature, tag in zip(signatures, tags, strict=True):
        np.add.at(signature, own, tag[partner])
    return merge_groups(groups, np.flatnonzero(np.bincount(own, minlength=count)), *signatures)
