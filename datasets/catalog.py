"""Datasets by name: a shipped study, a file, ``library:NAME`` or ``synthetic:size=200,seed=1``."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from robustz.configs import shipped
from robustz.core.instance import Instance
from robustz.core.instance_file import OtherFormatError, from_text
from robustz.core.library_problem import LibraryProblem
from robustz.datasets import sources
from robustz.datasets.building import build_sample
from robustz.datasets.library.best_known import read_entries, tags_of
from robustz.datasets.library.making import make, portable_digest
from robustz.datasets.library.recipes import PREFIX as LIBRARY
from robustz.datasets.library.recipes import Draw, Recipe, find_recipe, library_recipes
from robustz.datasets.listed_pairs import PAIR_COLUMNS
from robustz.datasets.sample import Sample
from robustz.datasets.study import Study, read_study
from robustz.datasets.synthetic import Synthetic, generate
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.reading import read_table
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Ints
from robustz.helpers.ceilings import read_within
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.settings import validate
from robustz.helpers.text import decode

SYNTHETIC, INSTANCE_SUFFIX = "synthetic", ".txt"
_TO_USE_A_TABLE = (
    "to use a table, first save its study with robustz test FILE ... --save-study STUDY.toml"
)


@dataclass(frozen=True)
class Dataset:
    instance: Instance
    source: str
    notes: tuple[str, ...] = ()
    credit: str = ""
    problem: LibraryProblem | None = None
    facts: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For a study of a table: its columns and conditions, in words."""
    rows: tuple[Ints, Ints] | None = None
    """And the rows that its treated and its control units are."""
    is_users: bool = False
    """Whether its outcomes come from a file of the user's, and so may be confidential."""

    def about(self, name: str) -> dict[str, Sequence[str]]:
        return {"Dataset": [name], **self.facts}


def resolve(
    name: str, parameters: Mapping[str, object], folder: Path = Path()
) -> Synthetic | Recipe | Path:
    """What a name stands for, without loading any data."""
    family, _, listed = name.partition(":")
    if family == SYNTHETIC:
        return validate(Synthetic, _given(listed, parameters), "dataset 'synthetic'", "parameter")
    if name.startswith(LIBRARY):
        problem, _, listed = listed.partition(":")
        draw = validate(Draw, _given(listed, parameters), f"problem {problem!r}", "parameter")
        return find_recipe(problem, draw.seed)
    studies = shipped("studies")
    is_file = name.lower().endswith((".toml", INSTANCE_SUFFIX))
    if not (name in studies or is_file):
        if Path(name).suffix and (folder / name).is_file():
            raise InputError(f"unknown dataset {name!r}; {_TO_USE_A_TABLE}")
        if name in library_recipes().problems:
            raise InputError(f"unknown dataset {name!r}; did you mean '{LIBRARY}{name}'?")
        raise unknown_name("dataset", name, [*studies, SYNTHETIC])
    if parameters:
        raise InputError(f"dataset {name!r} takes no parameters; only simulated ones do")
    return studies.get(name) or folder / Path(name).expanduser()


def load(name: str, parameters: Mapping[str, object], folder: Path = Path()) -> Dataset:
    found = resolve(name, parameters, folder)
    if isinstance(found, Synthetic):
        return Dataset(generate(found), "generated")
    if isinstance(found, Recipe):
        return _from_library(name.split(":")[1], found)
    if found.suffix.lower() == INSTANCE_SUFFIX:
        return Dataset(_read_instance(found), found.name, is_users=True)
    study = read_study(found)
    _, sample, source = load_study(study, found.parent)
    rows = sample.treated_rows, sample.control_rows
    is_users = not (study.download or study.tables)
    return Dataset(
        sample.instance, source, sample.notes, study.credit, None, sample.about, rows, is_users
    )


def load_table(study: Study, folder: Path) -> tuple[Table, str]:
    """The study's table and its source. Relative files are in ``folder``."""
    if study.tables:
        name = " and ".join(table.item for table in study.tables)
        table = Table(sources.public_rows(study.tables), name)
        return table.with_missing(study.format), sources.PACKAGE
    if study.download:
        return sources.obtain(study, study.download)
    path = folder / Path(study.file).expanduser()
    table = read_table(path, study.columns, study.format, _words_of_terms(study))
    return table, table.name


def load_study(study: Study, folder: Path) -> tuple[Table, Sample, str]:
    """As `load_table`, with the study's sample between."""
    table, source = load_table(study, folder)

    def read_pairs(file: str | None, columns: Sequence[str]) -> Table | None:
        if not file:
            return None
        form = FileFormat(encoding=study.format.encoding)
        pairs = read_table(folder / Path(file).expanduser(), columns, form)
        return replace(pairs, missing=table.missing.for_another_file())

    listed = read_pairs(study.pairs, PAIR_COLUMNS)
    matching = read_pairs(study.matching, (*PAIR_COLUMNS, "pair", "role"))
    return table, build_sample(table, study, listed, matching), source


def availability() -> Iterator[tuple[str, bool, str, str]]:
    """Each dataset's name, whether it can be had, from where, and its description."""
    for name, path in shipped("studies").items():
        study = read_study(path)
        yield name, *sources.whereabouts(study), study.description
    yield SYNTHETIC, True, "generated", "Seeded, with size, density, effect and ties as parameters"


def _given(listed: str, parameters: Mapping[str, object]) -> dict[str, object]:
    parts = (part.partition("=")[::2] for part in listed.replace(" ", "").split(",") if part)
    return {**dict(parts), **parameters}


def _words_of_terms(study: Study) -> list[str]:
    """What may be the columns in covariates and balances, such as ``factor(a)`` or ``b^2``."""
    terms = [*study.covariates, *(balance.column for balance in study.balance)]
    terms += filter(None, [study.distance_column, study.set_column, study.partner_column])
    return [
        *terms,
        *(word for term in terms for word in re.split(r"factor\(|\)$|[:^@]", term) if word),
    ]


def _read_instance(path: Path) -> Instance:
    try:
        return from_text(decode(read_within(path), path.name))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as fault:
        hint = f"; {_TO_USE_A_TABLE}" if isinstance(fault, OtherFormatError) else ""
        raise InputError(f"{path.name} is not an instance file: {fault}{hint}") from None


def _from_library(name: str, recipe: Recipe) -> Dataset:
    """Another draw of a simulated study has no figures, and no tag that was measured."""
    (instance, n), entry = make(recipe), read_entries().get(name) if recipe.seed is None else None
    own, tags, notes = portable_digest(instance, n), tuple(tags_of(name, entry)), []
    name += "" if recipe.seed is None else f":seed={recipe.seed}"
    problem = LibraryProblem(
        name=name, n=n, sense=recipe.sense, digest=own, tags=tags, version=library_recipes().version
    )
    if entry and entry.digest == own:
        problem = problem.model_copy(update=entry.model_dump(include={"z", "z_by", "bound"}))
    elif entry:
        notes.append("it did not come out as the library records, so its best known Z is not used")
    credit = library_recipes().studies[recipe.study].credit
    return Dataset(instance, "the library", tuple(notes), credit, problem)
