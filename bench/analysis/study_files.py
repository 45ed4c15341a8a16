"""The files of `robustz test`, besides the table: study files, and the matchings that it saves.

A study file is TOML that says which matchings of which table count. It can be made from flags,
changed by further flags, and saved. Each file that is written here begins with a signature, by
which an earlier output is told from a file of the user's, which is never replaced.
"""

import io
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
import tomli_w

from robustz.analysis.computing.analysis import Analysis, MatchingName
from robustz.analysis.presenting.exports import matched_rows, reference_listings, unused_name
from robustz.configs import shipped
from robustz.datasets.balance import split_function
from robustz.datasets.catalog import load_table
from robustz.datasets.covariates import column_of
from robustz.datasets.study import Study, read_study
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.spellings import fold
from robustz.helpers.errors import InputError
from robustz.helpers.files import Signature, require_replaceable, write_output
from robustz.helpers.options import options_of, read_options
from robustz.helpers.settings import validate
from robustz.helpers.text import csv_text
from robustz.solvers.budget import Budget

_STUDY_HEADING = "# Written by robustz. Delete this line, and --save-study will not replace it.\n"
STUDY_SIGNATURE = re.compile(rb"\A# Written by robustz\. ")
_ROWS_SIGNATURE = re.compile(
    rb"\A(matching,)?((robustz_)*(pair|set),)?(robustz_)*role,(robustz_)*row,"
)

_REFERENCE_SET = "reference-set.csv"

# A study's keys that name a file of pairs, that list columns, and that list columns with widths.
_PAIR_FILES = [name for name, option in options_of(Study).items() if option.in_python == "table"]
_COLUMN_LISTS = ("exact", "covariates")
_WIDTH_LISTS = ("calipers", "balance")


def study_from_flags(file: str, flags: Mapping[str, Any]) -> tuple[Study, Path]:
    """Return the study that a command line describes, and the folder that its paths start from.

    ``file`` is a table, a study file or a built-in study's name. Flags amend a study.
    """
    given = read_options(Study, flags, as_flags=True)
    file_format = read_options(FileFormat, flags, as_flags=True)
    if study_file := _study_file(file):
        values = _amended(study_file, given)
        source, folder = study_file.name, study_file.parent
    else:
        values = {"file": file} | given
        source, folder = "the command line", Path()
    values["format"] = values.get("format", {}) | file_format
    for key in _COLUMN_LISTS:
        values[key] = list(dict.fromkeys(values.get(key, ())))  # each column once
    for key in ("treatment", "outcome"):
        if key not in values:
            raise InputError(f"name the {key} column with --{key}")
    return validate(Study, values, source), folder


def _study_file(file: str) -> Path | None:
    """Return the study file that the command's argument names, or None if it names a table."""
    if not Path(file).exists() and file in shipped("studies"):
        return shipped("studies")[file]
    return Path(file) if file.lower().endswith(".toml") else None


