"""Pairing off the nodes of two labelled graphs, by colour refinement and individualisation.

That is the scheme of McKay and Piperno (2014), without its search tree. It only suggests: the
caller checks the pairing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from robustz.helpers.arrays import Ints

Colours = NDArray[np.uint64]
_MOST_CANDIDATES = 64


class Graph(NamedTuple):
    """Labels are hashes, which both graphs must make in the same way."""

    nodes: Colours
    ends: Ints
    """Each edge's two nodes, as two rows."""
    edges: Colours


def hashed(*parts: NDArray[np.integer]) -> Colours:
    """One hash for each entry of the equally long ``parts``, by SplitMix64's finaliser."""
    state = np.zeros(len(parts[0]), np.uint64)
    for part in parts:
        state = state + part.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state


def pair_off(first: Graph, second: Graph) -> Ints | None:
    """For each node of the first graph, its twin in the second. None if some node has none."""
    graphs, (own, other) = (first, second), (_components(first), _components(second))
    colours = [_refined(graph, graph.nodes) for graph in graphs]
    # Alike components are interchangeable, so they can be numbered in any order.
    colours = [_by_component(colours[0], own), _by_component(colours[1], other)]
    while _are_alike(*colours):
        orders = [np.argsort(each, kind="stable") for each in colours]
        ordered = colours[0][orders[0]]
        ties = np.flatnonzero(
            (ordered[1:] == ordered[:-1]) & np.append(True, ordered[1:-1] != ordered[:-2])
        )
        if not len(ties):
            twins: Ints = orders[1][np.argsort(orders[0])]
            return twins
        # Components do not affect each other, so one tie in each is broken at once.
        ties = ties[np.unique(own[orders[0][ties]], return_index=True)[1]]
        colours[0] = _refined(first, _singled_out(colours[0], orders[0][ties]))
        wanted, tried = _sums(colours[0], own)[own[orders[0][ties]]], ties.copy()
        for _ in range(_MOST_CANDIDATES):
            found = _refined(second, _singled_out(colours[1], orders[1][tried]))
            is_wrong = _sums(found, other)[other[orders[1][tried]]] != wanted
            if not is_wrong.any():
                break
            tried = np.minimum(tried + is_wrong, len(ordered) - 1)
        colours[1] = found
    return None


def _refined(graph: Graph, colours: Colours) -> Colours:
    """Each node takes in its neighbours' colours, until no more nodes can be told apart."""
    count, (tails, heads) = 0, graph.ends
    while count < (count := len(np.unique(colours))):
        around = np.zeros(len(colours), np.uint64)
        np.add.at(around, tails, hashed(colours[heads], graph.edges))
        np.add.at(around, heads, hashed(colours[tails], graph.edges))
        colours = hashed(colours, around)
    return colours


def _components(graph: Graph) -> Ints:
    size = len(graph.nodes)
    links = coo_array((np.ones(len(graph.edges), bool), tuple(graph.ends)), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(np.int64)


def _by_component(colours: Colours, components: Ints) -> Colours:
    return hashed(colours, np.argsort(np.argsort(_sums(colours, components)))[components])


def _sums(colours: Colours, components: Ints) -> Colours:
    sums = np.zeros(components.max() + 1, np.uint64)
    np.add.at(sums, components, colours)
    return sums


def _singled_out(colours: Colours, nodes: Ints) -> Colours:
    return hashed(colours, 1 * np.isin(np.arange(len(colours)), nodes))


def _are_alike(first: Colours, second: Colours) -> bool:
    return np.array_equal(np.sort(first), np.sort(second))
