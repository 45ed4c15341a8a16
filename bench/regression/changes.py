"""What each night brought that was new: a regression, a gain, or the loss of a gain."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import TypeAdapter, ValidationError

from robustz.regression.evidence import Comparison, Finding, Kind
from robustz.regression.history import NIGHTS, History, Night
from robustz.regression.revision import AGAINST

COMPARISON, PAIRS = "comparison.json", "pairs"

Direction = Literal["regression", "gain", "gain lost"]
_GROWN = 1.2
_COMPARISON = TypeAdapter(Comparison)


class Change(NamedTuple):
    night: Night
    before: Night | None
    direction: Direction
    findings: list[Finding]
    """Of one solver and one topic. The first is the broadest."""
    base: str = ""
    """A revision that was run beside the night's, where that tells more than the night before."""

    @property
    def subject(self) -> tuple[Kind, str]:
        return self.findings[0].kind, self.findings[0].solver

    @property
    def commits(self) -> str:
        if self.base:
            return f"{self.base}..{self.night.label}"
        if self.before and self.before.label == self.night.label:
            return f"none since {self.night.label}"
        return "..".join(night.label for night in filter(None, (self.before, self.night)))


def stored_comparison(history: History, night: Night) -> Comparison:
    try:
        return _COMPARISON.validate_json(
            Path(history.folder, NIGHTS, night.name, COMPARISON).read_bytes()
        )
    except (OSError, ValidationError):
        return Comparison("", "")


def changes_of(history: History) -> list[Change]:
    """From the oldest. What only goes on from the night before is no change."""
    changes: list[Change] = []
    before, earlier = None, Comparison("", "")
    for night in history.index.nights:
        result = stored_comparison(history, night)
        base = _base_in_turns(history, night, before, result)
        changes += (
            change if change.direction == "gain lost" else change._replace(base=base)
            for change in new_on(night, result, before, earlier)
        )
        is_baseline = night.name in history.index.accepted
        before, earlier = night, Comparison("", "") if is_baseline else result
    return changes


def _base_in_turns(history: History, night: Night, before: Night | None, result: Comparison) -> str:
    """Against a baseline, the night before is the last quiet one, unless it had the same code."""
    folder = history.folder / NIGHTS / night.name
    if result.base == night.label or not any((folder / k).is_dir() for k in (AGAINST, PAIRS)):
        return ""
    baselines = {each.label for each in history.index.nights if each.name in history.index.accepted}
    is_narrower = before and before.label != night.label and result.base in baselines
    return "" if is_narrower else result.base


def new_on(
    night: Night, result: Comparison, before: Night | None, earlier: Comparison
) -> Iterator[Change]:
    lists: dict[Direction, tuple[list[Finding], list[Finding]]] = {
        "regression": (result.regressions, earlier.regressions),
        "gain": (result.improvements, earlier.improvements),
        "gain lost": (result.lost_gains, earlier.lost_gains),
    }
    for direction, (findings, known) in lists.items():
        for own in _by_topic(findings):
            then = next((each for each in known if each.is_like(own[0])), None)
            if then is None or has_grown(night, own[0], then):
                yield Change(night, before, direction, own)


def has_grown(night: Night, now: Finding, then: Finding) -> bool:
    """Whether the night's finding goes beyond that of the night before, by a step of its own."""
    if now.pairs and then.pairs and now.ratio and then.ratio:
        return abs(math.log(now.ratio)) - abs(math.log(then.ratio)) > math.log(_GROWN)
    if now.solver not in night.levels or now.kind not in night.levels[now.solver].steps:
        return False
    return now.ratio is None or then.ratio is None or abs(now.ratio - 1) > abs(then.ratio - 1)


def _by_topic(findings: list[Finding]) -> list[list[Finding]]:
    grouped: dict[tuple[str, str], list[Finding]] = {}
    for finding in findings:
        grouped.setdefault((finding.topic, finding.solver), []).append(finding)
    return list(grouped.values())
