"""What a test adds to the range of Z, at its largest n."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace

from robustz.analysis.computing.breakdown import Breakdown, breakdown_slack
from robustz.analysis.computing.chance import Chance, by_chance
from robustz.analysis.computing.closest import Closest, Yours, assess
from robustz.analysis.computing.extremes import Extremes
from robustz.analysis.computing.mean_range import InOutcomeUnits, Interval, MeanRange, Offer
from robustz.analysis.computing.request import Request
from robustz.core.uniqueness import has_twins, is_the_only_matching
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Ints
from robustz.solvers.workbench import Workbench

_PATIENCES, _AS_CLOSE = 2, 1e-9


@dataclass(frozen=True)
class Appraisal:
    closest: Closest | None = None
    closest_pairs: Ints | None = field(default=None, repr=False)
    mean_difference: MeanRange | None = None
    breakdown: Breakdown | None = None
    interval: Interval | None = None
    yours: Yours | None = None
    reruns: Chance | None = None
    is_the_only_matching: bool = False
    """Whether the conditions and limits were shown to admit no other."""


def workbench_of(sample: Sample, n: int) -> Workbench:
    instance, closeness = sample.instance, sample.closeness
    if closeness and sample.slack is None:
        instance = closeness.with_distance(instance)
    return Workbench(instance, n, closeness.limit if closeness else None)


def appraise(
    sample: Sample, n: int, extremes: Extremes, request: Request, offer: Offer
) -> Iterator[Appraisal]:
    """More complete each time."""
    closeness, graph = sample.closeness, sample.instance.classes
    found = Appraisal(is_the_only_matching=is_the_only_matching(graph, extremes.ends[1].pairs))
    if not (closeness or sample.instance.limits or sample.own is not None):
        yield found
        return
    found = _with_single_matchings(found, sample, n, request, offer)
    known = [end.pairs for end in extremes.ends.values()]
    for one, pairs in ((found.closest, found.closest_pairs), (found.yours, sample.own)):
        known += [pairs] if one and pairs is not None and not one.unmet_limit else []
    if everyone := sample.among_all:
        reruns = everyone.greedy_matchings(request.reruns, request.seed) if request.reruns else ()
        found = replace(
            found, reruns=by_chance(reruns, everyone.outcomes, sample.design.null, request)
        )
    bench = workbench_of(sample, n)
    units = InOutcomeUnits(bench, known, sample.design.null, request, offer)
    found = replace(found, mean_difference=units.mean_range(extremes), interval=units.interval())
    with suppress(TimeoutError):
        found = _with_ties(found, sample, bench, request)
    yield found
    if closeness and found.closest:
        breakdown = breakdown_slack(bench, closeness, found.closest, request, extremes)
        yield replace(found, breakdown=breakdown)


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
