"""What each method concludes about each study, beside what is true."""

from collections import defaultdict
from dataclasses import replace

from robustz.analysis.verdict import Verdict, holds_from, judge
from robustz.core.problem import SOLVED
from robustz.paper.published import published
from robustz.plugins.registry import REFERENCE_SOLVER
from robustz.report.sheet import Cell, Column, Sheet
from robustz.store.folder import Run


def conclusions(run: Run, alpha: float) -> Sheet:
    found, claims = _verdicts(run, alpha), published().claims
    rows: list[list[Cell]] = []
    for dataset in run.manifest.datasets:
        truth = {
            verdict.n: verdict
            for verdict in found[dataset].get(REFERENCE_SOLVER, [])
            if verdict.proved
        }
        for solver, verdicts in found[dataset].items():
            last, judged = verdicts[-1], [verdict for verdict in verdicts if verdict.n in truth]
            wrong = sum(_words(verdict) != _words(truth[verdict.n]) for verdict in judged)
            rows.append([
                dataset,
                solver,
                holds_from(verdicts, lambda verdict: verdict.robust) or "never",
                holds_from(verdicts, lambda verdict: verdict.rejects == "every") or "never",
                last.n,
                _words(last),
                _words(truth[last.n]) if last.n in truth else None,
                f"{wrong:,} of {len(judged):,}",
            ])  # fmt: skip
    columns = [
        *(
            Column("study"),
            Column("method"),
            Column("robust from", ","),
            Column("all reject from", ","),
        ),
        *(
            Column("last n", ","),
            Column("its verdict there"),
            Column("the true verdict"),
            Column("n wrong", "s"),
        ),
    ]
    claimed = "; ".join(
        f"{name}, {claim}" for name, claim in claims.items() if name in run.manifest.datasets
    )
    note = (
        "A method's thresholds are over the n at which it found both extremes; "
        f"exact covers every n, so its rows are the truth. The paper's claims: {claimed}."
    )
    return Sheet("verdicts", f"Verdicts at α = {alpha:g}", columns, rows, note)


def _words(verdict: Verdict) -> str:
    rejects = {"every": "all reject", "some": "some reject", "none": "none rejects"}
    return f"{'robust' if verdict.robust else 'not robust'}, {rejects[str(verdict.rejects)]}"


def _verdicts(run: Run, alpha: float) -> dict[str, dict[str, list[Verdict]]]:
    solved = {(r.dataset, r.solver, r.n, r.sense): r for r in run.rows if r.status in SOLVED}
    found: dict[str, dict[str, list[Verdict]]] = defaultdict(dict)
    for (dataset, solver, n, sense), top in solved.items():
        bottom = solved.get((dataset, solver, n, "min"))
        if sense == "max" and bottom and bottom.z is not None and top.z is not None:
            proved = bottom.status == top.status == "optimal"
            found[dataset].setdefault(solver, []).append(
                replace(judge(n, bottom.z, top.z, alpha), proved=proved)
            )
    return found
