"""Prints the seconds from a study file to both extremes. Any release can run it, as a script."""

import json
import sys
import time
from collections.abc import Sequence
from dataclasses import replace

import robustz
from robustz.core.checker import score
from robustz.core.problem import SENSES, Sense
from robustz.solvers import exact
from robustz.solvers.budget import Budget

_MOST_SECONDS = 600


def gap_reached(problem: robustz.Problem, goal: float) -> float:
    budget = Budget.from_now(_MOST_SECONDS)

    def watch(_n: int, z: float, bound: float) -> None:
        budget.stop[0] = bound - z <= goal * max(1.0, abs(z))

    [(_, solution)] = exact.solve_many([problem], replace(budget, report=watch))
    result = score(problem, solution)
    if result.z is None or result.bound is None:
        return float("inf")
    return abs(result.bound - result.z) / max(1.0, abs(result.z))


def measure(study: str, goal: float, senses: Sequence[Sense] = SENSES) -> tuple[int, float, float]:
    """The class pairs, the seconds, and the larger gap."""
    robustz.solve(robustz.load_dataset("synthetic"), 2)  # loads the compiled code
    started = time.perf_counter()
    instance = robustz.load_dataset(study)
    gap = max(gap_reached(robustz.Problem(instance, instance.max_pairs, s), goal) for s in senses)
    return instance.classes.size, time.perf_counter() - started, gap


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], float(sys.argv[2]))))
