"""Joining runs into one, in which no solve takes another's place unless it is the same."""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

from robustz.core.problem import sign_of
from robustz.helpers.wording import abridged, counted
from robustz.plugins.registry import REFERENCE_SOLVER
from robustz.store.alerts import unfinished_alerts
from robustz.store.folder import Run, filling, open_run, replace_run
from robustz.store.instances import load_instance, save_instance
from robustz.store.manifest import DatasetEntry, Invocation, Manifest, SolverEntry
from robustz.store.record import Record
from robustz.store.results import current_records

_SETTINGS = ("threads", "workers", "memory_limit", "min_time")
# Ends a setup that no sweep has, so that none resumes from a record whose numbers were changed.
_NOT_TO_RESUME = "+"


def merge(folders: Sequence[Path], out: Path) -> Run:
    """The runs stay as they are. The new manifest's notes say how they differed."""
    runs = [open_run(folder) for folder in {f.resolve(): f for f in folders}.values()]
    runs.sort(key=lambda run: run.manifest.environment.started)
    merger = _Merger()
    for run in runs:
        merger.add(run)
    manifest, records = merger.manifest(runs), merger.records
    names = {record.instance for record in records}
    sources = {name: folder for name, folder in merger.sources.items() if name in names}
    for name, folder in sources.items():
        load_instance(folder, name)  # a damaged one is found before anything is written
    merged = Run(out, manifest, records)
    with filling(out, holds_earlier_output=lambda: False, remedy="merge into a new folder"):
        for name, folder in sources.items():
            save_instance(out, name, load_instance(folder, name))
        replace_run(merged)
    return merged


class _Merger:
    def __init__(self) -> None:
        self.sources: dict[str, Path] = {}
        """The run that holds each instance."""
        self._datasets: dict[str, DatasetEntry] = {}
        self._solvers: dict[str, SolverEntry] = {}
        self._solves = defaultdict[tuple[str, str], list[Record]](list)
        """By solver and dataset."""
        self._kinds: dict[tuple[str, str], tuple[object, ...]] = {}
        """Their code, options and time limits."""
        self._references: list[Record] = []
        self._notes: list[str] = []

    @property
    def records(self) -> list[Record]:
        solves = (record for own in self._solves.values() for record in _as_one_series(own))
        return [*self._references, *solves]

    def add(self, run: Run) -> None:
        self._notes += [f"{run.folder}: {alert}" for alert in unfinished_alerts(run)]
        labels = {k: self._add_dataset(k, entry, run) for k, entry in run.manifest.datasets.items()}
        current = set(map(id, current_records(run.records)))
        solves = defaultdict[str, defaultdict[str, list[Record]]](lambda: defaultdict(list))
        for record in run.records:
            entry, label = run.manifest.datasets[record.dataset], labels[record.dataset]
            is_as_listed = record.instance == entry.instance
            instance = self._datasets[label].instance if is_as_listed else record.instance
            self.sources.setdefault(instance, run.folder)
            moved = replace(record, dataset=label, instance=instance)
            if id(record) in current:
                solves[record.solver][label].append(moved)
            elif record.role == "reference" or record.z is not None:
                self._references.append(_as_reference(moved))
        for label, own in solves.items():
            self._add_solver(label, own, run)

    def manifest(self, runs: list[Run]) -> Manifest:
        invocations = [
            Invocation(config=each.config, environment=each.environment)
            for run in runs
            for each in (*run.manifest.earlier, run.manifest)
        ]
        notes = [note for run in runs for note in run.manifest.merge_notes]
        notes += [*_differences(runs), *self._notes]
        return Manifest(
            config=invocations[-1].config,
            environment=invocations[-1].environment,
            format_version=max(run.manifest.format_version for run in runs),
            datasets=self._datasets,
            solvers=self._solvers,
            earlier=invocations[:-1],
            merge_notes=list(dict.fromkeys(notes)),
        )

    def _add_dataset(self, label: str, entry: DatasetEntry, run: Run) -> str:
        """Returns its label in the merged run."""
        others = [k for k, known in self._datasets.items() if not _is_same_data(entry, known)]
        own = next(_labels(label, run, others))
        if own != label:
            self._notes.append(f"{label} is other data in {run.folder}, and is called {own}.")
        known = self._datasets.setdefault(own, entry)
        if known.library and entry.library and None not in (known.library.z, entry.library.z):
            both = entry.library, known.library
            best = max(both, key=lambda problem: sign_of(problem.sense) * (problem.z or 0.0))
            self._datasets[own] = known.model_copy(update={"library": best})
        return own

    def _add_solver(self, label: str, solves: dict[str, list[Record]], run: Run) -> None:
        entry = run.manifest.solvers[label]
        kinds = {
            dataset: (entry.code, entry.options, {record.time_limit for record in own})
            for dataset, own in solves.items()
        }
        unlike = [s for (s, d), kind in self._kinds.items() if kinds.get(d, kind) != kind]
        own = next(_labels(label, run, unlike))
        known = self._solvers.setdefault(own, entry)
        if own != label:
            self._notes.append(
                f"In {run.folder}, {label} had other code, options or time limits on the same "
                f"data, so it is called {own}."
            )
        elif (known.code, known.options) != (entry.code, entry.options):
            self._notes.append(
                f"In {run.folder}, {label} had other code or options than on its other datasets."
            )
        again = 0
        for dataset, records in solves.items():
            seen = set(map(_seeded, self._solves[own, dataset]))
            new = [replace(r, solver=own) for r in records if _seeded(r) not in seen]
            self._references += [_as_reference(r) for r in records if _seeded(r) in seen and r.z]
            self._solves[own, dataset] += new
            self._kinds[own, dataset], again = kinds[dataset], again + len(records) - len(new)
        if again:
            self._notes.append(
                f"{run.folder} has {counted(again, 'solve')} of {own} with a problem and a seed "
                "that an earlier run had too. The earlier ones count."
            )


