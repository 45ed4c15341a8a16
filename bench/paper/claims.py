"""The paper's claims, each beside what we find."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from robustz.report.sheet import Column, Sheet

_TITLE, _WIDTH = "The paper's claims", 100


class Claim(NamedTuple):
    where: str
    text: str
    finding: str
    holds: bool

    @property
    def verdict(self) -> str:
        return "holds" if self.holds else "does not hold"


def claims_sheet(claims: Sequence[Claim]) -> Sheet:
    columns = [*map(Column, ("where", "the paper", "verdict", "what we find"))]
    rows = [[claim.where, claim.text, claim.verdict, claim.finding] for claim in claims]
    note = "The claims are in our words. Every verdict and every figure beside it is computed."
    return Sheet("claims", _TITLE, columns, rows, note)


def claims_text(claims: Sequence[Claim]) -> str:
    """For a terminal, where the table would be far too wide."""
    lines = [_TITLE]
    for claim in claims:
        lines += textwrap.wrap(f"{claim.where}. {claim.text}", _WIDTH)
        finding = f"It {claim.verdict}. {claim.finding}"
        lines += textwrap.wrap(finding, _WIDTH, initial_indent="    ", subsequent_indent="    ")
    return "\n".join(lines) + "\n"
