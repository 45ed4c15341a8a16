"""What chance alone does to the finding: the test over many matchings made without the outcomes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from robustz.analysis.computing.hidden_bias import gamma_of
from robustz.analysis.computing.request import Request
from robustz.core.differences import clean_differences
from robustz.core.problem import SMALLEST_N
from robustz.core.rounding import Outcomes
from robustz.core.statistic import z_statistic
from robustz.helpers.arrays import Floats, Ints


@dataclass(frozen=True)
class Quantiles:
    """At 2.5%, 50% and 97.5%. Each is the value of a real matching."""

    low: float
    median: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "Quantiles":
        return cls(*np.quantile(values, [0.025, 0.5, 0.975], method="inverted_cdf").tolist())


@dataclass(frozen=True)
class Chance:
    count: int
    share_rejecting: float
    z: Quantiles
    mean_difference: Quantiles
    gamma: Quantiles
    n: Quantiles


def by_chance(
    matchings: Iterable[Ints], outcomes: Outcomes, null: float, request: Request
) -> Chance | None:
    """Over those that have enough pairs for a test; None if none has.

    The treated ``outcomes`` are less the ``null``.
    """
    rows = []
    for treated, control in (pairs.T for pairs in matchings if len(pairs) >= SMALLEST_N):
        own = outcomes.treated[treated], outcomes.control[control]
        # Sorted, so that row order cannot move a last digit.
        differences, n = np.sort(clean_differences(*own, outcomes.noise)), len(treated)
        z = z_statistic(differences, np.ones(n, np.int64))
        gamma = gamma_of(differences, request.alpha, request.alternative)
        rows.append(
            [request.judge(n, z, z).rejects == "every", z, null + (differences / n).sum(), gamma, n]
        )
    if not rows:
        return None
    rejects, *columns = np.array(rows, float).T
    return Chance(len(rows), float(rejects.mean()), *map(Quantiles.of, columns))
