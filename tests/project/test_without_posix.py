"""What can be simulated of Windows: its missing modules and calls, and its code page."""

import os
import shutil
import subprocess
import sys

import pytest
from conftest import ROOT

PRELUDE = """
import os, select, signal, sys
sys.modules["resource"] = None
lacking = {os: "setsid killpg pread sched_getaffinity", signal: "SIGKILL", select: "poll"}
for module, names in lacking.items():
    for name in names.split():
        vars(module).pop(name, None)
os.process_cpu_count = os.cpu_count  # as on Windows; elsewhere it calls sched_getaffinity
"""
TEST = "test", ROOT / "examples/training.csv", "--treatment", "trained", "--outcome", "earnings"


def python(code, *arguments):
    command = [sys.executable, "-c", PRELUDE + code, *map(str, arguments)]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    return subprocess.run(command, env=environment, capture_output=True, encoding="cp1252")


def robustz(*arguments):
    return python("from robustz.cli import main; main()", *arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["list"], "Proves the true optimum"),
        ([*TEST, "--exact", "region", "--n", "2,max", "--plot", "p.png"], "At alpha = 0.05"),
        (["verify", "run"], ""),
        (["report", "run"], ""),
        (["compare", "run", "run"], "no regression"),
    ],
    ids=["list", "test", "verify", "report", "compare"],
)
def test_all_but_sweeps_works(arguments, phrase):
    shutil.copytree(ROOT / "tests/data/run-v1", "run")
    done = robustz(*arguments)
    assert done.returncode == 0, done.stderr
    assert phrase in done.stdout


def test_a_program_can_print_a_test():
    frame = "pandas.DataFrame({'t': [1, 1, 0, 0], 'y': [3, 4, 1, 2]})"
    test = f"robustz.robust_test({frame}, 't', 'y', details=True)"
    done = python(f"import pandas, robustz; print({test})")
    assert "to inf" in done.stdout


@pytest.mark.parametrize(
    "arguments",
    [
        "run --dataset synthetic --n 3",
        "nightly --history h",
        "bisect --history h",
        "reproduce",
        "check-solver greedy",
    ],
)
def test_a_sweep_is_refused_in_one_sentence(arguments, tmp_path):
    done = robustz(*arguments.split())
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "sweeps need Linux or macOS" in done.stderr
    assert not list(tmp_path.iterdir())