def _labels(label: str, run: Run, taken: Container[str]) -> Iterator[str]:
    """Those that are free, from the plainest."""
    name = run.folder.resolve().name
    for number in count():
        own = [label, f"{label} ({name})", f"{label} ({name} {number})"][min(number, 2)]
        if own not in taken:
            yield own


def _is_same_data(first: DatasetEntry, second: DatasetEntry) -> bool:
    """A library problem's own digest does not change with a distance's last digits."""
    if first.library and second.library:
        return first.library.digest == second.library.digest
    return first.instance == second.instance


def _seeded(record: Record) -> tuple[str, int, int]:
    return record.sense, record.n, record.seed


def _as_reference(record: Record) -> Record:
    """It has no row, but its matching and the reference solver's bound still count for gaps."""
    if record.method == REFERENCE_SOLVER:
        return replace(record, role="reference")
    return replace(record, role="reference", status="feasible", bound=None)


def _as_one_series(records: list[Record]) -> Iterator[Record]:
    """One solver's on one dataset. They get one subject, and each seed one repeat."""
    repeats = {seed: place for place, seed in enumerate(sorted({r.seed for r in records}))}
    for record in records:
        setup = records[0].subject + record.setup.removeprefix(record.subject)
        if (setup, repeats[record.seed]) != (record.setup, record.repeat):
            record = replace(record, setup=setup + _NOT_TO_RESUME, repeat=repeats[record.seed])
        yield record


def _differences(runs: list[Run]) -> Iterator[str]:
    """Whatever makes the runs' times or results unlike."""
    facts: dict[str, list[object]] = defaultdict(list)
    for run in runs:
        invocations = (*run.manifest.earlier, run.manifest)
        machines = sorted({str(each.environment.machine) for each in invocations})
        limits = sorted({row.time_limit for row in run.rows})
        facts["machines"].append(" and ".join(machines))
        facts["time limits"].append(" and ".join(f"{limit:g} s" for limit in limits) or "none")
        for key in _SETTINGS:
            facts[f"settings of {key}"].append(run.manifest.config.get(key, "none"))
    for what, values in facts.items():
        folders = defaultdict[object, list[Path]](list)
        for run, value in zip(runs, values, strict=True):
            folders[value].append(run.folder)
        if len(folders) > 1:
            each = (f"{value} in {abridged(own, 3)}" for value, own in folders.items())
            yield f"The merged runs' {what} differ: {'; '.join(each)}."
