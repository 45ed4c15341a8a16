"""The network's arcs. Flow runs source → treated class → control class → sink.

Treated classes are the first nodes, and control classes the next. A *pair arc* has no capacity,
so outside the basis it has no state and needs no memory. Every node but the two roots has one
*own arc*, which costs nothing and joins it to its root, directly or through a node of a level.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.solvers.flow.compiled import signed, step
from robustz.solvers.simplex.forest import Nodes

UNIT = 2**34
"""One pair's worth of flow. The bits below it hold a perturbation, which prevents stalling."""
UNLIMITED = 2**62
SHORTFALL = -1
"""An arc from source to sink, for the pairs that are not matched yet."""
FIRST_OWN_ARC = -2

Cost = tuple[float, float, float]
"""(near, square, linear): a pair costs e · (square · e + linear), where e = d − near."""


class Pairs(NamedTuple):
    """Row i has the pair arcs ``firsts[i]:ends[i]``. Arc k has d = offset + scale · value."""

    firsts: Ints
    ends: Ints
    offsets: Floats
    scale: float
    values: Floats
    columns: NDArray[np.int32]
    """Each arc's control. Empty where partners are ranges: arc k then leads to control k."""
    controls: int


class OwnArcs(NamedTuple):
    """By node. As an arc of the basis, node v's is numbered `own_arc` (v)."""

    tail: Nodes
    head: Nodes
    lower: Ints
    upper: Ints
    way: Floats
    """Outside the basis, 1 if the flow can rise and −1 if it can fall; otherwise 0."""
    is_full: Bools
    """Outside the basis, whether the flow is at its upper bound."""


@step
def own_arc(node: int) -> int:
    """Also the inverse: the node that owns an arc."""
    return FIRST_OWN_ARC - node


@step
def difference_of(pairs: Pairs, row: int, arc: int) -> float:
    return float(pairs.offsets[row] + pairs.scale * pairs.values[arc])


@step
def column_of(pairs: Pairs, arc: int) -> int:
    return signed(pairs.columns[arc]) if len(pairs.columns) else signed(arc)


@step
def cost_of(difference: float, cost: Cost) -> float:
    near, square, linear = cost
    return (difference - near) * (square * (difference - near) + linear)


@step
def whole(flow: int) -> int:
    """A perturbed flow, in pairs."""
    return (flow + UNIT // 2) // UNIT
