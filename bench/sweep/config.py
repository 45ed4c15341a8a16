"""A sweep's settings, from a TOML file, from flags, or from both.

The models' fields are the file's keys, which docs/reference/configs.md describes. A config is never
changed in place: the ``with_...`` functions each return a completed copy.
"""

import itertools
import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, model_validator

from robustz.configs import shipped
from robustz.core.problem import SENSES, Sense, normalise_sizes
from robustz.datasets.catalog import INSTANCE_SUFFIX
from robustz.datasets.library import PREFIX as LIBRARY
from robustz.datasets.library import select
from robustz.helpers.ceilings import MOST_REPEATS
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.settings import Settings, parse_toml, read_toml, validate
from robustz.plugins.programs import PREFIX as PROGRAM
from robustz.plugins.programs import Command
from robustz.plugins.registry import installed, is_built_in
from robustz.store.manifest import SolverEntry

Sizes = Annotated[str, BeforeValidator(normalise_sizes)]
Positive = Annotated[float, Field(gt=0)]


class _Choice(Settings):
    """An entry of ``datasets`` or of ``solvers``: a table, or just a name."""

    name: str
    label: str | None = Field(default=None, min_length=1)
    n: Sizes | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, value: object) -> object:
        return {"name": value} if isinstance(value, str) else value


class DatasetChoice(_Choice):
    """A dataset as a config names it."""

    parameters: dict[str, int | float] = Field(default_factory=dict)

    @property
    def title(self) -> str:
        """Its label in the results: the one given, its file's stem, or its name and parameters."""
        if self.label:
            return self.label
        if self.name.lower().endswith((".toml", INSTANCE_SUFFIX)):
            return Path(self.name).stem
        name = self.name.removeprefix(LIBRARY)
        if not self.parameters:
            return name
        separator = "," if ":" in name else ":"  # the name may have parameters already
        return name + separator + _assignments(self.parameters)


