"""From the exact solver's answer to a proof of it, which can be checked in exact arithmetic.

A proof is the instance as text, a claim about its extreme Z, and the steps that show the claim.
The solvers suggest the steps, in a *certificate*. They part the matchings into *cases*, and confine
each case's points (S, Q), the sum and the sum of squares of the differences, to a polygon.

The claim is not taken from the solvers. Their steps are followed in the checker's own arithmetic,
any polygon that reaches a little too far is trimmed, and what is left is rounded outwards.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from typing import NamedTuple

from robustz.core.checker import Result, score
from robustz.core.instance import Instance
from robustz.core.problem import Problem, Sense, sign_of
from robustz.core.statistic import exceeds
from robustz.helpers.errors import InputError
from robustz.helpers.options import flag
from robustz.proofs import check_proof, instance_json
from robustz.proofs.check_proof import Json, ProofCase, WholeInstance, peak, ratio, ratio_of_z
from robustz.solvers import exact
from robustz.solvers.budget import Budget
from robustz.solvers.certifying import Certifier
from robustz.solvers.certifying.certificate import (
    CLOSE,
    Certificate,
    Known,
    PricedMatching,
    Step,
    WholeNumbers,
    cut_step,
    split_step,
)

Ratio = Fraction | float
"""S·|S|/Q, which rises with Z and needs no root; −∞ for a case that is empty."""

_LEAST_SECONDS = 30.0
# The most steps that trim one case. A search that counted on whole numbers needs many.
_STEPS_TO_SETTLE = 40
_STEPS_ON_A_LATTICE = 20_000
# The share by which rounding may leave a case above the search's bound.
_ROUNDING = 1e-7
# Differences that are equal but for noise have a larger Z than this in exact arithmetic.
_Z_OF_NOISE = 1e8
_DIGITS = 10
_PRICE_BITS = 56


class Proof(NamedTuple):
    """The contents of a proof's files."""

    instance: bytes
    claim: Json
    steps: list[Json]
    shortfall: str
    """In words, why the claim leaves a gap. Empty if it leaves none."""

    @property
    def is_tight(self) -> bool:
        """Whether it proves its matching optimal, or else that there is none."""
        return not self.shortfall


def solve_and_prove(
    instance: Instance, n: int, sense: Sense, seconds: float, threads: int = 1
) -> Proof:
    """Find an extreme and prove it. Each of the two may take the ``seconds``."""
    problem = Problem(instance, n, sense)
    exact.warm_up_for(instance, [n])
    budget = replace(Budget.from_now(seconds), threads=threads)
    [(_, solution)] = exact.solve_many([problem], budget)
    return prove(instance, n, sense, score(problem, solution), seconds, threads)


def prove(
    instance: Instance,
    n: int,
    sense: Sense,
    result: Result,
    seconds: float,
    threads: int = 1,
    least_seconds: float = _LEAST_SECONDS,
) -> Proof:
    """Return a proof of a solver's ``result``, or of as much of it as the time allows.

    The search for a certificate may take so many ``seconds``, or ``least_seconds`` if more.
    """
    sign = sign_of(sense)
    instance = instance_json.as_described(instance)
    certifier = Certifier(instance, n, sign)
    closest = [certifier.closest_matching(place) for place in range(len(instance.limits))]
    is_relative = [matching is not None for matching in closest]
    text = instance_json.to_text(instance_json.describe(instance, n, is_relative))
    whole = WholeInstance(check_proof.parse(text), n, sense)
    limit_steps = [step for _, _, step in whole.limits]
    least_totals = [
        _least_total(matching, step)
        for matching, step in zip(closest, limit_steps, strict=True)
        if matching is not None
    ]

    def proof_from(certificate: Certificate) -> Proof:
        matching = certificate.known.matching
        pairs = None if matching is None else instance.classes.unit_pairs(matching).tolist()
        shown: Json = {"matching": pairs, "closest": least_totals}
        steps, figures = _settle(whole, certificate, shown)
        claim = {"n": n, "sense": sense} | figures | shown
        if _is_tight(claim, certificate.known):
            return Proof(text, claim, steps, "")
        ran_out = certificate.ran_out_of_time or result.status not in ("optimal", "infeasible")
        return Proof(text, claim, steps, _shortfall(pairs is None, ran_out))

    numbers = WholeNumbers(
        n,
        whole.treated,
        whole.control,
        whole.control_sizes,
        whole.partners,
        whole.step,
        limit_steps,
    )
    known = _known(result, sign)
    certificates = certifier.certificates(numbers, known, max(seconds, least_seconds), threads)
    proofs = map(proof_from, certificates)
    first = next(proofs)
    second = None if first.is_tight else next(proofs, None)
    if second is None:
        return first
    return min(second, first, key=lambda proof: sign * float(proof.claim["bound"]))


def _known(result: Result, sign: int) -> Known:
    """Return what the solver found, as for a maximum."""
    if result.status == "infeasible":
        return Known(None, -math.inf, -math.inf)
    z = -math.inf if result.z is None else sign * result.z
    bound = math.inf if result.bound is None else sign * result.bound
    return Known(result._matching, z, bound)


def _least_total(closest: PricedMatching, step: Fraction) -> Json:
    """Return the claim's evidence for a slack's least total. The checker counts ``step`` as 1."""
    highest = int(Fraction(closest.prices.max()) / step)
    unit = 1 << max(0, highest.bit_length() - _PRICE_BITS)
    rounded = (round(Fraction(price) / step / unit) for price in closest.prices.tolist())
    prices = [[control, price] for control, price in enumerate(rounded) if price]
    return {"matching": closest.pairs.tolist(), "unit": unit, "prices": prices}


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
        return f"{what}; a longer {flag('--time-limit')} may close the gap"
    return f"{what}; floating point could find no closer steps, and more time would not help"


