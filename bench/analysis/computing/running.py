"""A robust test as steps, each of which is taken only when its figures are asked for.

The answer comes first, and is quick. The worst case to the printed digits and the grade are next.
The other steps give what the details, the JSON and the report show. Steps that are asked for
together share one time limit, and Ctrl-C leaves whatever was known by then.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from enum import Enum
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from robustz.analysis.computing import shortfalls
from robustz.analysis.computing.analysis import Analysis, Estimates
from robustz.analysis.computing.chance import draw, rerun
from robustz.analysis.computing.clock import Clock
from robustz.analysis.computing.ranges import RangeScale, RangeSearch, Span
from robustz.analysis.computing.request import Request, Sizes, choose_sizes, takes_minutes
from robustz.analysis.computing.searches import ExtremeSearches, SenseProgress
from robustz.analysis.computing.single_matching import Yours, paired_test, reach_of_interval
from robustz.analysis.computing.slack import breakdown_slack, slack_curve, workbench_of
from robustz.core.classes import has_twins, is_the_only_matching
from robustz.core.problem import SENSES, SMALLEST_N, Sense, resolve_sizes
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Ints
from robustz.helpers.errors import InputError
from robustz.helpers.options import flag
from robustz.solvers import exact
from robustz.solvers.budget import Budget
from robustz.solvers.workbench import Workbench

# A slack up to this is rounding, and counts as 0.
_NO_SLACK = 1e-9
# Without a distance or a limit, the robust interval would take most of a larger test.
_MOST_PAIRS_FOR_AN_INTERVAL = 10_000_000
# Draws that have not mixed by then leave the rest of the time to the reruns that stand in.
_SHARE_FOR_DRAWS = 0.8
# Beside the answer's own, draws and reruns still come before the searches.
_LEAST_SHARE_FOR_CHANCE = 0.5


class Step(Enum):
    """What can be asked for beyond the answer, in the order in which it is worked out."""

    GRADE = "the worst case and the grade"
    RERUNS = "the reruns"
    DRAWS = "the draws"
    LARGEST_N = "the range of Z"
    TIES = "the closest matching's ties"
    RANGES = "the robust interval"
    BREAKDOWN = "the breakdown slack"
    SMALLER_N = "the smaller n"
    SLACK_CURVE = "the range of Z against the slack"


EVERY_FIGURE = frozenset(Step) - {Step.SLACK_CURVE}
"""All that the details and the JSON show. Only the report has the curve."""
RANGE_OF_Z = frozenset({Step.LARGEST_N, Step.SMALLER_N})

_NEED_A_DISTANCE = {Step.RERUNS, Step.TIES, Step.BREAKDOWN, Step.SLACK_CURVE}
_FOR_ANY_SETS = {Step.GRADE, Step.RERUNS, Step.RANGES}
_FOR_THE_PAIRED_DIFFERENCE = {Step.BREAKDOWN, Step.SLACK_CURVE}
# A step may take its weight's share of the time that is left to it and to those after it.
_WEIGHTS = dict.fromkeys(Step, 1) | {Step.LARGEST_N: 6, Step.RANGES: 2, Step.SMALLER_N: 4}


class Observer:
    """Whoever is told how a test is getting on. By default it ignores everything."""

    def note(self, text: str) -> None:
        """Take a remark on the data or on the search."""

    def progress(self, found: dict[Sense, SenseProgress], sizes: int) -> None:
        """Take what the searches for Z have found, of the ``sizes`` values of n that they cover."""

    def busy(self, task: str) -> None:
        """Take the name of the step that has begun."""


class RobustRun:
    """One test, with all that it has found and noted so far. Its first step is `answer`."""

    def __init__(self, sample: Sample, request: Request, observer: Observer) -> None:
        """Check the request, and test the single matchings. May raise InputError.

        Like the distance, the closest matching is a part of the study, which no time limit covers.
        """
        self.sample = sample
        self.request = request
        self._observer = observer
        self._notes: list[str] = []
        for text in sample.notes:
            self._note(text)
        if sample.effect.kind == "custom" and sample.is_unadjusted and sample.own_pairs is None:
            raise InputError(
                "your estimator needs matchings, and nothing is matched on; name the columns in "
                f"which a set should be alike, with {flag('--covariate')} or {flag('--exact')}"
            )
        if request.reference == "mcnemar":
            _require_two_outcomes(sample)
        self._is_paired = sample.structure.is_paired
        self._sizes, self._remark_on_sizes = _sizes_to_test(sample, request, self._note)
        self._n = self._sizes[-1]
        """The pairs in each matching that is compared, or 0 if the sets differ in size."""
        self._searches = ExtremeSearches(
            sample.instance, request, lambda found: observer.progress(found, len(self._sizes))
        )
        self._estimates = Estimates()
        self._known: list[Ints] = []
        """Matchings of n pairs that meet the limits."""
        self._benches: dict[tuple[int, bool], Workbench] = {}
        self._taken: set[Step] = set()
        self._test_single_matchings()

    @property
    def analysis(self) -> Analysis:
        """What is known by now."""
        searches = self._searches
        found = searches.verdicts(), searches.extreme_matchings(), replace(self._estimates)
        return Analysis(self.sample, self.request, *found, tuple(self._notes))

    @property
    def shows_details(self) -> bool:
        """Whether the details were asked for, as they are by naming more than one n."""
        return self.request.details or (self.request.n is not None and len(self._sizes) > 1)

    @property
    def is_yours_the_closest(self) -> bool:
        """Whether the analyst's own matching is as close as any, and so has that one's ties."""
        yours = self._estimates.yours
        return yours is not None and yours.slack is not None and yours.slack <= _NO_SLACK

    def answer(self, clock: Clock) -> None:
        """Make the reference set. Raises InputError if no matching meets the limits."""
        sample = self.sample
        with self._working("the answer (the first run compiles its code)", clock):
            if sample.instance.limits and not self._known:
                self._look_for_a_matching(clock)
                self._require_a_matching(clock)
            if sample.wants_draws:
                has_stand_ins = sample.has_distance and self.request.reruns
                self._draw(clock, _SHARE_FOR_DRAWS if has_stand_ins else 1)
            if not self.analysis.reference_set and self._is_to_do(Step.RERUNS):
                self._rerun(clock, 1)
            self._require_a_matching(clock)

    def take(self, steps: Collection[Step], clock: Clock) -> Iterator[Step]:
        """Take these steps, unless they were taken before, and yield each one once it is done."""
        waiting = [step for step in Step if step in steps and self._is_to_do(step)]
        if Step.SMALLER_N in waiting:  # so that Ctrl-C counts them as not reached, however soon
            self._searches.searched_sizes.update(self._sizes)
        for step in filter(steps.__contains__, Step):
            if step in waiting:
                share = _WEIGHTS[step] / sum(map(_WEIGHTS.__getitem__, waiting))
                waiting.remove(step)
                with self._working(step.value, clock), self._unless_refused(step.value):
                    self._take(step, clock, share)
                self._taken.add(step)
                if step in RANGE_OF_Z and RANGE_OF_Z.isdisjoint(waiting):
                    self._note_shortfalls(is_for_lack_of_time=True)
            yield step

    def finish(self, steps: Collection[Step], clock: Clock) -> Analysis:
        """Take these steps, and return all that is then known."""
        deque(self.take(steps, clock), maxlen=0)
        return self.analysis

    def give_up(self, clock: Clock) -> None:
        """End every search after Ctrl-C, and note what was left undone."""
        clock.stop.fill(True)
        self._note_shortfalls(is_for_lack_of_time=False)

    def _is_to_do(self, step: Step) -> bool:
        if step is Step.SMALLER_N and len(self._sizes) == 1:
            return False
        if step in self._taken or (step in _FOR_THE_PAIRED_DIFFERENCE and not self.sample.is_plain):
            return False
        if not self._is_paired:
            return step is Step.RERUNS or (step in _FOR_ANY_SETS and self._n > 0)
        return step not in _NEED_A_DISTANCE or self._estimates.closest is not None

    def _take(self, step: Step, clock: Clock, share: float) -> None:
        for_chance = max(share, _LEAST_SHARE_FOR_CHANCE)
        steps: dict[Step, Callable[[], None]] = {
            Step.GRADE: partial(self._grade, clock, share),
            Step.RERUNS: partial(self._rerun, clock, for_chance),
            Step.DRAWS: partial(self._draw, clock, for_chance),
            Step.LARGEST_N: partial(self._search_largest_n, clock, share),
            Step.TIES: partial(self._count_ties, clock, share),
            Step.RANGES: partial(self._search_ranges, clock, share),
            Step.BREAKDOWN: partial(self._search_breakdown, clock, share),
            Step.SMALLER_N: partial(self._search_smaller_n, clock, share),
            Step.SLACK_CURVE: partial(self._search_slack_curve, clock, share),
        }
        steps[step]()

    @contextmanager
    def _working(self, task: str, clock: Clock) -> Iterator[None]:
        self._observer.busy(task)
        try:
            # Between its short products, BLAS's idle threads would spin on the searches' cores.
            with threadpool_limits(1, "blas"):
                yield
        except KeyboardInterrupt:
            self.give_up(clock)
            raise

    @contextmanager
    def _unless_refused(self, what: str) -> Iterator[None]:
        """Go on without figures that would take more memory, or more pairs, than there may be."""
        try:
            yield
        except InputError as refusal:
            self._note(f"the test goes on without {what}: {refusal}")

    def _note(self, text: str) -> None:
        if text not in self._notes:
            self._notes.append(text)
            self._observer.note(text)

    def _note_shortfalls(self, is_for_lack_of_time: bool) -> None:
        for text in shortfalls.notes(self._searches, is_for_lack_of_time):
            self._note(text)

    def _bench(self, with_distance: bool = False) -> Workbench:
        """Return the searches at n. A distance splits the classes, so it is added only at need."""
        key = self._n, with_distance or self.sample.slack is not None
        if key not in self._benches:
            self._benches[key] = workbench_of(self.sample, *key)
        return self._benches[key]

    def _offer(self, pairs: Ints | None) -> None:
        """Keep a matching that has turned up, if it meets the limits. It may widen a range."""
        if pairs is None or not self._n:
            return
        if self._is_paired:
            if self._searches.offer(self._n, pairs):
                self._known.append(pairs)
        elif self.sample.admits(pairs):
            self._known.append(pairs)
            by_mean = sorted(self._known, key=lambda each: self.sample.sets(each).differences.sum())
            self._estimates.extreme_sets = {"min": by_mean[0], "max": by_mean[-1]}

    # The answer

    def _test_single_matchings(self) -> None:
        sample, estimates = self.sample, self._estimates
        closeness = sample.closeness if self._n else None
        if closeness:
            with self._unless_refused("the closest matching"):
                estimates.closest_pairs = closeness.closest(self._n)
                estimates.closest = paired_test(sample, estimates.closest_pairs, self.request)
        if sample.own_pairs is not None:
            slack = closeness.slack_of(sample.own_pairs) if closeness else None
            test = paired_test(sample, sample.own_pairs, self.request)
            estimates.yours = Yours(**asdict(test), slack=slack)
        self._offer(estimates.closest_pairs)
        self._offer(sample.own_pairs)

    def _look_for_a_matching(self, clock: Clock) -> None:
        with suppress(TimeoutError):
            self._offer(self._bench().any_matching(None, clock.budget(1 / 2)))

    def _require_some_sets(self, clock: Clock) -> None:
        """Refuse a study of sets in which there is nothing to test."""
        estimates, limits = self._estimates, self.sample.instance.limits
        if self._known or (not limits and (estimates.primary or estimates.reruns)):
            return
        if self._n and not limits:
            self._look_for_a_matching(clock)
        if self._known:
            return
        if self._n:
            raise InputError(
                f"no matching was found that meets the limits; widen {flag('--balance')} or "
                f"{flag('--slack')}, or raise {flag('--time-limit')}"
            )
        raise InputError(
            "these sets differ in size, so only reruns can be tested, and there is none with two "
            f"sets; loosen the conditions, or raise {flag('--reruns')}"
        )

    def _require_a_matching(self, clock: Clock) -> None:
        """If no matching has turned up, leave it to the searches for Z, if need be at a lower n."""
        if not self._is_paired:
            self._require_some_sets(clock)
            return
        searches = self._searches
        if not searches.answered_sizes:
            self._search_largest_n(clock, 1 / min(len(self._sizes), 2))
        if not searches.answered_sizes and self._is_to_do(Step.SMALLER_N):
            self._search_smaller_n(clock, 1)
        if not searches.answered_sizes:
            self._observer.busy("looking for an n at which the limits can be met")
            raise InputError(shortfalls.why_no_matching(searches, self.sample, clock.budget()))
        if not self._known:
            self._n = searches.answered_sizes[-1]
            self._offer(searches.extreme_matchings()["max", self._n].pairs)
            self._test_single_matchings()
            self._note_shortfalls(is_for_lack_of_time=True)

    def _rerun(self, clock: Clock, share: float) -> None:
        budget = clock.budget_for_chance(share)
        is_for_the_answer = share == 1
        if is_for_the_answer or not budget.is_spent:
            self._estimates.reruns = rerun(self.sample, self.request, budget)
        self._taken.add(Step.RERUNS)
        if self.request.reruns and budget.is_spent:
            self._note_lack_of_time("reruns")

    def _draw(self, clock: Clock, share: float) -> None:
        budget = clock.budget_for_chance(share)
        draws = self._estimates.draws = draw(self.sample, self._n, self.request, budget)
        self._taken.add(Step.DRAWS)
        if self.request.draws != 0 and budget.is_spent:
            self._note_lack_of_time("draws")
        elif self.request.draws != 0 and not draws:
            self._note(
                "there are no draws: the chains did not come upon a matching that meets the limits"
            )
        if draws:
            self._offer(draws.first_draw)
        if draws and draws.is_one_matching:  # which is right only if all matchings have one Z
            self._search_largest_n(clock, 1 / 2)
            if not self.analysis.last.absolutely_robust:
                stuck = replace(draws.summary, effective_count=1.0, mixed=False)
                self._estimates.draws = replace(draws, summary=stuck)

    def _note_lack_of_time(self, name: str) -> None:
        made = self._estimates.by_chance.get(name)
        if made is None or made.is_cut_short:
            how_many = f"{made.summary.count:,} of the {made.wanted:,}" if made else "none of the"
            self._note(f"{how_many} {name} were made in the time (see {flag('--time-limit')})")

    # The worst case

    def _grade(self, clock: Clock, share: float) -> None:
        """Search the estimate's range to the printed digits, and settle which matchings reject."""
        sample, bench = self.sample, self._bench()
        budget = clock.budget(share)
        if self._is_paired:
            is_alone = is_the_only_matching(bench.graph, self._known[0])
            self._estimates.is_the_only_matching |= is_alone
        self._search_mean(budget.share(1 / 2 if sample.is_plain else 1), self.analysis.range_scale)
        if sample.is_plain:
            self._searches.decide(bench, budget)
        if sample.slack is not None and sample.slack <= _NO_SLACK and self._is_to_do(Step.TIES):
            self._count_ties(clock, share)

    def _search_largest_n(self, clock: Clock, share: float) -> None:
        if Step.LARGEST_N not in self._taken:
            self._search_z(self._sizes[-1:], clock, share)
            self._taken.add(Step.LARGEST_N)

    def _search_smaller_n(self, clock: Clock, share: float) -> None:
        if self._remark_on_sizes:
            self._note(self._remark_on_sizes)
        if takes_minutes(self.sample.instance, self._sizes):
            self._observer.note(
                f"{len(self._sizes):,} values of n will take minutes; "
                f"{flag('--n', 'max')} or a step is quicker"
            )
        self._search_z(self._sizes[:-1], clock, share)
        self._taken.add(Step.SMALLER_N)

    def _search_z(self, sizes: list[int], clock: Clock, share: float) -> None:
        exact.warm_up_for(self.sample.instance, sizes)
        self._searches.run(sizes, clock.budget(share))

    def _search_mean(self, budget: Budget, scale: RangeScale | None = None) -> None:
        """Narrow the mean difference's range. It has the sign of Z, so each bounds the other."""
        null, searches = self.sample.design.null, self._searches
        span = self._search_span(0.0, self._estimates.mean or Span(), budget, scale)
        if not self._is_paired:
            self._estimates.mean = span if self._known else None
            return
        if span.low_bound >= null:
            searches.narrow("min", self._n, 0.0)
        if span.high_bound <= null:
            searches.narrow("max", self._n, 0.0)
        last = self.analysis.last
        self._estimates.mean = span.within(
            null if last.z_min_bound >= 0 else span.low_bound,
            null if last.z_max_bound <= 0 else span.high_bound,
        )

    def _search_span(
        self, reach: float, known: Span, budget: Budget, scale: RangeScale | None = None
    ) -> Span:
        search = RangeSearch(self._bench(), self.sample, reach)
        if not known.proved:
            span, ends = search.run(budget, scale)
            known = search.widened(span, self._known).within(known.low_bound, known.high_bound)
            for pairs in ends:
                self._offer(pairs)
        matchings = self.analysis.matchings
        extremes = [matchings[sense] for sense in SENSES if sense in matchings]
        return search.widened(known, [*self._known, *extremes])

    def _search_ranges(self, clock: Clock, share: float) -> None:
        sample, estimates = self.sample, self._estimates
        if not self._is_paired:
            self._search_mean(clock.budget(share))
            return
        is_small = self._bench().graph.size <= _MOST_PAIRS_FOR_AN_INTERVAL
        has_an_interval = is_small or sample.closeness or sample.instance.limits
        budget = clock.budget(share)
        self._search_mean(budget.share(1 / 2 if has_an_interval else 1))
        if not has_an_interval:
            self._note(
                f"the robust interval is left out above {_MOST_PAIRS_FOR_AN_INTERVAL:,} class pairs"
            )
            return
        reach = reach_of_interval(self._n, self.request.alpha)
        interval = estimates.interval = self._search_span(reach, Span(), budget)
        assert estimates.mean
        # Each matching's interval holds its mean.
        estimates.mean = estimates.mean.within(interval.low_bound, interval.high_bound)

    def _count_ties(self, clock: Clock, share: float) -> None:
        """Add how many of the closest matching's pairs can change at no cost."""
        estimates, slack = self._estimates, self.sample.slack
        closest, pairs = estimates.closest, estimates.closest_pairs
        assert closest
        assert pairs is not None
        with suppress(TimeoutError):
            clock.budget().check()
            bench = self._bench(with_distance=True)
            tied = bench.tied_pairs(pairs, clock.budget(share))
            estimates.closest = replace(closest, tied_pairs=tied)
            if estimates.yours and self.is_yours_the_closest:
                estimates.yours = replace(estimates.yours, tied_pairs=tied)
            only_the_closest_count = slack is not None and slack <= _NO_SLACK
            if only_the_closest_count and not tied and not has_twins(bench.graph, pairs):
                estimates.is_the_only_matching = True
        self._taken.add(Step.TIES)

    def _search_breakdown(self, clock: Clock, share: float) -> None:
        closeness, closest = self.sample.closeness, self._estimates.closest
        assert closeness
        assert closest
        bench = self._bench(with_distance=True)
        self._estimates.breakdown = breakdown_slack(
            bench, closeness, closest, self.request, clock.budget(share), self.analysis.extremes
        )

    def _search_slack_curve(self, clock: Clock, share: float) -> None:
        bench = self._bench(with_distance=True)
        self._estimates.slack_curve = slack_curve(
            bench, self.analysis.extremes, self._estimates.breakdown, clock.budget(share)
        )


