"""Both extremes of Z for many n, checked as any solver's answers are."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from robustz import registry
from robustz.analysis.verdict import Alternative, Verdict, judge
from robustz.checker import Result
from robustz.instance import Instance
from robustz.problem import SENSES, Problem, Sense
from robustz.solving import Stopwatch, solve_checked, warm_up


class Extremes(NamedTuple):
    verdicts: list[Verdict]
    """By rising n. Those that the time limit left unanswered are absent."""
    at_largest: dict[Sense, Result]


def find_extremes(
    instance: Instance,
    sizes: Sequence[int],
    alpha: float,
    alternative: Alternative,
    time_limit: float,
) -> Extremes:
    """The largest n is solved first and alone, so that the others cannot use up its time."""
    solver = registry.load(registry.find(registry.REFERENCE_SOLVER))
    warm_up(solver, {})
    found: dict[Sense, dict[int, tuple[float, bool]]] = {sense: {} for sense in SENSES}
    at_largest = {}
    for batch in filter(None, (sizes[-1:], sizes[:-1])):
        for sense in SENSES:
            # Listing and checking a matching for each of very many n takes time too.
            deadline = time.perf_counter() + 1.5 * time_limit
            problems = [Problem(instance, n, sense, time_limit) for n in batch]
            for n, result in solve_checked(solver, problems, Stopwatch()):
                if result.z is None or result.status == "invalid":
                    raise RuntimeError(f"the exact solver failed at n = {n}: {result.message}")
                found[sense][n] = result.z, result.status == "optimal"
                if n == sizes[-1]:
                    at_largest[sense] = result
                if time.perf_counter() > deadline:
                    break
    verdicts = []
    for n in sorted(found["min"].keys() & found["max"].keys()):
        (z_min, min_proved), (z_max, max_proved) = found["min"][n], found["max"][n]
        # Within the tolerance, or cut short, the two searches can cross.
        low, high = sorted([z_min, z_max])
        verdicts.append(judge(n, low, high, alpha, alternative, min_proved and max_proved))
    return Extremes(verdicts, at_largest)
