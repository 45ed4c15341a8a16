"""The robust Z-test of one study, and the forms in which an analyst takes it away."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from robustz.analysis.extremes import find_extremes
from robustz.analysis.verdict import Alternative, Verdict, holds_from
from robustz.analysis.wording import describe
from robustz.api import solve
from robustz.checker import Result
from robustz.datasets.building import Sample
from robustz.errors import InputError, unknown_name
from robustz.files import strict_json, write_atomically
from robustz.instance import Instance
from robustz.problem import SMALLEST_N, Sense
from robustz.sizes import SizeSpec, resolve_sizes

DEFAULT_TIME_LIMIT_S = 120.0
_MUCH_WORK = 5e8


@dataclass(frozen=True, repr=False)
class RobustTest:
    """The result of `robustz.robust_test`. Printing it gives the verdict in words."""

    alpha: float
    alternative: Alternative
    notes: tuple[str, ...]
    _frame: pd.DataFrame
    _sample: Sample
    _verdicts: list[Verdict]
    _at_largest: dict[Sense, Result]

    @property
    def instance(self) -> Instance:
        return self._sample.instance

    @property
    def results(self) -> pd.DataFrame:
        """One row for each n."""
        return pd.DataFrame([asdict(verdict) for verdict in self._verdicts])

    def matching(self, sense: Sense, n: int | None = None) -> pd.DataFrame:
        """The matching with the largest or smallest Z, at the largest n tested unless one is given.

        It has two rows for each pair, the treated unit's first, with the table's own columns.
        """
        if n is None and sense in self._at_largest:
            result = self._at_largest[sense]
        else:
            result = solve(self.instance, self._verdicts[-1].n if n is None else n, sense)
        if result.pairs is None:
            raise InputError(f"no matching has {n} pairs; {result.message}")
        treated, control = result.pairs.T
        rows = np.column_stack(
            [self._sample.treated_rows[treated], self._sample.control_rows[control]]
        )
        graph = self.instance.classes
        table = self._frame.iloc[rows.ravel()].copy()
        added: dict[str, Any] = {
            "pair": np.repeat(np.arange(1, len(rows) + 1), 2),
            "role": ["treated", "control"] * len(rows),
            "difference": np.repeat(graph.differences_at(graph.locate(result.pairs)), 2),
        }
        for position, (name, values) in enumerate(added.items()):
            table.insert(position, unused_name(name, table), values)
        return table

    def to_json(self) -> str:
        """Strict JSON: infinities are the strings "inf" and "-inf"."""
        return strict_json(self._as_dict())

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Save the range of p against n, as PNG, SVG or PDF by the file's extension."""
        from robustz.analysis.plot import p_range

        kind = plot_kind(Path(path))
        write_atomically(
            Path(path), p_range(self._verdicts, self.alpha, self.alternative).render(kind)
        )

    def _as_dict(self) -> dict[str, Any]:
        instance, graph = self.instance, self.instance.classes
        return {
            "alpha": self.alpha,
            "alternative": self.alternative,
            "treated": len(instance.treated_outcomes),
            "control": len(instance.control_outcomes),
            "treated_with_partner": int(graph.treated.sizes.sum()),
            "control_with_partner": int(graph.control.sizes.sum()),
            "dropped_rows": self._sample.dropped,
            "allowed_pairs": instance.pair_count,
            "class_pairs": graph.size,
            "max_pairs": instance.max_pairs,
            "robust_from": holds_from(self._verdicts, lambda verdict: verdict.robust),
            "every_rejects_from": holds_from(
                self._verdicts, lambda verdict: verdict.rejects == "every"
            ),
            "notes": self.notes,
            "results": [asdict(verdict) for verdict in self._verdicts],
        }

    def __repr__(self) -> str:
        return describe(self._sample, self._verdicts, self.alpha, self.alternative)


def run_test(
    frame: pd.DataFrame,
    sample: Sample,
    n: SizeSpec,
    alpha: float,
    alternative: Alternative,
    time_limit: float,
    notify: Callable[[str], object],
) -> RobustTest:
    if alternative not in get_args(Alternative):
        raise unknown_name("alternative", str(alternative), get_args(Alternative))
    if not (0 < alpha < 1 and time_limit > 0):
        raise InputError("alpha must lie between 0 and 1, and the time limit must be positive")
    instance, notes = sample.instance, []

    def note(text: str) -> None:
        notes.append(text)
        notify(text)

    for text in sample.notes:
        note(text)
    largest, asked = instance.max_pairs, resolve_sizes(n, instance.max_pairs)
    if largest < SMALLEST_N:
        raise InputError(
            f"only one pair can be matched, and Z needs {SMALLEST_N}; loosen the conditions"
        )
    sizes = [size for size in asked if size <= largest]
    if not sizes:
        raise InputError(f"no matching has {asked[0]:,} pairs; the largest n is {largest:,}")
    if len(sizes) < len(asked):
        note(f"n above {largest:,} is left out, since no matching has that many pairs")
    if len(sizes) * instance.classes.size > _MUCH_WORK:
        notify(f"{len(sizes):,} values of n will take minutes; --n max or a step is quicker")

    verdicts, at_largest = find_extremes(instance, sizes, alpha, alternative, time_limit)
    if unproved := sum(not verdict.proved for verdict in verdicts):
        note(f"at {unproved:,} n the range is not proved, and may be wider (see --time-limit)")
    if len(verdicts) < len(sizes):
        note(f"{len(sizes) - len(verdicts):,} n were not reached (see --time-limit and --n)")
    return RobustTest(alpha, alternative, tuple(notes), frame, sample, verdicts, at_largest)


def unused_name(name: str, table: pd.DataFrame) -> str:
    while name in table.columns:
        name = f"robustz_{name}"
    return name


def plot_kind(path: Path) -> str:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"the plot's file must end in .png, .svg or .pdf, not {path.name!r}")
    return kind
