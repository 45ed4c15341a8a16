"""The robust Z-test on a table in memory."""

import inspect
import traceback
import warnings
from collections.abc import KeysView, Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustz.analysis.arguments import ARGUMENTS, PYTHON, read_arguments
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.running import Observer, run_test
from robustz.analysis.result import RobustTest
from robustz.datasets.building import build_sample
from robustz.datasets.listed_pairs import DISTANCE_COLUMN, INDEX, PAIR_COLUMNS
from robustz.datasets.own_matching import UNNAMED
from robustz.datasets.study import Study
from robustz.datasets.tables.arrow import ArrowTable, from_arrow, speaks_arrow
from robustz.datasets.tables.table import Table
from robustz.helpers.errors import InputError, unknown_name


def robust_test(
    data: pd.DataFrame | ArrowTable, treatment: str, outcome: str, **options: Any
) -> RobustTest:
    """Test whether a finding depends on which 1:1 matching of a table's rows was used.

    It proves the range of Z and p over every matching that meets the conditions and limits, and
    sets that beside one matching, and beside those that chance gives.

    Args:
        data: A pandas or polars DataFrame, or an Arrow table, with a row for each unit.
        treatment: The column that says who was treated, as 0/1, true/false or yes/no.
        outcome: The column that the treatment may have changed.
        treated: The treatment column's value for the treated, if it holds other values.
        treated_above: In its place, a dose above which a row is treated.
        control: The controls' value. Rows with any third value are left out.
        null: The effect to test, in the outcome's units.
        id: The column of the units' ids. By default they are the index.
        exact: The columns in which the two units of a pair must agree.
        calipers: The most by which they may differ in each column: in its own units, or in
            standard deviations, as in ``{"age": 5, "score": "0.2sd"}``.
        covariates: The columns that the distance is made of: numbers, dates or categories.
        propensity: Whether to fit a propensity score on the covariates. Its logit is then the
            column ``"propensity"``.
        distance: ``"mahalanobis"`` on the covariates, which is the default; or ``"propensity"`` or
            a column, for the absolute difference in that.
        set_column: Your own matching, as a column with an id that each pair shares, like MatchIt's
            ``subclass``. The other matchings must then be at least as close and as balanced.
        partner_column: Your own matching, as a column with the partner's id in each treated row.
        slack: Keeps the matchings whose total distance is within this share of the least.
        balance: Keeps those in which the groups' means are this close: a mapping like
            ``calipers``, or one width such as ``"0.1sd"`` for every covariate.
        drop_missing: Whether to leave out rows that lack a value in use. If not, they are refused.
        max_class_pairs: Refuses a larger study. By default, any that fits the memory is taken.
        pairs: The allowed pairs, as a table or a list of (treated id, control id). A third entry
            is the pair's distance.
        matching: Your own matching, given like ``pairs``, or as `RobustTest.matching` returns it.
        n: The numbers of pairs: ``20``, ``[20, 30]``, ``"20:38:2"``, ``"max"`` or ``"all"``. By
            default it is all, or on a large study a spread, or under limits the largest.
        alpha: The significance level.
        alternative: ``"two-sided"``; ``"greater"``, for higher outcomes in the treated; or
            ``"less"``.
        time_limit: The seconds for each search. None is no limit.
        threads: How many to use. By default, every core.
        reference: The distribution that gives p: ``"t"``, ``"normal"``, or ``"mcnemar"`` for an
            outcome of two values.
        draws: How many matchings to draw at random from all that count, or 0. By default there are
            500, or fewer above 20,000 pairs.
        reruns: How many greedy matchings to make in random orders, or 0. They need a distance.
        seed: For the draws and the reruns.
        missing: Further values that mean missing: ``[-99]``, or for one column ``{"age": -99}``.
        not_missing: Values that are real data, given likewise. Without it, one such as 999 is
            refused if it lies far from the rest of its column.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates written like 03/04/2024.

    Returns:
        The test. Print it for the verdict in words. Notes on the data are raised as warnings.

    Raises:
        InputError: If the table or an option cannot be used, or no matching meets the limits.

    Example:
        >>> import pandas as pd
        >>> people = pd.DataFrame(
        ...     {
        ...         "trained": [1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        ...         "age": [21, 26, 33, 41, 48, 55, 20, 23, 27, 31, 37, 40, 45, 50, 54],
        ...         "wage": [14, 17, 22, 21, 27, 26, 12, 15, 13, 19, 23, 18, 25, 21, 23],
        ...     }
        ... )
        >>> test = robustz.robust_test(
        ...     people, "trained", "wage", covariates=["age"], calipers={"age": 4}, n="max"
        ... )
        >>> print(test.results[["n", "z_min", "z_max", "rejects"]].round(2))
           n  z_min  z_max rejects
        0  6   0.83  12.25    some
    """
    for name in options.keys() - ARGUMENTS.keys():
        raise TypeError(f"robust_test() got an {unknown_name('argument', name, ARGUMENTS)}")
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
    own = _as_table(given.get("matching"), UNNAMED)
    if ((listed or own or given.get("partner_column")) and id is None) or (
        id not in data.columns and id is not None and id == data.index.name
    ):
        given["id"] = id or INDEX
        frame = data.assign(**{given["id"]: data.index.to_flat_index()})
    with PYTHON.errors():
        design, form, request = read_arguments(given, PYTHON)
        table = Table(frame, "the DataFrame", date_order=form.date_order, faults=faults)
        table = table.with_missing(form)
        analysis = run_test(build_sample(table, design, listed, own), request, _Warnings())
    return RobustTest(analysis, data.copy(deep=False), call)


def _publish_options() -> None:
    """So that `help` and the manual show them as arguments, with their defaults."""
    defaults = {name: field.default for name, field in Study.model_fields.items()} | vars(Request())
    defaults |= {"missing": (), "not_missing": (), "calipers": None, "balance": None}
    *named, _ = (usual := inspect.signature(robust_test)).parameters.values()
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults.get(name))
        for name in ARGUMENTS
        if name not in usual.parameters
    ]
    robust_test.__signature__ = usual.replace(parameters=[*named, *keywords])  # type: ignore[attr-defined]


_publish_options()


def _as_python(given: Mapping[str, Any]) -> str:
    """A call with the same arguments, in which tables go by their parameters' names."""
    lines = ["    data=data,\n"]
    for name, value in given.items():
        if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series | KeysView):
            value = list(value) if isinstance(value, KeysView) else value.tolist()
        is_table = ARGUMENTS[name].in_python == "table" and value is not None
        lines.append(f"    {name}={name if is_table else repr(value)},\n")
    return f"robustz.robust_test(\n{''.join(lines)})"


def _as_table(pairs: Any, name: str) -> Table | None:
    if pairs is None:
        return None
    if isinstance(pairs, pd.DataFrame) and {"pair", "role"} <= set(pairs.columns):
        pairs = pairs.assign(**{INDEX: pairs.index.to_flat_index()})  # as `matching` returns it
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


class _Warnings(Observer):
    def note(self, text: str) -> None:
        # The warning should name the user's line, however deep the note comes from.
        frames = enumerate(traceback.walk_stack(inspect.currentframe()), 2)
        level = next((k for k, (frame, _) in frames if frame.f_code is robust_test.__code__), 1)
        warnings.warn(text, stacklevel=level)
