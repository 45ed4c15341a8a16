"""Naming the commits with which a night's regressions came."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

from robustz.regression.changes import has_grown, stored_comparison
from robustz.regression.evidence import Comparison, Finding
from robustz.regression.history import History, Night
from robustz.store.manifest import Environment, git


class _Judged(NamedTuple):
    night: Night
    result: Comparison

    def alarm_like(self, finding: Finding) -> Finding | None:
        """Before a gain was accepted, its loss was only a caution."""
        found = (*self.result.regressions, *self.result.lost_gains)
        return next((each for each in found if each.is_like(finding)), None)

    def showed(self, finding: Finding) -> bool:
        if not self.result.new:  # its folder has been cleared away
            return (finding.kind, finding.solver) in self.night.alarms
        return self.alarm_like(finding) is not None


def date_in_history(
    result: Comparison, tonight: Night, history: History, repository: Path | None
) -> None:
    """Narrow each regression to the night of its first alarm, and those on which it grew."""
    if not result.regressions:
        return
    # The baseline's own alarms were accepted.
    baseline, *later = history.index.since_baseline
    nights = [_Judged(night, stored_comparison(history, night)) for night in later]
    nights.append(_Judged(tonight, result))
    dated, spans = [], list[tuple[Night, Night]]()
    for finding in result.regressions:
        alarmed = _latest_with(finding, nights)
        quiet, first = [baseline, *later][-len(alarmed)], alarmed[0].night
        role = "baseline" if quiet is baseline and quiet.alarms else "last quiet"
        since = f"{first.environment.revision} ({role}: night {quiet.name}, "
        since += f"{quiet.environment.revision})"
        growth = list(_growth(finding, alarmed))
        since += "".join(f"; it grew with {night.label}" for _, night in growth[-1:])
        dated.append(replace(finding, since=since))
        spans += [(quiet, first), *growth]
    result.regressions = dated
    distinct = {(good.name, bad.name): (good, bad) for good, bad in spans}
    for good, bad in sorted(distinct.values(), key=lambda span: span[1].name):
        add_commits(result, good.environment, bad.environment, repository)


def add_commits(
    result: Comparison, good: Environment, bad: Environment, repository: Path | None
) -> None:
    if result.regressions and repository and good.commit and bad.commit:
        span = f"{good.commit}..{bad.commit}"
        log = git(repository, "log", "--reverse", "--abbrev=8", "--format=%h %s", span, "--") or ""
        result.commits += [line for line in log.splitlines() if line not in result.commits]


def _latest_with(finding: Finding, nights: Sequence[_Judged]) -> list[_Judged]:
    """The latest nights, as far back as each had it."""
    return list(takewhile(lambda each: each.showed(finding), reversed(nights)))[::-1]


def _growth(finding: Finding, alarmed: Sequence[_Judged]) -> Iterator[tuple[Night, Night]]:
    """Each night on which new code made it worse still, after the night before it."""
    for before, after in pairwise(alarmed):
        then, now = before.alarm_like(finding), after.alarm_like(finding)
        is_new_code = before.night.label != after.night.label
        if then and now and is_new_code and has_grown(after.night, now, then):
            yield before.night, after.night
