"""Check a proof of the largest or smallest Z over all matchings: python check_proof.py DIR

Exits 0 if the claim in DIR/proof.json is proved, and 1 if not. Every decision is made in integers
and fractions. The numbered parts are those of docs/explanation/certificates.md in robustz.
"""

import sys

if __name__ == "__main__" and not sys.flags.safe_path:
    del sys.path[0]  # or a file beside this one could pose as a standard module

import hashlib
import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

Json = dict[str, Any]
Point = tuple[Fraction, Fraction]
Table = dict[int, int]
Measure = tuple[Table, Table, dict[int, Table]]  # by treated group, by control group, and by both
Condition = tuple[int, Measure, int]  # sign · (the measure's total over the matching) ≤ most


class Case(NamedTuple):
    """The matchings that have (S, Q) in a polygon, use only some pairs, and meet conditions."""

    region: list[Point]
    partners: dict[int, Sequence[int]]
    conditions: list[Condition]


class NotProvedError(Exception):
    pass


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise NotProvedError(otherwise)


def whole(number: Any, least: float = -math.inf) -> int:
    require(type(number) is int and number >= least, f"{number!r} is out of range, or not whole")
    return int(number)


def in_steps(numbers: Iterable[Any], origin: Any = 0) -> tuple[list[int], Fraction]:
    """Numbers as whole multiples of one step, counted from the origin."""
    exact = [Fraction(number) - Fraction(origin) for number in numbers]
    scale = math.lcm(*{number.denominator for number in exact})
    scaled = [number.numerator * (scale // number.denominator) for number in exact]
    divisor = math.gcd(*scaled) or 1
    return [number // divisor for number in scaled], Fraction(divisor, scale)


class Study:
    """1. The instance in whole numbers. For the smallest Z, every outcome changes its sign."""

    def __init__(self, instance: Json, n: int, sense: str) -> None:
        self.n, self.sign = whole(n, 2), {"max": 1, "min": -1}[sense]
        self.sides = treated, control = instance["treated"], instance["control"]
        for units in ([unit for group in side for unit in group["units"]] for side in self.sides):
            require(len(set(units)) == len(units), "the instance lists a unit twice")
        self.sizes = [[len(group["units"]) for group in side] for side in self.sides]
        outcomes = [group["outcome"] for group in treated + control]
        steps, self.step = in_steps(outcomes, outcomes[0])
        steps = [self.sign * outcome for outcome in steps]
        self.x, self.y = steps[: len(treated)], steps[len(treated) :]
        lists = (g["partners"] if "partners" in g else range(*g["range"]) for g in treated)
        self.partners: dict[int, Sequence[int]] = dict(enumerate(lists))
        for own in self.partners.values():
            require(min(own) >= 0 and max(own) < len(control), "a partner does not exist")
        self.limits = [(limit, *self.measure(limit)) for limit in instance["limits"]]

    def measure(self, limit: Json) -> tuple[Measure, Fraction]:
        """Each pair's number in whole steps, and the step. Distances are rounded down to one."""
        rows = [*limit["treated"], *limit["control"]]
        sizes = [len(self.x), len(self.y) * (limit["kind"] != "listed")]
        require([len(limit["treated"]), len(rows) - len(self.x)] == sizes, "a limit lacks a row")
        steps, step = in_steps(number for row in rows for number in row)
        numbers, count = iter(steps), len(self.x)
        rows = [[next(numbers) for _ in row] for row in rows]
        if limit["kind"] == "imbalance":
            first = {i: value for i, [value] in enumerate(rows[:count])}
            return (first, {j: -value for j, [value] in enumerate(rows[count:])}, {}), step
        if limit["kind"] == "listed":
            listed = {i: dict(zip(own, rows[i], strict=True)) for i, own in self.partners.items()}
            return ({}, {}, listed), step
        require(limit["kind"] == "distance", "a limit is of no known kind")

        def distance(i: int, j: int) -> int:
            squares = [(a - b) * (a - b) for a, b in zip(rows[i], rows[count + j], strict=True)]
            return math.isqrt(sum(squares) << 100)

        table = {i: {j: distance(i, j) for j in own} for i, own in self.partners.items()}
        return ({}, {}, table), step / 2**50

    def groups_of(self, matching: list[list[int]]) -> list[tuple[int, int]]:
        """2. Require n allowed pairs, with no unit twice."""
        require(len(matching) == self.n, f"it has {len(matching)} pairs, not {self.n}")
        ends = []
        for side, units in zip(self.sides, zip(*matching, strict=True), strict=True):
            home = {unit: place for place, group in enumerate(side) for unit in group["units"]}
            require(len(set(units)) == self.n and set(units) <= set(home), "it misuses a unit")
            ends.append([home[unit] for unit in units])
        pairs = list(zip(ends[0], ends[1], strict=True))
        require(all(j in self.partners[i] for i, j in pairs), "it has a pair that is not allowed")
        return pairs

    def point_of(self, pairs: list[tuple[int, int]]) -> Point:
        differences = [self.x[i] - self.y[j] for i, j in pairs]
        return Fraction(sum(differences)), Fraction(sum(d * d for d in differences))


def total(measure: Measure, pairs: list[tuple[int, int]]) -> int:
    first, second, both = measure
    return sum(first.get(i, 0) + second.get(j, 0) + both.get(i, {}).get(j, 0) for i, j in pairs)


def ratio(point: Point) -> Fraction:
    """3. S·|S|/Q rises with Z, from −n at Z = −∞ to n at Z = ∞."""
    return point[0] * abs(point[0]) / (point[1] or 1)


def ratio_of_z(n: int, z: Any) -> Fraction:
    if z in ("inf", "Infinity", "-inf", "-Infinity"):
        return Fraction(-n if z[0] == "-" else n)
    return n * Fraction(z) * abs(Fraction(z)) / (n + Fraction(z) ** 2)


def edges(region: list[Point]) -> Iterator[tuple[Point, Point]]:
    return zip(region, region[1:] + region[:1], strict=True)


def peak(region: list[Point]) -> Point:
    """The largest ratio is at a corner, or where it stops rising along an edge."""
    points = list(region)
    for (s, q), (next_s, next_q) in edges(region):
        ds, dq = next_s - s, next_q - q
        if ds and dq and 0 < (t := (s * dq - 2 * ds * q) / (ds * dq)) < 1:
            points.append((s + t * ds, q + t * dq))
    return max(points, key=ratio)


def clip(region: list[Point], a: int, b: int, least: int) -> list[Point]:
    """The part of a convex polygon where a·S + b·Q ≥ least."""
    kept = []
    for (s, q), (next_s, next_q) in edges(region):
        here, there = a * s + b * q - least, a * next_s + b * next_q - least
        if here >= 0:
            kept.append((s, q))
        if min(here, there) < 0 < max(here, there):
            t = here / (here - there)
            kept.append((s + t * (next_s - s), q + t * (next_q - q)))
    return kept


def cut(study: Study, case: Case, step: Json) -> tuple[Case, int]:
    """4. Any prices and multipliers ≥ 0 prove a least value of a·S + b·Q."""
    (a, b), y, least = map(whole, step["cost"]), study.y, 0
    own, prices, tables = Counter[int](), [0] * len(y), defaultdict(list)
    for j, price in step["prices"]:
        prices[whole(j, 0)] += (amount := whole(price, 0) * whole(step["unit"], 0))
        least -= amount * study.sizes[1][j]
    for k, multiplier in step["multipliers"]:
        sign, (first, second, both), most = case.conditions[whole(k, 0)]
        weight = sign * whole(multiplier, 0)
        least -= multiplier * most
        own.update({i: weight * value for i, value in first.items()})
        for j, value in second.items():
            prices[j] += weight * value
        for i, table in both.items():
            tables[i].append((weight, table))

    def charges(i: int) -> list[int]:
        x, partners, base = study.x[i], case.partners[i], own[i]
        sums = [base + prices[j] + (d := x - y[j]) * (a + b * d) for j in partners]
        for weight, table in tables.get(i, ()):
            sums = [each + weight * table.get(j, 0) for each, j in zip(sums, partners, strict=True)]
        return sums

    cheapest, wanted, last = {i: min(charges(i)) for i in case.partners}, study.n, 0
    for i in sorted(cheapest, key=cheapest.__getitem__):
        if taken := min(wanted, study.sizes[0][i]):
            least, wanted, last = least + taken * cheapest[i], wanted - taken, cheapest[i]
    region, kept = [] if wanted else clip(case.region, a, b, least), case.partners
    if step.get("drop") and region:  # 5. A pair that would take (S, Q) out of the region is unused.
        room, kept = math.floor(max(a * s + b * q for s, q in region)) - least, {}
        for i, partners in case.partners.items():
            most = room + min(cheapest[i], last)
            if few := [j for j, each in zip(partners, charges(i), strict=True) if each <= most]:
                kept[i] = few
    return Case(region, kept, case.conditions), least


def split(study: Study, case: Case, step: Json) -> tuple[Case, Case]:
    """6. A whole number is at most k, or at least k + 1."""
    (region, partners, conditions), k = case, whole(step["at"])
    if "cost" in step:
        a, b = map(whole, step["cost"])
        above = k + 2 if (a + b) % 2 == k % 2 == 0 else k + 1  # S and Q are both even or both odd
        low, high = clip(region, -a, -b, -k), clip(region, a, b, above)
        return Case(low, partners, conditions), Case(high, partners, conditions)
    first, second = ({whole(g, 0): 1 for g in step.get(key, ())} for key in ("treated", "control"))
    both = {whole(i, 0): {whole(j, 0): 1} for i, j in step.get("pairs", ())}
    if "outside" in step:
        (start, end), x, y = map(whole, step["outside"]), study.x, study.y
        both = {i: {j: 1 for j in partners[i] if not start <= x[i] - y[j] <= end} for i in partners}
    count = first, second, both
    fewer, more = [*conditions, (1, count, k)], [*conditions, (-1, count, -k - 1)]
    return Case(region, partners, fewer), Case(region, partners, more)


def opening(study: Study, claim: Json, words: list[str]) -> Case:
    """7. Every matching that meets the limits. Also holds the claim's own matching to them."""
    n, outcomes = study.n, study.x + study.y
    top = Fraction(n * (max(outcomes) - min(outcomes)) ** 2)
    case = Case([(0 * top, 0 * top), (top, top), (-top, top)], study.partners, [])
    pairs, closest = (
        claim["matching"] and study.groups_of(claim["matching"]),
        iter(claim["closest"]),
    )
    for limit, measure, step in study.limits:
        least, most, name = 0, 0, repr(limit["name"])
        if "factor" in limit:
            given, alone = next(closest), case._replace(conditions=[(1, measure, 0)])
            least = cut(study, alone, given | {"cost": [0, 0], "multipliers": [[0, 1]]})[1]
            most = total(measure, study.groups_of(given["matching"]))
            span = f"{float(least * step):.12g} to {float(most * step):.12g}"
            words.append(
                f"Limit: {name} is at most {limit['factor']} * its least + {limit['high']}."
            )
            words.append(f"  Its least total over any {n} pairs is from {span}.")
        else:
            words.append(f"Limit: {name} is from {limit['low']} to {limit['high']}.")
        if limit["kind"] == "distance":
            words.append(f"  Each distance is rounded down to a multiple of {float(step):.3g}.")
        factor = Fraction(limit.get("factor", 0))
        require(
            factor >= 0 and (limit["low"] == "-inf" or "factor" not in limit),
            "a slack is malformed",
        )
        for sign, end in ((-1, limit["low"]), (1, limit["high"])):
            if end != ("inf" if sign > 0 else "-inf"):
                fixed, share = sign * n * Fraction(end) / step, factor * (sign > 0)
                case.conditions.append((sign, measure, math.floor(fixed + share * most)))
                is_met = not pairs or sign * total(measure, pairs) <= fixed + share * least
                require(is_met, f"the matching does not meet the limit on {name}")
    return case


def verify(study: Study, claim: Json, steps: Iterable[Json]) -> list[str]:
    """8. The steps must close every case, with no point left in it that passes the bound."""
    n, bound, words = study.n, claim["bound"], list[str]()
    most = -math.inf if bound is None else study.sign * ratio_of_z(n, bound)
    cases, beyond = [opening(study, claim, words)], "above" if study.sign > 0 else "below"
    for number, step in enumerate(steps, 1):
        try:
            case = cases.pop()
            if step["step"] == "cut":
                cases.append(cut(study, case, step)[0])
            elif step["step"] == "split":
                cases += reversed(split(study, case, step))
            elif step["step"] != "close":
                raise NotProvedError("it is of no known kind")
            elif case.region:
                is_within = min(ratio(peak(case.region)), Fraction(n)) <= most
                require(is_within, "a case is closed that may still hold a matching past the bound")
        except Exception as fault:
            raise NotProvedError(f"step {number}: {describe(fault)}") from None
    require(not cases, f"the steps end with {len(cases)} case(s) still open")
    which = f"No matching of {n} pairs{' that meets the limits' if study.limits else ''}"
    words.append(f"{which} exists." if bound is None else f"{which} has a Z {beyond} {bound}.")
    if claim["matching"] or claim["z"] is not None:
        reached = ratio(study.point_of(study.groups_of(claim["matching"])))
        require(reached >= study.sign * ratio_of_z(n, claim["z"]), "the matching falls short of z")
        words.append(f"The one in proof.json has a Z of {claim['z']} or {beyond}.")
    return words


def describe(fault: Exception) -> str:
    if isinstance(fault, RecursionError):
        return "a file is nested too deeply"
    return (
        str(fault)
        if isinstance(fault, NotProvedError | OSError)
        else f"damaged input, {fault!r:.150}"
    )


def once_each(entries: list[tuple[str, Any]]) -> Json:
    require(len(dict(entries)) == len(entries), "a key is given twice, so readers may disagree")
    return dict(entries)


def parse(text: bytes) -> Any:
    return json.loads(text, parse_float=Decimal, parse_constant=str, object_pairs_hook=once_each)


def check(folder: Path) -> list[str]:
    claim = parse((folder / "proof.json").read_bytes())
    texts = {name: (folder / name).read_bytes() for name in ("instance.json", "steps.jsonl")}
    digests = {name: hashlib.sha256(text).hexdigest() for name, text in texts.items()}
    instance, steps = parse(texts["instance.json"]), map(parse, texts["steps.jsonl"].splitlines())
    words = verify(Study(instance, claim["n"], claim["sense"]), claim, steps)
    require(digests == claim["sha256"], "a file is not the one that proof.json names")
    heading = f"PROVED for the instance with SHA-256 {digests['instance.json']}"
    return [heading, f"Its note on rounding: {instance['rounding']!r}", *words]


if __name__ == "__main__":
    try:
        lines = check(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
    except Exception as fault:
        sys.exit(f"NOT PROVED: {describe(fault)}.")
    print("\n".join(lines).encode("ascii", "backslashreplace").decode())
