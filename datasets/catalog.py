"""Datasets by name: a shipped study, a study's TOML file, or ``synthetic:size=200,seed=1``."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from robustz.configs import shipped
from robustz.core.instance import Instance
from robustz.datasets import sources
from robustz.datasets.building import Sample, build_sample
from robustz.datasets.listed_pairs import PAIR_COLUMNS
from robustz.datasets.study import Study, read_study
from robustz.datasets.synthetic import Synthetic, generate
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.reading import read_table
from robustz.datasets.tables.table import Table
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.settings import validate

SYNTHETIC = "synthetic"


@dataclass(frozen=True)
class Dataset:
    instance: Instance
    source: str
    notes: tuple[str, ...] = ()
    credit: str = ""


def resolve(name: str, parameters: Mapping[str, object], folder: Path = Path()) -> Synthetic | Path:
    """What a name stands for, without loading any data."""
    family, _, listed = name.partition(":")
    if family == SYNTHETIC:
        given = dict(
            part.partition("=")[::2] for part in listed.replace(" ", "").split(",") if part
        )
        return validate(Synthetic, {**given, **parameters}, "dataset 'synthetic'", "parameter")
    studies = shipped("studies")
    if name not in studies and not name.lower().endswith(".toml"):
        if Path(name).suffix and (folder / name).is_file():
            raise InputError(
                f"unknown dataset {name!r}; to use a table, first save its study with "
                "robustz test FILE ... --save-study STUDY.toml"
            )
        raise unknown_name("dataset", name, [*studies, SYNTHETIC])
    if parameters:
        raise InputError(f"dataset {name!r} takes no parameters; only 'synthetic' does")
    return studies.get(name) or folder / Path(name).expanduser()


def load(name: str, parameters: Mapping[str, object], folder: Path = Path()) -> Dataset:
    found = resolve(name, parameters, folder)
    if isinstance(found, Synthetic):
        return Dataset(generate(found), "generated")
    study = read_study(found)
    _, sample, source = load_study(study, found.parent)
    return Dataset(sample.instance, source, sample.notes, study.credit)


def load_study(study: Study, folder: Path) -> tuple[Table, Sample, str]:
    """The study's table, its sample and its source. Relative files are in ``folder``."""
    if study.download:
        table, source = sources.obtain(study, study.download)
    else:
        table = read_table(folder / Path(study.file).expanduser(), study.columns, study.format)
        source = table.name
    listed = None
    if study.pairs:
        form = FileFormat(encoding=study.format.encoding, missing=study.format.missing)
        listed = read_table(folder / Path(study.pairs).expanduser(), PAIR_COLUMNS, form)
    return table, build_sample(table, study, listed), source


def availability() -> Iterator[tuple[str, bool, str, str]]:
    """Each dataset's name, whether it can be had, from where, and its description."""
    for name, path in shipped("studies").items():
        study = read_study(path)
        yield name, *sources.whereabouts(study), study.description
    yield SYNTHETIC, True, "generated", "Seeded, with size, density, effect and ties as parameters"
