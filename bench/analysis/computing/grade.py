"""The verdict in three grades: who, if anyone, could have reached another finding?"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from robustz.analysis.computing.chance import Tests
from robustz.analysis.computing.closest import Closest
from robustz.analysis.computing.verdict import Alternative, Verdict
from robustz.helpers.arrays import Floats

Grade = Literal["proved", "stable", "fragile"]

MOST_DISSENT = 0.05


class Grading(NamedTuple):
    grade: Grade | None
    """None without a proof, draws or reruns to go by, or without a second matching."""
    rejects: bool | None
    """The finding: that of the one matching, or without one, that of most."""
    dissent: dict[str, float]
    """The share of the draws, and of the reruns, that have another finding."""


def grade(
    one: Closest | None,
    worst_case: Verdict,
    by_chance: Mapping[str, Tests],
    alternative: Alternative,
) -> Grading:
    """Grades the finding of ``one`` matching, the analyst's own or else the closest.

    ``worst_case`` is over all matchings. ``by_chance`` must not hold draws that have not mixed.
    """

    def findings(rejects: Floats, z: Floats) -> Floats:
        """A two-sided test that rejects in the other direction has another finding."""
        return rejects * (np.sign(z) if alternative == "two-sided" else 1)

    each = {name: findings(tests.rejects, tests.z) for name, tests in by_chance.items()}
    unanimous = None
    if worst_case.rejects in ("every", "none"):
        unanimous = findings(
            np.array(float(worst_case.rejects == "every")), np.array(worst_case.z_max)
        )
    if one:
        finding = findings(np.array(float(one.rejects)), np.array(one.z))
    elif unanimous is not None:
        finding = unanimous
    elif each:
        values, counts = np.unique(next(iter(each.values())), return_counts=True)
        finding = values[counts.argmax()]
    else:
        return Grading(None, None, {})
    dissent = {name: float((values != finding).mean()) for name, values in each.items()}
    if finding == unanimous:
        return Grading("proved", bool(finding), dissent)
    if not dissent and unanimous is None:
        return Grading(None, bool(finding), dissent)
    is_stable = unanimous is None and max(dissent.values()) <= MOST_DISSENT
    return Grading("stable" if is_stable else "fragile", bool(finding), dissent)
