"""Sweeps, plug-ins and resuming."""

import os
import resource
import signal
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from conftest import ROOT, SMALL, snapshot, spawn, write

import robustz
from robustz.store.folder import locked, open_run
from robustz.sweep.code import plugin_sources

MEASURED = ["time_s", "cpu_s", "peak_memory_mb", "yardstick_s"]
EXAMPLE = f"{ROOT}/examples/swap_search.py:solve"

# Picks disjoint pairs in a seeded order. Its warm-up, on another instance, leaves no trace.
RANDOM = """
import os, time
from pathlib import Path
import numpy as np
import robustz

def solve(problem):
    if len(problem.instance.treated_outcomes) == 12:
        calls = Path(os.environ["TEST_FOLDER"], "calls")
        with calls.open("a") as file:
            print(os.getpid(), file=file)
        if calls.with_name("fail").exists():
            raise RuntimeError("not today")
        while calls.with_name("hold").exists() and len(calls.read_text().split()) > 4:
            time.sleep(0.01)
    chosen = []
    for t, c in np.random.default_rng(problem.seed).permutation(problem.instance.pairs):
        if all(t != u and c != v for u, v in chosen):
            chosen.append((t, c))
    return robustz.Solution(chosen[: problem.n])
"""
SWEEP = [
    "run",
    "--dataset",
    SMALL,
    "--solver",
    "random_pairs.py:solve",
    "--n",
    "2:4",
    "--repeats",
    2,
]


@pytest.fixture(autouse=True)
def _plugin(tmp_path, monkeypatch):
    monkeypatch.setenv("TEST_FOLDER", str(tmp_path))
    write(tmp_path / "random_pairs.py", RANDOM)


def calls():
    return Path("calls").read_text().split() if Path("calls").exists() else []


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_same_as_a_plain_run(cli, folder):
    assert cli(*SWEEP, "--out", "plain").status == 0
    plain, other = (
        pd.read_csv(f"{name}/results.csv").drop(columns=MEASURED) for name in ("plain", folder)
    )
    assert list(plain.status) == ["feasible"] * 12
    pd.testing.assert_frame_equal(plain, other)


def test_gaps_are_to_the_optimum_though_exact_is_not_in_the_sweep(cli):
    assert cli(*SWEEP, "--n", "3,13", "--out", "out").status == 0
    results, instance = robustz.load_results("out"), robustz.load_dataset(SMALL)
    assert set(results.solver) == {"random_pairs.py:solve"}
    assert list(results.status[results.n == 13]) == ["infeasible"] * 4
    for row in results[results.n == 3].itertuples():
        optimum = robustz.solve(instance, 3, row.sense).z
        assert (row.gap_to, row.seed) == ("optimum", row.repeat)
        assert (row.gap, row.gap_rel) == pytest.approx(
            (abs(optimum - row.z), abs(1 - row.z / optimum))
        )
        assert min(row.time_s, row.cpu_s, row.peak_memory_mb) > 0


def test_a_grid_runs_one_solver_under_several_labels(cli):
    config = f"""
        datasets = ["{SMALL}"]
        n = "all"
        solvers = [
            "exact",
            "greedy",
            {{ name = "{EXAMPLE}", label = "swap", grid = {{ passes = [0, 9] }} }},
        ]
    """
    assert cli("run", write("sweep.toml", config), "--out", "out").status == 0
    results = robustz.load_results("out")
    gaps = results.groupby("solver").gap.sum()
    assert (
        0
        == gaps["exact"]
        < gaps["swap[passes=9]"]
        < gaps["swap[passes=0]"]
        == pytest.approx(gaps["greedy"])
    )
    assert list(results.shared_by > 1) == list(results.solver == "exact")
    assert cli("verify", "out").status == 0


