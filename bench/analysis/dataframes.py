"""`robust_test`: the way in from Python, for a table that is already in memory.

Its arguments are the options of `robustz test`, each declared once, on a field of `Study`,
`Request` or `FileFormat`. Tables come from pandas, polars or Arrow, rows can be named by their
index, and notes are raised as warnings.
"""

import inspect
import traceback
import warnings
from collections.abc import KeysView, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustz.analysis.computing.clock import Clock
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.running import EVERY_FIGURE, Observer, RobustRun
from robustz.analysis.result import RobustTest
from robustz.datasets.building import build_sample
from robustz.datasets.effect import OwnFunction
from robustz.datasets.listed_pairs import DISTANCE_COLUMN, INDEX_COLUMN, PAIR_COLUMNS
from robustz.datasets.own_matching import UNNAMED_MATCHING
from robustz.datasets.study import Design, Study
from robustz.datasets.tables.arrow import ArrowTable, from_arrow, speaks_arrow
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.table import Table
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.options import Arguments, options_of, read_options
from robustz.helpers.settings import validate

_OPTIONS = options_of(Study, Request, FileFormat)
# Options that concern only files, such as the encoding, are no arguments.
ARGUMENTS = {name: option for name, option in _OPTIONS.items() if option.in_python != "absent"}
OUTPUTS = {"--plot": "plot()", "--json": "results", "--report": "report()"}
PYTHON = Arguments(ARGUMENTS, equals="=", true="True", sequence="[{}]", outputs=OUTPUTS)
"""The dialect in which advice reads ``drop_missing=True`` and ``covariates=["age"]``."""


def robust_test(
    data: pd.DataFrame | ArrowTable,
    treatment: str,
    outcome: str,
    *,
    estimator: OwnFunction | None = None,
    **options: Any,
) -> RobustTest:
    """Estimate an effect by matching, and test whether it depends on which matching was used.

    The answer is the average over many matchings. Beside it stand one matching, and the proved
    range over every matching that meets the conditions and limits. The call works out the answer,
    and the result works out each of its other figures when that is first used.

    Args:
        data: A pandas or polars DataFrame, or an Arrow table, with a row for each unit.
        treatment: The column that says who was treated, as 0/1, true/false or yes/no.
        outcome: The column that the treatment may have changed.
        estimator: A function of your own, in place of ``effect``. It takes one matching's rows,
            with the further columns ``set`` and ``weight``, and returns an estimate and its
            standard error. For a ratio, return those of its logarithm.
        treated: The treatment column's value for the treated, if it holds other values.
        treated_above: In its place, a dose above which a row is treated.
        control: The controls' value. Rows with any third value are left out.
        event: Makes the outcome a time, which ended in the event where this column is 1 or yes,
            and was censored elsewhere. For other codes, write ``"status=2"``.
        horizon: The end of the restricted mean survival time. By default, a round time at which a
            tenth of each group is still at risk.
        effect: ``"difference"`` or ``"risk-ratio"``. With an ``event`` the default is the hazard
            ratio, and the difference is that in the restricted mean.
        adjust: Whether to adjust the difference for the covariates, by regression.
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
        ratio: How many controls each treated unit gets. By default 1, or as in your matching.
        replace: Whether a control may be matched more than once. It may if yours has one that is.
        estimand: ``"att"`` for the effect on the treated, or ``"atc"`` for that on the controls.
        set_column: Your own matching, as a column with an id that each set shares, like MatchIt's
            ``subclass``. The other matchings must then be at least as close and as balanced.
        partner_column: Your own matching, as a column with the partner's id in each treated row.
            Columns that continue it, as ``_n2`` does ``_n1``, are read too.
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
        time_limit: The seconds for this call, and again for each figure that is worked out later.
            None is no limit.
        threads: How many to use. By default, every core.
        reference: The distribution that gives p: ``"t"``, ``"normal"``, or ``"mcnemar"`` for an
            outcome of two values.
        draws: How many matchings to draw at random from all that count, or 0. By default there are
            500, or fewer above 20,000 pairs.
        reruns: How many greedy matchings to make in random orders, or 0. 1:1 needs a distance.
        seed: For the draws and the reruns.
        details: Whether to work out every figure at once, and to print them all.
        missing: Further values that mean missing: ``[-99]``, or for one column ``{"age": -99}``.
        not_missing: Values that are real data, given likewise. Without it, one such as 999 is
            refused if it lies far from the rest of its column.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates written like 03/04/2024.

    Returns:
        The test. Print it for the answer in words. Notes are raised as warnings.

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
        >>> round(test.answer.estimate, 1), round(test.answer.p, 3)
        (3.5, 0.002)
        >>> print(test.results[["n", "z_min", "z_max", "rejects"]].round(2))
           n  z_min  z_max rejects
        0  6   0.83  12.25    some
    """
    if unknown := [name for name in options if name not in ARGUMENTS]:
        raise TypeError(f"robust_test() got an {unknown_name('argument', unknown[0], ARGUMENTS)}")
    given = {"treatment": treatment, "outcome": outcome, **options}
    call = _as_code(given, has_estimator=estimator is not None)
    with PYTHON.in_force():
        if not (isinstance(data, pd.DataFrame) or speaks_arrow(data)):
            hint = "; call its collect() first" if hasattr(data, "collect") else ""
            raise InputError(
                "data must be a pandas DataFrame, a polars DataFrame or an Arrow table, "
                f"not {type(data).__name__}{hint}"
            )
        table = _table(data, "the DataFrame")
        frame = table.frame
        listed = _pair_table(given.get("pairs"), "the list of pairs")
        matching = _pair_table(given.get("matching"), UNNAMED_MATCHING)
        if _has_ids_in_its_index(frame, given):
            given["id"] = given.get("id") or INDEX_COLUMN
            table = replace(table, frame=_with_index_as(given["id"], frame))
        design, file_format, request = read_arguments(given)
        table = replace(table, date_order=file_format.date_order).with_missing(file_format)
        sample = build_sample(table, design, listed, matching, estimator=estimator)
        run, clock = RobustRun(sample, request, _Warnings()), Clock(request)
        run.answer(clock)
        if request.details:
            run.finish(EVERY_FIGURE, clock)
    return RobustTest(run, frame.copy(deep=False), call, PYTHON)


