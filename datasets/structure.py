"""The structure of a study's matched sets: how many controls each has, and whether they are reused.

It is stated in the design, or read from the analyst's own matching. Reruns follow it always. The
worst case needs sets of one size, since only then is the estimate linear in the pairs.
"""

from dataclasses import dataclass

import numpy as np

from robustz.core.capacities import with_capacities
from robustz.core.classes import ClassGraph
from robustz.datasets.pairing import Pairing, largest_matching
from robustz.datasets.study import Design
from robustz.datasets.treatment import GroupRows
from robustz.helpers.arrays import Ints, ranges, starts
from robustz.helpers.errors import InputError
from robustz.helpers.options import flag


@dataclass(frozen=True)
class Structure:
    """How a study's sets are made. Each has one treated unit."""

    wanted: Ints
    """For each treated unit, how many controls a rerun gives it, if it can."""
    is_with_replacement: bool
    size: int | None
    """The controls in every set of the matchings that are compared. None if the sets differ."""

    @property
    def ratio(self) -> int:
        """The most controls that a set has."""
        return int(self.wanted.max())

    @property
    def is_paired(self) -> bool:
        """Whether it is 1:1 and without replacement, which is what the range of Z needs."""
        return self.ratio == 1 and not self.is_with_replacement

    def as_flows(self, graph: ClassGraph) -> ClassGraph:
        """Return the graph whose largest matchings have these sets, which must be of one size."""
        assert self.size
        if self.is_paired:
            return graph
        return with_capacities(graph, self.size, self.is_with_replacement)


def stated_structure(design: Design, pairing: Pairing, groups: GroupRows) -> Structure:
    """Return the design's structure. Its sets have one size if all that have a partner can."""
    ratio = design.ratio or 1
    can_be_filled = ratio == 1 or _can_fill_every_set(pairing.blind_graph(), ratio, design.replace)
    wanted = np.full(len(groups.treated), ratio)
    return Structure(wanted, design.replace, ratio if can_be_filled else None)


def _can_fill_every_set(graph: ClassGraph, ratio: int, is_with_replacement: bool) -> bool:
    if not graph.size:
        return False
    if not is_with_replacement:
        needed = ratio * int(graph.treated.sizes.sum())
        return largest_matching(with_capacities(graph, ratio, False)) == needed
    counts = graph.partner_counts
    doubtful = np.flatnonzero(counts < ratio)  # each class of partners has at least one unit
    treated, control = graph.pairs_at(ranges(starts(counts)[doubtful], counts[doubtful])).T
    partners = np.bincount(treated, graph.control.sizes[control], len(counts))
    return bool((partners[doubtful] >= ratio).all())


def structure_of(pairs: Ints, design: Design, pairing: Pairing, groups: GroupRows) -> Structure:
    """Return the structure of the analyst's own matching.

    Sets can differ in size by design, or because the controls ran out. If a smaller set could have
    had a control that is still free, it is by design, and the reruns give each unit as many again.
    """
    counts = np.bincount(pairs[:, 0], minlength=len(groups.treated))
    fewest, most = int(counts[counts > 0].min()), int(counts.max())
    if design.ratio is not None and design.ratio < most:
        raise InputError(
            f"your matching has a set of 1:{most}, which {flag('--ratio', design.ratio)} does not "
            "allow; leave that out, since the ratio is read from the matching"
        )
    uses = np.bincount(pairs[:, 1], minlength=len(groups.control))
    short = np.flatnonzero((counts > 0) & (counts < most))
    varies_by_design = design.ratio is None and pairing.allows_any(short, np.flatnonzero(uses == 0))
    wanted = counts.clip(fewest) if varies_by_design else np.full_like(counts, design.ratio or most)
    return Structure(wanted, design.replace or bool(uses.max() > 1), None if len(short) else most)