def test_a_plugin_can_answer_many_n_at_once(cli):
    source = """
        import robustz
        from random_pairs import solve as one

        def many(problems):
            return [(problem.n, one(problem)) for problem in reversed(problems[1:])]

        solve = robustz.solver(solve_many=many)(one)
    """
    cli(
        "run",
        "--dataset",
        SMALL,
        "--solver",
        write("many.py", source),
        "--n",
        "2:4",
        "--sense",
        "max",
        "--out",
        "out",
    )
    results = robustz.load_results("out")
    assert list(results.status) == ["no_solution", "feasible", "feasible"]
    assert list(results.shared_by) == [3, 3, 3]


def test_a_fault_in_a_shared_call_keeps_the_answers_before_it(cli):
    source = """
        import robustz
        from random_pairs import solve as one

        def many(problems):
            details = {"long": "x" * 2**18}
            yield problems[0].n, robustz.Solution(one(problems[0]).pairs, details=details)
            raise RuntimeError

        solve = robustz.solver(solve_many=many)(one)
    """
    cli(
        "run",
        "--dataset",
        SMALL,
        "--solver",
        write("many.py", source),
        "--n",
        "2:3",
        "--out",
        "out",
    )
    assert list(robustz.load_results("out").status) == ["feasible", "error"] * 2
    assert cli("verify", "out").status == 0


def test_a_plugins_code_is_what_it_imports_from_beside_it():
    for name in (
        "helper.py",
        "package/__init__.py",
        "package/a/b.py",
        "robustz/venv/x.py",
        "other.py",
    ):
        write(name, "")
    plugin = Path(write("mine.py", "import robustz, helper\nfrom package.a import b")).absolute()
    assert set(plugin_sources(plugin)) == {
        "mine.py",
        "helper.py",
        "package/__init__.py",
        "package/a/b.py",
    }


def test_other_limits_replace_only_the_rows_solved_again(cli):
    cli(*SWEEP, "--out", "out")
    cli(*SWEEP, "--n", 4, "--time-limit", 9, "--out", "out")
    assert list(robustz.load_results("out").time_limit) == [300, 300, 300, 300, 9, 9] * 2


def test_plugins_come_from_entry_points_and_a_broken_one_harms_no_other(tmp_path):
    write("site/mine-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    write(
        "site/mine-1.dist-info/entry_points.txt",
        "[robustz.solvers]\ngood = good:solve\nbad = bad:solve\n",
    )
    write("site/good.py", RANDOM)
    write("site/bad.py", "import no_such_module")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    listing = spawn("list", env=environment).communicate()[0]
    assert "unavailable: cannot be imported: ModuleNotFoundError" in listing
    spawn(
        "run",
        "--dataset",
        SMALL,
        "--solver",
        "bad",
        "--solver",
        "good",
        "--n",
        3,
        "--out",
        "out",
        env=environment,
    ).communicate()
    assert list(robustz.load_results("out").status) == ["unavailable"] * 2 + ["feasible"] * 2
    assert open_run(Path("out")).manifest.environment.versions["mine"] == "1"


def test_resuming_does_only_what_is_missing(cli):
    cli(*SWEEP, "--out", "out", "--n", "4,2")
    assert len(calls()) == 8
    cli(*SWEEP, "--out", "out")
    assert len(calls()) == 12
    cli("run", "--n", "4,3,2", "--solver", "greedy", *SWEEP[1:5], "--repeats", 2, "--out", "out")
    assert len(calls()) == 12
    assert len(robustz.load_results("out")) == 24


def test_changed_code_options_or_limits_are_solved_again(cli):
    write("helper.py", "")
    write("random_pairs.py", f"import helper\n{RANDOM}")
    once = [*SWEEP, "--n", 2, "--sense", "max", "--repeats", 1, "--out", "out"]
    for expected, extra in enumerate([[], ["--option", "x=1"], ["--time-limit", 9]], 1):
        cli(*once, *extra)
        assert len(calls()) == expected
    cli(*once)
    assert (len(calls()), list(robustz.load_results("out").time_limit)) == (3, [300])
    write("helper.py", "changed = True")
    cli(*once)
    assert (len(calls()), len(robustz.load_results("out"))) == (4, 1)