def _settle(whole: WholeInstance, certificate: Certificate, shown: Json) -> tuple[list[Step], Json]:
    """Return the final steps, and the ``bound`` and ``z`` that the checker accepts with them."""
    n, sign, pairs = whole.n, whole.sign, shown["matching"]
    try:
        first = check_proof.opening(whole, shown, [])
    except check_proof.NotProvedError as fault:
        raise InputError(f"no proof can be written, since in exact arithmetic {fault}") from None
    reached = None if pairs is None else ratio(whole.point_of(whole.groups_of(pairs)))
    goal = _goal(n, certificate.known, reached)
    most_added = _STEPS_ON_A_LATTICE if certificate.has_lattice else _STEPS_TO_SETTLE
    steps, left = _follow(whole, first, certificate.steps, goal, most_added)
    bound = None if left == -math.inf else _rounded_z(n, left, sign, is_up=True)
    z = None if reached is None else _rounded_z(n, reached, sign, is_up=False)
    return steps, {"bound": bound, "z": z}


def _goal(n: int, known: Known, reached: Fraction | None) -> Ratio:
    """Return the ratio that the search believes it has proved. Its matching has ``reached`` one."""
    z, bound = known.z, known.bound
    if reached is None and bound == -math.inf:
        return -math.inf
    is_closed = not exceeds(bound, z) or bound <= -1e100
    if reached is not None and is_closed and z in (0, -math.inf):
        return reached
    widened = bound + _ROUNDING * max(1.0, abs(bound))
    aimed = ratio_of_z(n, widened if math.isfinite(widened) else str(widened))
    return aimed if reached is None else max(aimed, reached)


def _follow(
    whole: WholeInstance, first: ProofCase, steps: Iterable[Step], goal: Ratio, most_added: int
) -> tuple[list[Step], Ratio]:
    """Return the steps, with at most ``most_added`` more a case; and the largest ratio left."""
    cases = [first]
    settled: list[Step] = []
    worst: Ratio = -math.inf
    for step in steps:
        case = cases.pop()
        if step["step"] == "cut":
            cases.append(check_proof.cut(whole, case, step)[0])
            settled.append(step)
        elif step["step"] == "split":
            cases += reversed(check_proof.split(whole, case, step))
            settled.append(step)
        else:
            ending, left = _trim(whole, case, max(goal, worst), most_added)
            worst = max(worst, left)
            settled += ending
    return settled, worst


def _trim(
    whole: WholeInstance, untrimmed: ProofCase, goal: Ratio, most_steps: int
) -> tuple[list[Step], Ratio]:
    """Return steps that end a case within the ``goal``, and the largest ratio that they leave.

    They use that S and Q are whole. If ``most_steps`` do not suffice, the case is closed as it is.
    """
    n = whole.n
    cases = [untrimmed]
    steps: list[Step] = []
    worst: Ratio = -math.inf
    while cases:
        case = cases.pop()
        top = _largest_ratio(case, n)
        if top <= goal:
            steps.append(CLOSE)
            worst = max(worst, top)
            continue
        s, q = peak(case.region)
        # No whole d lies strictly between k and k + 1, so Σ(d − k)(d − k − 1) ≥ 0.
        k = math.floor(s / n)
        weight_of_s = -2 * k - 1
        is_stuck = False
        if weight_of_s * s + q < -n * k * (k + 1):
            steps.append(cut_step((weight_of_s, 1)))
            cases.append(check_proof.cut(whole, case, steps[-1])[0])
        elif split := _split_round(case, s, q):
            steps.append(split)
            cases += reversed(check_proof.split(whole, case, split))
        else:
            is_stuck = True
        if is_stuck or len(steps) >= most_steps:
            return [CLOSE], _largest_ratio(untrimmed, n)
    return steps, worst


def _largest_ratio(case: ProofCase, n: int) -> Ratio:
    return min(ratio(peak(case.region)), Fraction(n)) if case.region else -math.inf


def _split_round(case: ProofCase, s: Fraction, q: Fraction) -> Step | None:
    """Return a split that leaves out the point (s, q), unless a matching could have it."""
    if s.denominator > 1:
        return split_step(math.floor(s), cost=(1, 0))
    sums = {corner[0] for corner in case.region}
    if len(sums) > 1:
        return split_step(int(s) - 1 if s == max(sums) else int(s), cost=(1, 0))
    # S is fixed, and Q − S = Σd(d − 1) is even.
    return split_step(2 * math.floor((q - s) / 2), cost=(-1, 1)) if (q - s) % 2 else None


def _rounded_z(n: int, of_ratio: Ratio, sign: int, is_up: bool) -> float | str:
    """Return ``sign`` times the Z that has this ratio, rounded up or down to a short decimal."""
    if not -n < of_ratio < n:
        return "inf" if sign * of_ratio > 0 else "-inf"
    exact = Fraction(of_ratio)
    square = n * abs(exact) / (n - abs(exact))
    fine = Context(prec=4 * _DIGITS)
    root = fine.sqrt(fine.divide(square.numerator, square.denominator))
    short = Context(prec=_DIGITS, rounding=ROUND_CEILING if is_up else ROUND_FLOOR)
    z = short.plus(root if exact >= 0 else fine.minus(root))
    # The root was itself rounded, perhaps the wrong way.
    way = 1 if is_up else -1
    while way * (ratio_of_z(n, z) - exact) < 0:
        z = short.next_plus(z) if is_up else short.next_minus(z)
    return sign * float(z) + 0.0
