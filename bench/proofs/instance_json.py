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
from robustz.core.range_graph import RangeGraph
from robustz.core.rounding import OWN_ROUNDING
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.wording import counted
from robustz.proofs.check_proof import Json
from robustz.solvers.certifying import Layout

_ALWAYS_DESCRIBED = 100_000_000
_DIGITS = 14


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


def class_outcomes(instance: Instance) -> tuple[Floats, Floats, str]:
    """Each treated and each control class's outcome, and a sentence on how they were rounded."""
    graph = instance.classes
    given = graph.treated.outcomes, graph.control.outcomes
    sides = graph.values if isinstance(graph, RangeGraph) else given
    distinct = np.unique(np.concatenate(sides))
    written = _joined(_shortened(distinct))
    treated, control = (written[distinct.searchsorted(side)] for side in sides)
    moved = float(np.abs(np.concatenate([treated, control]) - np.concatenate(given)).max())
    return treated, control, _sentence(instance._rounded_by + moved, written)


def _shortened(values: Floats) -> Floats:
    """Among continuous values, the few that lie beside a short decimal do so by chance."""
    short = np.array([float(f"{value:.{_DIGITS}g}") for value in values.tolist()])
    is_short = np.abs(short - values) <= OWN_ROUNDING * np.abs(values)
    return np.where(is_short & (values % 1 != 0) & (is_short.mean() > 0.5), short, values)


def _joined(ascending: Floats) -> Floats:
    """Outcomes that the solver takes to differ by 0 become one."""
    is_new = np.diff(ascending, prepend=-np.inf) > OWN_ROUNDING * np.abs(ascending)
    joined: Floats = ascending[is_new][is_new.cumsum() - 1]
    return joined


def _sentence(moved: float, outcomes: Floats) -> str:
    if not moved:
        return "The outcomes were not rounded."
    places = next((k for k in range(_DIGITS) if (outcomes.round(k) == outcomes).all()), None)
    how = "" if places is None else f" to {counted(places, 'decimal place')}"
    return (
        f"The outcomes were rounded{how}, to remove floating-point noise. "
        f"None moved by more than {1.05 * moved:.1e}."
    )
