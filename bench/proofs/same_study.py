"""Whether a proof's instance is a given study's, whatever the order of the rows.

A digest cannot tell: it changes with that order, and with a distance's last digits, which differ
between processors. So the two instances' groups are paired off, and compared number by number.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from robustz.core.instance import Instance
from robustz.core.limits import allowances, is_slack
from robustz.core.measures import Distance, Imbalance
from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.proofs.check_proof import Json, parse
from robustz.proofs.folder import CLAIM, INSTANCE
from robustz.proofs.instance_json import as_described, describe
from robustz.proofs.isomorphism import Graph, hashed, pair_off
from robustz.solvers.certifying import lay_out

# A spreadsheet keeps 15 digits. A limit allows ten times the second for its own rounding.
_OUTCOME_TOLERANCE, _LIMIT_TOLERANCE = 1e-14, 1e-10
AGREEMENT = (
    f"the units and the allowed pairs are the same, the outcomes agree to {_OUTCOME_TOLERANCE:g} "
    f"of their size, and any limits to {_LIMIT_TOLERANCE:g}"
)
_CHUNK = 2**18


class _Numbers(NamedTuple):
    """An instance as arrays. Its groups are the treated ones, and then the controls."""

    treated: int
    units: list[list[int]]
    outcomes: Floats
    ends: Ints
    """The two groups of each allowed pair, as two rows."""
    values: list[Floats]
    """Each limit's number for each pair."""

    @property
    def sizes(self) -> Ints:
        return np.array(list(map(len, self.units)))

    @property
    def is_control(self) -> Bools:
        return np.arange(len(self.units)) >= self.treated


def first_difference(folder: Path, instance: Instance, rows: tuple[Ints, Ints] | None) -> str:
    """In words; empty if there is none. The checker must have accepted the folder.

    ``rows`` are those of the instance's treated and control units in its table, from 0.
    """
    given, n = parse((folder / INSTANCE).read_bytes()), parse((folder / CLAIM).read_bytes())["n"]
    if n > instance.max_pairs:
        return (
            f"the proof is about {n:,} pairs, and the study's largest n is {instance.max_pairs:,}"
        )
    names = [limit.name for limit in instance.limits]
    if len(given["limits"]) != len(names):
        theirs = [limit["name"] for limit in given["limits"]]
        return (
            f"the proof has limits on {theirs or 'nothing'}, and the study on {names or 'nothing'}"
        )
    if sorted(str(limit["name"]) for limit in given["limits"]) == sorted(set(names)):
        given["limits"].sort(key=lambda limit: names.index(str(limit["name"])))
    pairs = zip(given["limits"], instance.limits, strict=True)
    relative = ["factor" in theirs and is_slack(ours) for theirs, ours in pairs]
    instance = as_described(instance)
    own = describe(instance, lay_out(instance.classes, 1), n, relative)
    if difference := next(_differences_in_bounds(given["limits"], own["limits"], instance), ""):
        return difference
    try:
        proof = _as_numbers(given)
    except (OverflowError, TypeError, ValueError):
        return "the proof's instance has a number that no table holds"
    return _Comparison(proof, _as_numbers(own), names, rows).difference()


def _differences_in_bounds(given: list[Json], own: list[Json], instance: Instance) -> Iterator[str]:
    for theirs, ours, limit in zip(given, own, instance.limits, strict=True):
        if theirs["kind"] != ours["kind"]:
            yield f"the proof limits {theirs['name']}, where the study limits {limit.name}"
        for key, what in (("factor", "factor"), ("low", "lower end"), ("high", "upper end")):
            first, second = (_float(each.get(key, 0)) for each in (theirs, ours))
            amount = allowances(limit)[1] / 2 * (key != "factor")
            if not math.isclose(first, second, rel_tol=_LIMIT_TOLERANCE, abs_tol=amount):
                yield f"the {what} of the limit on {limit.name} is {_in_both(first, second)}"


