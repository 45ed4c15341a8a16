"""The robust Z-test of one study, and the forms in which an analyst takes it away."""

import math
import os
import warnings
from dataclasses import asdict, dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from robustz.analysis.appraisal import Appraisal
from robustz.analysis.balance_table import balance_table
from robustz.analysis.breakdown import Breakdown
from robustz.analysis.closest import Closest
from robustz.analysis.extremes import End, Extremes
from robustz.analysis.mean_range import MeanRange
from robustz.analysis.request import Request
from robustz.analysis.verdict import Alternative, Verdict, holds_from
from robustz.analysis.wording import describe_largest, describe_others
from robustz.api import solve
from robustz.core.checker import Result
from robustz.core.instance import Instance
from robustz.core.problem import SMALLEST_N, Sense
from robustz.datasets.building import Sample
from robustz.datasets.study import PROPENSITY
from robustz.helpers.arrays import Ints
from robustz.helpers.errors import InputError
from robustz.helpers.files import strict_json, write_atomically
from robustz.helpers.streams import fit_for_stdout

Which = Literal["max", "min", "closest"]


@dataclass(frozen=True, repr=False)
class RobustTest:
    """The result of `robustz.robust_test`. Printing it gives the verdict in words."""

    notes: tuple[str, ...]
    _frame: pd.DataFrame
    _sample: Sample
    _request: Request
    _verdicts: list[Verdict]
    _results: dict[tuple[Sense, int], Result]
    _appraisal: Appraisal
    _call: str = ""
    """The call that made it, as Python."""

    @property
    def alpha(self) -> float:
        return self._request.alpha

    @property
    def alternative(self) -> Alternative:
        return self._request.alternative

    @property
    def instance(self) -> Instance:
        return self._sample.instance

    @property
    def results(self) -> pd.DataFrame:
        """One row for each n."""
        return pd.DataFrame([asdict(verdict) for verdict in self._verdicts])

    @property
    def closest(self) -> Closest | None:
        """The test on the closest matching, at the largest n tested. None without a distance."""
        return self._appraisal.closest

    @property
    def mean_difference(self) -> MeanRange | None:
        """Its range at the largest n tested. None without covariates or limits."""
        return self._appraisal.mean_difference

    @property
    def breakdown_slack(self) -> Breakdown | None:
        return self._appraisal.breakdown

    @property
    def balance(self) -> pd.DataFrame:
        """Each covariate's standardised difference: before matching, and in each matching."""
        return balance_table(self._sample, self._matchings)

    def matching(self, sense: Which, n: int | None = None) -> pd.DataFrame:
        """That of the largest or smallest Z, or the closest; at the largest n tested by default.

        It has two rows for each pair, the treated unit's first, with the table's own columns.
        """
        pairs = self._pairs(sense, n)
        treated, control = pairs.T
        rows = np.column_stack(
            [self._sample.treated_rows[treated], self._sample.control_rows[control]]
        )
        graph = self.instance.classes
        table = self._frame.iloc[rows.ravel()].copy()
        if self._sample.propensity is not None:
            table[PROPENSITY] = self._sample.propensity[rows.ravel()]
        added: dict[str, Any] = {
            "pair": np.repeat(np.arange(1, len(rows) + 1), 2),
            "role": ["treated", "control"] * len(rows),
            "difference": np.repeat(graph.differences_at(graph.locate(pairs)), 2),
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

    def report(self, path: str | os.PathLike[str]) -> None:
        """Save one HTML page with the verdict, the balance and the units left unmatched."""
        from robustz.analysis.publishing import write_report

        write_report(self, Path(path), self._call)

    def prove(self, folder: str | os.PathLike[str]) -> None:
        """Save proofs of both extremes at the largest n tested, as ``folder``/min and /max.

        They hold the outcomes, so share them only where you would share the data.
        """
        from robustz.analysis.proving import write_proofs

        write_proofs(self, Path(folder), lambda text: warnings.warn(text, stacklevel=4))

    @property
    def _matchings(self) -> dict[str, Ints]:
        names: list[Which] = ["closest", "min", "max"] if self.closest else ["min", "max"]
        return {name: self._pairs(name) for name in names}

    @property
    def _extremes(self) -> Extremes:
        last, slack = self._verdicts[-1], self._sample.design.slack
        ends = {
            1: End(last.z_max, last.z_max_bound, self._pairs("max")),
            -1: End(-last.z_min, -last.z_min_bound, self._pairs("min")),
        }
        return Extremes(math.inf if slack is None else slack, ends)

    def _pairs(self, which: Which, n: int | None = None) -> Ints:
        largest, closeness = self._verdicts[-1].n, self._sample.closeness
        n = largest if n is None else n
        if which != "closest":
            result = self._results.get((which, n))
            limit = self._request.time_limit if self.instance.limits else None
            result = result or solve(self.instance, n, which, time_limit=limit)
            if result.pairs is None:
                raise InputError(f"no matching has {n} pairs; {result.message}")
            return result.pairs
        if closeness is None:
            raise InputError("the closest matching needs a distance; give covariates")
        if not (isinstance(n, Integral) and SMALLEST_N <= n <= self.instance.max_pairs):
            raise InputError(
                f"no matching has {n} pairs; the largest n is {self.instance.max_pairs}"
            )
        known = self._appraisal.closest_pairs
        return known if n == largest and known is not None else closeness.closest(int(n))

    def _as_dict(self) -> dict[str, Any]:
        instance, graph = self.instance, self.instance.classes
        return {
            "alpha": self.alpha,
            "alternative": self.alternative,
            "reference": self._request.reference,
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
            "limits": self._sample.limits,
            "covariates": [reading._asdict() for reading in self._sample.readings],
            "closest": self.closest and asdict(self.closest),
            "mean_difference": self.mean_difference and asdict(self.mean_difference),
            "breakdown_slack": self.breakdown_slack and asdict(self.breakdown_slack),
            "balance": self.balance.to_dict("records") if self._sample.terms else [],
            "notes": self.notes,
            "results": [asdict(verdict) for verdict in self._verdicts],
        }

    def __repr__(self) -> str:
        largest = describe_largest(self._sample, self._verdicts[-1], self._request, self._appraisal)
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
