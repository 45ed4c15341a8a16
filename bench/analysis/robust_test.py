"""The robust Z-test of one study, and the forms in which an analyst takes it away."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from robustz.analysis.verdict import Alternative, Verdict, holds_from
from robustz.analysis.wording import describe_largest, describe_others
from robustz.api import solve
from robustz.core.checker import Result
from robustz.core.instance import Instance
from robustz.core.problem import Sense
from robustz.datasets.building import Sample
from robustz.helpers.errors import InputError
from robustz.helpers.files import strict_json, write_atomically
from robustz.helpers.streams import fit_for_stdout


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
        largest = describe_largest(self._sample, self._verdicts[-1], self.alpha, self.alternative)
        return fit_for_stdout(largest + describe_others(self._verdicts))


def unused_name(name: str, table: pd.DataFrame) -> str:
    while name in table.columns:
        name = f"robustz_{name}"
    return name


def plot_kind(path: Path) -> str:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"the plot's file must end in .png, .svg or .pdf, not {path.name!r}")
    return kind
