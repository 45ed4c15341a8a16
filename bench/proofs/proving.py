"""From the exact solver's answer to a proof of it."""

import math
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from typing import NamedTuple

from robustz.core.checker import Result, score
from robustz.core.instance import Instance
from robustz.core.problem import Problem, Sense, sign_of
from robustz.core.statistic import exceeds
from robustz.helpers.errors import InputError
from robustz.proofs import instance_json
from robustz.proofs.check_proof import (
    Json,
    NotProvedError,
    Study,
    opening,
    parse,
    ratio,
    ratio_of_z,
)
from robustz.proofs.finding import under_limits, without_limits
from robustz.proofs.finding.closest import closest
from robustz.proofs.finding.settling import Ratio, settle
from robustz.proofs.finding.steps import ProofNode
from robustz.solvers import exact
from robustz.solvers.budget import Budget
from robustz.solvers.certifying import (
    Certified,
    Known,
    clusters_of,
    compile_limited,
    compile_simplex,
    lay_out,
    list_pairs,
)

LEAST_SECONDS = 30.0
_STEPS_TO_SETTLE, _STEPS_ON_A_LATTICE = 40, 20_000
_ROUNDING, _Z_OF_NOISE = 1e-7, 1e8
_DIGITS = 10


class Proof(NamedTuple):
    instance: bytes
    claim: Json
    steps: list[Json]
    shortfall: str
    """Empty if it proves its matching optimal, or else that there is none."""

    @property
    def is_tight(self) -> bool:
        return not self.shortfall


def solve_and_prove(
    instance: Instance, n: int, sense: Sense, seconds: float, threads: int = 1
) -> Proof:
    problem = Problem(instance, n, sense)
    exact.warm_up_for(instance, [n])
    [(_, solution)] = exact.solve_many(
        [problem], replace(Budget.from_now(seconds), threads=threads)
    )
    return prove(instance, n, sense, score(problem, solution), seconds, threads)


def prove(
    instance: Instance, n: int, sense: Sense, result: Result, seconds: float, threads: int = 1
) -> Proof:
    """The search for a certificate may take so many ``seconds``, or `LEAST_SECONDS` if more."""
    sign, instance = sign_of(sense), instance_json.as_described(instance)
    table = (
        list_pairs(instance.classes, instance.limits, sign, Budget()) if instance.limits else None
    )
    layout = table.layout if table else lay_out(instance.classes, sign)
    known = _known(result, sign)
    nearest = [closest(table, k, each, n) for k, each in enumerate(instance.limits) if table]
    described = instance_json.describe(instance, layout, n, [bool(each) for each in nearest])
    text = instance_json.to_text(described)
    study = Study(parse(text), n, sense)

    closest_ones = [
        each.as_json(step) for each, (*_, step) in zip(nearest, study.limits, strict=True) if each
    ]

    def proof_from(root: ProofNode, found: Certified) -> Proof:
        matching = found.known.matching
        pairs = None if matching is None else instance.classes.unit_pairs(matching).tolist()
        shown: Json = {"matching": pairs, "closest": closest_ones}
        claim, steps = _conclude(study, root, found, shown)
        ran_out = found.ran_out_of_time or result.status not in ("optimal", "infeasible")
        shortfall = "" if _is_tight(claim, found.known) else _shortfall(pairs is None, ran_out)
        return Proof(text, {"n": n, "sense": sense} | claim | shown, steps, shortfall)

    if known.z == math.inf:
        return proof_from(ProofNode(), Certified(known))
    (compile_limited if table else compile_simplex)()
    budget = replace(Budget.from_now(max(seconds, LEAST_SECONDS)), threads=threads)
    if table:
        return proof_from(*under_limits.certify(study, table, instance.limits, known, budget))
    proof = proof_from(*without_limits.certify(study, layout, known, budget))
    if proof.is_tight or budget.is_spent or not any(clusters_of(instance.classes, n)):
        return proof
    # Only the search under limits can certify one scale at a time.
    table = list_pairs(instance.classes, (), sign, Budget())
    other = proof_from(*under_limits.certify(study, table, (), known, budget))
    return min(other, proof, key=lambda each: sign * float(each.claim["bound"]))


