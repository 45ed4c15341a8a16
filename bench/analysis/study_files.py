"""The files that `robustz test` reads and writes, besides the table."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
import tomli_w

from robustz.analysis.computing.analysis import Analysis, Which
from robustz.analysis.result import RobustTest, unused_name
from robustz.configs import shipped
from robustz.datasets.balance import split_function
from robustz.datasets.catalog import load_table
from robustz.datasets.covariates import column_of
from robustz.datasets.study import Study, read_study
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.spellings import fold
from robustz.helpers.errors import InputError
from robustz.helpers.escaping import csv_text
from robustz.helpers.options import options_of, read_options
from robustz.helpers.outputs import Signature, require_replaceable, write_output
from robustz.helpers.settings import validate

Fields = dict[str, object]

_STUDY_HEADING = "# Written by robustz. Delete this line, and --save-study will not replace it.\n"
STUDY_SIGNATURE = re.compile(rb"\A# Written by robustz\. ")
ROWS_SIGNATURE = re.compile(rb"\A((robustz_)*pair,)?(robustz_)*role,(robustz_)*row,")
_FILES = [name for name, option in options_of(Study).items() if option.in_python == "table"]


def study_from_flags(file: str, flags: Mapping[str, Any]) -> tuple[Study, Path]:
    """The study and its files' folder. ``file`` is a table, or a study that flags amend."""
    given, form = (read_options(owner, flags, as_flags=True) for owner in (Study, FileFormat))
    saved = Path(file) if file.lower().endswith(".toml") else None
    if not Path(file).exists():
        saved = shipped("studies").get(file, saved)
    values: dict[str, Any] = {"file": file}
    if saved:
        study = read_study(saved)
        values = study.model_dump(exclude_defaults=True)
        if study.download:
            # The digest is of the columns that the study had before any flag changed them.
            values["download"]["columns"] = study.download.columns or study.columns
    for key in given.keys() & _FILES if saved else ():
        given[key] = str(Path(given[key]).absolute())
    for key in ("exact", "covariates"):
        given[key] = _with_names(values.get(key, ()), given.get(key, ()))
    if saved:
        is_same = partial(_name_one_column, study, saved.parent)
        for key in ("calipers", "balance"):
            given[key] = _with_widths(values.get(key, ()), given.get(key, ()), is_same)
    values |= given
    values["format"] = values.get("format", {}) | form
    for key in ("treatment", "outcome"):
        if key not in values:
            raise InputError(f"name the {key} column with --{key}")
    return validate(
        Study, values, saved.name if saved else "the command line"
    ), saved.parent if saved else Path()


def as_toml(study: Study) -> str:
    return tomli_w.dumps(study.model_dump(exclude_defaults=True))


def save_study(study: Study, folder: Path, path: Path) -> None:
    """Paths are written relative to the new file, so that the two can move together."""
    paths = {}
    for key in _FILES if study.download else ("file", *_FILES):
        if name := getattr(study, key):
            source = (folder / Path(name).expanduser()).resolve()
            with suppress(ValueError):  # on Windows, no relative path leads to another drive
                source = Path(os.path.relpath(source, path.resolve().parent))
            paths[key] = source.as_posix()
    write_output(path, _STUDY_HEADING + as_toml(study.model_copy(update=paths)), STUDY_SIGNATURE)


def without_folders(study: Study) -> Study:
    """Return the study with only its files' own names, for a page that others will read."""
    names = {key: Path(name).name for key in ("file", *_FILES) if (name := getattr(study, key))}
    return study.model_copy(update=names)


def matching_paths(folder: Path) -> list[Path]:
    """Return every file that `save_matchings` may write."""
    kinds = "matching", "unmatched"
    return [folder / f"{kind}-{which}.csv" for kind in kinds for which in get_args(Which)]


def save_matchings(analysis: Analysis, frame: pd.DataFrame, folder: Path) -> None:
    """Write each matching, and the treated units that it leaves out, as rows of the table."""
    test, treated_rows = RobustTest(analysis, frame), analysis.sample.treated_rows

    def save(name: str, table: pd.DataFrame, place_of_row: int) -> None:
        numbers = frame.index.get_indexer(table.index) + 1  # as in a list of pairs
        table.insert(place_of_row, unused_name("row", table), numbers)
        cells = table.astype(object).where(pd.notna(table), None).to_numpy().tolist()
        write_output(folder / name, csv_text([list(table.columns), *cells]), ROWS_SIGNATURE)

    for which, pairs in analysis.matchings.items():
        save(f"matching-{which}.csv", test.matching(which), 2)
        unmatched = frame.iloc[np.delete(treated_rows, pairs[:, 0])].copy()
        unmatched.insert(0, unused_name("role", unmatched), "treated")
        save(f"unmatched-{which}.csv", unmatched, 1)


def require_room(study: Study, folder: Path, outputs: Mapping[Path, Signature]) -> None:
    """Refuse, before any work, an output that is an input or another file of the user's."""
    names = [study.file, *(getattr(study, key) for key in _FILES)]
    inputs = {(folder / name).resolve() for name in names if name}
    for path, signature in outputs.items():
        if path.resolve() in inputs:
            raise InputError(f"{path} is an input, and would be overwritten; choose another name")
        require_replaceable(path, signature)


def _with_names(saved: Sequence[str], given: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*saved, *given]))


def _with_widths(
    saved: Sequence[Fields], given: Sequence[Fields], is_same: Callable[[str, str], bool]
) -> list[Fields]:
    """A new caliper or balance is added. One on a saved one's column changes that one's width."""
    kept, merged = list(saved), []
    for new in given:
        replaced = [old for old in saved if is_same(str(old["column"]), str(new["column"]))]
        kept = [old for old in kept if old not in replaced]
        merged.append((replaced[-1] if replaced else {}) | new)
    return kept + merged


def _name_one_column(study: Study, folder: Path, first: str, second: str) -> bool:
    """Only the table can tell whether names that differ in case are one column or two."""
    if first == second or fold(first) != fold(second):
        return first == second
    table, _ = load_table(study, folder)
    names = [column_of(table, split_function(table, each)[0]) for each in (first, second)]
    return not table.has(names[0]) or table.header(names[0]) == table.header(names[1])
