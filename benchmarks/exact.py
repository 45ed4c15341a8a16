"""The exact solver against the published methods, and on the large studies."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.stats import gmean

import robustz
from benchmarks.common import Figure, command, isolated
from robustz.configs import shipped
from robustz.datasets import sources
from robustz.datasets.catalog import load_study
from robustz.datasets.study import read_study
from robustz.report.sheet import Cell, Heading, Sheet

_PAPER_VALUES = """
datasets = [{ name = "concrete", n = "20:38:2" }, { name = "bike", n = "50:80:5,81:88" }]
solvers = [
    { name = "exact", share = false }, "greedy", "qip-gurobi", "qip-scip", "ilp-grid", "minlp-scip",
]
"""
_SAMPLED_SIZES = "2:max:50"


def against_published_methods(scratch: Path, out: Path) -> Iterator[Figure | Sheet]:
    """One sweep of the paper's 50 values: one worker, one thread, each value solved once."""
    (scratch / "paper.toml").write_text(_PAPER_VALUES)
    command("run", scratch / "paper.toml", "--out", scratch / "run")
    results = robustz.load_results(scratch / "run")
    solved = results[results.z.notna()]
    times = solved.pivot(index=["dataset", "sense", "n"], columns="solver", values="time_s")
    over_grid = gmean(times["ilp-grid"] / times["exact"])
    over_qip = times.filter(like="qip").min(axis=1) / times["exact"]
    proved = int((results.status[results.solver == "exact"] == "optimal").sum())
    yield Figure(
        "values that exact proves", f"{proved} of {len(times)}", "all", proved == len(times)
    )
    yield Figure(
        "exact against ilp-grid, geometric mean",
        f"{over_grid:,.0f}×",
        "500× (aim 2,000×)",
        bool(over_grid >= 500),
    )
    yield Figure(
        "exact against each value's quicker QIP",
        f"{gmean(over_qip):,.0f}× in geometric mean, at least {over_qip.min():,.0f}×",
        "faster",
        bool(over_qip.min() > 1),
    )
    rows: list[list[Cell]] = [
        [
            str(solver),
            len(own),
            float(gmean(own.time_s)),
            own.time_s.max(),
            own.primal_gap.mean(),
            float((own.primal_gap == 0).mean()),
        ]
        for solver, own in solved.groupby("solver")
    ]
    formats = {"solver": "", "values": "d", "geometric mean (s)": ".3g", "longest (s)": ".3g"}
    formats |= {"mean primal gap": ".2%", "optimal": ".0%"}
    yield Sheet(
        "paper", "The paper's 50 values", [Heading(*column) for column in formats.items()], rows
    )


def at_scale(scratch: Path, out: Path) -> Iterator[Figure]:
    (scratch / "eshop.toml").write_text(f"""
        datasets = ["eshop"]
        solvers = [
            {{ name = "exact", label = "shared", n = "all" }},
            {{ name = "exact", label = "alone", n = "{_SAMPLED_SIZES}", share = false }},
            {{ name = "greedy", n = "{_SAMPLED_SIZES}" }},
        ]
    """)
    command("run", scratch / "eshop.toml", "--out", scratch / "eshop")
    results = robustz.load_results(scratch / "eshop")
    shared, alone, greedy = (
        results[results.solver == name] for name in ("shared", "alone", "greedy")
    )
    seconds, proved = shared.time_s.sum(), int((shared.status == "optimal").sum())
    saving = alone.time_s.mean() * len(shared) / seconds
    yield Figure(
        "e-shop, every n, both senses: optimal",
        f"{proved:,} of {len(shared):,}",
        "all",
        proved == len(shared),
    )
    yield Figure("the same: solver time", f"{seconds:.2f} s", "20 s", bool(seconds <= 20))
    yield Figure(
        f"the same, against each n alone ({len(alone)} sampled)",
        f"{saving:.0f}× cheaper",
        "10×",
        bool(saving >= 10),
    )
    whole = command(
        "run", "--dataset", "eshop", "--solver", "exact", "--n", "all", "--out", scratch / "all"
    )
    stored = sum(path.stat().st_size for path in (scratch / "all").rglob("*")) / 1e6
    yield Figure(
        "the same: whole command, with checking and storing",
        f"{whole.seconds:.1f} s",
        "20 s",
        whole.seconds <= 20,
    )
    yield Figure(
        "the same: run folder, with every matching", f"{stored:.1f} MB", "50 MB", stored < 50
    )
    slowest = greedy.time_s.max()
    measured = f"median {greedy.time_s.median():.3f} s, longest {slowest:.3f} s"
    yield Figure(f"greedy on e-shop ({len(greedy)} values)", measured, "0.2 s", bool(slowest < 0.2))

    hourly = robustz.solve(robustz.load_dataset("bike-hourly"), 3628)
    measured = f"{hourly.time_s:.2f} s, {hourly.status}, Z = {hourly.z:.6f}"
    yield Figure(
        "bike-hourly, n = 3,628, maximum",
        measured,
        "5 s",
        hourly.time_s <= 5 and hourly.status == "optimal",
    )

    study = read_study(shipped("studies")["eshop"])
    assert study.download is not None
    table = sources.obtain(study, study.download)[0].frame
    runs = {}
    for copies in (1, 10):
        path = scratch / f"eshop-{copies}.csv"
        table.iloc[np.repeat(np.arange(len(table)), copies)].to_csv(path, sep=";", index=False)
        runs[copies] = isolated(load_and_solve_eshop, str(path), copies)
    ((once, _), _), ((tenfold, pairs), peak) = runs[1], runs[10]
    measured = f"{tenfold:.1f} s, {tenfold / once:.1f}× the original"
    yield Figure(
        f"e-shop with each row ten times ({pairs:,} pairs): load and solve",
        measured,
        "12×",
        tenfold <= 12 * once,
    )
    yield Figure("the same: peak memory", f"{peak:,.0f} MB", "1,500 MB", peak < 1500)


def load_and_solve_eshop(path: str, copies: int) -> tuple[float, int]:
    study = read_study(shipped("studies")["eshop"]).model_copy(
        update={"file": path, "download": None}
    )
    robustz.solve(robustz.load_dataset("synthetic"), 2)  # imports and compilation
    started = time.perf_counter()
    instance = load_study(study, Path())[1].instance
    statuses = {robustz.solve(instance, 3800 * copies, sense).status for sense in ("max", "min")}
    if statuses != {"optimal"}:
        raise RuntimeError(f"not solved: {statuses}")
    return time.perf_counter() - started, instance.pair_count
