"""Our values beside the published ones."""

from collections.abc import Iterator
from statistics import median

from robustz.core.problem import SOLVED
from robustz.datasets.sources import ROUNDED_COPY
from robustz.paper import published as paper
from robustz.paper.published import Value
from robustz.report.sheet import Cell, Column, Sheet, show
from robustz.store.folder import Run

_TABLE_NUMBERS = {"concrete": 3, "bike": 4}
_PUBLISHED_AS = {
    "exact": "",
    "greedy": "greedy",
    "qip-gurobi": "qip",
    "qip-scip": "qip",
    "ilp-grid": "",
}
_Z = ".4f"


class Comparison:
    def __init__(self, run: Run) -> None:
        self._datasets = run.manifest.datasets
        self._rows = {(row.dataset, row.solver, row.sense, row.n): row for row in run.rows}

    def sheets(self) -> list[Sheet]:
        sheets = [
            self._paper_table(dataset) for dataset in _TABLE_NUMBERS if dataset in self._datasets
        ]
        return [sheet for sheet in (*sheets, self._grid_table(), self._times()) if sheet.rows]

    def greedy_mismatches(self) -> Iterator[str]:
        for dataset in (name for name in _TABLE_NUMBERS if name in self._datasets):
            for value in paper.published().values[dataset]["greedy"]:
                if self._greedy_verdict(dataset, value) == paper.MISMATCH:
                    ours = show(self._cell(dataset, "greedy", value), _Z)
                    yield f"{dataset}, {value.sense}, n = {value.n}: {ours}, published {value.z}"

    def _paper_table(self, dataset: str) -> Sheet:
        values, number = paper.published().values[dataset], _TABLE_NUMBERS[dataset]
        rows: list[list[Cell]] = []
        for greedy, qip in zip(values["greedy"], values["qip"], strict=True):
            found = (self._z(dataset, solver, qip) for solver in ("qip-gurobi", "qip-scip"))
            our_qip = next((z for z in found if z is not None), None)
            rows.append([
                greedy.sense,
                greedy.n,
                self._cell(dataset, "greedy", greedy),
                greedy.z,
                self._greedy_verdict(dataset, greedy),
                self._cell(dataset, "qip-gurobi", qip),
                self._cell(dataset, "qip-scip", qip),
                "none" if qip.z is None else qip.z,
                paper.heuristic_verdict(our_qip, qip, paper.QIP_TOLERANCE),
                self._cell(dataset, "ilp-grid", qip),
                self._cell(dataset, "exact", qip),
            ])  # fmt: skip
        columns = [
            *(Column("sense"), Column("n", "d")),
            *(Column("greedy", _Z), Column("paper greedy", "g"), Column("greedy is")),
            *(
                Column("QIP Gurobi", _Z),
                Column("QIP SCIP", _Z),
                Column("paper QIP", "g"),
                Column("QIP is"),
            ),
            *(Column("ilp-grid", _Z), Column("exact", _Z)),
        ]
        note = (
            f"A match is within {self._greedy_tolerance(dataset)} for greedy and "
            f"{paper.QIP_TOLERANCE} for the QIP, "
            "whose verdict is on Gurobi's value, or on SCIP's where Gurobi's licence refuses. "
            "Better: a more extreme Z. New: the paper found no solution. A dash: not run."
        )
        if self._datasets[dataset].source == ROUNDED_COPY:
            note += f" Computed on {ROUNDED_COPY}."
        return Sheet(
            f"table{number}",
            f"Extremes of Z on {dataset} (Table {number} of the paper)",
            columns,
            rows,
            note,
        )

    def _grid_table(self) -> Sheet:
        rows: list[list[Cell]] = []
        for value in paper.published().values["bike"]["ilp-grid"]:
            ours, optimum = self._z("bike", "ilp-grid", value), self._z("bike", "exact", value)
            if ours is not None and optimum is not None and value.z is not None:
                verdict = paper.heuristic_verdict(
                    ours, value, paper.GRID_RELATIVE_TOLERANCE * abs(value.z)
                )
                attainable = paper.is_attainable(value, optimum)
                rows.append(
                    [
                        value.sense,
                        value.n,
                        ours,
                        value.z,
                        verdict if attainable else "unattainable",
                        optimum,
                    ]
                )
        columns = [
            *(Column("sense"), Column("n", "d")),
            *(
                Column("ilp-grid", _Z),
                Column("its authors", "g"),
                Column("verdict"),
                Column("exact", _Z),
            ),
        ]
        note = (
            "A match is within 1%. Unattainable: the published value lies beyond the optimum, "
            "so no matching has it."
        )
        return Sheet(
            "ilp-grid", "The ILP grid on bike, beside its authors' values", columns, rows, note
        )

    def _times(self) -> Sheet:
        rows: list[list[Cell]] = []
        for dataset in (name for name in _TABLE_NUMBERS if name in self._datasets):
            values = paper.published().values[dataset]
            for solver, method in _PUBLISHED_AS.items():
                found = (self._rows.get((dataset, solver, v.sense, v.n)) for v in values["greedy"])
                ours = [row.time_s for row in found if row and row.status in SOLVED and row.time_s]
                theirs = [value.time_s for value in values.get(method, []) if value.time_s]
                if ours:
                    rows.append(
                        [
                            dataset,
                            solver,
                            len(ours),
                            median(ours),
                            median(theirs) if theirs else None,
                        ]
                    )
        columns = [
            Column("study"),
            Column("solver"),
            Column("values", "d"),
            Column("ours (s)", ".3g"),
            Column("paper (s)", ".3g"),
        ]
        note = (
            "Not like for like: the paper ran on another machine, with the QIPs in expanded form."
        )
        return Sheet("times", "Median time for a value of Tables 3 and 4", columns, rows, note)

    def _greedy_tolerance(self, dataset: str) -> float:
        rounded = self._datasets[dataset].source == ROUNDED_COPY
        return paper.GREEDY_TOLERANCE_ON_ROUNDED_DATA if rounded else paper.GREEDY_TOLERANCE

    def _greedy_verdict(self, dataset: str, value: Value) -> str:
        return paper.greedy_verdict(
            self._z(dataset, "greedy", value), value, self._greedy_tolerance(dataset)
        )

    def _z(self, dataset: str, solver: str, value: Value) -> float | None:
        row = self._rows.get((dataset, solver, value.sense, value.n))
        return row.z if row and row.status in SOLVED else None

    def _cell(self, dataset: str, solver: str, value: Value) -> Cell:
        row = self._rows.get((dataset, solver, value.sense, value.n))
        return row and (row.z if row.status in SOLVED else row.status)
