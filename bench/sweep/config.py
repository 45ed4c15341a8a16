"""A sweep's settings, from a TOML file, from flags, or from both."""

import itertools
import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, model_validator

from robustz.configs import shipped
from robustz.core.problem import SENSES, Sense
from robustz.core.sizes import normalise_sizes
from robustz.datasets.catalog import INSTANCE_SUFFIX
from robustz.datasets.library.best_known import select
from robustz.datasets.library.recipes import PREFIX as LIBRARY
from robustz.helpers.ceilings import MOST_REPEATS
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.settings import Settings, parse_toml, read_toml, validate
from robustz.plugins.programs.command import PREFIX as PROGRAM
from robustz.plugins.programs.command import Command
from robustz.plugins.registry import installed, is_built_in
from robustz.store.manifest import SolverEntry

Sizes = Annotated[str, BeforeValidator(normalise_sizes)]
Positive = Annotated[float, Field(gt=0)]
SenseChoice = Literal["max", "min", "both"]


class _Named(Settings):
    name: str
    label: str | None = Field(default=None, min_length=1)
    n: Sizes | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, value: object) -> object:
        return {"name": value} if isinstance(value, str) else value


class DatasetChoice(_Named):
    parameters: dict[str, int | float] = Field(default_factory=dict)

    @property
    def title(self) -> str:
        listed = ",".join(f"{key}={value}" for key, value in sorted(self.parameters.items()))
        name = self.name.removeprefix(LIBRARY)
        if self.name.lower().endswith((".toml", INSTANCE_SUFFIX)):
            return self.label or Path(self.name).stem
        return self.label or (f"{name}{',' if ':' in name else ':'}{listed}" if listed else name)


