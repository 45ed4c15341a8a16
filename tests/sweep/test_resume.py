"""Running into a folder again, after a change or a fault."""

import resource
import signal
from pathlib import Path

import pytest
from conftest import snapshot, spawn, write
from sweeping import (
    PLUGIN_SWEEP,
    RANDOM,
    SWEEP,
    assert_same_as_a_plain_run,
    calls,
    is_gone,
    wait_until,
)

import robustz
from robustz.store.folder import locked

pytestmark = pytest.mark.usefixtures("logging_plugin")


def test_other_limits_replace_only_the_rows_solved_again(cli):
    cli(*SWEEP, "--out", "out")
    cli(*PLUGIN_SWEEP, "--repeats", 2, "--n", 4, "--time-limit", 9, "--out", "out")
    assert list(robustz.load_results("out").time_limit) == [300, 300, 300, 300, 9, 9] * 2


def test_resuming_does_only_what_is_missing(cli):
    cli(*PLUGIN_SWEEP, "--repeats", 2, "--out", "out", "--n", "4,2")
    assert len(calls()) == 8
    cli(*SWEEP, "--out", "out")
    assert len(calls()) == 12
    cli("run", "--n", "4,3,2", "--solver", "greedy", *SWEEP[1:5], "--repeats", 2, "--out", "out")
    assert len(calls()) == 12
    assert len(robustz.load_results("out")) == 24


@pytest.mark.slow
def test_changed_code_options_or_limits_are_solved_again(cli):
    write("helper.py", "")
    write("random_pairs.py", f"import helper\n{RANDOM}")
    once = [*PLUGIN_SWEEP, "--n", 2, "--sense", "max", "--repeats", 1, "--out", "out"]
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


@pytest.mark.slow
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


@pytest.mark.slow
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
