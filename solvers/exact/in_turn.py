"""Solving one n after another on the simplex, from the largest down."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from robustz.core.classes import ClassCounts
from robustz.solvers.budget import Budget
from robustz.solvers.exact.answers import SURVEY_S_PER_PAIR, Answer, LastResort
from robustz.solvers.exact.any_matching import any_matching
from robustz.solvers.exact.brackets import most_means
from robustz.solvers.exact.branching import TOLERANCE
from robustz.solvers.exact.geometry import own_centre
from robustz.solvers.exact.incumbent import Incumbent
from robustz.solvers.exact.one_size import SizeSearch
from robustz.solvers.exact.supports import Supports
from robustz.solvers.simplex.layout import Layout, Matching
from robustz.solvers.simplex.oracle import Simplex

# The last few probes settle the digits that are printed. For many n they are not worth it.
_FINE_TOLERANCE, _MOST_FINE_SIZES = 1e-9, 100
# On a huge graph a survey outlasts the grace. The largest n's is taken first, and time is held
# back for the others'.
_HUGE, _EARLY_S = 15_000_000, 0.5


def solve_in_turn(layout: Layout, sizes: Sequence[int], budget: Budget) -> Iterator[Answer]:
    """``sizes`` are ascending. No n may use more than half of the time that later ones need too."""
    tolerance = _FINE_TOLERANCE if len(sizes) <= _MOST_FINE_SIZES else TOLERANCE
    supports = Supports(Simplex(layout, budget.threads), tolerance)
    resort = LastResort(layout)
    if layout.graph.size > _HUGE:
        resort.prepare(sizes[-1:], Budget.from_now(min(max(budget.seconds_left, 0), _EARLY_S)))
        budget = budget.less((len(sizes) > 1) * layout.graph.size * SURVEY_S_PER_PAIR)
    means, centre = most_means(layout, sizes), None
    left, unfinished, latest = list(sizes), list[SizeSearch](), Incumbent(0)
    while left and (latest.z == math.inf or not budget.is_spent):
        n = left.pop()
        if latest.matching is not None and latest.z == math.inf:
            yield _answer(layout, Incumbent(n, math.inf, latest.matching.first(n)), math.inf)
            continue
        supports.next_size()
        best = Incumbent.reporting(n, layout, budget)
        search = SizeSearch(supports, best, float(means[len(left)]), centre)
        search.run(budget.share(0.5) if left else budget)
        if search.best.support is not None:
            latest = search.best
            centre = own_centre(search.best.support.probe) if latest.z else math.inf
        if search.is_done:
            yield _finding(layout, search)
        else:
            unfinished.append(search)

    for place, search in enumerate(unfinished):
        search.run(budget.share(1 / (len(unfinished) - place)))
    unbounded = [search.best.n for search in unfinished if search.bound == math.inf]
    resort.prepare(unbounded + left, budget)
    for search in unfinished:
        yield resort.complete(_finding(layout, search))
    yield from map(resort.complete, unsearched(layout, left, latest.matching))


def unsearched(layout: Layout, sizes: Sequence[int], larger: Matching | None) -> Iterator[Answer]:
    """For each of the ascending ``sizes``, the highest differences of one larger matching."""
    if sizes:
        larger = any_matching(layout, sizes[-1]) if larger is None else larger
        order = np.argsort(-layout.differences_of(larger))
        larger = Matching(*(part[order] for part in larger))
        indices = layout.indices_of(larger)
        for n in reversed(sizes):
            counts = larger.first(n).counts
            yield Answer(n, ClassCounts(indices[: len(counts)], counts), -math.inf, math.inf, {})


def _finding(layout: Layout, search: SizeSearch) -> Answer:
    answer = _answer(layout, search.best, search.bound)
    answer.details.update(
        {"oracle_calls": search.calls} | ({"nodes": search.nodes} if search.nodes else {})
    )
    return answer


def _answer(layout: Layout, best: Incumbent, bound: float) -> Answer:
    matching = any_matching(layout, best.n) if best.matching is None else best.matching
    return Answer(best.n, layout.class_counts(matching), best.z, bound, {"oracle_calls": 0})
