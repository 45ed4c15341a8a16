"""Where `exact` was weakest: many covariates, and differences that nearly agree."""

from collections.abc import Iterator
from pathlib import Path

import tomli_w

from benchmarks.common import ONE_THREAD, Figure, command, isolated, until_an_estimate
from benchmarks.registry import extremes
from robustz.core.statistic import held_at
from robustz.datasets.synthetic import Simulation
from robustz.store.folder import open_run
from robustz.store.results import current_records

_ROWS = 20_000
# By the number of covariates: the slack, the gap to reach, and the seconds for each extreme.
_MANY = {50: (0.02, 0.001, 20), 200: (0.05, 0.005, 60)}
_MOST_MB = 1500
_SECONDS_TO_ANSWER = 15

# The best of two seeds of a dedicated search in C, at 8 s on another machine.
_RIVALS = {
    "college-q1-n200-max": float("inf"),
    "nhefs-q1-n100-max": 4_525,
    "pension-q1-n1000-max": 34_296,
    "kang-5k-b10-n50-max": 49_418,
    "registry-30k-b10-n1000-max": 475_531,
    "catholic-q1-n200-max": 15_795,
}
_SECONDS_TO_REACH = 20
_SHARE_TO_REACH = 0.95


def many_covariates(scratch: Path, _: Path) -> Iterator[Figure]:
    """Time each extreme under a slack, and the default command."""
    for count, (slack, goal, most_seconds) in _MANY.items():
        family = Simulation(
            family="many-covariates", rows=_ROWS, seed=1, parameters={"count": count}
        )
        rows = family.table(None)
        rows.to_csv(scratch / "table.csv", index=False)
        design = {"file": "table.csv", "treatment": "t", "outcome": "y", "slack": slack}
        design |= {"covariates": rows.columns[2:].tolist(), "propensity": True}
        design["calipers"] = [{"column": "propensity", "width": 0.2, "unit": "sd"}]
        study = scratch / "study.toml"
        study.write_text(tomli_w.dumps(design))
        what = f"{_ROWS:,} rows, {count} covariates, slack {slack:.0%}"
        for sense in ("min", "max"):
            (_, seconds, gap), peak_mb = isolated(extremes.measure, str(study), goal, [sense])
            yield Figure(
                f"{what}, {sense}",
                f"within {gap:.3%} in {seconds:.1f} s, {peak_mb:,.0f} MB",
                f"{goal:.1%}, {most_seconds} s, {_MOST_MB:,} MB",
                gap <= goal and seconds <= most_seconds and peak_mb <= _MOST_MB,
            )

    # The last table, as an analyst would give it.
    test = ["test", str(scratch / "table.csv"), "--treatment=t", "--outcome=y"]
    test += [f"--covariate={name}" for name in rows.columns[2:]]
    caliper = ["--propensity", "--caliper=propensity=0.2sd"]
    designs = {
        "no caliper": [],
        "a caliper": caliper,
        "a caliper and the slack": [*caliper, f"--slack={slack}"],
    }
    for name, flags in designs.items():
        words = ["-m", "robustz", *test, *flags]
        until_an_estimate(words, ONE_THREAD)  # which may compile
        seconds = until_an_estimate(words, ONE_THREAD)
        what = f"the answer of robustz test, {count} covariates, {name}"
        yield Figure(
            what, f"{seconds:.1f} s", f"{_SECONDS_TO_ANSWER} s", seconds <= _SECONDS_TO_ANSWER
        )


def common_difference(scratch: Path, _: Path) -> Iterator[Figure]:
    """Hold `exact` to the values of a search that is made for these problems alone."""
    datasets = [f"--dataset=library:{name}" for name in _RIVALS]
    flags = "--solver=exact", f"--time-limit={_SECONDS_TO_REACH}", "--workers=1"
    command("run", *datasets, *flags, "--out", scratch / "run")
    command("verify", scratch / "run")
    for record in current_records(open_run(scratch / "run").records):
        z, least = (
            held_at(record.steps, _SECONDS_TO_REACH) or 0.0,
            _SHARE_TO_REACH * _RIVALS[record.dataset],
        )
        measured = f"Z = {z:,.0f}, with a bound of {record.bound:,.0f}"
        yield Figure(
            f"{record.dataset} in {_SECONDS_TO_REACH} s", measured, f"{least:,.0f}", z >= least
        )