class _Comparison:
    def __init__(
        self, proof: _Numbers, study: _Numbers, limits: list[str], rows: tuple[Ints, Ints] | None
    ) -> None:
        self._proof, self._study, self._limits, self._rows = proof, study, limits, rows
        # Rounding is relative to the coordinates, which for a close pair are far larger than it.
        sizes = (np.abs(values[values != 0]) for values in study.values)
        self._typical = [float(np.median(each)) if len(each) else 0.0 for each in sizes]

    def difference(self) -> str:
        if difference := next(self._differences_in_sum(), ""):
            return difference
        as_listed = self._by_first_unit()
        if not (difference := self._under(as_listed)):
            return ""
        twins = pair_off(*self._graphs())
        if twins is not None:
            return self._under(twins)
        # Unless the rows are in another order, this is the place to look.
        if _are_close(self._proof.outcomes, self._study.outcomes[as_listed]).all():
            return difference
        return self._without_a_twin()

    def _differences_in_sum(self) -> Iterator[str]:
        """Those that show without pairing off the groups."""
        both = self._proof, self._study
        for side, role in enumerate(("treated", "control")):
            given, own = (
                np.repeat(np.arange(len(each.units)), each.sizes * (each.is_control == side))
                for each in both
            )
            if len(given) != len(own):
                yield f"the {role} units with a partner number {_in_both(len(given), len(own))}"
            yield from self._stray_outcomes(given, own, role)
        given_pairs, own_pairs = (int(each.sizes[each.ends].prod(axis=0).sum()) for each in both)
        if given_pairs != own_pairs:
            yield f"the number of allowed pairs is {_in_both(given_pairs, own_pairs)}"
        groups = [(each.treated, len(each.units), each.ends.shape[1]) for each in both]
        if groups[0] != groups[1]:
            counts = _in_both(groups[0][1], groups[1][1])
            yield f"the number of groups of units that are alike in every way is {counts}"

    def _stray_outcomes(self, given: Ints, own: Ints, role: str) -> Iterator[str]:
        """``given`` and ``own`` have each unit's group."""
        outcomes = self._proof.outcomes[given], self._study.outcomes[own]
        kinds = _clustered(*outcomes, _OUTCOME_TOLERANCE, 0.0)
        count = max(map(np.max, kinds)) + 1
        surplus = np.bincount(kinds[0], minlength=count) - np.bincount(kinds[1], minlength=count)
        if surplus.any():
            theirs, ours = (surplus[kinds[0]] > 0).argmax(), (surplus[kinds[1]] < 0).argmax()
            yield (
                f"more {role} units have the outcome {outcomes[1][ours]} in the study than in "
                f"the proof (see {self._name(own[ours])}), and fewer have {outcomes[0][theirs]}"
            )

    def _by_first_unit(self) -> Ints:
        """The pairing that is right if the rows are in the same order."""
        given, own = (
            np.lexsort([np.array([str(units[:1]) for units in each.units]), each.is_control])
            for each in (self._proof, self._study)
        )
        twins: Ints = own[np.argsort(given)]
        return twins

    def _under(self, twins: Ints) -> str:
        """The first difference, if each of the proof's groups is its twin in the study."""
        proof, study = self._proof, self._study
        is_same = (proof.sizes == study.sizes[twins]) & (
            proof.is_control == study.is_control[twins]
        )
        is_same &= _are_close(proof.outcomes, study.outcomes[twins])
        if not is_same.all():
            return f"the proof has no unit like {self._name(twins[is_same.argmin()])}"
        given, own = (ends[0] * len(twins) + ends[1] for ends in (twins[proof.ends], study.ends))
        given_order, own_order = np.argsort(given), np.argsort(own)
        if not np.array_equal(given[given_order], own[own_order]):
            pair = int(np.isin(own, given).argmin())
            return f"the study allows the pair of {self._pair(pair)}, and the proof does not"
        for k, name in enumerate(self._limits):
            theirs, ours = proof.values[k][given_order], study.values[k][own_order]
            if not (is_same := _are_close(theirs, ours, _LIMIT_TOLERANCE, self._typical[k])).all():
                place = int(is_same.argmin())
                figures = _in_both(theirs[place], ours[place])
                return (
                    f"towards {name}, the pair of {self._pair(own_order[place])} counts {figures}"
                )
        return ""

    def _graphs(self) -> tuple[Graph, Graph]:
        proof, study = self._proof, self._study
        outcomes = _clustered(proof.outcomes, study.outcomes, _OUTCOME_TOLERANCE, 0.0)
        values = [
            _clustered(theirs, ours, _LIMIT_TOLERANCE, typical)
            for theirs, ours, typical in zip(proof.values, study.values, self._typical, strict=True)
        ]
        first, second = (
            Graph(
                hashed(outcomes[k], each.sizes, 1 * each.is_control),
                each.ends,
                hashed(0 * each.ends[0], *(own[k] for own in values)),
            )
            for k, each in enumerate((proof, study))
        )
        return first, second

    def _without_a_twin(self) -> str:
        """Names the unit that has the most pairs which the proof lacks."""
        given, own = self._graphs()
        for k, name in enumerate(self._limits):
            both = self._proof.values[k], self._study.values[k]
            if len(
                stray := self._strays(
                    _clustered(*both, _LIMIT_TOLERANCE, self._typical[k]), given, own
                )
            ):
                return (
                    f"towards {name}, the pair of {self._pair(stray[0])} counts "
                    f"{both[1][stray[0]]:.12g} in the study, and no such pair does in the proof"
                )
        if len(stray := self._strays((0 * given.ends[0], 0 * own.ends[0]), given, own)):
            return f"the study allows the pair of {self._pair(stray[0])}, and the proof none such"
        return "the same kinds of pair are allowed, but they are not joined up in the same way"

    def _strays(self, labels: tuple[Ints, Ints], given: Graph, own: Graph) -> Ints:
        """The study's pairs of kinds that the proof has fewer of, the worst unit's first."""
        theirs, ours = (
            hashed(*graph.nodes[graph.ends], label)
            for graph, label in zip((given, own), labels, strict=True)
        )
        kinds = np.unique(np.concatenate([theirs, ours]), return_inverse=True)[1]
        surplus = np.bincount(kinds, np.repeat([-1, 1], [len(theirs), len(ours)]))
        stray = np.flatnonzero(surplus[kinds[len(theirs) :]] > 0)
        counts = np.bincount(own.ends[:, stray].ravel(), minlength=len(own.nodes))
        return stray[np.argsort(-counts[own.ends[:, stray]].sum(axis=0), kind="stable")]

    def _name(self, group: int) -> str:
        side, unit = int(group >= self._study.treated), self._study.units[group][0]
        if self._rows is None:
            return f"{('treated', 'control')[side]} unit {unit}"
        return f"data row {self._rows[side][unit] + 1}"

    def _pair(self, pair: int) -> str:
        return " and ".join(map(self._name, self._study.ends[:, pair].tolist()))