def _conclude(
    study: Study, root: ProofNode, found: Certified, shown: Json
) -> tuple[Json, list[Json]]:
    """The claim is whatever the checker's own arithmetic makes of the matching and the steps."""
    n, sign, pairs = study.n, study.sign, shown["matching"]
    try:
        first = opening(study, shown, [])
    except NotProvedError as fault:
        raise InputError(f"no proof can be written, since in exact arithmetic {fault}") from None
    reached = None if pairs is None else ratio(study.point_of(study.groups_of(pairs)))
    goal = _goal(n, found.known, reached)
    most_added = _STEPS_ON_A_LATTICE if found.has_lattice else _STEPS_TO_SETTLE
    steps, left = settle(study, first, root.steps(), goal, most_added)
    bound = None if left == -math.inf else z_beside(n, left, sign, is_above=True)
    z = None if reached is None else z_beside(n, reached, sign, is_above=False)
    return {"bound": bound, "z": z}, steps


def _is_tight(claim: Json, known: Known) -> bool:
    if claim["z"] is None or claim["bound"] is None:
        return claim["bound"] is None
    low, high = sorted([float(claim["z"]), float(claim["bound"])])
    # Differences that are equal but for noise give a huge Z here, and the solver an infinite one.
    is_a_tie = math.isinf(known.z) and min(abs(low), abs(high)) > _Z_OF_NOISE
    return is_a_tie or not exceeds(high, low)


def _shortfall(lacks_a_matching: bool, ran_out_of_time: bool) -> str:
    what = "the proof's matching is short of its bound"
    if lacks_a_matching:
        what = "no matching was found, and there may be none"
    if ran_out_of_time:
        return f"{what}; a longer --time-limit may close the gap"
    return f"{what}; floating point could find no closer steps, and more time would not help"


def _known(result: Result, sign: int) -> Known:
    if result.status == "infeasible":
        return Known(None, -math.inf, -math.inf)
    z = -math.inf if result.z is None else sign * result.z
    return Known(result._matching, z, math.inf if result.bound is None else sign * result.bound)


def _goal(n: int, known: Known, reached: Fraction | None) -> Ratio:
    """The ratio that the search believes that it has proved."""
    z, bound = known.z, known.bound
    if reached is None and bound == -math.inf:
        return -math.inf
    is_closed = not exceeds(bound, z) or bound <= -1e100
    if reached is not None and is_closed and z in (0, -math.inf):
        return reached
    aimed = ratio_of(n, bound + _ROUNDING * max(1.0, abs(bound)))
    return aimed if reached is None else max(aimed, reached)


def z_beside(n: int, ratio: Fraction | float, sign: int, is_above: bool) -> float | str:
    """A Z whose ratio is at least ``ratio``, or else at most; in the terms of the given sign."""
    if not -n < ratio < n:
        return "inf" if sign * ratio > 0 else "-inf"
    exact, way = Fraction(ratio), 1 if is_above else -1
    square = n * abs(exact) / (n - abs(exact))
    fine = Context(prec=4 * _DIGITS)
    root = fine.sqrt(fine.divide(square.numerator, square.denominator))
    short = Context(prec=_DIGITS, rounding=ROUND_CEILING if is_above else ROUND_FLOOR)
    z: Decimal = short.plus(root if exact >= 0 else fine.minus(root))
    while way * (ratio_of_z(n, z) - exact) < 0:
        z = short.next_plus(z) if is_above else short.next_minus(z)
    return sign * float(z) + 0.0


def ratio_of(n: int, z: float) -> Fraction:
    return ratio_of_z(n, z if math.isfinite(z) else str(z))
