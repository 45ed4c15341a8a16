"""Loading a dataset by the name that a user gives for it.

| The name | Stands for |
| --- | --- |
| ``concrete`` | a study that is shipped in ``configs/studies`` |
| ``mine.toml`` | a study file |
| ``case.txt`` | an instance file |
| ``library:NAME`` or ``library:NAME:seed=2`` | a problem of the library |
| ``synthetic:size=200,seed=1`` | a generated instance |
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from robustz.configs import shipped
from robustz.core.instance import Instance
from robustz.core.instance_file import OtherFormatError, from_text
from robustz.core.library_problem import LibraryProblem
from robustz.datasets import library, sources
from robustz.datasets.building import build_sample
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
from robustz.helpers.files import decode
from robustz.helpers.settings import validate

INSTANCE_SUFFIX = ".txt"
_SYNTHETIC = "synthetic"
_TO_USE_A_TABLE = (
    "to use a table, first save its study with robustz test FILE ... --save-study STUDY.toml"
)


@dataclass(frozen=True)
class Dataset:
    """An instance, with what is known of where it came from."""

    instance: Instance
    source: str
    notes: tuple[str, ...] = ()
    credit: str = ""
    problem: LibraryProblem | None = None
    """For a problem of the library: its n, its sense and its best known values."""
    facts: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For a study of a table: its columns and conditions, in words and under headings."""
    rows: tuple[Ints, Ints] | None = None
    """For a study of a table: the rows that its treated and its control units are."""
    is_users: bool = False
    """Whether its outcomes come from a file of the user's, and so may be confidential."""

    def about(self, name: str) -> dict[str, Sequence[str]]:
        """Return its `facts`, after the name by which it was loaded."""
        return {"Dataset": [name], **self.facts}


def resolve(
    name: str, parameters: Mapping[str, object], folder: Path = Path()
) -> Synthetic | library.Recipe | Path:
    """Return what a name stands for, without loading any data. Relative files are in ``folder``."""
    family, _, rest = name.partition(":")
    if family == _SYNTHETIC:
        return validate(Synthetic, _merged(rest, parameters), "dataset 'synthetic'", "parameter")
    if name.startswith(library.PREFIX):
        problem, _, rest = rest.partition(":")
        given = _merged(rest, parameters)
        seed = validate(library.ProblemParameters, given, f"problem {problem!r}", "parameter").seed
        return library.find_recipe(problem, seed)
    studies = shipped("studies")
    is_file = name.lower().endswith((".toml", INSTANCE_SUFFIX))
    if not (name in studies or is_file):
        if Path(name).suffix and (folder / name).is_file():
            raise InputError(f"unknown dataset {name!r}; {_TO_USE_A_TABLE}")
        if name in library.library_recipes().problems:
            raise InputError(f"unknown dataset {name!r}; did you mean '{library.PREFIX}{name}'?")
        raise unknown_name("dataset", name, [*studies, _SYNTHETIC])
    if parameters:
        raise InputError(f"dataset {name!r} takes no parameters; only simulated ones do")
    return studies.get(name) or folder / Path(name).expanduser()


def load(name: str, parameters: Mapping[str, object], folder: Path = Path()) -> Dataset:
    """Load or generate the dataset of this name. Relative files are in ``folder``."""
    found = resolve(name, parameters, folder)
    if isinstance(found, Synthetic):
        return Dataset(generate(found), "generated")
    if isinstance(found, library.Recipe):
        return _from_library(name.split(":")[1], found)
    if found.suffix.lower() == INSTANCE_SUFFIX:
        return Dataset(_read_instance(found), found.name, is_users=True)
    study = read_study(found)
    _, sample, source = load_study(study, found.parent)
    sample.require_the_papers_problem(f"{found.name} cannot be solved, swept or proved")
    return Dataset(
        sample.instance,
        source,
        notes=sample.notes,
        credit=study.credit,
        facts=sample.about,
        rows=(sample.treated_rows, sample.control_rows),
        is_users=not (study.download or study.tables),
    )


