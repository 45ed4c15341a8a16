"""Folding a run's better values into the library's file, each after a fresh check."""

import math
from collections import defaultdict
from collections.abc import Iterator

from robustz.core.checker import z_of
from robustz.core.library_problem import LibraryProblem
from robustz.core.problem import SOLVED, sign_of
from robustz.core.statistic import exceeds
from robustz.datasets.library import best_known
from robustz.datasets.library.best_known import Entry
from robustz.datasets.library.recipes import library_recipes
from robustz.helpers.errors import InputError
from robustz.plugins.registry import REFERENCE_SOLVER, is_built_in
from robustz.store.folder import Run
from robustz.store.record import Record
from robustz.store.results import in_time
from robustz.sweep.library_records import made_afresh, rechecked

EASY_S, OPEN_S, LONG_S = 1.0, 60.0, 600.0


def fold_in(run: Run, finder: str | None, retag: bool) -> list[str]:
    """What has changed, a line each. A matching that fails its check stops everything."""
    listed = {
        k: each
        for k, each in run.manifest.listed.items()
        if each.name in library_recipes().problems
    }
    if not listed:
        raise InputError(
            f"{run.folder} has no problem of the library with its own seed; run one with --tag"
        )
    if retag and not any(_is_exact_at(limit, r) for limit in (OPEN_S, LONG_S) for r in run.records):
        raise InputError(
            f"--retag needs solves of {REFERENCE_SOLVER} with --time-limit {OPEN_S:g} or {LONG_S:g}"
        )
    with best_known.updating():
        return _update_library(run, listed, _finders(run, finder), retag)


def _update_library(
    run: Run,
    listed: dict[tuple[str, str, int], LibraryProblem],
    finders: dict[str, str],
    retag: bool,
) -> list[str]:
    by_problem = defaultdict[tuple[str, str, int], list[Record]](list)
    for record in run.records:
        by_problem[record.instance, record.sense, record.n].append(record)
    entries, matchings, changes = best_known.read_entries(), {}, []
    for key, problem in listed.items():
        update = _Update(problem, entries.get(problem.name))
        try:
            found = list(update.take(by_problem[key], finders, retag))
        except InputError as fault:
            raise InputError(f"nothing was folded in, because of {problem.name}: {fault}") from None
        changes += [f"{problem.name}: {change}" for change in found]
        if found:
            entries[problem.name] = update.entry
        if update.matching:
            matchings[problem.name] = update.matching
    for name, matching in matchings.items():
        best_known.write_matching(name, matching)
    if changes:
        best_known.write_entries(entries)
    return changes


def _finders(run: Run, finder: str | None) -> dict[str, str]:
    """Whom to credit in a label's place. The user's rivals keep their own names."""
    own = {record.solver for record in run.records if not is_built_in(record.method)}
    return dict.fromkeys(own or {r.solver for r in run.records}, finder) if finder else {}


class _Update:
    def __init__(self, problem: LibraryProblem, entry: Entry | None) -> None:
        self._problem, self._sign = problem, sign_of(problem.sense)
        self.entry = entry or Entry(digest=problem.digest, n=problem.n, class_pairs=0)
        self.matching = ""
        """A new one to store."""

    def take(self, records: list[Record], finders: dict[str, str], retag: bool) -> Iterator[str]:
        if self._problem.digest != self.entry.digest:
            raise InputError("the run's is not the instance that the library records")
        had_headroom = self.entry.has_headroom
        yield from self._take_matching([r for r in records if r.status in SOLVED], finders)
        yield from self._take_bounds(records)
        if retag:
            yield from self._retag(records)
        if self.entry.has_headroom != had_headroom:
            yield "it has no headroom any more" if had_headroom else "it has headroom"

    def _take_matching(self, solved: list[Record], finders: dict[str, str]) -> Iterator[str]:
        sign, before = self._sign, self.entry.z
        best = max(solved, key=lambda r: (sign * (r.z or 0.0), -(r.time_s or 0.0)), default=None)
        if best is None or _is_beyond(before, best.z, sign):
            return
        if _is_beyond(best.z, before, sign):
            self._set(z=(z := self._keep(best)), z_by=finders.get(best.solver, best.solver))
            yield f"Z = {z:.9g}, by {self.entry.z_by}" + (
                f"; it was {before:.9g}" if before else ""
            )
        elif best_known.read_matching(self._problem.name, self.entry) is None:
            self._set(z=self._keep(best))
            yield "its matching is now stored"

    def _take_bounds(self, records: list[Record]) -> Iterator[str]:
        sign = self._sign
        if self.entry.bound is not None and _is_beyond(self.entry.z, self.entry.bound, sign):
            yield f"the bound {self.entry.bound:.9g} was false, and is withdrawn"
            self._set(bound=None, bound_by="")
        # A bound cannot be rechecked, so only the reference solver's count.
        own = [r for r in records if r.method == REFERENCE_SOLVER and r.bound is not None]
        for record in sorted(own, key=lambda r: sign * (r.bound or 0.0)):
            is_sound = record.status != "invalid" and not _is_beyond(
                self.entry.z, record.bound, sign
            )
            if is_sound and _is_beyond(record.bound, self.entry.bound, -sign):
                self._set(bound=record.bound, bound_by=REFERENCE_SOLVER)
                yield f"the bound is {record.bound:.9g}"

    def _retag(self, records: list[Record]) -> Iterator[str]:
        ended = [record for record in records if record.status in (*SOLVED, "timeout")]
        if any(_is_exact_at(LONG_S, record) for record in ended):
            self._set(had_ten_minutes=True)
            yield f"{REFERENCE_SOLVER} has had ten minutes"
        for record in [in_time(each) for each in ended if _is_exact_at(OPEN_S, each)][-1:]:
            if record.status == "optimal" and record.time_s is not None and record.time_s <= OPEN_S:
                difficulty = "easy" if record.time_s <= EASY_S else "hard"
                self._set(
                    difficulty=difficulty, exact_s=float(f"{record.time_s:.2g}"), exact_z=None
                )
            else:
                held = -self._sign * math.inf if record.z is None else record.z
                self._set(difficulty="open", exact_s=None, exact_z=held)
            yield f"it is {self.entry.difficulty}"

    def _keep(self, record: Record) -> float:
        """Returns its matching's Z."""
        instance, n = made_afresh(self._problem.name, self.entry.digest)
        try:
            matching = rechecked(instance, n, record.matching or "", record.z)
        except InputError as fault:
            raise InputError(f"the matching of {record.solver} fails its check: {fault}") from None
        self._set(class_pairs=instance.classes.size)
        self.matching = record.matching or ""
        return z_of(instance, matching)

    def _set(self, **fields: object) -> None:
        self.entry = self.entry.model_copy(update=fields)


def _is_beyond(value: float | None, known: float | None, way: int) -> bool:
    return value is not None and (known is None or exceeds(way * value, way * known))


def _is_exact_at(limit: float, record: Record) -> bool:
    return (record.method, record.role, record.time_limit) == (REFERENCE_SOLVER, "solve", limit)
