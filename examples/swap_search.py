"""A robustz plug-in: improve the greedy matching by swapping one pair at a time."""

import time

import numpy as np

import robustz


def solve(problem: robustz.Problem) -> robustz.Solution:
    """Swap local search from the greedy matching."""
    deadline = time.perf_counter() + problem.time_limit
    instance, n = problem.instance, problem.n
    start = robustz.solve(instance, n, problem.sense, "greedy").pairs
    if start is None:
        return robustz.Solution(message="greedy found no matching to start from")

    # Maximise Z on d. instance.pairs is sorted, so the start's rows can be searched for.
    (treated, control), d = instance.pairs.T, problem.sign * instance.differences
    width = len(instance.control_outcomes)
    chosen = np.searchsorted(treated * width + control, start[:, 0] * width + start[:, 1])
    problem.report(start)
    rng = np.random.default_rng(problem.seed)

    for _ in range(problem.options.get("passes", 20)):
        before = chosen.copy()
        for slot in rng.permutation(n):
            if time.perf_counter() > deadline:
                break
            kept = np.delete(chosen, slot)
            taken = np.isin(treated, treated[kept]) | np.isin(control, control[kept])
            free = np.append(chosen[slot], np.flatnonzero(~taken))  # the first wins a tie
            total, squares = d[kept].sum() + d[free], (d[kept] ** 2).sum() + d[free] ** 2
            chosen[slot] = free[np.argmax(total / np.sqrt(squares + 1e-300))]  # Z rises with S/√Q
        if (chosen == before).all():
            break
        problem.report(instance.pairs[chosen])
    return robustz.Solution(pairs=instance.pairs[chosen])
