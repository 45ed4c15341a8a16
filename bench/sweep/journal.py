"""What a worker writes down as it goes, which the harness reads only if a call never returns.

This module must not import NumPy.
"""

import io
import os
import pickle
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple


class Entries(NamedTuple):
    kept: list[Any]
    held: bytes


class FileJournal:
    """Two files that both processes have open: checked entries, and unchecked reports."""

    def __init__(self, folder: Path) -> None:
        mode = os.O_RDWR | os.O_APPEND | os.O_CREAT
        self._kept, self._held = (os.open(folder / name, mode, 0o600) for name in ("kept", "held"))
        self._is_used = False

    def keep(self, entry: object) -> None:
        self._is_used = True
        os.write(self._kept, pickle.dumps(entry))

    def hold(self, report: Sequence[bytes | memoryview]) -> None:
        self._is_used = True
        os.writev(self._held, report)

    def release(self) -> None:
        os.ftruncate(self._held, 0)

    def clear(self) -> None:
        if self._is_used:
            self._is_used = False
            for file in (self._kept, self._held):
                os.ftruncate(file, 0)

    def read(self) -> Entries:
        # In this order, a batch that is settled meanwhile is read twice and not lost.
        held, kept = (
            os.pread(file, os.fstat(file).st_size, 0) for file in (self._held, self._kept)
        )
        entries, stream = [], io.BytesIO(kept)
        # The worker may have died halfway through the last entry.
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                entries.append(pickle.load(stream))
        return Entries(entries, held)

    def close(self) -> None:
        os.close(self._kept)
        os.close(self._held)
