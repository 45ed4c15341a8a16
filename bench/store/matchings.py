"""A run's matchings as pairs of units, and as files that any program can read."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import chain
from pathlib import Path

from robustz.core.checker import check_class_counts
from robustz.core.classes import ClassCounts
from robustz.core.instance import Instance
from robustz.core.problem import SOLVED
from robustz.helpers.arrays import Ints
from robustz.helpers.errors import InputError
from robustz.helpers.escaping import csv_text, file_stem
from robustz.helpers.files import naming, write_atomically
from robustz.helpers.outputs import require_replaceable
from robustz.store.folder import Run, filling
from robustz.store.instances import load_instance
from robustz.store.record import unpack_matching
from robustz.store.results import current_records
from robustz.store.verification import describe

INDEX = "matchings.csv"
_INDEX_SIGNATURE = re.compile(rb"\Adataset,solver,sense,n,.*\bz,file\s")
_PAIRS_SIGNATURE = re.compile(rb"\Atreated,control\s")
Described = tuple[Mapping[str, object], str, Ints]
"""A matching's row of the index, its file's stem, and its pairs."""


def matchings_of(run: Run) -> Iterator[Ints | None]:
    """For each row, the matching that has its Z. One that came too late is not that."""
    instance_of = lru_cache(1)(lambda name: load_instance(run.folder, name))
    for record, row in zip(current_records(run.records), run.rows, strict=True):
        if record.matching is None or row.status not in SOLVED or row.z != record.z:
            yield None
            continue
        instance = instance_of(record.instance)
        try:
            yield checked_pairs(instance, record.n, unpack_matching(record.matching))
        except InputError as fault:
            raise InputError(f"{run.folder} is damaged: {describe(record)}: {fault}") from None


def checked_pairs(instance: Instance, n: int, matching: ClassCounts) -> Ints:
    pairs = instance.classes.unit_pairs(check_class_counts(instance, n, matching))
    return pairs[pairs[:, 0].argsort()]


def described_matchings(run: Run) -> Iterator[Described]:
    columns = ("dataset", "solver", "sense", "n", "repeat", "seed", "time_limit", "status", "z")
    for row, pairs in zip(run.rows, matchings_of(run), strict=True):
        if pairs is not None:
            stem = f"{file_stem(row.dataset)}/{file_stem(row.solver)}"
            stem += f"-{row.sense}-n{row.n}-seed{row.seed}"
            # Rows that were solved again with another first seed can share one.
            if row.repeat != row.seed:
                stem += f"-repeat{row.repeat}"
            yield {column: getattr(row, column) for column in columns}, stem, pairs


def write_matchings(matchings: Iterable[Described], folder: Path) -> int:
    """Write a file for each, and their index. Returns how many there are."""
    matchings = iter(matchings)
    if (first := next(matchings, None)) is None:
        return 0

    def is_an_earlier_export() -> bool:
        require_replaceable(folder / INDEX, _INDEX_SIGNATURE)
        return (folder / INDEX).exists()

    index = []
    with filling(folder, is_an_earlier_export, "name a new folder, or that of an earlier export"):
        (folder / INDEX).unlink(missing_ok=True)  # it must not describe files that have changed
        for row, stem, pairs in chain([first], matchings):
            (path := folder / f"{stem}.csv").parent.mkdir(parents=True, exist_ok=True)
            require_replaceable(path, _PAIRS_SIGNATURE)
            lines = (f"{treated},{control}\n" for treated, control in pairs.tolist())
            with naming(path):
                path.write_text("treated,control\n" + "".join(lines), encoding="utf-8")
            index.append({**row, "file": f"{stem}.csv"})
        write_atomically(folder / INDEX, csv_text([index[0], *map(dict.values, index)]))
    return len(index)
