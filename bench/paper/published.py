"""The published figures, and how one of ours stands to one of them."""

from functools import cache
from typing import Literal

from robustz.configs import FOLDER
from robustz.core.problem import Sense, sign_of
from robustz.helpers.settings import Settings, read_toml, validate

# The paper rounds to three or four decimals; the packaged copy of the data is itself rounded.
GREEDY_TOLERANCE = 0.0006
GREEDY_TOLERANCE_ON_ROUNDED_DATA = 0.002
QIP_TOLERANCE = 0.05
GRID_RELATIVE_TOLERANCE = 0.01

# The paper stopped each QIP here, and takes those that ended sooner as optimal.
QIP_LIMIT_S = 500

MATCH, MISMATCH = "match", "MISMATCH"


class Value(Settings):
    sense: Sense
    n: int
    z: float | None = None
    time_s: float | None = None


class Conclusion(Settings):
    text: str
    kind: Literal["robust at", "rejects above"]
    n: int


class Published(Settings):
    claims: dict[str, Conclusion]
    values: dict[str, dict[str, list[Value]]]
    """By dataset and method."""


@cache
def published() -> Published:
    return validate(Published, read_toml(FOLDER / "published.toml"), "published.toml")


def greedy_verdict(ours: float | None, theirs: Value, tolerance: float) -> str:
    """The method is deterministic, so anything but the same value is a fault."""
    return (
        MATCH
        if ours is not None and theirs.z is not None and abs(ours - theirs.z) <= tolerance
        else MISMATCH
    )


def heuristic_verdict(ours: float | None, theirs: Value, tolerance: float) -> str:
    if ours is None:
        return ""
    if theirs.z is None:
        return "new"
    lead = sign_of(theirs.sense) * (ours - theirs.z)
    return MATCH if abs(lead) <= tolerance else "better" if lead > 0 else "worse"


def is_attainable(theirs: Value, optimum: float) -> bool:
    return theirs.z is None or sign_of(theirs.sense) * (theirs.z - optimum) <= GREEDY_TOLERANCE
