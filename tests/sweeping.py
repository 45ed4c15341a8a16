"""A small sweep whose plug-in logs its calls, and can be made to fail or to wait."""

import functools
import time
from pathlib import Path

import pandas as pd
import psutil
from conftest import SMALL

import robustz

MEASURED = ["time_s", "cpu_s", "peak_memory_mb", "yardstick_s", "queued_s", "primal_integral"]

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
PLUGIN_SWEEP = ["run", "--dataset", SMALL, "--solver", "random_pairs.py:solve"]
SWEEP = [*PLUGIN_SWEEP, "--n", "2:4", "--repeats", 2]


@functools.cache
def answers_of(solver, sense="max"):
    """Its matchings of `SMALL` by n. A plug-in that looks them up has no kernels to load."""
    instance = robustz.load_dataset(SMALL)
    return {n: robustz.solve(instance, n, sense, solver).pairs.tolist() for n in (3, 4, 5)}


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
