"""What all trials share: a run under some load, and the rule of asv to set beside ours."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks.common import command
from robustz.regression.comparison import Side
from robustz.regression.evidence import by_key
from robustz.store.folder import open_run

TRIALS = 20
Load = Literal["none", "the other core", "the same core"]

_LOAD = """
import numpy
numbers = numpy.random.rand(2_000_000)
while True:
    numpy.sort(numbers), sum(range(300_000))
"""


def is_loaded(trial: int) -> bool:
    """Quiet, loaded, loaded, quiet: every change of load between base and new run occurs."""
    return trial % 4 in (1, 2)


def measure(config: Path, out: Path, load: Load) -> Side:
    with ExitStack() as stack:
        if load == "the same core":
            cores = os.sched_getaffinity(0)
            os.sched_setaffinity(0, {min(cores)})
            stack.callback(os.sched_setaffinity, 0, cores)
        if load != "none":
            stack.callback(
                stack.enter_context(subprocess.Popen([sys.executable, "-c", _LOAD])).kill
            )
        command("run", config, "--out", out)
    return Side.of(open_run(out))


def only(side: Side, label: str, name: str) -> Side:
    """One solver's rows, under another name."""
    return Side(side.manifest, [r._replace(solver=name) for r in side.rows if r.solver == label])


def asv_rule(base: Side, new: Side) -> set[str]:
    """The solvers with a value whose median rose by over 10%, at Mann-Whitney p < 0.002."""
    old_rows, alarmed = by_key(base.rows), set()
    for key, rows in by_key(new.rows).items():
        old, now = (np.array([row.time_s for row in side], float) for side in (old_rows[key], rows))
        if np.median(now) > 1.1 * np.median(old) and mannwhitneyu(now, old).pvalue < 0.002:
            alarmed.add(key.solver)
    return alarmed


def raw_ratio(base: Side, new: Side) -> float:
    old, now = (
        np.log(np.array([row.time_s for row in side.rows], float)).mean() for side in (base, new)
    )
    return float(np.exp(now - old))
