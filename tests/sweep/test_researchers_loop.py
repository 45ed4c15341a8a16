"""Changing a solver's files, solving it again, dropping it, and knowing that a run is whole."""

from pathlib import Path

import pytest
from conftest import SMALL, snapshot, write
from sweeping import RANDOM, SWEEP, calls

import robustz
from robustz.report.run_report import run_report
from robustz.store.folder import open_run

PLUGIN = "random_pairs.py:solve"
ONE = "run", "--dataset", SMALL, "--n", 2, "--sense", "max", "--out", "out"
pytestmark = pytest.mark.usefixtures("logging_plugin")


def alerts():
    return run_report(open_run(Path("out")), 0.05).alerts


def test_a_plugin_is_solved_again_when_a_file_that_it_declares_changes(cli):
    declared = RANDOM.replace(
        "def solve", "@robustz.solver(depends_on=['tuning/*.json'])\ndef solve"
    )
    write("own/search.py", declared)
    counts = []
    for name, text in [("a.json", "1"), ("notes.txt", "x"), ("a.json", "2"), ("a.json", "1")]:
        write(f"own/tuning/{name}", text)
        assert cli(*ONE, "--solver", "own/search.py").status == 0
        counts.append(len(calls()))
    assert counts == [1, 1, 2, 2]
    Path("own/tuning/a.json").unlink()
    assert "depends on 'tuning/*.json'" in cli(*ONE, "--solver", "own/search.py").out


def test_a_program_is_solved_again_when_it_or_a_file_that_it_reads_changes(cli):
    arguments = *ONE, "--solver", "cmd:./search --with=named", "--depends-on", "hidden"
    counts = []
    Path(write("search", "#!/bin/sh\necho call >> calls\n")).chmod(0o755)
    write("named", "")
    write("hidden/deep/file", "")
    for changed in ("other", "other", "search", "named", "hidden/deep/file"):
        with Path(changed).open("a") as file:
            file.write("\n")
        assert cli(*arguments).status == 0
        counts.append(len(calls()))
    assert counts == [1, 1, 2, 3, 4]
    cli(*arguments, "--depends-on", "absent").assert_refused("'absent'", "not exist")


def test_one_solver_is_solved_again_and_then_dropped(cli):
    sweep = *SWEEP, "--solver", "exact", "--solver", "greedy", "--out", "out"
    assert cli(*sweep).status == 0
    before = robustz.load_results("out")
    assert cli(*sweep, "--redo", PLUGIN).status == 0
    after, others = robustz.load_results("out"), before.solver != PLUGIN
    assert len(calls()) == 24
    assert after[others].equals(before[others])
    assert (after.time_s != before.time_s)[~others].all()
    cli(*sweep, "--redo", "gready").assert_refused("did you mean 'greedy'")

    untouched = snapshot("out")
    cli("drop", "out", "--solver", "exact", "--solver", "gready").assert_refused("'greedy'")
    assert snapshot("out") == untouched
    assert "Dropped 24 rows" in cli("drop", "out", "--solver", "exact", "--solver", PLUGIN).out
    left = robustz.load_results("out")
    assert left.equals(before[before.solver == "greedy"].reset_index(drop=True))
    assert "exact" not in Path("out/results.csv").read_text()
    assert len(Path("out/dropped.jsonl").read_text().splitlines()) == 36
    assert cli("verify", "out").status == 0
    assert not alerts()

    assert cli(*SWEEP, "--out", "out").status == 0
    assert len(calls()) == 36


def test_a_report_says_at_the_top_that_its_sweep_is_unfinished(cli):
    assert cli(*SWEEP, "--out", "out").status == 0
    log = Path("out/records.jsonl")
    log.write_bytes(b"".join(log.read_bytes().splitlines(keepends=True)[:-5]))
    assert cli(*ONE, "--solver", "greedy").status == 0
    for phrase in ("unfinished", "5 of its 13", f"(5 of {PLUGIN})"):
        assert phrase in alerts()[0]
    assert cli(*SWEEP, "--out", "out").status == 0
    assert not alerts()


def test_a_changed_solver_that_is_run_on_less_leaves_nothing_unfinished(cli):
    assert cli(*SWEEP, "--out", "out").status == 0
    write("random_pairs.py", RANDOM + "\n# changed")
    assert cli(*ONE, "--solver", PLUGIN).status == 0
    assert len(robustz.load_results("out")) == 1
    assert not alerts()


def references():
    return [record for record in open_run(Path("out")).records if record.role == "reference"]


def test_the_solves_for_the_gaps_are_announced_unless_there_are_none(cli):
    notes = cli(*SWEEP, "--time-limit", 2, "--out", "out").err
    assert "2 untimed calls of exact, with a limit of 60 s a call; --gaps-to best" in notes
    assert len(references()) == 6
    assert "untimed" not in cli(*SWEEP, "--time-limit", 2, "--out", "out").err


def test_gaps_to_the_best_need_no_solve_and_the_optima_can_be_added_later(cli):
    done = cli(*SWEEP, "--gaps-to", "best", "--out", "out")
    assert (done.status, references()) == (0, [])
    assert "untimed" not in done.err
    rows = robustz.load_results("out")
    assert set(rows.gap_to) == {"best"}
    assert (rows.groupby(["sense", "n"]).gap.min() == 0).all()

    assert cli(*SWEEP, "--gaps-to", "optimum", "--out", "out").status == 0
    assert set(robustz.load_results("out").gap_to) == {"optimum"}
    assert len(calls()) == len(rows)
    cli(*SWEEP, "--gaps-to", "bets", "--out", "out").assert_refused("did you mean 'best'")
