"""What a test adds to the range of Z, at its largest n."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial

from robustz.analysis.computing.breakdown import Breakdown, breakdown_slack
from robustz.analysis.computing.chance import Chance, Draws, Tests, draw, rerun
from robustz.analysis.computing.closest import Closest, Yours, assess
from robustz.analysis.computing.mean_range import InOutcomeUnits, Interval, MeanRange, Offer
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.searches import LEAST_PAIRS_FOR_THREADS, Extremes
from robustz.core.statistic import exceeds
from robustz.core.uniqueness import has_twins, is_the_only_matching
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Ints
from robustz.helpers.threads import Threads
from robustz.solvers.budget import never
from robustz.solvers.workbench import Workbench

_PATIENCES, _AS_CLOSE = 2, 1e-9
# Without a distance or a limit, those in the outcome's units would take most of a larger test.
_MOST_PAIRS_FOR_RANGES = 10_000_000


@dataclass(frozen=True)
class Appraisal:
    closest: Closest | None = None
    closest_pairs: Ints | None = field(default=None, repr=False)
    mean_difference: MeanRange | None = None
    breakdown: Breakdown | None = None
    interval: Interval | None = None
    yours: Yours | None = None
    draws: Draws | None = None
    reruns: Chance | None = None
    by_chance: dict[str, Tests] = field(default_factory=dict, repr=False)
    """The tests behind the reruns, and behind the draws if those have mixed."""
    is_the_only_matching: bool = False
    """Whether the conditions and limits were shown to admit no other."""

    @property
    def one(self) -> Closest | None:
        """The matching whose finding is graded."""
        return self.yours or self.closest


def workbench_of(sample: Sample, n: int) -> Workbench:
    instance, closeness = sample.instance, sample.closeness
    if closeness and sample.slack is None:
        instance = closeness.with_distance(instance)
    return Workbench(instance, n, closeness.limit if closeness else None)


def appraise(
    sample: Sample,
    n: int,
    extremes: Extremes,
    request: Request,
    offer: Offer,
    note: Callable[[str], None],
) -> Generator[Appraisal, None, None]:
    """More complete each time."""
    closeness, graph = sample.closeness, sample.instance.classes
    found = Appraisal(is_the_only_matching=is_the_only_matching(graph, extremes.ends[1].pairs))
    found = _with_single_matchings(found, sample, n, request, offer)
    has_ranges = graph.size <= _MOST_PAIRS_FOR_RANGES or closeness or sample.instance.limits
    count = request.cores if has_ranges and graph.size >= LEAST_PAIRS_FOR_THREADS else 1
    request = replace(request, threads=max(1, request.cores // count), stop=never())
    with ExitStack() as ending:
        threads = ending.enter_context(Threads(count))
        ending.callback(request.stop.fill, True)
        by_chance = _start_chance(sample, n, extremes, request, threads)
        if not has_ranges:
            note(f"the robust interval is left out above {_MOST_PAIRS_FOR_RANGES:,} class pairs")
            yield by_chance(found, note)
            return
        bench, closest = workbench_of(sample, n), found.closest
        units = InOutcomeUnits(bench, sample.design.null, request, threads)
        breakdown = None
        if closeness and closest:
            breakdown = threads.start(
                partial(breakdown_slack, bench, closeness, closest, request, extremes)
            )
        found = by_chance(found, note)
        mean_difference, interval = units.ranges(_known(found, sample, extremes), extremes, offer)
        found = replace(found, mean_difference=mean_difference, interval=interval)
        with suppress(TimeoutError):
            found = _with_ties(found, sample, bench, request)
        yield found
        if breakdown:
            yield replace(found, breakdown=breakdown())


def _known(found: Appraisal, sample: Sample, extremes: Extremes) -> list[Ints]:
    """The matchings at hand that meet the limits."""
    known = [end.pairs for end in extremes.ends.values()]
    for one, pairs in ((found.closest, found.closest_pairs), (found.yours, sample.own)):
        known += [pairs] if one and pairs is not None and not one.unmet_limit else []
    return known


def _start_chance(
    sample: Sample, n: int, extremes: Extremes, request: Request, threads: Threads
) -> Callable[[Appraisal, Callable[[str], None]], Appraisal]:
    """Returns a function that waits for the draws and the reruns, and adds them."""
    may_vary = exceeds(extremes.ends[1].value, -extremes.ends[-1].value)
    drawing = threads.start(lambda: request.draws != 0 and draw(sample, n, request, may_vary))
    rerunning = threads.start(partial(rerun, sample, request))

    def add_to(found: Appraisal, note: Callable[[str], None]) -> Appraisal:
        if drawn := drawing():
            tests, draws = drawn
            found = replace(found, draws=draws, by_chance={"draws": tests} if draws.mixed else {})
        elif request.draws != 0:
            note(
                "there are no draws: the chains did not come upon a matching that meets the limits"
            )
        if reruns := rerunning():
            by_chance = found.by_chance | {"reruns": reruns}
            found = replace(found, reruns=reruns.summary, by_chance=by_chance)
        return found

    return add_to


def _with_single_matchings(
    found: Appraisal, sample: Sample, n: int, request: Request, offer: Offer
) -> Appraisal:
    closeness, own = sample.closeness, sample.own
    if closeness:
        offer(pairs := closeness.closest(n))
        closest = assess(sample, pairs, request)
        found = replace(found, closest=closest, closest_pairs=pairs)
    if own is not None:
        offer(own)
        test = assess(sample, own, request)
        slack = closeness.slack_of(own) if closeness else None
        found = replace(found, yours=Yours(**asdict(test), slack=slack))
    return found


def _with_ties(found: Appraisal, sample: Sample, bench: Workbench, request: Request) -> Appraisal:
    """May raise TimeoutError."""
    if found.closest is None or found.closest_pairs is None:
        return found
    tied = bench.tied_pairs(found.closest_pairs, request.budget(_PATIENCES))
    is_alone = (
        sample.slack is not None
        and sample.slack <= _AS_CLOSE
        and not tied
        and not has_twins(bench.graph, found.closest_pairs)
    )
    yours = found.yours
    if yours and yours.slack is not None and yours.slack <= _AS_CLOSE:
        yours = replace(yours, tied_pairs=tied)
    return replace(
        found,
        closest=replace(found.closest, tied_pairs=tied),
        yours=yours,
        is_the_only_matching=found.is_the_only_matching or is_alone,
    )
