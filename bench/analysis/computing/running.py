"""Running the test: the largest n first and alone, so that the others cannot delay it."""

from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.appraisal import Appraisal, appraise
from robustz.analysis.computing.request import Request, choose_sizes, takes_minutes
from robustz.analysis.computing.searches import Findings, Incumbent, Searches
from robustz.analysis.computing.verdict import Verdict, unproved
from robustz.core.checker import Result
from robustz.core.problem import Sense
from robustz.core.sizes import SizeSpec, resolve_sizes
from robustz.datasets.sample import Sample
from robustz.helpers.errors import InputError
from robustz.helpers.wording import abridged
from robustz.solvers.workbench import workable_size


class Observer:
    """Is told how a test is getting on."""

    def note(self, text: str) -> None:
        pass

    def progress(self, found: dict[Sense, Findings], sizes: int) -> None:
        pass

    def busy(self, task: str) -> None:
        """The searches for Z have paused, for this."""

    def largest(self, analysis: Analysis, is_all: bool) -> None:
        """The test at the largest n alone, each time that more of it is known."""


class Interrupted(KeyboardInterrupt):
    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        """What was known by then."""


def run_test(sample: Sample, request: Request, observer: Observer) -> Analysis:
    # Between its short products, BLAS's idle threads would spin on the searches' cores.
    with threadpool_limits(1, "blas"):
        return _Run(sample, request, observer).complete()


