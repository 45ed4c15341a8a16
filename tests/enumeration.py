"""Small random instances, and their extremes by full enumeration in exact arithmetic."""

import math
from fractions import Fraction

import numpy as np

from robustz import Instance


def exact_z(n, total, squares):
    spread = n * squares - total * total
    if spread == 0:
        return math.copysign(math.inf, total) if total else 0.0
    return math.copysign(math.sqrt(Fraction(n * total * total, spread)), total)


def all_points(treated, control, pairs):
    """The (S, Q) of every matching, by n. Outcomes are integers."""
    states = {(0, 0, 0)}
    for unit, outcome in enumerate(treated):
        partners = [(1 << int(c), int(outcome) - int(control[c])) for t, c in pairs if t == unit]
        states |= {
            (used | bit, total + d, squares + d * d)
            for used, total, squares in states
            for bit, d in partners
            if not used & bit
        }
    points = {}
    for used, total, squares in states:
        points.setdefault(used.bit_count(), set()).add((total, squares))
    return {n: found for n, found in points.items() if n >= 2}


def extremes(treated, control, pairs):
    """{(n, sense): Z} over every feasible n."""
    found = {}
    for n, points in all_points(treated, control, pairs).items():
        values = [exact_z(n, *point) for point in points]
        found[n, "max"], found[n, "min"] = max(values), min(values)
    return found


KINDS = {
    "spread": (1000, 0),
    "ties": (4, 0),
    "zeros": (2, 0),
    "mostly negative": (100, -45),
    "all negative": (100, -100),
    "negative ties": (6, -4),
    "far from zero": (50, 10**9),
}


def random_case(rng, kind, largest=6):
    """Integer outcomes and allowed pairs."""
    levels, effect = KINDS[kind]
    rows, columns = rng.integers(2, largest + 1, size=2)
    treated, control = rng.integers(levels, size=rows) + effect, rng.integers(levels, size=columns)
    allowed = rng.random((rows, columns)) < rng.choice([0.3, 0.5, 0.8, 1.0])
    return treated, control, np.argwhere(allowed)


def random_instances(seed, kind, count, largest=6):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        case = random_case(rng, kind, largest)
        yield Instance.from_pairs(*case), extremes(*case)