def test_changed_data_is_solved_again(cli):
    for seed, expected in ((1, 2), (2, 4), (2, 4)):
        write(
            "sweep.toml",
            f'datasets = [{{ name = "synthetic:size=12,density=1,seed={seed}", label = "d" }}]',
        )
        cli("run", "sweep.toml", "--solver", "random_pairs.py:solve", "--n", 2, "--out", "out")
        assert (len(calls()), len(robustz.load_results("out"))) == (expected, 2)


def test_errors_are_tried_again(cli):
    Path("fail").touch()
    cli(*SWEEP, "--out", "out")
    assert set(robustz.load_results("out").status) == {"error"}
    Path("fail").unlink()
    cli(*SWEEP, "--out", "out")
    assert_same_as_a_plain_run(cli, "out")


@pytest.mark.parametrize(
    ("interruption", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)]
)
def test_an_interrupted_sweep_keeps_its_work_and_leaves_no_process(cli, interruption, status):
    Path("hold").touch()
    process = spawn(
        *SWEEP, "--out", "out", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    wait_until(lambda: len(calls()) == 5)
    process.send_signal(interruption)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == status
    wait_until(lambda: is_gone(calls()[0]))
    assert len(robustz.load_results("out")) == 4

    Path("hold").unlink()
    assert cli(*SWEEP, "--out", "out").status == 0
    assert len(calls()) == 13
    assert_same_as_a_plain_run(cli, "out")


def test_a_full_disk_tears_one_record_and_loses_none(cli):
    process = spawn(
        *SWEEP,
        "--out",
        "out",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)),
    )
    error = process.communicate()[1]
    assert process.returncode == 2
    assert error.splitlines()[-1] == "error: out/records.jsonl: File too large"
    kept = len(robustz.load_results("out"))
    assert 0 < kept == len(calls()) - 1
    assert cli(*SWEEP, "--out", "out").status == 0
    assert len(calls()) == 13
    assert_same_as_a_plain_run(cli, "out")


def test_two_runs_cannot_write_one_folder(cli):
    with locked(Path("out")):
        before = snapshot("out")
        cli(*SWEEP, "--out", "out").assert_refused("another run is writing")
        assert snapshot("out") == before


def test_a_parallel_sweep_gives_the_same_rows(cli):
    assert cli(*SWEEP, "--workers", 2, "--out", "out").status == 0
    assert_same_as_a_plain_run(cli, "out")


def test_a_dask_sweep_survives_losing_a_worker(cli):
    distributed = pytest.importorskip("distributed")
    Path("hold").touch()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        process = spawn(*SWEEP, "--scheduler", cluster.scheduler_address, "--out", "out")
        try:
            wait_until(lambda: len(calls()) >= 6 and len(set(calls())) == 2)
            # The workers must be running their own copies.
            Path("random_pairs.py").rename("moved.py")
            victim = psutil.Process(int(calls()[-1])).parent()
            assert victim.pid in {nanny.pid for nanny in cluster.workers.values()}
            orphan = calls()[-1]
            victim.kill()
            wait_until(lambda: is_gone(orphan))
            Path("hold").unlink()
            error = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 0, error
    Path("moved.py").rename("random_pairs.py")
    assert_same_as_a_plain_run(cli, "out")


def test_a_malformed_scheduler_address_gets_one_line(cli):
    pytest.importorskip("distributed")
    cli(*SWEEP, "--scheduler", "nonsense://127.0.0.1:1", "--out", "out").assert_refused(
        "cannot reach the Dask scheduler"
    )


def test_a_short_solve_is_repeated_until_it_can_be_measured(cli):
    cli(*SWEEP, "--n", 2, "--sense", "max", "--repeats", 1, "--min-time", 0.5, "--out", "out")
    [loops] = robustz.load_results("out").loops
    assert loops == len(calls()) > 1