def load_table(study: Study, folder: Path) -> tuple[Table, str]:
    """Return the study's table and where it came from. Relative files are in ``folder``."""
    if study.tables:
        name = " and ".join(table.item for table in study.tables)
        table = Table(sources.public_rows(study.tables), name)
        return table.with_missing(study.format), sources.PACKAGE
    if study.download:
        return sources.obtain(study, study.download)
    path = folder / Path(study.file).expanduser()
    table = read_table(path, study.columns, study.format, _possible_columns(study))
    return table, table.name


def load_study(study: Study, folder: Path) -> tuple[Table, Sample, str]:
    """Return the study's table, the sample that is made from it, and where the table came from."""
    table, source = load_table(study, folder)

    def read_pairs(file: str | None, columns: Sequence[str]) -> Table | None:
        if not file:
            return None
        form = FileFormat(encoding=study.format.encoding)
        pairs = read_table(folder / Path(file).expanduser(), columns, form)
        return replace(pairs, missing=table.missing.for_another_file())

    listed = read_pairs(study.pairs, PAIR_COLUMNS)
    matching = read_pairs(study.matching, (*PAIR_COLUMNS, "pair", "set", "role"))
    return table, build_sample(table, study, listed, matching), source


def availability() -> Iterator[tuple[str, bool, str, str]]:
    """Yield each built-in dataset's name, whether it can be had, from where, and what it is."""
    for name, path in shipped("studies").items():
        study = read_study(path)
        yield name, *sources.whereabouts(study), study.description
    yield _SYNTHETIC, True, "generated", "Seeded, with size, density, effect and ties as parameters"


def _merged(text: str, parameters: Mapping[str, object]) -> dict[str, object]:
    """Return the parameters in a text such as ``size=200,seed=1``, overruled by the others."""
    settings = [part.partition("=") for part in text.replace(" ", "").split(",") if part]
    return {key: value for key, _, value in settings} | dict(parameters)


def _possible_columns(study: Study) -> list[str]:
    """Return further names that the study's table may have, by which its sheet can be found.

    ``b^2`` may be a column or a function of one, so both the whole and its parts are returned.
    """
    names = [*study.covariates, *(balance.column for balance in study.balance)]
    names += filter(None, [study.distance_column, study.set_column, study.partner_column])
    names += filter(None, [study.event])
    parts = [part for name in names for part in re.split(r"factor\(|\)$|[:^@=]", name) if part]
    return names + parts


def _read_instance(path: Path) -> Instance:
    try:
        return from_text(decode(read_within(path)))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as fault:
        hint = f"; {_TO_USE_A_TABLE}" if isinstance(fault, OtherFormatError) else ""
        raise InputError(f"{path.name} is not an instance file: {fault}{hint}") from None


def _from_library(name: str, recipe: library.Recipe) -> Dataset:
    """Make a problem of the library, with its best known values if it came out as recorded."""
    recipes = library.library_recipes()
    instance, n = library.make(recipe)
    # Another draw of a simulated study has no figures, and no tag that was measured.
    is_another_draw = recipe.seed is not None
    entry = None if is_another_draw else library.read_entries().get(name)
    problem = LibraryProblem(
        name=f"{name}:seed={recipe.seed}" if is_another_draw else name,
        n=n,
        sense=recipe.sense,
        digest=library.portable_digest(instance, n),
        tags=tuple(library.tags_of(name, entry)),
        version=recipes.version,
    )
    notes = []
    if entry and entry.digest == problem.digest:
        problem = problem.model_copy(update=entry.model_dump(include={"z", "z_by", "bound"}))
    elif entry:
        notes.append("it did not come out as the library records, so its best known Z is not used")
    credit = recipes.studies[recipe.study].credit
    return Dataset(instance, "the library", tuple(notes), credit, problem)
