"""The robust Z-test on a table in memory."""

import inspect
import traceback
import warnings
from collections.abc import KeysView, Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustz.analysis.computing.request import Request
from robustz.analysis.computing.running import Audience, run_test
from robustz.analysis.result import RobustTest
from robustz.datasets.building import build_sample
from robustz.datasets.listed_pairs import DISTANCE_COLUMN, PAIR_COLUMNS
from robustz.datasets.study import Design, Study
from robustz.datasets.tables.arrow import ArrowTable, from_arrow, speaks_arrow
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.table import Table
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.options import options_of, read_options
from robustz.helpers.settings import validate

_INDEX = "the index"
_OPTIONS = {
    name: option
    for name, option in options_of(Study, Request, FileFormat).items()
    if option.in_python != "absent"
}


def robust_test(
    data: pd.DataFrame | ArrowTable, treatment: str, outcome: str, **options: Any
) -> RobustTest:
    """Find the exact range of Z and p over every allowed matching of a table's rows.

    The options are those of ``robustz test``, listed below. ``calipers`` and ``balance`` take a
    mapping such as ``{"score": "0.2sd"}``, and the others that can be repeated take a list.
    ``pairs`` and ``matching`` are tables or lists of (treated, control) ids: values of the column
    ``id``, or of the index if there is none. Bad input raises `robustz.InputError`.
    """
    for name in options.keys() - _OPTIONS.keys():
        raise TypeError(f"robust_test() got an {unknown_name('argument', name, _OPTIONS)}")
    given = {"treatment": treatment, "outcome": outcome, **options}
    call = _as_python(given)
    data, faults = from_arrow(data)[:2] if speaks_arrow(data) else (data, {})
    if not isinstance(data, pd.DataFrame):
        hint = "; call its collect() first" if hasattr(data, "collect") else ""
        raise InputError(
            "data must be a pandas DataFrame, a polars DataFrame or an Arrow table, "
            f"not {type(data).__name__}{hint}"
        )
    frame, listed, id = data, _as_table(given.get("pairs"), "the list of pairs"), given.get("id")
    own = _as_table(given.get("matching"), "your matching")
    if ((listed or own or given.get("partner_column")) and id is None) or (
        id not in data.columns and id is not None and id == data.index.name
    ):
        given["id"] = id or _INDEX
        frame = data.assign(**{given["id"]: data.index.to_flat_index()})
    design = validate(Design, read_options(Design, given), "robust_test", "argument")
    form = validate(
        FileFormat, read_options(FileFormat, {"missing": (), **given}), "robust_test", "argument"
    )
    table = Table(frame, "the DataFrame", form.missing, date_order=form.date_order, faults=faults)
    sample = build_sample(table, design, listed, own)
    analysis = run_test(sample, Request(**read_options(Request, given)), _Warnings())
    return RobustTest(analysis, data.copy(deep=False), call)


def _publish_options() -> None:
    """So that `help` and an editor show them as arguments."""
    defaults = {name: field.default for name, field in Study.model_fields.items()} | vars(Request())
    defaults["missing"] = ()
    *named, _ = (usual := inspect.signature(robust_test)).parameters.values()
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults.get(name))
        for name in _OPTIONS
        if name not in usual.parameters
    ]
    robust_test.__signature__ = usual.replace(parameters=[*named, *keywords])  # type: ignore[attr-defined]
    lines = (f"{name}: {option.help}" for name, option in _OPTIONS.items())
    robust_test.__doc__ = "\n".join([inspect.getdoc(robust_test) or "", "", *lines])


_publish_options()


def _as_python(given: Mapping[str, Any]) -> str:
    """A call with the same arguments, in which tables go by their parameters' names."""
    lines = ["    data=data,\n"]
    for name, value in given.items():
        if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series | KeysView):
            value = list(value) if isinstance(value, KeysView) else value.tolist()
        is_table = _OPTIONS[name].in_python == "table" and value is not None
        lines.append(f"    {name}={name if is_table else repr(value)},\n")
    return f"robustz.robust_test(\n{''.join(lines)})"


def _as_table(pairs: Any, name: str) -> Table | None:
    if pairs is None:
        return None
    if isinstance(pairs, pd.DataFrame) and {"pair", "role"} <= set(pairs.columns):
        pairs = pairs.assign(**{_INDEX: pairs.index.to_flat_index()})  # as `matching` returns it
    cells, faults = from_arrow(pairs)[:2] if speaks_arrow(pairs) else (_as_pair_frame(pairs), {})
    return Table(cells, name, faults=faults)


def _as_pair_frame(pairs: Any) -> pd.DataFrame:
    if isinstance(pairs, pd.DataFrame):
        return pairs
    try:
        rows = [tuple(row) for row in pairs]
        [width] = set(map(len, rows)) or [2]
        return pd.DataFrame(
            rows, columns=[*PAIR_COLUMNS, DISTANCE_COLUMN][: max(width, 2)], dtype=object
        )
    except (TypeError, ValueError):
        raise InputError(
            "pairs must be a DataFrame, or (treated id, control id) pairs, "
            "each with or without a distance"
        ) from None


class _Warnings(Audience):
    def note(self, text: str) -> None:
        # The warning should name the user's line, however deep the note comes from.
        frames = enumerate(traceback.walk_stack(inspect.currentframe()), 2)
        level = next((k for k, (frame, _) in frames if frame.f_code is robust_test.__code__), 1)
        warnings.warn(text, stacklevel=level)