def _amended(study_file: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a saved study's values. Those ``given`` add to its lists, and replace all else."""
    study = read_study(study_file)
    saved = study.model_dump(exclude_defaults=True)
    if study.download:
        # The digest is of the columns that the study had before any flag changed them.
        saved["download"]["columns"] = study.download.columns or study.columns
    values = saved | dict(given)
    for key in given.keys() & _PAIR_FILES:
        values[key] = str(Path(given[key]).absolute())  # a flag's path is not from the study's
    for key in _COLUMN_LISTS:
        values[key] = [*saved.get(key, ()), *given.get(key, ())]
    for key in _WIDTH_LISTS:
        # A new caliper or balance is added. One on a saved one's column changes that one's width.
        kept = list(saved.get(key, ()))
        added = []
        for new in given.get(key, ()):
            replaced = [
                old
                for old in saved.get(key, ())
                if _is_same_column(study, study_file.parent, old["column"], new["column"])
            ]
            kept = [old for old in kept if old not in replaced]
            added.append(replaced[-1] | new if replaced else new)
        values[key] = kept + added
    return values


def _is_same_column(study: Study, folder: Path, first: str, second: str) -> bool:
    """Return whether two names mean one column. If they differ in case, only the table can tell."""
    if first == second:
        return True
    if fold(first) != fold(second):
        return False
    table, _ = load_table(study, folder)
    first, second = (
        column_of(table, split_function(table, name).column) for name in (first, second)
    )
    return not table.has(first) or table.header(first) == table.header(second)


def require_room(
    study: Study, folder: Path, files: list[tuple[Path | None, Signature]], matchings: Path | None
) -> None:
    """Refuse an output that is an input or another file of the user's. None is no output."""
    if matchings:
        names = product(("matching", "unmatched"), get_args(MatchingName))
        files = files + [(matchings / f"{kind}-{of}.csv", _ROWS_SIGNATURE) for kind, of in names]
        files.append((matchings / _REFERENCE_SET, _ROWS_SIGNATURE))
    inputs = {(folder / name).resolve() for name in _input_files(study).values()}
    for path, signature in files:
        if path is None:
            continue
        if path.resolve() in inputs:
            raise InputError(f"{path} is an input, and would be overwritten; choose another name")
        require_replaceable(path, signature)


def _input_files(study: Study) -> dict[str, str]:
    """Return the files that the study names, by their keys."""
    return {key: name for key in ("file", *_PAIR_FILES) if (name := getattr(study, key))}


def save_study(study: Study, folder: Path, path: Path) -> None:
    """Write a study file. Its paths start from the new file, so that the two can move together."""
    paths = {}
    for key, name in _input_files(study).items():
        if key == "file" and study.download:  # it is looked for in the cache
            continue
        source = (folder / Path(name).expanduser()).resolve()
        with suppress(ValueError):  # on Windows, no relative path leads to another drive
            source = Path(os.path.relpath(source, path.resolve().parent))
        paths[key] = source.as_posix()
    write_output(path, _STUDY_HEADING + _as_toml(study, paths), STUDY_SIGNATURE)


def public_toml(study: Study) -> str:
    """Return a study file's text without its files' folders, for a page that others will read."""
    return _as_toml(study, {key: Path(name).name for key, name in _input_files(study).items()})


def _as_toml(study: Study, paths: Mapping[str, str]) -> str:
    return tomli_w.dumps(study.model_copy(update=paths).model_dump(exclude_defaults=True))


def save_matchings(analysis: Analysis, frame: pd.DataFrame, folder: Path) -> None:
    """Write each matching, and the treated units that it leaves out, as rows of the table."""

    def save(file: str, rows: pd.DataFrame, place_of_numbers: int) -> None:
        numbers = frame.index.get_indexer(rows.index) + 1  # as in a list of pairs
        rows.insert(place_of_numbers, unused_name("row", rows), numbers)
        cells = rows.astype(object).where(pd.notna(rows), None).to_numpy().tolist()
        write_output(folder / file, csv_text([list(rows.columns), *cells]), _ROWS_SIGNATURE)

    role, _ = analysis.sample.as_named("treated", "control")
    for name, pairs in analysis.matchings.items():
        save(f"matching-{name}.csv", matched_rows(analysis, frame, name), place_of_numbers=2)
        unmatched = frame.iloc[np.delete(analysis.sample.treated_rows, pairs[:, 0])].copy()
        unmatched.insert(0, unused_name("role", unmatched), role)
        save(f"unmatched-{name}.csv", unmatched, place_of_numbers=1)


def save_reference_set(analysis: Analysis, folder: Path, budget: Budget) -> int:
    """Write the matchings that the answer averages, and return how many there was time for.

    Their rows go by number alone, since the table's own columns would be repeated in each.
    """
    import pyarrow
    from pyarrow import csv

    saved = 0

    def parts() -> Iterator[bytes]:
        nonlocal saved
        yield b"matching,set,role,row,weight\n"
        for lines in reference_listings(analysis, budget):
            lines = lines.assign(row=lines["row"] + 1, role=lines["role"].astype(str))
            text = io.BytesIO()
            plain = csv.WriteOptions(include_header=False, quoting_style="none")
            csv.write_csv(pyarrow.Table.from_pandas(lines, preserve_index=False), text, plain)
            saved += 1
            yield text.getvalue()

    write_output(folder / _REFERENCE_SET, parts(), _ROWS_SIGNATURE)
    return saved
