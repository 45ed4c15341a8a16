"""What each method concludes about each study, beside what is true."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from robustz.analysis.computing.verdict import Verdict, holds_from, judge
from robustz.core.problem import SOLVED
from robustz.paper.claims import Claim
from robustz.paper.published import Conclusion, published
from robustz.plugins.registry import REFERENCE_SOLVER
from robustz.report.sheet import Cell, Column, Sheet
from robustz.store.folder import Run
from robustz.store.results import Row

Verdicts = dict[str, dict[str, list[Verdict]]]
"""By dataset and method, in the order of n."""

_TOO_CLOSE_TO_SEE = 0.001


def conclusions(run: Run, found: Verdicts, alpha: float) -> Sheet:
    rows: list[list[Cell]] = []
    for dataset in run.manifest.datasets:
        truth = true_verdicts(found, dataset)
        for solver, verdicts in found[dataset].items():
            last, judged = verdicts[-1], [verdict for verdict in verdicts if verdict.n in truth]
            wrong = sum(_words(verdict) != _words(truth[verdict.n]) for verdict in judged)
            rows.append([
                dataset,
                solver,
                holds_from(verdicts, lambda verdict: verdict.robust) or "never",
                holds_from(verdicts, lambda verdict: verdict.rejects == "every") or "never",
                holds_from(verdicts, lambda verdict: verdict.absolutely_robust) or "never",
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
            Column("equal p from", ","),
        ),
        *(
            Column("last n", ","),
            Column("its verdict there"),
            Column("the true verdict"),
            Column("n wrong", "s"),
        ),
    ]
    note = (
        "A method's thresholds are over the n at which it found both extremes; "
        "exact covers every n, so its rows are the truth. Equal p is absolute robustness."
    )
    return Sheet("verdicts", f"Verdicts at α = {alpha:g}", columns, rows, note)


def true_verdicts(found: Verdicts, dataset: str) -> dict[int, Verdict]:
    return {each.n: each for each in found[dataset].get(REFERENCE_SOLVER, []) if each.proved}


def against(conclusion: Conclusion, truth: dict[int, Verdict]) -> list[Verdict]:
    """The true verdicts that contradict one of the paper's conclusions."""
    if conclusion.kind == "robust at":
        return [each for n, each in truth.items() if n == conclusion.n and not each.robust]
    return [each for n, each in truth.items() if n > conclusion.n and each.rejects != "every"]


def on_the_studies(found: Verdicts) -> Iterator[Claim]:
    for section, (dataset, conclusion) in enumerate(published().claims.items(), 1):
        truth = true_verdicts(found, dataset)
        if conclusion.n not in truth:
            continue
        faults, since = against(conclusion, truth), holds_from(list(truth.values()), _all_reject)
        shown = faults[0] if faults else truth[max(truth)]
        finding = f"At n = {shown.n:,}, p runs from {shown.p_min:.3g} to {shown.p_max:.3g}."
        if conclusion.kind == "rejects above" and since:
            finding += f" Every matching rejects from n = {since:,}, of at most {max(truth):,}."
        yield Claim(
            f"Section 5.{section}", f"On {dataset}: {conclusion.text}.", finding, not faults
        )
        if dataset == "concrete":
            yield _absolute_robustness(list(truth.values()))


def _all_reject(verdict: Verdict) -> bool:
    return verdict.rejects == "every"


def _absolute_robustness(truth: list[Verdict]) -> Claim:
    equal, last = [each.n for each in truth if each.absolutely_robust], truth[-1]
    near = holds_from(truth, lambda each: each.p_max - each.p_min < _TOO_CLOSE_TO_SEE)
    finding = (
        f"The two p are equal at {len(equal)} of {len(truth)} n. At the largest, {last.n}, they "
        f"are {last.p_min:.2g} and {last.p_max:.2g}."
    )
    if near:
        finding += (
            f" From n = {near} they are within {_TOO_CLOSE_TO_SEE}, and so coincide in a figure."
        )
    return Claim("Section 5.1", "On concrete: the test is absolutely robust.", finding, bool(equal))


def _words(verdict: Verdict) -> str:
    rejects = {"every": "all reject", "some": "some reject", "none": "none rejects"}
    return f"{'robust' if verdict.robust else 'not robust'}, {rejects[str(verdict.rejects)]}"


def verdicts_of(rows: Iterable[Row], alpha: float) -> Verdicts:
    solved = {(r.dataset, r.solver, r.n, r.sense): r for r in rows if r.status in SOLVED}
    found: Verdicts = defaultdict(dict)
    for (dataset, solver, n, sense), top in solved.items():
        bottom = solved.get((dataset, solver, n, "min"))
        if sense == "max" and bottom and bottom.z is not None and top.z is not None:
            proved = bottom.status == top.status == "optimal"
            found[dataset].setdefault(solver, []).append(
                replace(judge(n, bottom.z, top.z, alpha), proved=proved)
            )
    return found