def _signature_with_options() -> inspect.Signature:
    """Return the signature that `help` and the manual show, with each option and its default."""
    defaults = {name: field.default for name, field in Study.model_fields.items()} | vars(Request())
    # These are passed in another form than the settings hold them in.
    defaults |= {"missing": (), "not_missing": (), "calipers": None, "balance": None}
    signature = inspect.signature(robust_test)
    *positional, _options = signature.parameters.values()
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults.get(name))
        for name in ARGUMENTS
        if name not in signature.parameters
    ]
    return signature.replace(parameters=[*positional, *keywords])


robust_test.__signature__ = _signature_with_options()  # type: ignore[attr-defined]


def read_arguments(given: Mapping[str, Any]) -> tuple[Design, FileFormat, Request]:
    """Check a call's arguments, from Python or R, and sort them into their three settings."""
    design = validate(Design, read_options(Design, given), "robust_test", "argument")
    file_format = validate(FileFormat, read_options(FileFormat, given), "robust_test", "argument")
    return design, file_format, Request(**read_options(Request, given))


def _as_code(given: Mapping[str, Any], has_estimator: bool) -> str:
    """Return the call for the report. Others will read it, so a table goes by a name alone."""
    lines = ["robustz.robust_test(", "    data=data,"]
    for name, value in given.items():
        if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
            value = value.tolist()
        elif isinstance(value, KeysView):
            value = list(value)
        is_table = ARGUMENTS[name].in_python == "table" and value is not None
        lines.append(f"    {name}={name if is_table else repr(value)},")
    return "\n".join([*lines, *["    estimator=estimator,"] * has_estimator, ")"])


def _table(data: Any, name: str) -> Table:
    if isinstance(data, pd.DataFrame):
        return Table(data, name)
    typed = from_arrow(data)
    return Table(typed.frame, name, faults=typed.faults)


def _has_ids_in_its_index(frame: pd.DataFrame, given: Mapping[str, Any]) -> bool:
    """Return whether ``id`` names the index, or is lacking though other arguments name units."""
    id_column = given.get("id")
    if id_column is not None:
        return id_column not in frame.columns and id_column == frame.index.name
    has_pairs = given.get("pairs") is not None or given.get("matching") is not None
    return has_pairs or bool(given.get("partner_column"))


def _with_index_as(column: str, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**{column: frame.index.to_flat_index()})


def _pair_table(pairs: Any, name: str) -> Table | None:
    """Return pairs as a table, in whichever of the documented forms they were given."""
    if pairs is None:
        return None
    if isinstance(pairs, pd.DataFrame):
        if "role" in pairs and (
            "pair" in pairs or "set" in pairs
        ):  # as `RobustTest.matching` returns it
            pairs = _with_index_as(INDEX_COLUMN, pairs)
    elif not speaks_arrow(pairs):
        pairs = _frame_of_tuples(pairs)
    return _table(pairs, name)


def _frame_of_tuples(pairs: Any) -> pd.DataFrame:
    """Make a frame of (treated id, control id) pairs, all with a distance or all without."""
    try:
        rows = [tuple(row) for row in pairs]
        [width] = set(map(len, rows)) or [len(PAIR_COLUMNS)]  # fails if the lengths differ
        has_distance = width > len(PAIR_COLUMNS)
        columns = [*PAIR_COLUMNS, DISTANCE_COLUMN] if has_distance else list(PAIR_COLUMNS)
        return pd.DataFrame(rows, columns=columns, dtype=object)
    except (TypeError, ValueError):
        raise InputError(
            "pairs must be a DataFrame, or (treated id, control id) pairs, "
            "each with or without a distance"
        ) from None


class _Warnings(Observer):
    """Raises each note as a warning that names the user's line, however deep it comes from."""

    def note(self, text: str) -> None:
        frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
        are_ours = [frame.f_globals.get("__name__", "").startswith("robustz.") for frame in frames]
        # This method is level 1, and the user's line is one beyond our outermost frame.
        warnings.warn(text, stacklevel=len(are_ours) - are_ours[::-1].index(True) + 1)
