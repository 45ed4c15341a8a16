"""Answering some sizes on one graph: all together on shortest paths, or in turn on the simplex.

Either way, the sign of the largest S decides how a size goes on. If it is positive, the hull search
ends at the optimum. If it is negative, branching may have to close a gap.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustz.core.classes import ClassCounts, ClassGraph
from robustz.core.instance import Instance
from robustz.core.range_graph import RangeGraph
from robustz.solvers.budget import Budget
from robustz.solvers.exact import tuning
from robustz.solvers.exact.branching import LevelBranching
from robustz.solvers.exact.centres import most_means
from robustz.solvers.exact.geometry import TOLERANCE, Support, bound_of, is_open, own_centre
from robustz.solvers.exact.hull_search import HullSearch, SharedHullSearch
from robustz.solvers.exact.incumbent import Answer, Incumbent
from robustz.solvers.exact.oracles import PathsOracle, SimplexOracle, SupportFinder
from robustz.solvers.exact.relaxations import FallbackBound, histogram_bound
from robustz.solvers.flow.layout import Layout, Matching, lay_out
from robustz.solvers.flow.max_flow import any_matching
from robustz.solvers.flow.shortest_paths import build_network


def prefers_simplex(instance: Instance, sizes: Sequence[int]) -> bool:
    """``sizes`` are ascending."""
    graph = instance.classes
    if isinstance(graph, RangeGraph):
        return True
    if graph.size >= tuning.LARGE_GRAPH:
        return graph.size >= tuning.PAIRS_PER_SIZE_IF_LARGE * len(sizes)
    has_long_paths = sizes[0] >= tuning.NEAR_THE_LARGEST_N * instance.max_pairs
    return has_long_paths and graph.size >= tuning.PAIRS_PER_SIZE * len(sizes)


def solve_sizes_together(
    graph: ClassGraph, sign: int, sizes: Sequence[int], budget: Budget
) -> Iterator[Answer]:
    """``graph`` is listed, and ``sizes`` are ascending."""
    oracle = PathsOracle(build_network(graph, sign), np.array(sizes), budget)
    search = SharedHullSearch(graph, sign, oracle)
    search.run()

    fallback = simplex = None
    if search.bounds.max() == math.inf:
        unbounded = oracle.sizes[(search.bounds == math.inf) & (oracle.best < math.inf)].tolist()
        if unbounded:
            layout = lay_out(graph, sign)
            fallback = FallbackBound(layout)
            fallback.prepare(unbounded, budget)
            if not oracle.calls:
                yield from map(fallback.complete, unsearched(layout, sizes, None))
                return

    for position, matching in oracle.matchings():
        n, bound = sizes[position], float(search.bounds[position])
        z, centre = float(oracle.best[position]), float(search.stalled_at[position])
        details: dict[str, int | str] = {"oracle_calls": oracle.calls}
        if not math.isnan(centre) and is_open(bound, z, TOLERANCE):
            simplex = simplex or SimplexOracle(lay_out(graph, sign), budget.threads)
            best = Incumbent.reporting(n, simplex.layout, budget, z)
            tree = LevelBranching(simplex, best, centre, bound)
            with suppress(TimeoutError):
                tree.run(budget)
            z, bound, details["nodes"] = best.z, tree.bound, tree.nodes
            if best.matching is not None:
                matching = simplex.layout.class_counts(best.matching)
        answer = Answer(n, matching, z, bound, details)
        yield fallback.complete(answer) if fallback else answer


def solve_sizes_in_turn(layout: Layout, sizes: Sequence[int], budget: Budget) -> Iterator[Answer]:
    """``sizes`` are ascending. No n may use more than half of the time that later ones need too."""
    tolerance = (
        tuning.FINE_TOLERANCE_OF_SIMPLEX if len(sizes) <= tuning.MOST_FINE_SIZES else TOLERANCE
    )
    supports = SupportFinder(SimplexOracle(layout, budget.threads), tolerance)
    fallback = FallbackBound(layout)
    if layout.arcs > tuning.HUGE_GRAPH:
        one_pass = layout.arcs * tuning.HISTOGRAM_S_PER_PAIR
        if is_short := budget.seconds_left < tuning.PASSES_OF_A_SHORT_LIMIT * one_pass:
            early = min(max(budget.seconds_left, 0), tuning.EARLY_HISTOGRAM_S)
            fallback.prepare(sizes[-1:], Budget.from_now(early))
        is_held_back = (len(sizes) > 1 or not is_short) and layout.arcs <= tuning.MOST_ARCS_BINNED
        budget = budget.less(is_held_back * one_pass)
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
            yield _answer_with_details(layout, search)
        else:
            unfinished.append(search)

    for place, search in enumerate(unfinished):
        search.run(budget.share(1 / (len(unfinished) - place)))
    unbounded = [search.best.n for search in unfinished if search.bound == math.inf]
    fallback.prepare(unbounded + left, budget)
    for search in unfinished:
        yield fallback.complete(_answer_with_details(layout, search))
    yield from map(fallback.complete, unsearched(layout, left, latest.matching))


class SizeSearch:
    """Searches one n on the simplex: first for the sign of the largest S, then for the proof."""

    def __init__(
        self, supports: SupportFinder, best: Incumbent, most_mean: float, centre: float | None
    ) -> None:
        """No matching's mean passes ``most_mean``. ``centre`` is a guess at the optimum's."""
        self._supports, self._simplex = supports, supports.simplex
        self._most_mean, self._centre = most_mean, centre
        self._stage: HullSearch | LevelBranching | None = None
        self.best, self.calls = best, 0
        self.is_done = False
        """Whether the search has run to its end, and not merely out of time."""

    @property
    def bound(self) -> float:
        return max(self._stage.bound if self._stage else math.inf, self.best.z)

    @property
    def nodes(self) -> int:
        return self._stage.nodes if isinstance(self._stage, LevelBranching) else 0

    def run(self, budget: Budget) -> None:
        """Search until it is done or the time is up. A later run goes on from there."""
        before = self._simplex.calls
        with suppress(TimeoutError):
            self._stage = self._stage or self._open(budget)
            self._stage.run(budget)
            self._look_for_near_ties(budget)
            self.is_done = True
        self.calls += self._simplex.calls - before

    def _open(self, budget: Budget) -> HullSearch | LevelBranching:
        simplex, best, centre, known = self._simplex, self.best, self._centre, []
        if centre is None:
            centre = _centre_if_thinned(simplex.layout, best.n, budget)
            if centre > 0:
                first, second = tuning.SHARES_OF_A_THINNED_CENTRE
                known.append(self._supports.probe(first * centre, best, budget))
                centre *= second
        if not centre:
            # A negative centre is slow to probe, and wasted if the largest S proves positive.
            extent = simplex.layout.extent
            centre = math.sqrt(extent.mean_square) if extent.mean > 0 else math.inf
        if 0 < centre < math.inf:
            known.append(self._supports.probe(centre, best, budget))
        elif centre < 0:
            support, basis = simplex.probe(best.n, centre, budget, self._settles_the_sign)
            best.offer(support, basis)
            if (bound := bound_of(best.n, support)) < 0:
                return LevelBranching(simplex, best, own_centre(support.probe), bound)
        if best.z <= 0:
            support, basis = simplex.probe(best.n, math.inf, budget, self._settles_the_sign)
            best.offer(support, basis)
            if not self._settles_the_sign(support):
                raise TimeoutError
            known.append(support)
        if best.z > 0:
            return HullSearch(self._supports, best, self._most_mean, known)
        assert best.support is not None
        return LevelBranching(
            simplex, best, own_centre(best.support.probe) if best.z else -1.0, 0.0
        )

    def _settles_the_sign(self, support: Support) -> bool:
        if math.isinf(support.centre):
            return support.excess <= abs(support.mean) / 2
        return support.mean > 0 or bound_of(self.best.n, support) < 0

    def _look_for_near_ties(self, budget: Budget) -> None:
        """Differences that are equal but for rounding have a huge Z here, and count as ∞."""
        layout, n = self._simplex.layout, self.best.n
        least_z_of_one = math.sqrt(n) * layout.extent.least_positive
        if self.best.z < math.inf and self.bound * layout.tolerance >= least_z_of_one:
            self.best.offer_tie(
                histogram_bound(layout, n, n, tuning.QUICK_DETAIL, budget.overtime()).tie
            )


def _centre_if_thinned(layout: Layout, n: int, budget: Budget) -> float:
    """The best centre of a large study is near that of a systematic sample of it; else 0."""
    classes = len(layout.supply), len(layout.demand)
    is_large = sum(classes) >= tuning.LEAST_CLASSES_TO_THIN and min(classes) > tuning.THINNING**2
    if len(layout.pairs.columns) or not is_large:
        return 0.0
    thin = layout.thinned(tuning.THINNING)
    if (size := int(any_matching(thin, n // tuning.THINNING).counts.sum())) < tuning.THINNING:
        return 0.0
    oracle, own = SimplexOracle(thin), budget.share(tuning.SHARE_IF_THINNED)
    search = SizeSearch(
        SupportFinder(oracle, tuning.TOLERANCE_IF_THINNED), Incumbent(size), math.inf, None
    )

    def watch(*_: float) -> None:
        if oracle.calls >= tuning.MOST_PROBES_IF_THINNED or search.nodes or budget.is_spent:
            raise TimeoutError

    search.run(replace(own, report=watch))
    best = search.best
    return own_centre(best.support.probe) if best.support and 0 < abs(best.z) < math.inf else 0.0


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


def _answer_with_details(layout: Layout, search: SizeSearch) -> Answer:
    answer = _answer(layout, search.best, search.bound)
    answer.details.update(
        {"oracle_calls": search.calls} | ({"nodes": search.nodes} if search.nodes else {})
    )
    return answer


def _answer(layout: Layout, best: Incumbent, bound: float) -> Answer:
    matching = any_matching(layout, best.n) if best.matching is None else best.matching
    return Answer(best.n, layout.class_counts(matching), best.z, bound, {"oracle_calls": 0})
