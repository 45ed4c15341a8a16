"""The robust Z-test on a table in memory."""

import inspect
import math
import traceback
import warnings
from collections.abc import Iterable, KeysView, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustz.analysis.reference import Reference
from robustz.analysis.request import DEFAULT_TIME_LIMIT_S, Request
from robustz.analysis.robust_test import RobustTest
from robustz.analysis.running import Audience, run_test
from robustz.analysis.verdict import Alternative
from robustz.core.sizes import SizeSpec
from robustz.core.statistic import DEFAULT_ALPHA
from robustz.datasets.building import build_sample
from robustz.datasets.listed_pairs import DISTANCE_COLUMN, PAIR_COLUMNS
from robustz.datasets.study import (
    DEFAULT_MAX_CLASS_PAIRS,
    EVERY_COVARIATE,
    Design,
    Label,
    width_fields,
)
from robustz.datasets.tables.arrow import ArrowTable, from_arrow, speaks_arrow
from robustz.datasets.tables.dates import Order
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.spellings import spelling
from robustz.datasets.tables.table import Table
from robustz.helpers.errors import InputError
from robustz.helpers.settings import validate


def robust_test(
    data: pd.DataFrame | ArrowTable,
    treatment: str,
    outcome: str,
    *,
    exact: str | Iterable[str] | None = None,
    calipers: Mapping[str, float | str] | None = None,
    pairs: pd.DataFrame | ArrowTable | Iterable[tuple[object, ...]] | None = None,
    id: str | None = None,
    treated: Label | None = None,
    control: Label | None = None,
    treated_above: float | None = None,
    n: SizeSpec | None = None,
    alpha: float = DEFAULT_ALPHA,
    alternative: Alternative = "greater",
    drop_missing: bool = False,
    time_limit: float | None = DEFAULT_TIME_LIMIT_S,
    max_class_pairs: int = DEFAULT_MAX_CLASS_PAIRS,
    threads: int | None = None,
    missing: str | Iterable[object] = (),
    date_order: Order | None = None,
    covariates: str | Iterable[str] | None = None,
    propensity: bool = False,
    slack: float | str | None = None,
    balance: Mapping[str, float | str] | float | str | None = None,
    reference: Reference = "normal",
) -> RobustTest:
    """Find the exact range of Z and p over every allowed matching of a table's rows.

    The arguments are those of ``robustz test``. A caliper is a width in the column's units, or
    text such as ``"0.2sd"``. ``pairs`` lists (treated, control) ids: values of the column ``id``,
    or of the index if there is none. ``balance`` maps columns to such widths, or is one width for
    every covariate. Bad input raises `robustz.InputError`.
    """
    call = _as_python(locals())
    data, faults = from_arrow(data)[:2] if speaks_arrow(data) else (data, {})
    if not isinstance(data, pd.DataFrame):
        hint = "; call its collect() first" if hasattr(data, "collect") else ""
        raise InputError(
            "data must be a pandas DataFrame, a polars DataFrame or an Arrow table, "
            f"not {type(data).__name__}{hint}"
        )
    if not isinstance(calipers, Mapping | None):
        raise InputError('calipers must map columns to widths, as in {"age": 3, "score": "0.2sd"}')
    if not isinstance(balance, Mapping):
        balance = {} if balance is None else {EVERY_COVARIATE: balance}
    frame, listed = data, None
    if pairs is not None:
        cells, flaws = from_arrow(pairs)[:2] if speaks_arrow(pairs) else (_as_pair_frame(pairs), {})
        listed = Table(cells, "the list of pairs", faults=flaws)
    if (listed and id is None) or (
        id not in data.columns and id is not None and id == data.index.name
    ):
        id = id or "the index"
        frame = data.assign(**{id: data.index.to_flat_index()})
    labels = {"treated": treated, "control": control, "treated_above": treated_above}
    values = {
        **{
            key: value.item() if isinstance(value, np.generic) else value
            for key, value in labels.items()
        },
        "treatment": str(treatment),
        "outcome": str(outcome),
        "id": id,
        "exact": _names(exact),
        "covariates": _names(covariates),
        "propensity": propensity,
        "slack": slack,
        "balance": [
            width_fields(str(column), str(width), "balance") for column, width in balance.items()
        ],
        "calipers": [
            width_fields(str(column), str(width), "caliper")
            for column, width in (calipers or {}).items()
        ],
        "drop_missing": drop_missing,
        "max_class_pairs": max_class_pairs,
    }
    design = validate(Design, values, "robust_test", "argument")
    marks = list(map(spelling, _several(missing)))
    form = validate(
        FileFormat, {"missing": marks, "date_order": date_order}, "robust_test", "argument"
    )
    table = Table(frame, "the DataFrame", form.missing, date_order=form.date_order, faults=faults)
    sample = build_sample(table, design, listed)
    time_limit = math.inf if time_limit is None else time_limit
    request = Request(n, alpha, alternative, time_limit, threads, reference)
    return replace(run_test(data.copy(deep=False), sample, request, _Warnings()), _call=call)


def _as_python(arguments: Mapping[str, Any]) -> str:
    """A call with the same arguments, in which tables go by their parameters' names."""
    lines = []
    for name, parameter in inspect.signature(robust_test).parameters.items():
        value = arguments[name]
        if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series | KeysView):
            value = list(value) if isinstance(value, KeysView) else value.tolist()
        text = name if name in ("data", "pairs") and value is not None else repr(value)
        if text != repr(parameter.default):
            lines.append(f"    {name}={text},\n")
    return f"robustz.robust_test(\n{''.join(lines)})"


def _several(values: object) -> list[object]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _names(columns: object) -> list[str]:
    return [] if columns is None else list(map(str, _several(columns)))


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
