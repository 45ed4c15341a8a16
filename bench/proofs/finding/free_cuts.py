"""Cuts that follow from the outcomes alone, and need no flow."""

from bisect import bisect_right
from fractions import Fraction

import numpy as np

from robustz.proofs.check_proof import Json, Study
from robustz.proofs.finding.steps import cut
from robustz.solvers.certifying import Layout, PairTable

_TOLERANCE = 1e-9


def per_step(study: Study, layout: Layout) -> Fraction:
    """The layout's difference where the checker's is 1."""
    return Fraction(abs(layout.factor)) * study.step


def off_the_origin(study: Study, layout: Layout) -> list[Json]:
    """Q ≥ p·S, where no difference lies between 0 and p. That must hold exactly."""
    least = layout.extent.least_positive
    if least == np.inf:
        return []
    sides = layout.graph.treated, layout.graph.control
    largest = max(float(np.abs(side.outcomes).max()) for side in sides)
    tolerance = Fraction(2.0**-48 * largest) / study.step
    floor = max(
        1,
        round((Fraction(least) - Fraction(layout.tolerance)) / per_step(study, layout) - tolerance),
    )
    controls = sorted(study.y)
    places = ((x, bisect_right(controls, x - floor)) for x in study.x)
    exact = min((x - controls[place - 1] for x, place in places if place), default=floor)
    return [cut((-exact, 1))]


def off_the_origin_among(study: Study, table: PairTable) -> list[Json]:
    """The same, for the pairs that presolve has left."""
    differences = table.differences(np.arange(table.size))
    least = differences.min(initial=np.inf, where=differences > 0)
    arcs = np.flatnonzero((differences > 0) & (differences <= least * (1 + _TOLERANCE)))
    ends = zip(
        table.rows_of(arcs).tolist(),
        table.controls_of(arcs).tolist(),
        strict=True,
    )
    exact = min((study.x[i] - study.y[j] for i, j in ends), default=0)
    return [cut((-exact, 1))] if exact > 0 else []


def largest_sum(study: Study) -> Json:
    """S is at most the n highest treated outcomes less the n lowest control outcomes."""
    outcomes, sizes = zip(*sorted(zip(study.y, study.sizes[1], strict=True)), strict=True)
    last = outcomes[np.cumsum(sizes).searchsorted(study.n)]
    return cut((-1, 0), ((j, last - y) for j, y in enumerate(study.y)))
