"""Plug-ins that start processes of their own."""

import pytest
from conftest import SMALL, write
from sweeping import answers_of

import robustz

pytestmark = pytest.mark.slow
POOL = """
import multiprocessing, time
import numpy as np
import robustz

def answer(n):
    own = np.ones({own_mb} * 2**17)
    time.sleep(0.6)
    return {answers}[n]

@robustz.solver(warm_up=lambda options: None)
def solve(problem):
    shared = np.ones({shared_mb} * 2**17)
    with multiprocessing.get_context({method!r}).Pool({children}) as pool:
        return robustz.Solution(pool.map(answer, [problem.n] * {children}, 1)[0])
"""


def status_of(cli, method, *flags, children=2, shared_mb=0, own_mb=0):
    sizes = {"children": children, "shared_mb": shared_mb, "own_mb": own_mb}
    source = POOL.format(method=method, answers=answers_of("greedy"), **sizes)
    # Its name is neither an identifier nor free.
    solver = write("my heuristics/random.v-2.py", source)
    sweep = "--dataset", SMALL, "--n", 4, "--sense", "max", "--time-limit", 60, "--out", "out"
    assert cli("run", *sweep, "--solver", solver, *flags).status == 0
    return robustz.load_results("out").status.item()


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_child_can_import_the_plugins_file(cli, method):
    assert status_of(cli, method) == "feasible"


@pytest.mark.parametrize(
    ("sizes", "status"), [({"shared_mb": 150}, "feasible"), ({"own_mb": 150}, "memory_limit")]
)
def test_memory_that_children_share_counts_once(cli, sizes, status):
    assert status_of(cli, "fork", "--memory-limit", 600, children=6, **sizes) == status