def _as_numbers(instance: Json) -> _Numbers:
    treated, groups = instance["treated"], [*instance["treated"], *instance["control"]]
    partners = [
        np.array(group["partners"], np.int64) if "partners" in group else np.arange(*group["range"])
        for group in treated
    ]
    tails, heads = (
        np.repeat(np.arange(len(treated)), list(map(len, partners))),
        np.concatenate(partners),
    )
    return _Numbers(
        len(treated),
        [group["units"] for group in groups],
        _floats([group["outcome"] for group in groups]),
        np.array([tails, len(treated) + heads]),
        [_values(limit, tails, heads) for limit in instance["limits"]],
    )


def _values(limit: Json, tails: Ints, heads: Ints) -> Floats:
    if limit["kind"] == "listed":
        return np.concatenate(list(map(_floats, limit["treated"])))
    # Centred in exact arithmetic, or a large offset could hide digits that the checker reads.
    exact = np.array([list(map(Fraction, row)) for row in (*limit["treated"], *limit["control"])])
    centred = (exact - np.sort(exact, axis=0)[len(exact) // 2]).astype(float)
    first, second = np.split(centred, [len(limit["treated"])])
    if limit["kind"] == "imbalance":
        return Imbalance(first[:, 0], second[:, 0]).of(tails, heads)
    chunks = np.array_split(np.array([tails, heads]), len(tails) // _CHUNK + 1, axis=1)
    return np.concatenate([Distance(first, second).of(*chunk) for chunk in chunks])


def _float(number: Any) -> float:
    """The checker also takes a fraction that is written as text."""
    return float(Fraction(number) if isinstance(number, str) and "/" in number else number)


def _floats(numbers: Sequence[Any]) -> Floats:
    return np.array(list(map(_float, numbers)))


def _are_close(
    theirs: Floats, ours: Floats, tolerance: float = _OUTCOME_TOLERANCE, typical: float = 0.0
) -> Bools:
    is_close: Bools = np.abs(theirs - ours) <= tolerance * (np.abs(ours) + typical)
    return is_close


def _clustered(theirs: Floats, ours: Floats, tolerance: float, typical: float) -> tuple[Ints, Ints]:
    """One label for each run of numbers that are close to their neighbours."""
    distinct, places = np.unique(np.concatenate([theirs, ours]), return_inverse=True)
    labels = np.append(0, np.cumsum(~_are_close(distinct[1:], distinct[:-1], tolerance, typical)))
    return labels[places[: len(theirs)]], labels[places[len(theirs) :]]


def _in_both(theirs: float, ours: float) -> str:
    return f"{theirs:,.12g} in the proof and {ours:,.12g} in the study"
