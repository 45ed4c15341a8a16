"""What a certificate sets out to prove, and what it comes back with. Z is maximised here."""

from typing import NamedTuple

from robustz.core.classes import ClassCounts
from robustz.proofs.finding.steps import Branch


class Known(NamedTuple):
    matching: ClassCounts | None
    z: float
    bound: float
    """−∞ with no matching, if none meets the limits."""


class Found(NamedTuple):
    root: Branch
    known: Known
    """The search for a certificate may come upon a better matching, or run out of time."""
    ran_out_of_time: bool = False
    has_lattice: bool = False
    """Whether it counted on S and Q being whole numbers, which further steps must then show."""
