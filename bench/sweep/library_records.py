"""Checking the library's best known values again, each from its recipe and its stored matching."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from robustz.core.checker import check_class_counts, z_of
from robustz.core.classes import ClassCounts
from robustz.core.instance import Instance
from robustz.core.problem import sign_of
from robustz.core.statistic import exceeds
from robustz.datasets.library.best_known import (
    Entry,
    best_known_file,
    read_entries,
    read_matching,
    select,
)
from robustz.datasets.library.making import make, portable_digest
from robustz.datasets.library.recipes import PREFIX, find_recipe
from robustz.helpers.errors import DataUnavailableError, InputError
from robustz.helpers.terminal import print_note
from robustz.store.matchings import Described, checked_pairs
from robustz.store.record import unpack_matching


def problems_named(folder: Path) -> list[str]:
    """Those that ``library`` or ``library:TAG`` stands for, in place of a run; otherwise none."""
    word, _, wanted = str(folder).partition(":")
    if f"{word}:" != PREFIX or (folder / "manifest.json").exists():
        return []
    entries = read_entries()
    if not best_known_file().exists():
        print_note(f"there is no {best_known_file()} yet, so these are the shipped records")
    if names := [n for n in select(wanted or "all") if n in entries and entries[n].z is not None]:
        return names
    raise InputError(f"{folder} stands for no problem that has a best known value")


def record_faults(names: Iterable[str]) -> Iterator[str]:
    entries = read_entries()
    for name in names:
        try:
            _stored_record(name, entries[name])
        except DataUnavailableError:
            raise
        except InputError as fault:
            yield f"{name}: {fault}"


def described_records(names: Iterable[str]) -> Iterator[Described]:
    entries = read_entries()
    for name in names:
        entry = entries[name]
        try:
            instance, matching = _stored_record(name, entry)
        except InputError as fault:
            raise InputError(f"{name}: {fault}") from None
        row = {"dataset": name, "solver": entry.z_by, "sense": find_recipe(name).sense}
        yield row | {"n": entry.n, "z": entry.z}, name, checked_pairs(instance, entry.n, matching)


def made_afresh(name: str, digest: str) -> tuple[Instance, int]:
    """From the recipe, so that no stored copy of the instance need be trusted."""
    instance, n = make(find_recipe(name))
    if portable_digest(instance, n) != digest:
        raise InputError(
            "it is not the instance that the library records; its table or its recipe has changed"
        )
    return instance, n


def rechecked(instance: Instance, n: int, packed: str, z: float | None) -> ClassCounts:
    """The matching, if it is valid and has that Z."""
    matching = check_class_counts(instance, n, unpack_matching(packed))
    own = z_of(instance, matching)
    if z is None or exceeds(own, z) or exceeds(z, own):
        raise InputError(f"its Z is {own:.9g}, not {z}")
    return matching


def _stored_record(name: str, entry: Entry) -> tuple[Instance, ClassCounts]:
    if (packed := read_matching(name, entry)) is None:
        raise InputError(
            f"its matching is not stored for Z = {entry.z:.9g}; fold in the run that found it"
        )
    instance, n = made_afresh(name, entry.digest)
    matching, sign = rechecked(instance, n, packed, entry.z), sign_of(find_recipe(name).sense)
    if entry.bound is not None and exceeds(sign * z_of(instance, matching), sign * entry.bound):
        raise InputError(f"its matching beats its bound of {entry.bound:.9g}")
    return instance, matching
