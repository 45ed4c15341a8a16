"""The verdict in three grades: who, if anyone, could have reached another finding?"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Literal, NamedTuple

import numpy as np

from robustz.analysis.computing.chance import Tests
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.verdict import Verdict, critical_z, fewest_differing_pairs
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Floats

Grade = Literal["proved", "stable", "fragile"]

MOST_DISSENT = 0.05


class Obstacle(Enum):
    """Why a finding gets no grade, however well the matchings agree on it."""

    NOTHING_MATCHED_ON = auto()
    TOO_FEW_PAIRS_DIFFER = auto()
    TEST_LOOKS_AWAY = auto()
    ONLY_ONE_MATCHING = auto()


class ReferenceSet(NamedTuple):
    """The matchings that stand for chance."""

    name: Literal["draws", "reruns"]
    tests: Tests
    stands_in: bool = False
    """Whether these are reruns in the place of draws that are lacking, or have not mixed."""


class Grading(NamedTuple):
    grade: Grade | None
    """None if there is an obstacle, or neither a proof nor a reference set to go by."""
    rejects: bool | None
    """The finding: that of the one matching, or without one, that of most."""
    dissent: float | None = None
    """The share of the reference set that has another finding."""


def reference_set(sample: Sample, by_chance: Mapping[str, Tests]) -> ReferenceSet | None:
    """Choose between the draws and the reruns. ``by_chance`` lacks draws that have not mixed.

    Reruns ignore a slack and a balance, so those call for draws. Without such limits, draws ignore
    the distance, and reruns are what the analyst's own program would give with another seed.
    """
    if sample.is_unadjusted:
        return None
    wants_draws = sample.has_stated_limits or not sample.has_distance
    if wants_draws and "draws" in by_chance:
        return ReferenceSet("draws", by_chance["draws"])
    if sample.has_distance and "reruns" in by_chance:
        return ReferenceSet("reruns", by_chance["reruns"], stands_in=wants_draws)
    return None


def has_too_few_differing(tests: Tests, request: Request) -> bool:
    """Return whether no exact test could reject in the middle one of these matchings."""
    return _lower_median(tests.differing) < fewest_differing_pairs(
        request.alpha, request.alternative
    )


def z_towards_alternative(tests: Tests, request: Request) -> float:
    """Return the middle Z, negative on the side that a one-sided test does not look at."""
    if request.alternative == "two-sided":
        return _lower_median(np.abs(tests.z))
    return _lower_median(tests.z if request.alternative == "greater" else -tests.z)


def looks_away(tests: Tests, request: Request) -> bool:
    """Return whether the middle matching would reject, were the one-sided test turned round."""
    z, n = z_towards_alternative(tests, request), int(_lower_median(tests.n))
    return z < 0 and -z >= critical_z(request.alpha, n, request.reference)


def grade(
    one: Tests | None, worst_case: Verdict, reference: ReferenceSet | None, request: Request
) -> Grading:
    """Grade the finding of ``one`` matching, which is the analyst's own or else the closest.

    ``worst_case`` is over all matchings that meet the conditions and limits.
    """

    def findings(rejects: Floats, z: Floats) -> Floats:
        """A two-sided test that rejects in the other direction has another finding."""
        return rejects * (np.sign(z) if request.alternative == "two-sided" else 1)

    by_chance = findings(reference.tests.rejects, reference.tests.z) if reference else None
    unanimous = None
    if worst_case.rejects in ("every", "none"):
        every_rejects = np.array(float(worst_case.rejects == "every"))
        unanimous = float(findings(every_rejects, np.array(worst_case.z_max)))
    if one:
        [finding] = findings(one.rejects, one.z)
    elif unanimous is not None:
        finding = unanimous
    elif by_chance is not None:
        values, counts = np.unique(by_chance, return_counts=True)
        finding = values[counts.argmax()]
    else:
        return Grading(None, None)

    rejects = bool(finding)
    dissent = None if by_chance is None else float((by_chance != finding).mean())
    chance_agrees = dissent is None or dissent <= MOST_DISSENT
    if finding == unanimous:
        # Draws are among the matchings that all agree, so nothing need stand in for them.
        if reference and reference.stands_in:
            return Grading("proved", rejects)
        return Grading("proved" if chance_agrees else "fragile", rejects, dissent)
    if unanimous is not None:  # the one matching breaks the limits
        return Grading("fragile", rejects, dissent)
    if dissent is None:
        return Grading(None, rejects)
    return Grading("stable" if chance_agrees else "fragile", rejects, dissent)


def _lower_median(values: Floats) -> float:
    return float(np.sort(values)[(len(values) - 1) // 2])
