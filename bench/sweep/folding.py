"""Folding a run's better values into the library's file, each after a fresh check."""

from collections import defaultdict
from collections.abc import Iterator

from robustz.core.checker import check_class_counts, z_of
from robustz.core.instance import Instance
from robustz.core.library_problem import LibraryProblem
from robustz.core.problem import SOLVED, sign_of
from robustz.core.statistic import exceeds
from robustz.datasets.library.best_known import Difficulty, Entry, read_entries, write_entries
from robustz.datasets.library.making import make, portable_digest
from robustz.datasets.library.recipes import find_recipe
from robustz.helpers.errors import InputError
from robustz.plugins.registry import REFERENCE_SOLVER
from robustz.store.folder import Run
from robustz.store.record import Record, unpack_matching

EASY_S, OPEN_S = 1.0, 60.0


def fold_in(run: Run, finder: str | None, retag: bool) -> list[str]:
    """What has changed, a line each. A matching that fails its check stops everything."""
    if not run.manifest.listed:
        raise InputError(f"{run.folder} has no problem of the library; run one with --tag")
    if retag and not any(map(_can_tag, run.records)):
        raise InputError(f"--retag needs solves of {REFERENCE_SOLVER} with --time-limit {OPEN_S:g}")
    by_problem = defaultdict[tuple[str, str, int], list[Record]](list)
    for record in run.records:
        if record.status in SOLVED:
            by_problem[record.instance, record.sense, record.n].append(record)
    entries, changes = read_entries(), []
    for key, problem in run.manifest.listed.items():
        update = _Update(problem, entries.get(problem.name))
        found = list(update.take(by_problem[key], finder, retag))
        changes += [f"{problem.name}: {change}" for change in found]
        if found:
            entries[problem.name] = update.entry
    if changes:
        write_entries(entries)
    return changes


class _Update:
    def __init__(self, problem: LibraryProblem, entry: Entry | None) -> None:
        self._problem, self._sign = problem, sign_of(problem.sense)
        self.entry = entry or Entry(digest=problem.digest, n=problem.n, class_pairs=0)

    def take(self, records: list[Record], finder: str | None, retag: bool) -> Iterator[str]:
        sign = self._sign
        self._require_same(self._problem.digest)
        best = max(records, key=lambda r: (sign * (r.z or 0.0), -(r.time_s or 0.0)), default=None)
        if best and self._is_beyond(best.z, self.entry.z, sign):
            z, before = self._rechecked(best), self.entry.z
            self._set(z=z, z_by=finder or best.solver)
            yield f"Z = {z:.9g}, by {self.entry.z_by}" + (
                f"; it was {before:.9g}" if before else ""
            )
        if self.entry.bound is not None and self._is_beyond(self.entry.z, self.entry.bound, sign):
            yield f"the bound {self.entry.bound:.9g} was false, and is withdrawn"
            self._set(bound=None, bound_by="")
        # A bound cannot be rechecked, so only the reference solver's count.
        own = [r for r in records if r.method == REFERENCE_SOLVER and r.bound is not None]
        for record in sorted(own, key=lambda r: sign * (r.bound or 0.0)):
            is_sound = not self._is_beyond(self.entry.z, record.bound, sign)
            if is_sound and self._is_beyond(record.bound, self.entry.bound, -sign):
                self._set(bound=record.bound, bound_by=REFERENCE_SOLVER)
                yield f"the bound is {record.bound:.9g}"
        timed = list(filter(_can_tag, records))
        if retag and timed:
            difficulty, seconds = _difficulty(timed[-1])
            self._set(difficulty=difficulty, exact_s=seconds)
            yield f"it is {difficulty}"

    def _rechecked(self, record: Record) -> float:
        """On an instance made afresh from the recipe, not on the run's copy."""
        instance, n = self._instance()
        try:
            z = z_of(
                instance, check_class_counts(instance, n, unpack_matching(record.matching or ""))
            )
            if record.z is None or exceeds(z, record.z) or exceeds(record.z, z):
                raise InputError(f"its Z is {z:.9g}, not {record.z}")
        except InputError as fault:
            raise InputError(
                f"the matching of {record.solver} on {self._problem.name} fails its check, so "
                f"nothing was folded in: {fault}"
            ) from None
        return z

    def _instance(self) -> tuple[Instance, int]:
        instance, n = make(find_recipe(self._problem.name))
        self._require_same(portable_digest(instance, n))
        self._set(class_pairs=instance.classes.size)
        return instance, n

    def _require_same(self, digest: str) -> None:
        if digest != self.entry.digest:
            raise InputError(
                f"{self._problem.name} is not the instance that the library records, so nothing "
                "was folded in; its table or its recipe has changed"
            )

    def _set(self, **fields: object) -> None:
        self.entry = self.entry.model_copy(update=fields)

    @staticmethod
    def _is_beyond(value: float | None, known: float | None, way: int) -> bool:
        return value is not None and (known is None or exceeds(way * value, way * known))


def _can_tag(record: Record) -> bool:
    return (record.method, record.role, record.time_limit) == (REFERENCE_SOLVER, "solve", OPEN_S)


def _difficulty(record: Record) -> tuple[Difficulty, float | None]:
    if record.status != "optimal" or record.time_s is None or record.time_s > OPEN_S:
        return "open", None
    return "easy" if record.time_s <= EASY_S else "hard", float(f"{record.time_s:.2g}")