def _sizes_to_test(sample: Sample, request: Request, note: Callable[[str], object]) -> Sizes:
    """Return the numbers of pairs. The analyst's own matching leaves only its size, as sets do."""
    structure, n = sample.structure, sample.with_a_partner
    if sample.own_pairs is None and structure.is_paired:
        return choose_sizes(
            sample.instance, request.n or (None if sample.is_plain else "max"), note
        )
    if request.n is not None and resolve_sizes(request.n, n) != [n]:
        why = "a ratio or replacement" if sample.own_pairs is None else "your matching"
        raise InputError(f"{why} fixes n at {n:,}; leave out {flag('--n')}")
    if n < SMALLEST_N:
        raise InputError("only one set can be matched, and a test needs two; loosen the conditions")
    return Sizes([n * (structure.size or 0)])


def _require_two_outcomes(sample: Sample) -> None:
    """Refuse a study that McNemar's test does not apply to."""
    use_t = f"use {flag('--reference', 't')}"
    if not sample.is_plain:
        raise InputError(f"McNemar's test is of a difference in 1:1 pairs alone; {use_t}")
    if sample.design.null:
        raise InputError(f"McNemar's test is of no effect alone; with {flag('--null')}, {use_t}")
    values = np.union1d(sample.instance.treated_outcomes, sample.instance.control_outcomes)
    if len(values) > 2:
        raise InputError(
            "McNemar's test needs an outcome of two values, such as 0 and 1, but "
            f"{sample.design.outcome!r} has {len(values):,}; {use_t}"
        )
