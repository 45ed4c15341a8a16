"""From the exact solver's answer to a proof of it."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from robustz.core.checker import Result, score
from robustz.core.instance import Instance
from robustz.core.problem import Problem, Sense, sign_of
from robustz.core.statistic import exceeds
from robustz.proofs import instance_json
from robustz.proofs.check_proof import Json, Study, opening, parse, ratio
from robustz.proofs.claims import ratio_of, z_beside
from robustz.proofs.finding import without_limits
from robustz.proofs.finding.goal import Found, Known
from robustz.proofs.finding.settling import Ratio, settle
from robustz.proofs.finding.steps import Branch
from robustz.solvers import exact
from robustz.solvers.budget import Budget
from robustz.solvers.exact.warming import compile_limited, compile_simplex
from robustz.solvers.simplex.layout import lay_out

LEAST_SECONDS = 30.0
NOT_TIGHT = (
    "the proof leaves a gap between its matching and its bound; a longer --time-limit may close it"
)
_STEPS_TO_SETTLE, _STEPS_ON_A_LATTICE = 40, 20_000
_ROUNDING = 1e-7


class Proof(NamedTuple):
    instance: bytes
    claim: Json
    steps: list[Json]

    @property
    def is_tight(self) -> bool:
        """Whether it proves its matching optimal, or else that there is none."""
        z, bound = self.claim["z"], self.claim["bound"]
        if z is None or bound is None:
            return bound is None
        return not exceeds(*sorted([float(z), float(bound)], reverse=True))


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
    sign, limits = sign_of(sense), instance.limits
    layout, known, closest = lay_out(instance.classes, sign), _known(result, sign), []
    if limits:
        # Imported late, since HiGHS takes a while to load.
        from robustz.proofs.finding.closest import closest as closest_for
        from robustz.proofs.finding.under_limits import LimitedProof
        from robustz.solvers.limited.priced_pairs import PricedPairs

        priced = PricedPairs(layout, [limit._measure for limit in limits], Budget())
        closest = [closest_for(priced, place, limit, n) for place, limit in enumerate(limits)]
    is_relative = [each is not None for each in closest]
    text = instance_json.to_text(instance_json.describe(instance, layout, n, is_relative))
    study = Study(parse(text), n, sense)

    if known.z < math.inf:
        (compile_limited if limits else compile_simplex)()
    budget = replace(Budget.from_now(max(seconds, LEAST_SECONDS)), threads=threads)
    found, most_added = Found(Branch(), known), _STEPS_TO_SETTLE
    if known.z < math.inf and limits:
        search = LimitedProof(study, priced, limits, known, budget)
        found = search.find(budget)
        most_added = _STEPS_ON_A_LATTICE if search.has_lattice else most_added
    elif known.z < math.inf:
        found = without_limits.certify(study, layout, known, budget)

    matching = found.known.matching
    pairs = None if matching is None else instance.classes.unit_pairs(matching).tolist()
    reached = None if pairs is None else ratio(study.point_of(study.groups_of(pairs)))
    shown = [
        each.as_json(step) for each, (*_, step) in zip(closest, study.limits, strict=True) if each
    ]
    shown_pairs: Json = {"matching": pairs, "closest": shown}
    first = opening(study, shown_pairs, [])
    steps, left = settle(
        study, first, found.root.steps(), _goal(n, found.known, reached), most_added
    )
    claim = {
        "n": n,
        "sense": sense,
        "bound": None if left == -math.inf else z_beside(n, left, sign, is_above=True),
        "z": None if reached is None else z_beside(n, reached, sign, is_above=False),
    }
    return Proof(text, claim | shown_pairs, steps)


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