class SolverChoice(_Choice):
    """A solver as a config names it. With a ``grid``, it stands for several."""

    options: dict[str, JsonValue] = Field(default_factory=dict)
    grid: dict[str, Annotated[list[JsonValue], Field(min_length=1)]] = Field(default_factory=dict)
    datasets: list[str] | None = None
    time_limit: Positive | None = None
    share: bool = True
    depends_on: list[str] = Field(default_factory=list)
    build: str | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _only_a_program_is_built(self) -> Self:
        if self.build and not self.name.startswith(PROGRAM):
            raise ValueError(f"build is for a program, whose name starts with {PROGRAM!r}")
        return self

    @property
    def labels(self) -> list[str]:
        """The labels that it may get, from the shortest. Only an unlabelled program has several."""
        if self.label or not self.name.startswith(PROGRAM):
            return [self.label or self.name]
        return Command(self.name.removeprefix(PROGRAM), Path()).labels

    def runs_on(self, dataset: str) -> bool:
        """Return whether it is to run on the dataset with this label."""
        return self.datasets is None or dataset in self.datasets

    def variants(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield a label, such as ``swap[passes=9]``, and the options for each point of the grid."""
        label = self.label or self.name
        keys = sorted(self.grid)
        for values in itertools.product(*(self.grid[key] for key in keys)):
            point = dict(zip(keys, values, strict=True))
            suffix = f"[{_assignments(point)}]" if point else ""
            yield label + suffix, self.options | point


def is_variant_of(variant: str, label: str) -> bool:
    """Return whether a label in the results is this one, or that of a point of its grid."""
    return variant == label or variant.startswith(f"{label}[")


def _assignments(values: Mapping[str, object]) -> str:
    return ",".join(f"{key}={values[key]}" for key in sorted(values))


class SweepConfig(Settings):
    """Which datasets, solvers, senses and n a sweep combines, and under what conditions."""

    title: str | None = None
    datasets: list[DatasetChoice] = Field(default_factory=list)
    tags: list[str] = Field(default_factory=list)
    solvers: list[SolverChoice] = Field(
        default_factory=lambda: [SolverChoice(name="greedy"), SolverChoice(name="exact")],
        min_length=1,
    )
    n: Sizes = "max"
    sense: Literal["max", "min", "both"] = "both"
    repeats: int = Field(default=1, ge=1, le=MOST_REPEATS)
    seed: int = Field(default=0, ge=0)
    time_limit: Positive = 300.0
    memory_limit: Positive | None = None
    min_time: float = Field(default=0.0, ge=0)
    threads: int = Field(default=1, ge=1)
    workers: int = Field(default=1, ge=1)
    fresh_workers: bool = False
    scheduler: str | None = None
    gaps_to: Literal["optimum", "best"] = "optimum"
    """With ``best``, no solve is made for the sake of the gaps alone."""

    @property
    def senses(self) -> tuple[Sense, ...]:
        """The one or two senses that ``sense`` stands for."""
        return SENSES if self.sense == "both" else (self.sense,)

    @property
    def used_datasets(self) -> list[str]:
        """The labels of the datasets on which some solver runs."""
        titles = (dataset.title for dataset in self.datasets)
        return [title for title in titles if any(s.runs_on(title) for s in self.solvers)]

    def only_on(self, labels: Collection[str]) -> Self:
        """Return this config, with no mention of any dataset but these."""
        solvers = []
        for solver in self.solvers:
            if solver.datasets:
                remaining = [label for label in solver.datasets if label in labels]
                solver = solver.model_copy(update={"datasets": remaining})
            solvers.append(solver)
        datasets = [dataset for dataset in self.datasets if dataset.title in labels]
        return self.model_copy(update={"datasets": datasets, "solvers": solvers})

    def only_with(self, labels: Collection[str]) -> Self:
        """Return this config, with just the solvers that have these labels, and their datasets."""
        solvers = [s for s in self.solvers if any(label in labels for label, _ in s.variants())]
        config = self.model_copy(update={"solvers": solvers})
        return config.only_on(config.used_datasets)


def find_config(name: str) -> Path:
    """Return the file of that name, or else that of the shipped sweep."""
    sweeps = shipped("sweeps")
    if Path(name).is_file():
        return Path(name)
    if name.removesuffix(".toml") in sweeps:
        return sweeps[name.removesuffix(".toml")]
    if name.endswith(".toml"):
        raise InputError(f"the config file {name} does not exist")
    raise unknown_name("config", name, sweeps)


def read_config(path: Path) -> SweepConfig:
    """Read and check a config file, and turn its tags into datasets."""
    config = with_library_problems(validate(SweepConfig, read_toml(path), path.name))
    labels = [dataset.title for dataset in config.datasets]
    for solver in config.solvers:
        for label in solver.datasets or []:
            if label not in labels:
                where = f" for solver {solver.name!r} in {path.name}"
                raise unknown_name("dataset", label, labels, where)
    return config


def with_library_problems(config: SweepConfig) -> SweepConfig:
    """Return the config with a dataset for each problem of the library that a tag stands for."""
    tagged = [DatasetChoice(name=LIBRARY + tag) for tag in config.tags]
    datasets = [each for choice in [*config.datasets, *tagged] for each in _problems_of(choice)]
    return config.model_copy(update={"datasets": datasets, "tags": []})


def _problems_of(choice: DatasetChoice) -> list[DatasetChoice]:
    """Return the problems that ``library:TAGS[:PARAMETERS]`` means, or any other choice itself."""
    if not choice.name.startswith(LIBRARY):
        return [choice]
    wanted, colon, parameters = choice.name.removeprefix(LIBRARY).partition(":")
    names = select(wanted)
    if names == [wanted]:
        return [choice]
    if not names:
        raise InputError(f"no problem of the library has the tags {wanted!r}")
    return [
        DatasetChoice(name=LIBRARY + name + colon + parameters, parameters=choice.parameters)
        for name in names
    ]


def with_program_labels(config: SweepConfig, stored: Mapping[str, SolverEntry]) -> SweepConfig:
    """Return the config with a label for each program that lacks one.

    ``stored`` are the solvers of the run or history that it will add to, by label.
    """
    solvers = []
    for solver in config.solvers:
        if len(solver.labels) > 1:
            solver = solver.model_copy(update={"label": _program_label(solver, config, stored)})
        solvers.append(solver)
    return config.model_copy(update={"solvers": solvers})


def _program_label(
    program: SolverChoice, config: SweepConfig, stored: Mapping[str, SolverEntry]
) -> str:
    """Return the label that the program is stored under, or else its shortest free one.

    Which are free depends on the other solvers. Without the first rule, adding or leaving out one
    of those would rename the program, and split its rows.
    """

    def stored_as(label: str) -> set[str]:
        return {entry.name for variant, entry in stored.items() if is_variant_of(variant, label)}

    given = {solver.label for solver in config.solvers}
    for label in program.labels:
        if stored_as(label) == {program.name} and label not in given:
            return label
    for label in program.labels:
        wanted_by = {solver.name for solver in config.solvers if label in solver.labels}
        if wanted_by | stored_as(label) == {program.name} and label not in installed():
            return label
    return program.name


def with_flags(
    config: SweepConfig,
    flags: Mapping[str, Any],
    datasets: Sequence[str] = (),
    solvers: Sequence[str] = (),
    options: Sequence[str] = (),
    files: Sequence[str] = (),
) -> SweepConfig:
    """Return the config with the command line laid over it.

    Args:
        config: From a file, or the defaults.
        flags: Values by the config's keys. None stands for a flag that was not given.
        datasets: If any, only these. A name picks the config's entry of that label, if it has one.
        solvers: The same for the solvers.
        options: Solvers' options, as ``KEY=VALUE`` or ``SOLVER.KEY=VALUE``.
        files: What every solver that is not built in depends on.
    """
    given = {key: value for key, value in flags.items() if value is not None}
    values = config.model_dump() | given
    if datasets or given.get("tags"):
        values["datasets"] = _picked(datasets, [(d.title, d) for d in config.datasets])
    if solvers:
        labelled = [(label, solver) for solver in config.solvers for label in set(solver.labels)]
        values["solvers"] = _picked(solvers, labelled)
    # A flag also overrides what a single dataset or solver says.
    for key in given.keys() & {"n", "time_limit"}:
        for entry in (*values["datasets"], *values["solvers"]):
            entry.pop(key, None)
    for option in options:
        _set_option(values["solvers"], option)
    for solver in values["solvers"]:
        if not is_built_in(solver["name"]):
            solver["depends_on"] = [*solver.get("depends_on", ()), *files]
    config = with_library_problems(validate(SweepConfig, values, "the command line"))
    if solvers and config.used_datasets:
        # A dataset that no chosen solver uses may be slow to load, or need a network.
        return config.only_on(config.used_datasets)
    return config


def _picked(names: Sequence[str], labelled: Sequence[tuple[str, _Choice]]) -> list[dict[str, Any]]:
    """Return for each name the config's entries with that label, or else a new entry."""
    entries: list[dict[str, Any]] = []
    for name in names:
        in_config = [choice.model_dump() for label, choice in labelled if label == name]
        entries += in_config or [{"name": name}]
    return entries


def _set_option(solvers: list[dict[str, Any]], option: str) -> None:
    """Apply one ``--option`` to the solver that it names, or else to all."""
    target, equals, text = option.partition("=")
    label, _, key = target.rpartition(".")
    if not equals or not key:
        raise InputError(f"malformed option {option!r}; write KEY=VALUE or SOLVER.KEY=VALUE")
    try:
        value = parse_toml(f"value = {text}", f"the option {target!r}")["value"]
    except tomllib.TOMLDecodeError:
        value = text  # a word needs no quotes

    def labels_of(solver: dict[str, Any]) -> list[str]:
        return SolverChoice(name=solver["name"], label=solver.get("label")).labels

    meant = [solver for solver in solvers if label in ("", *labels_of(solver))]
    if label and not meant:
        shortest_labels = (labels_of(solver)[0] for solver in solvers)
        raise unknown_name("solver", label, shortest_labels, " in --option")
    for solver in meant:
        solver["options"] = {**solver.get("options", {}), key: value}
        solver.get("grid", {}).pop(key, None)