class _Run:
    def __init__(self, sample: Sample, request: Request, observer: Observer) -> None:
        self._sample, self._request, self._observer = sample, request, observer
        self._notes, self._appraisal, instance = list[str](), Appraisal(), sample.instance
        for text in sample.notes:
            self._note(text)
        if request.reference == "mcnemar":
            _require_two_outcomes(sample)
        self._sizes = sizes = choose_sizes(instance, _asked_sizes(sample, request), self._note)
        if takes_minutes(instance, sizes):
            slow = f"{len(sizes):,} values of n will take minutes; --n max or a step is quicker"
            observer.note(request.dialect.spell(slow))
        self._searches = Searches(instance, request, lambda now: observer.progress(now, len(sizes)))
        self._found = self._searches.found

    def complete(self) -> Analysis:
        try:
            self._search()
        except KeyboardInterrupt:
            if not self._answered():
                for sense, findings in self._found.items():
                    if findings.latest:
                        n, z, bound, _ = findings.latest
                        so_far = f"the {sense}imum so far is {z:.6f}, and its bound {bound:.6f}"
                        self._note(f"at n = {n:,}, {so_far}")
                raise
            raise Interrupted(self._concluded(remedy="")) from None
        return self._concluded(remedy=" (see --time-limit and --n)")

    def _search(self) -> None:
        *others, largest = self._sizes
        self._searches.run([largest])
        if self._sample.own is not None:  # under tight limits the search may find no other
            self._searches.offer(largest, self._sample.own)
        if others and not self._answered():
            self._searches.run(others)
            others = []
        if not self._answered():
            raise InputError(self._why_nothing())
        self._appraise()
        self._observer.largest(self._so_far(), is_all=not others)
        if others:
            self._searches.run(others)

    def _appraise(self) -> None:
        n, extremes = self._answered()[-1], self._so_far().extremes
        self._observer.busy("the draws, and the range of the mean difference")
        try:
            offer = partial(self._searches.offer, n)
            stages = appraise(self._sample, n, extremes, self._request, offer, self._note)
            with closing(stages):
                for appraisal in stages:
                    self._appraisal = appraisal
                    if appraisal.closest and not appraisal.breakdown:
                        self._observer.largest(self._so_far(), is_all=True)
                        self._observer.busy("the breakdown slack")
        except InputError as refusal:
            self._note(f"the closest matching and the breakdown slack are left out: {refusal}")

    def _note(self, text: str) -> None:
        self._notes.append(text := self._request.dialect.spell(text))
        self._observer.note(text)

    def _answered(self) -> list[int]:
        return sorted(set(self._found["min"].by_size) & set(self._found["max"].by_size))

    def _unmatched(self) -> dict[int, Result]:
        """Each n without a matching, with a proof of that if either search has one."""
        results = [each for found in self._found.values() for each in found.unmatched.items()]
        return dict(sorted(results, key=lambda each: each[1].status == "infeasible"))

    def _faults(self) -> list[str]:
        return list(
            dict.fromkeys(fault for found in self._found.values() for fault in found.faults)
        )

    def _why_nothing(self) -> str:
        n = self._sizes[-1]
        if (result := self._unmatched().get(n)) is None:
            return f"the solver failed on this study: {'; '.join(self._faults())}"
        has_slack = self._sample.slack is not None
        slack_may_help = has_slack and not result.details.get("one_limit_fails_alone")
        remedy = "widen --balance" + (" or --slack" if slack_may_help else "")
        if result.status != "infeasible":
            return f"at n = {n:,}, {result.message}; raise --time-limit, or {remedy}"
        self._observer.busy("looking for an n at which the limits can be met")
        if other := workable_size(self._sample.instance, n, self._request.budget(patiences=3)):
            return f"{result.message}. They can be met with --n {other}; or {remedy}"
        return f"{result.message}. No smaller n was found that meets them; {remedy}"

    def _concluded(self, remedy: str) -> Analysis:
        analysis, unmatched = self._so_far(), self._unmatched()
        for fault in self._faults()[:1]:
            remedy = ""  # it was not time that ran out
            self._note(
                f"the solver made an error, and nothing that rests on it is called proved: {fault}"
            )
        if impossible := sorted(
            (n for n in unmatched if unmatched[n].status == "infeasible"), reverse=True
        ):
            others = (
                f"; nor does any at n = {abridged(impossible[1:])}" if len(impossible) > 1 else ""
            )
            self._note(unmatched[impossible[0]].message + others)
        if open_n := [verdict.n for verdict in analysis.verdicts if not verdict.proved]:
            where = f"{len(open_n):,} values of n" if len(open_n) > 1 else f"n = {open_n[0]:,}"
            self._note(f"at {where} the range is not proved, and may be wider{remedy}")
        if missed := len(self._sizes) - len(analysis.verdicts) - len(impossible):
            what = (
                "found no matching within the limits in the time"
                if unmatched
                else "were not reached"
            )
            self._note(f"{missed:,} n {what}{remedy}")
        return replace(analysis, notes=tuple(self._notes))

    def _so_far(self) -> Analysis:
        low, high, request = self._found["min"], self._found["max"], self._request
        verdicts = [_verdict(low.by_size[n], high.by_size[n], request) for n in self._answered()]
        results: dict[tuple[Sense, int], Result] = {}
        for n in set(low.results) & set(high.results):
            # Within the tolerance, or cut short, the two searches can cross.
            both = sorted([low.results[n], high.results[n]], key=lambda result: result.z or 0.0)
            results["min", n], results["max", n] = both
        return Analysis(self._sample, request, verdicts, results, self._appraisal)


def _verdict(low: Incumbent, high: Incumbent, request: Request) -> Verdict:
    z_min, z_max = sorted([low.z, high.z])
    bounds = min(low.bound, z_min), max(high.bound, z_max)
    found = request.judge(low.n, z_min, z_max)
    if low.is_proved and high.is_proved:
        return replace(found, z_min_bound=bounds[0], z_max_bound=bounds[1])
    return unproved(found, request.judge(low.n, *bounds))


def _asked_sizes(sample: Sample, request: Request) -> SizeSpec | None:
    if sample.own is None:
        return request.n
    if request.n is not None and resolve_sizes(request.n, len(sample.own)) != [len(sample.own)]:
        raise InputError(f"your matching fixes n at {len(sample.own):,}; leave out --n")
    return "max"


def _require_two_outcomes(sample: Sample) -> None:
    if sample.design.null:
        raise InputError("McNemar's test is of no effect alone; with --null, use --reference t")
    values = np.union1d(sample.instance.treated_outcomes, sample.instance.control_outcomes)
    if len(values) > 2:
        raise InputError(
            f"McNemar's test needs an outcome of two values, such as 0 and 1, but "
            f"{sample.design.outcome!r} has {len(values):,}; use --reference t"
        )
