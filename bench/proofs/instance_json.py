"""An instance as the checker reads it. A group is a class, numbered as in the simplex's layout."""

import json
import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from robustz.core.box_graph import BoxGraph
from robustz.core.classes import Side
from robustz.core.instance import Instance
from robustz.core.limits import Limit, allowances, is_slack
from robustz.core.listed_graph import require_memory_to_list
from robustz.core.measures import Distance, Imbalance, decimal_places, kind_of
from robustz.helpers.arrays import Floats, Ints
from robustz.proofs.check_proof import Json
from robustz.proofs.decimals import class_outcomes
from robustz.solvers.certifying import Layout

_ALWAYS_DESCRIBED = 100_000_000


def as_described(instance: Instance) -> Instance:
    """The checker knows ranges and lists, but no boxes. Raises InputError if it is too large."""
    graph, reason = instance.classes, "a proof must go through them all"
    if isinstance(graph, BoxGraph):
        return replace(instance, classes=graph.listed(reason))
    if graph.size > _ALWAYS_DESCRIBED:
        require_memory_to_list(graph.size, reason)
    return instance


def describe(instance: Instance, layout: Layout, n: int, relative: list[bool]) -> Json:
    """The ``relative`` limits are stated as a multiple of a least total, and the rest outright."""
    graph, pairs = instance.classes, layout.pairs
    assert not isinstance(graph, BoxGraph)
    first, second, rounding = class_outcomes(instance)
    treated = _groups(graph.treated, first, layout.treated)
    for group, start, end in zip(treated, pairs.firsts.tolist(), pairs.ends.tolist(), strict=True):
        listed = pairs.columns[start:end].tolist()
        group |= {"partners": listed} if listed else {"range": [start, end]}
    limits = zip(instance.limits, relative, strict=True)
    return {
        "rounding": rounding,
        "treated": treated,
        "control": _groups(graph.control, second, layout.control),
        "limits": [_bounds(*limit, n) | _numbers(limit[0], layout) for limit in limits],
    }


def to_text(described: Json) -> bytes:
    """With a line for each group and each limit."""
    return lines_of(described, ("treated", "control", "limits"))


def lines_of(content: Json, lists: tuple[str, ...] = ()) -> bytes:
    """JSON with a line for each key, and for each item under the keys that are ``lists``."""

    def text(key: str, value: Any) -> str:
        if key in lists and value:
            return "[\n" + ",\n".join(map(json.dumps, value)) + "\n]"
        return json.dumps(value)

    body = ",\n".join(f'"{key}": {text(key, value)}' for key, value in content.items())
    return f"{{\n{body}\n}}".encode()


def _groups(side: Side, outcomes: Floats, order: Ints) -> list[Json]:
    members = side.members.tolist()
    units = [members[start:end] for start, end in pairwise(side.member_starts.tolist())]
    return [{"outcome": float(outcomes[k]), "units": units[k]} for k in order.tolist()]


def _bounds(limit: Limit, is_relative: bool, n: int) -> Json:
    """With the allowance for rounding that every matching is given."""
    low, high = limit.bounds(n)
    factor = {}
    if is_relative:
        assert is_slack(limit)
        share, high = allowances(limit)
        factor = {"factor": float(f"{limit._high * (1 + share):.15g}")}
    ends = (end if math.isfinite(end) else str(end) for end in (low, high))
    return {"name": limit.name} | dict(zip(("low", "high"), ends, strict=True)) | factor


def _numbers(limit: Limit, layout: Layout) -> Json:
    measure, pairs, units = limit._measure, layout.pairs, layout.units
    kind = kind_of(measure)
    if isinstance(measure, Imbalance | Distance):
        sides = [traits[own] for traits, own in zip(measure.traits, units, strict=True)]
        if (places := decimal_places(measure)) is not None:
            sides = [side.round(places) for side in sides]
        return {"kind": kind, "treated": sides[0].tolist(), "control": sides[1].tolist()}
    rows = []
    for unit, start, end in zip(units[0], pairs.firsts, pairs.ends, strict=True):
        partners = units[1][layout.columns_of(np.arange(start, end))]
        rows.append(measure.of(np.full(len(partners), unit), partners).tolist())
    return {"kind": kind, "treated": rows, "control": []}
