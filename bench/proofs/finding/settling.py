"""Following a certificate in the checker's own arithmetic, to learn the bound that it proves.

Where a case ends a little above the goal, further steps use that S and Q are whole numbers.
"""

import math
from collections.abc import Iterable
from fractions import Fraction

from robustz.proofs import check_proof
from robustz.proofs.check_proof import Case, Json, Study, peak, ratio
from robustz.proofs.finding.steps import CLOSE, cut, split

Ratio = Fraction | float
"""As `check_proof.ratio`, and −∞ for a case that is empty."""


def settle(
    study: Study, first: Case, steps: Iterable[Json], goal: Ratio, most_added: int
) -> tuple[list[Json], Ratio]:
    """The steps, with at most ``most_added`` more for each case; and the largest ratio left."""
    cases, settled = [first], list[Json]()
    worst: Ratio = -math.inf
    for step in steps:
        case = cases.pop()
        if step["step"] == "cut":
            cases.append(check_proof.cut(study, case, step)[0])
        elif step["step"] == "split":
            cases += reversed(check_proof.split(study, case, step))
        else:
            ending, left = _on_the_lattice(study, case, max(goal, worst), most_added)
            worst = max(worst, left)
            settled += ending
            continue
        settled.append(step)
    return settled, worst


def _on_the_lattice(study: Study, whole: Case, goal: Ratio, most: int) -> tuple[list[Json], Ratio]:
    cases, steps, n = [whole], list[Json](), study.n
    worst: Ratio = -math.inf
    while cases:
        case = cases.pop()
        top = _top(case, n)
        if top <= goal:
            steps.append(CLOSE)
            worst = max(worst, top)
            continue
        s, q = peak(case.region)
        level = math.floor(s / n)
        # No whole number lies strictly between two that follow each other.
        chord, least = (-2 * level - 1, 1), -n * level * (level + 1)
        if chord[0] * s + q < least:
            steps.append(cut(chord))
            cases.append(check_proof.cut(study, case, steps[-1])[0])
        elif parting := _parting(case, s, q):
            steps.append(parting)
            cases += reversed(check_proof.split(study, case, parting))
        else:
            most = 0
        if len(steps) >= most:
            return [CLOSE], _top(whole, n)
    return steps, worst


def _top(case: Case, n: int) -> Ratio:
    return min(ratio(peak(case.region)), Fraction(n)) if case.region else -math.inf


def _parting(case: Case, s: Fraction, q: Fraction) -> Json | None:
    """A split that leaves out the point, unless a matching could have it."""
    if s.denominator > 1:
        return split(math.floor(s), cost=(1, 0))
    sums = {corner[0] for corner in case.region}
    if len(sums) > 1:
        return split(int(s) - (s == max(sums)), cost=(1, 0))
    return split(2 * math.floor((q - s) / 2), cost=(-1, 1)) if (q - s) % 2 else None
