"""Prints the solver's seconds on the small studies. Any release can run it, as a script."""

import json
import time

import robustz
from robustz.core.problem import SENSES
from robustz.solvers import exact

_PAPER = {"concrete": [*range(20, 39, 2)], "bike": [*range(50, 81, 5), *range(81, 89)]}
_LOOPS = 5


def measure() -> dict[str, float]:
    """The least of a few loops, since noise only adds."""
    studies = {name: robustz.load_dataset(name) for name in (*_PAPER, "eshop", "bike-hourly")}

    def alone(sizes: dict[str, list[int]]) -> float:
        problems = [(studies[name], n) for name, own in sizes.items() for n in own]
        return sum(robustz.solve(*each, sense).time_s for each in problems for sense in SENSES)

    def every_n() -> float:
        eshop, started = studies["eshop"], time.perf_counter()
        for sense in SENSES:
            sizes = range(2, eshop.max_pairs + 1)
            list(exact.solve_many([robustz.Problem(eshop, n, sense) for n in sizes]))
        return time.perf_counter() - started

    return {
        "the paper's 50 values": min(alone(_PAPER) for _ in range(4 * _LOOPS)),
        "e-shop at every n": min(every_n() for _ in range(_LOOPS)),
        "bike-hourly at n = 3,628": min(alone({"bike-hourly": [3628]}) for _ in range(_LOOPS)),
    }


if __name__ == "__main__":
    print(json.dumps(measure()))