class SolverChoice(_Named):
    options: dict[str, JsonValue] = Field(default_factory=dict)
    grid: dict[str, Annotated[list[JsonValue], Field(min_length=1)]] = Field(default_factory=dict)
    datasets: list[str] | None = None
    time_limit: Positive | None = None
    share: bool = True
    # Left out when empty, since an older revision may be given this config.
    depends_on: list[str] = Field(default=[], exclude_if=lambda files: not files)
    build: str | None = Field(default=None, min_length=1, exclude_if=lambda build: not build)

    @model_validator(mode="after")
    def _only_a_program_is_built(self) -> Self:
        if self.build and not self.name.startswith(PROGRAM):
            raise ValueError(f"build is for a program, whose name starts with {PROGRAM!r}")
        return self

    @property
    def labels(self) -> list[str]:
        """Those that it may get. A program without one takes the first that is free."""
        if self.label or not self.name.startswith(PROGRAM):
            return [self.label or self.name]
        return Command(self.name.removeprefix(PROGRAM), Path()).labels

    def runs_on(self, dataset: str) -> bool:
        return self.datasets is None or dataset in self.datasets

    def variants(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """A label and options for each point of the grid."""
        keys = sorted(self.grid)
        for values in itertools.product(*(self.grid[key] for key in keys)):
            point = dict(zip(keys, values, strict=True))
            suffix = (
                f"[{','.join(f'{key}={value}' for key, value in point.items())}]" if point else ""
            )
            yield (self.label or self.name) + suffix, self.options | point


class SweepConfig(Settings):
    title: str | None = None
    datasets: list[DatasetChoice] = Field(default_factory=list)
    tags: list[str] = Field(default=[], exclude_if=lambda tags: not tags)
    solvers: list[SolverChoice] = Field(
        default_factory=lambda: [SolverChoice(name="greedy"), SolverChoice(name="exact")],
        min_length=1,
    )
    n: Sizes = "max"
    sense: SenseChoice = "both"
    repeats: int = Field(default=1, ge=1, le=MOST_REPEATS)
    seed: int = Field(default=0, ge=0)
    time_limit: Positive = 300.0
    memory_limit: Positive | None = None
    min_time: float = Field(default=0.0, ge=0)
    threads: int = Field(default=1, ge=1)
    workers: int = Field(default=1, ge=1)
    fresh_workers: bool = False
    scheduler: str | None = None

    @property
    def senses(self) -> tuple[Sense, ...]:
        return SENSES if self.sense == "both" else (self.sense,)

    @property
    def used_datasets(self) -> list[str]:
        """The labels of those on which some solver runs."""
        titles = (dataset.title for dataset in self.datasets)
        return [title for title in titles if any(s.runs_on(title) for s in self.solvers)]

    def only_on(self, labels: Collection[str]) -> Self:
        """This config, with no mention of any other dataset."""
        solvers = [
            solver.model_copy(
                update={"datasets": solver.datasets and [d for d in solver.datasets if d in labels]}
            )
            for solver in self.solvers
        ]
        datasets = [dataset for dataset in self.datasets if dataset.title in labels]
        return self.model_copy(update={"datasets": datasets, "solvers": solvers})

    def only_with(self, labels: Collection[str]) -> Self:
        """This config, with just the solvers that have one of these labels, and their datasets."""
        solvers = [s for s in self.solvers if any(label in labels for label, _ in s.variants())]
        config = self.model_copy(update={"solvers": solvers})
        return config.only_on(config.used_datasets)


def with_program_labels(config: SweepConfig, stored: Mapping[str, SolverEntry]) -> SweepConfig:
    """A program keeps the label that is ``stored``, or gets the shortest that no other wants."""

    def owners(label: str) -> set[str]:
        return {e.name for own, e in stored.items() if own == label or own.startswith(f"{label}[")}

    def is_free(label: str, name: str) -> bool:
        wanting = {other.name for other in config.solvers if label in other.labels}
        return wanting | owners(label) == {name} and label not in installed()

    solvers = []
    for solver in config.solvers:
        if len(labels := solver.labels) > 1:
            given = {other.label for other in config.solvers}
            kept = [
                label for label in labels if owners(label) == {solver.name} and label not in given
            ]
            free = [label for label in labels if is_free(label, solver.name)]
            solver = solver.model_copy(update={"label": [*kept, *free, solver.name][0]})
        solvers.append(solver)
    return config.model_copy(update={"solvers": solvers})


def with_library_problems(config: SweepConfig) -> SweepConfig:
    """With a dataset for each problem that a tag stands for."""
    datasets = []
    for choice in [*config.datasets, *(DatasetChoice(name=LIBRARY + tag) for tag in config.tags)]:
        wanted, colon, listed = choice.name.removeprefix(LIBRARY).partition(":")
        if not choice.name.startswith(LIBRARY) or (names := select(wanted)) == [wanted]:
            datasets.append(choice)
        elif not names:
            raise InputError(f"no problem of the library has the tags {wanted!r}")
        else:
            datasets += [
                DatasetChoice(name=LIBRARY + name + colon + listed, parameters=choice.parameters)
                for name in names
            ]
    return config.model_copy(update={"datasets": datasets, "tags": []})


def find_config(name: str) -> Path:
    """A file, or the shipped sweep of that name."""
    sweeps = shipped("sweeps")
    if Path(name).is_file():
        return Path(name)
    if name.removesuffix(".toml") in sweeps:
        return sweeps[name.removesuffix(".toml")]
    if name.endswith(".toml"):
        raise InputError(f"the config file {name} does not exist")
    raise unknown_name("config", name, sweeps)


def read_config(path: Path) -> SweepConfig:
    config = with_library_problems(validate(SweepConfig, read_toml(path), path.name))
    labels = [dataset.title for dataset in config.datasets]
    for solver in config.solvers:
        for label in solver.datasets or []:
            if label not in labels:
                raise unknown_name(
                    "dataset", label, labels, f" for solver {solver.name!r} in {path.name}"
                )
    return config


def with_flags(
    config: SweepConfig,
    flags: Mapping[str, Any],
    datasets: Sequence[str] = (),
    solvers: Sequence[str] = (),
    options: Sequence[str] = (),
    files: Sequence[str] = (),
) -> SweepConfig:
    """The config with flags laid over it. A name picks the config's own entry if it has one."""
    values = config.model_dump() | {key: value for key, value in flags.items() if value is not None}
    if datasets or flags.get("tags"):
        values["datasets"] = _picked(datasets, [(d.title, d) for d in config.datasets])
    if solvers:
        values["solvers"] = _picked(
            solvers, [(own, s) for s in config.solvers for own in set(s.labels)]
        )
    for entry in (*values["datasets"], *values["solvers"]):
        for key in ("n", "time_limit"):
            if flags.get(key) is not None:
                entry.pop(key, None)
    for option in options:
        _set_option(values["solvers"], option)
    for solver in values["solvers"]:
        if not is_built_in(solver["name"]):
            solver["depends_on"] = [*solver.get("depends_on", ()), *files]
    config = with_library_problems(validate(SweepConfig, values, "the command line"))
    # A dataset that no chosen solver uses may be slow to load, or need a network.
    return config.only_on(used) if solvers and (used := config.used_datasets) else config


def _picked(names: Sequence[str], entries: Sequence[tuple[str, _Named]]) -> list[dict[str, Any]]:
    found = (
        [e.model_dump() for label, e in entries if label == name] or [{"name": name}]
        for name in names
    )
    return list(itertools.chain.from_iterable(found))


def _set_option(solvers: list[dict[str, Any]], option: str) -> None:
    target, equals, text = option.partition("=")
    label, _, key = target.rpartition(".")
    if not equals or not key:
        raise InputError(f"malformed option {option!r}; write KEY=VALUE or SOLVER.KEY=VALUE")
    try:
        value = parse_toml(f"value = {text}", f"the option {target!r}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    labels = [SolverChoice(name=each["name"], label=each.get("label")).labels for each in solvers]
    if label and not any(label in own for own in labels):
        raise unknown_name("solver", label, (own[0] for own in labels), " in --option")
    for solver, own in zip(solvers, labels, strict=True):
        if label in ("", *own):
            solver["options"] = {**solver.get("options", {}), key: value}
            solver.get("grid", {}).pop(key, None)
