"""Limits: bounds on the mean, over the matched pairs, of a number that each pair has."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import count, takewhile
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from robustz.core.classes import ClassCounts, ClassGraph
from robustz.core.measures import MEASURES, Measure, kind_of
from robustz.helpers.arrays import Floats, Ints, frozen, group_rows

# A mean that equals its bound on paper must not fail by its rounding.
_ROUNDING_OF_BOUND, _ROUNDING_OF_VALUES = 1e-9, 1e-13

ON_DEMAND = frozen(np.array([np.nan]))
"""In place of a slack's least means, where finding them all would take a list of the pairs."""


class Closest(Protocol):
    """Knows the mean distance of the closest matchings."""

    def least_mean(self, n: int) -> float: ...

    def least_means(self) -> Floats: ...


@dataclass(frozen=True, eq=False, repr=False)
class Limit:
    name: str
    """What is bounded, as in "the mean difference in 'age'"."""
    _measure: Measure
    _low: float
    _high: float
    _least: Floats = field(default_factory=lambda: np.empty(0))
    """For a slack, the least mean of any matching, by n. The high bound is a multiple of it."""
    _closest: Closest | None = None
    """Is asked if those are `ON_DEMAND`. It is not stored."""

    def bounds(self, n: int) -> tuple[float, float]:
        """The least and the greatest mean that a matching of n pairs may have, rounding allowed."""
        low, high = stated_bounds(self, n)
        share, amount = allowances(self)
        return low - share * abs(low) - amount, high + share * abs(high) + amount

    def values(self, pairs: ArrayLike) -> Floats:
        """The number of each allowed pair, given as (k, 2) treated and control indices."""
        treated, control = np.asarray(pairs, np.int64).reshape(-1, 2).T
        return self._measure.of(treated, control)

    def __repr__(self) -> str:
        return f"<Limit on {self.name}>"


def is_slack(limit: Limit) -> bool:
    return len(limit._least) > 0


def least_mean(limit: Limit, n: int) -> float:
    """For a slack, the mean distance of the closest matchings of n pairs."""
    return limit._closest.least_mean(n) if limit._closest else float(limit._least[n])


def is_on_demand(limit: Limit) -> bool:
    return is_slack(limit) and bool(np.isnan(limit._least[0]))


def with_every_least(limit: Limit) -> Limit:
    """One that needs nothing but its arrays."""
    if limit._closest is None:
        return limit
    return replace(limit, _least=limit._closest.least_means(), _closest=None)


def allowances(limit: Limit) -> tuple[float, float]:
    """A mean may pass its bound by a share of that bound, and by an amount."""
    return _ROUNDING_OF_BOUND, _ROUNDING_OF_VALUES * limit._measure.magnitude


def stated_bounds(limit: Limit, n: int) -> tuple[float, float]:
    is_relative = is_slack(limit) and limit._high < np.inf
    return limit._low, limit._high * (least_mean(limit, n) if is_relative else 1.0)


def breach(limits: Sequence[Limit], graph: ClassGraph, matching: ClassCounts) -> str:
    """The first limit that a matching does not meet, in words; empty if it meets all."""
    return (
        breach_by(limits, *graph.first_units(matching.indices), matching.counts) if limits else ""
    )


def breach_by(limits: Iterable[Limit], treated: Ints, control: Ints, counts: Ints) -> str:
    """As `breach`, for pairs of units that each count so many times."""
    for limit in limits:
        mean = float(limit._measure.of(treated, control) @ counts / counts.sum())
        low, high = limit.bounds(n := int(counts.sum()))
        if not low <= mean <= high:
            bound = stated_bounds(limit, n)[int(mean > high)]
            return f"{limit.name} is {beside(mean, bound)}"
    return ""


def beside(mean: float, bound: float) -> str:
    side = "above" if mean > bound else "below"
    return f"{mean:.4g}, which is {abs(mean - bound):.3g} {side} its limit of {bound + 0.0:.4g}"


def kinds_of_units(measures: Iterable[Measure]) -> tuple[Ints, Ints] | None:
    """A label for each unit of each side. Only units of one kind can be interchangeable."""
    traits = [measure.traits for measure in measures]
    if not traits:
        return None
    treated, control = (group_rows(*np.hstack(side).T)[0] for side in zip(*traits, strict=True))
    return treated, control


def limits_to_arrays(limits: Iterable[Limit]) -> dict[str, NDArray[Any]]:
    arrays: dict[str, NDArray[Any]] = {}
    for place, limit in enumerate(limits):
        measure = limit._measure
        kind = kind_of(measure)
        parts = {f"{kind}_{part.name}": getattr(measure, part.name) for part in fields(measure)}
        parts["name"] = np.frombuffer(limit.name.encode(errors="replace"), np.uint8)
        parts |= {"bounds": np.array([limit._low, limit._high]), "least": limit._least}
        arrays |= {f"limit{place}_{name}": array for name, array in parts.items()}
    return arrays


def limits_from_arrays(arrays: Mapping[str, NDArray[Any]]) -> tuple[Limit, ...]:
    prefixes = takewhile(lambda each: f"{each}name" in arrays, (f"limit{k}_" for k in count()))
    return tuple(_read_limit(arrays, prefix) for prefix in prefixes)


def _read_limit(arrays: Mapping[str, NDArray[Any]], prefix: str) -> Limit:
    [measure] = (
        kind(*(arrays[f"{prefix}{name}_{part.name}"] for part in fields(kind)))
        for name, kind in MEASURES.items()
        if f"{prefix}{name}_{fields(kind)[0].name}" in arrays
    )
    low, high = arrays[f"{prefix}bounds"].tolist()
    name = arrays[f"{prefix}name"].tobytes().decode()
    return Limit(name, measure, low, high, arrays[f"{prefix}least"])
