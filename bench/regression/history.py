"""The history folder: an index, and a run folder for each night."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from robustz.core.problem import SOLVED
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.files import write_atomically
from robustz.helpers.outputs import PAGE, not_ours, require_replaceable
from robustz.regression.evidence import Kind, Side, by_key
from robustz.store.folder import MANIFEST, locked, open_run
from robustz.store.manifest import Environment, SolverEntry
from robustz.store.versioned import read_versioned

FORMAT_VERSION = 2
INDEX, NIGHTS, PENDING = "history.json", "nights", "pending"
_NAMES_OF_THE_PAGE = "history.html", "history.md", "tables", "figures"


class Part(BaseModel):
    """One solver on one night, over some of its values."""

    model_config = ConfigDict(ser_json_inf_nan="strings")

    time_s: float | None
    memory_mb: float
    gap: float | None
    integral_s: float | None = None


class Level(Part):
    """Over all of its values."""

    datasets: dict[str, Part] = {}
    steps: list[Kind] = []
    """What changed since the night before, for better or worse."""


class Night(BaseModel):
    name: str = Field(pattern=r"^\d+$")
    environment: Environment
    verdict: str
    alarms: list[tuple[Kind, str]] = []
    levels: dict[str, Level] = {}

    @property
    def label(self) -> str:
        return self.environment.revision if self.environment.commit else self.name

    @property
    def tick(self) -> str:
        """For an axis. Many nights can have one commit."""
        return f"{int(self.name)}: {self.label}" if self.environment.commit else self.name


class Index(BaseModel):
    format_version: int = Field(default=FORMAT_VERSION, ge=1)
    nights: list[Night] = []
    accepted: list[str] = []
    """Every night that was made the baseline. The last one is in force, if there is any."""

    @model_validator(mode="after")
    def _baseline_exists(self) -> Self:
        if not set(self.accepted) <= {night.name for night in self.nights}:
            raise ValueError("the baseline is not one of the nights")
        return self

    @property
    def since_baseline(self) -> list[Night]:
        names = [night.name for night in self.nights]
        return self.nights[names.index(self.accepted[-1]) :] if self.accepted else []


class History:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.index = (
            read_versioned(folder / INDEX, Index, FORMAT_VERSION)
            if (folder / INDEX).exists()
            else Index()
        )

    def side(self, night: Night) -> Side:
        return Side.of(open_run(self.folder / NIGHTS / night.name))

    def solvers(self) -> dict[str, SolverEntry]:
        """Those of the baseline, by label."""
        baselines = (self.side(night).manifest for night in self.index.since_baseline[:1])
        return next((manifest.solvers for manifest in baselines), {})

    def baseline(self, tonight: Side) -> Side:
        """The accepted night. A value that it did not solve comes from the first night that did."""
        accepted, *later = self.index.since_baseline
        base = self.side(accepted)
        rows, steps = by_key(base.rows), dict(base.steps)
        wanted = {
            key for key, own in by_key(tonight.rows).items() if any(r.status in SOLVED for r in own)
        }
        wanted -= {key for key, own in rows.items() if any(row.status in SOLVED for row in own)}
        wanted |= by_key(tonight.rows).keys() - rows.keys()
        for night in later:
            if not wanted:
                break
            steps |= (side := self.side(night)).steps
            for key, own in by_key(side.rows).items():
                if key in wanted:
                    rows[key] = own
                    wanted -= {key} if any(row.status in SOLVED for row in own) else set()
        return Side(base.manifest, [row for own in rows.values() for row in own], steps)

    def start_night(self) -> Path:
        """An empty folder that is no part of the history until the night is finished."""
        self._save()
        shutil.rmtree(self.folder / PENDING, ignore_errors=True)
        return self.folder / PENDING

    def next_name(self) -> str:
        taken = [path.name for path in (self.folder / NIGHTS).glob("*")]
        taken += [night.name for night in self.index.nights]
        return f"{max((int(name) for name in taken if name.isdecimal()), default=0) + 1:04}"

    def finish_night(self, night: Night, may_be_baseline: bool) -> None:
        (self.folder / NIGHTS).mkdir(exist_ok=True)
        (self.folder / PENDING).rename(self.folder / NIGHTS / night.name)
        self.index.nights.append(night)
        if may_be_baseline and not self.index.accepted:
            self.index.accepted.append(night.name)
        self._save()

    def accept(self, name: str | None) -> Night:
        """Make a night, by default the latest, the baseline."""
        nights = {night.name: night for night in self.index.nights}
        if not nights:
            raise InputError(f"{self.folder} has no night to accept")
        night = nights.get(name.zfill(4)) if name else self.index.nights[-1]
        if night is None:
            raise unknown_name("night", str(name), nights)
        self.side(night)
        self.index.accepted.append(night.name)
        self._save()
        return night

    def _save(self) -> None:
        self.index.format_version = FORMAT_VERSION
        write_atomically(self.folder / INDEX, self.index.model_dump_json(indent=1) + "\n")


@contextmanager
def open_history(folder: Path, create: bool) -> Iterator[History]:
    """Lock a history. One that cannot be read is refused before it is touched."""
    is_in_use = any((folder / name).exists() for name in (NIGHTS, PENDING, MANIFEST))
    if not (folder / INDEX).exists() and (is_in_use or not create):
        raise InputError(f"{folder} has no {INDEX}, so it is not a history, or a damaged one")
    if not (folder / INDEX).exists():
        for path in (folder / name for name in _NAMES_OF_THE_PAGE if (folder / name).exists()):
            raise not_ours(path)
    require_replaceable(folder / _NAMES_OF_THE_PAGE[0], PAGE)
    unlocked = History(folder)
    for night in unlocked.index.since_baseline[:1] + unlocked.index.nights[-1:]:
        unlocked.side(night)
    with locked(folder):
        yield History(folder)
