"""Reading and writing a run folder. The log is the truth; results.csv is made from it."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import filelock
from pydantic import ValidationError

from robustz.helpers.errors import InputError
from robustz.helpers.files import naming, write_atomically
from robustz.store.manifest import FORMAT_VERSION, Manifest
from robustz.store.record import Record, from_line, to_line
from robustz.store.results import Row, as_csv, as_frame, false_bounds, result_rows
from robustz.store.versioned import read_versioned

if TYPE_CHECKING:
    import pandas as pd

MANIFEST, LOG, TABLE = "manifest.json", "records.jsonl", "results.csv"
UNFINISHED, _LOCK = ".robustz-unfinished", ".lock"
_SECONDS_BETWEEN_SYNCS = 1.0
_SHARE_OF_TIME_FOR_TABLE = 0.02


@dataclass(frozen=True)
class Run:
    folder: Path
    manifest: Manifest
    records: list[Record]

    @cached_property
    def rows(self) -> list[Row]:
        return result_rows(self.records, self.manifest.listed)

    @cached_property
    def false_bounds(self) -> list[tuple[Record, str]]:
        return false_bounds(self.records, self.manifest.listed)

    @cached_property
    def frame(self) -> "pd.DataFrame":
        return as_frame(self.rows)


def open_run(folder: Path) -> Run:
    """Read a run folder, changing nothing in it."""
    _require_finished(folder)
    if not (folder / MANIFEST).is_file():
        problem = (
            f"has no {MANIFEST}, so it is not a run folder" if folder.exists() else "does not exist"
        )
        if nights := sorted(folder.glob(f"nights/*/{MANIFEST}")):
            problem = f"is a history; name one of its nights, such as {nights[-1].parent}"
        raise InputError(f"{folder} {problem}")
    return Run(folder, stored_manifest(folder), _read_log(folder / LOG)[0])


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder against other writers. The lock ends with the process, however that ends."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another run is writing to {folder}; wait, or choose another folder"
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def filling(folder: Path, holds_earlier_output: Callable[[], bool], remedy: str) -> Iterator[None]:
    """Hold a folder while one command fills it, and mark it as unfinished until that is done.

    It has to be empty, or hold an earlier output, or bear the mark: a command that was cut off can
    then be given again.
    """

    def require_room() -> None:
        names = {path.name for path in folder.iterdir()} - {_LOCK} if folder.exists() else set()
        if names and UNFINISHED not in names and not holds_earlier_output():
            raise InputError(f"{folder} is not empty; {remedy}")

    require_room()
    with locked(folder):
        require_room()  # another command may have filled it meanwhile
        (folder / UNFINISHED).touch()
        yield
        (folder / UNFINISHED).unlink()


class RunWriter:
    """Appends records, and keeps results.csv nearly up to date."""

    def __init__(self, folder: Path, log: int, records: list[Record]) -> None:
        self.folder, self.records, self._log = folder, records, log
        self._synced_at = self._table_due = time.monotonic()
        self._listed = stored_manifest(folder).listed if (folder / MANIFEST).exists() else {}

    def write_manifest(self, manifest: Manifest) -> Manifest:
        path = self.folder / MANIFEST
        if path.exists():
            manifest = manifest.after(stored_manifest(self.folder))
        write_atomically(path, manifest.model_dump_json(indent=2) + "\n")
        self._listed = manifest.listed
        return manifest

    def append(self, records: Iterable[Record]) -> None:
        for record in records:
            line = memoryview(to_line(record))
            with naming(self.folder / LOG):
                while line:
                    line = line[os.write(self._log, line) :]
            self.records.append(record)
        now = time.monotonic()
        if now - self._synced_at > _SECONDS_BETWEEN_SYNCS:
            self.sync()
            self._synced_at = now
        if now >= self._table_due:
            self.write_table()

    def sync(self) -> None:
        with naming(self.folder / LOG):
            os.fsync(self._log)

    def write_table(self) -> None:
        started = time.monotonic()
        write_atomically(self.folder / TABLE, as_csv(result_rows(self.records, self._listed)))
        # Spaced by their own cost, so that the rewrites of a growing table stay linear in sum.
        now = time.monotonic()
        self._table_due = now + max(0.5, (now - started) / _SHARE_OF_TIME_FOR_TABLE)


@contextmanager
def write_run(folder: Path) -> Iterator[RunWriter]:
    """Start or resume a run. A folder that cannot be read is refused before it is touched."""
    if folder.is_file():
        raise InputError(f"{folder} is a file, not a folder")
    _require_finished(folder)
    if (folder / MANIFEST).exists():
        open_run(folder)
    elif (folder / TABLE).exists() or ((folder / LOG).exists() and (folder / LOG).stat().st_size):
        raise InputError(f"{folder} holds results but no {MANIFEST}; choose another folder")
    with locked(folder):
        log = os.open(folder / LOG, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
        try:
            records, whole_length = _read_log(folder / LOG)
            os.ftruncate(log, whole_length)
            writer = RunWriter(folder, log, records)
            try:
                yield writer
            finally:
                writer.sync()
                if (folder / MANIFEST).exists():
                    writer.write_table()
        finally:
            os.close(log)


def replace_run(run: Run) -> None:
    """Write a whole run into its folder, which the caller has locked. The manifest comes last."""
    write_atomically(run.folder / LOG, b"".join(map(to_line, run.records)))
    write_atomically(run.folder / TABLE, as_csv(run.rows))
    write_atomically(run.folder / MANIFEST, run.manifest.model_dump_json(indent=2) + "\n")


def _require_finished(folder: Path) -> None:
    if (folder / UNFINISHED).exists():
        raise InputError(
            f"{folder} is unfinished: the command that was filling it is still at work, or was "
            "cut off and has to be given again"
        )


def stored_manifest(folder: Path) -> Manifest:
    return read_versioned(folder / MANIFEST, Manifest, FORMAT_VERSION)


def _read_log(path: Path) -> tuple[list[Record], int]:
    """The records, and the bytes that they take. A last line without its end was torn: skip it."""
    records, length = [], 0
    if not path.is_file():
        raise InputError(f"{path.parent} is damaged: {path.name} is missing")
    with path.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            if not line.endswith(b"\n"):
                break
            try:
                records.append(from_line(line))
            except ValidationError:
                raise InputError(
                    f"{path} is damaged at line {number}; without that line, a new run redoes it"
                ) from None
            length += len(line)
    return records, length
