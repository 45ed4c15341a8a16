"""`RobustTest`: the result of a test, and the forms in which an analyst takes it away.

It is the public face of a `RobustRun`. Each attribute asks for the steps that it needs, so a figure
is worked out when it is first used, and only then.
"""

import os
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from pathlib import Path

import pandas as pd

from robustz.analysis.computing.analysis import Analysis, Grade, MatchingName
from robustz.analysis.computing.answer import Answer
from robustz.analysis.computing.chance import Chance, Draws
from robustz.analysis.computing.clock import Clock
from robustz.analysis.computing.ranges import Interval, MeanRange
from robustz.analysis.computing.running import EVERY_FIGURE, RANGE_OF_Z, RobustRun, Step
from robustz.analysis.computing.single_matching import Closest, Yours
from robustz.analysis.computing.slack import Breakdown
from robustz.analysis.computing.verdict import Alternative, Verdict
from robustz.analysis.presenting import details, summary
from robustz.analysis.presenting.conclusion import caution_texts
from robustz.analysis.presenting.exports import as_record, matched_rows, reference_listings
from robustz.core.instance import Instance
from robustz.core.problem import SENSES
from robustz.datasets.sample import Sample
from robustz.helpers.errors import InputError
from robustz.helpers.files import PICTURE, strict_json, write_output
from robustz.helpers.options import Dialect
from robustz.helpers.text import fit_for_stdout
from robustz.solvers.budget import Budget

TO_PLOT = frozenset({Step.GRADE, *RANGE_OF_Z})
"""The steps that a plot needs."""
NO_PROOFS = "there are no proofs"
SECONDS_TO_DRAW = 2.0
"""What the searches leave of the time limit, if a plot or a report is to follow."""


@dataclass(frozen=True, repr=False)
class RobustTest:
    """The result of `robust_test`. Printing it gives the answer in words.

    All but `results` is about the largest n tested. `answer` is known from the start. The other
    figures are worked out on first use, which under limits can take as long as ``time_limit``.

    Example:
        With ``test`` as in the example of `robust_test`:

        >>> test.grade
        'stable'
        >>> print(test.matching("min").head(2))
           pair     role  difference  trained  age  wage
        0     1  treated        -1.0        1   21    14
        7     1  control        -1.0        0   23    15
    """

    _run: RobustRun
    _frame: pd.DataFrame
    _call: str
    """The call that made it, as Python."""
    _dialect: Dialect
    """That of whoever asked, in which the advice names options."""

    @property
    def answer(self) -> Answer | None:
        """The estimate to report, averaged over many matchings. None without a reference set."""
        return self._after().answer

    @property
    def notes(self) -> tuple[str, ...]:
        """What robustz remarked on the data and on all the searches, a sentence each."""
        return self._after(*EVERY_FIGURE).notes

    @property
    def alpha(self) -> float:
        """The significance level."""
        return self._run.request.alpha

    @property
    def alternative(self) -> Alternative:
        """The test's side."""
        return self._run.request.alternative

    @property
    def horizon(self) -> float | None:
        """The end of the restricted mean survival time. None without an ``event``."""
        return self._run.sample.effect.horizon

    @property
    def instance(self) -> Instance:
        """The outcomes, allowed pairs and limits, for `solve`. Only a 1:1 difference has one."""
        self._run.sample.require_the_papers_problem("there is no instance")
        return self._run.sample.instance

    @property
    def results(self) -> pd.DataFrame:
        """A row for each n, on the paired test of the mean difference. Only 1:1 pairs have any.

        ``z_min`` and ``z_max`` belong to real matchings, and give ``p_min`` and ``p_max``. No
        matching lies outside ``z_min_bound`` and ``z_max_bound``, and ``proved`` says whether
        the bounds are met. ``rejects`` is ``"every"``, ``"some"`` or ``"none"``. ``robust`` says
        whether the range of p is within α, and ``absolutely_robust`` whether it is one point.
        Those three are None if an unproved range leaves them open. ``p_max_is_bound`` marks a
        two-sided p_max of 1 that no matching need reach.
        """
        rows = [asdict(verdict) for verdict in self._after(*RANGE_OF_Z).verdicts]
        return pd.DataFrame(rows, columns=[each.name for each in fields(Verdict)])

    @property
    def closest(self) -> Closest | None:
        """The test on the closest matching. None without a distance."""
        return self._after(Step.TIES).estimates.closest

    @property
    def yours(self) -> Yours | None:
        """The test on your own matching. None if you gave none."""
        steps = [Step.TIES] if self._run.is_yours_the_closest else []
        return self._after(*steps).estimates.yours

    @property
    def grade(self) -> Grade | None:
        """The verdict: ``"proved"``, ``"stable"``, ``"fragile"``, or None.

        It is fragile if chance changes the finding of your matching or the closest. If not, it is
        stable, or proved if every matching agrees. Where there is none, `cautions` says why.
        """
        return self._after(Step.GRADE).grading.grade

    @property
    def cautions(self) -> tuple[str, ...]:
        """Whatever in the verdict qualifies the estimate or the grade. Report these with them."""
        with self._dialect.in_force():
            return tuple(caution_texts(self._after(Step.GRADE)))

    @property
    def draws(self) -> Draws | None:
        """The test over matchings drawn uniformly from all that meet the conditions and limits."""
        made = self._after(Step.DRAWS).estimates.draws
        return made.summary if made else None

    @property
    def reruns(self) -> Chance | None:
        """The test over greedy matchings in random orders. None without a distance."""
        made = self._after(Step.RERUNS).estimates.reruns
        return made.summary if made else None

    @property
    def mean_difference(self) -> MeanRange | None:
        """The range of the mean difference over all matchings, whatever the effect.

        With an ``event`` it is that of the restricted mean. None if the sets differ in size.
        """
        return self._after(Step.RANGES).estimates.mean_difference

    @property
    def risk_ratio(self) -> MeanRange | None:
        """The range of the risk ratio, if that is the effect and the treated units are fixed."""
        return self._after(Step.RANGES).risk_ratio

    @property
    def interval(self) -> Interval | None:
        """The robust interval. None above 10 million class pairs, without a distance or a limit."""
        return self._after(Step.RANGES).estimates.robust_interval

    @property
    def breakdown_slack(self) -> Breakdown | None:
        """The least slack that reverses the closest one's finding. None without a distance."""
        return self._after(Step.LARGEST_N, Step.BREAKDOWN).estimates.breakdown

    @property
    def balance(self) -> pd.DataFrame:
        """A row for each covariate.

        It has the groups' means, the standardised difference ``before`` matching and in each
        matching, and the ``limit`` on that.
        """
        return self._after(self._finds_the_extremes).balance

    def matching(self, sense: MatchingName, n: int | None = None) -> pd.DataFrame:
        """Give a matching as rows of your table.

        Args:
            sense: ``"max"`` or ``"min"`` for an extreme of Z, ``"closest"``, or ``"yours"``.
                With a ratio or replacement, the extremes are those of the mean difference.
            n: The number of pairs. By default, the largest tested.

        Returns:
            Two rows for each pair, the treated unit's first, with ``pair``, ``role``,
            ``difference`` and the table's own columns. With a ratio or replacement, a row for each
            member of each set, with ``set``, ``role`` and ``weight``.
        """
        steps = [self._finds_the_extremes] if sense in SENSES else []
        return matched_rows(self._after(*steps), self._frame, sense, n)

    def reference_set(self) -> pd.DataFrame:
        """Give all the matchings that the answer is the average of, for an analysis of your own.

        Returns:
            A row for each member of each set, with the number of its ``matching``, its ``set``,
            its ``role`` and its ``weight``. The index is your table's, so the two can be joined.
        """
        budget = Budget(threads=self._run.request.cores)
        lines = pd.concat(reference_listings(self._after(), budget))
        return lines.set_index(self._frame.index[lines.pop("row").to_numpy()])

    def to_json(self) -> str:
        """Give every figure, as ``robustz test --json`` prints them.

        Returns:
            Strict JSON, in which infinities are the strings "inf" and "-inf".
        """
        with self._dialect.in_force():
            return strict_json(as_record(self._after(*EVERY_FIGURE)))

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Save a picture of the range of p against n; for one n, of the estimates.

        Args:
            path: A file that ends in ``.png``, ``.svg`` or ``.pdf``.
        """
        plot_kind(Path(path))
        write_plot(self._after(*TO_PLOT), Path(path))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Save one page with the answer, the ranges and the balance. It describes no individual.

        Args:
            path: The HTML file. One that robustz did not write is not replaced.
        """
        from robustz.analysis.presenting.report import write_report

        with self._dialect.in_force():
            write_report(self._after(*Step), Path(path), self._call)

    def prove(self, folder: str | os.PathLike[str]) -> None:
        """Save proofs of both extremes, which anyone can check.

        They hold the outcomes, so share them only where you would share the data.

        Args:
            folder: It gets the folders ``min`` and ``max``.
        """
        warn = partial(warnings.warn, stacklevel=3)  # names the caller of this method
        with self._dialect.in_force():
            self._run.sample.require_the_papers_problem(NO_PROOFS)
            analysis = self._after(Step.LARGEST_N)
            write_proofs(analysis, Path(folder), Clock(analysis.request), warn)

    def __repr__(self) -> str:
        shows_details = self._run.shows_details
        analysis = self._after(*(EVERY_FIGURE if shows_details else [Step.GRADE]))
        with self._dialect.in_force():
            return fit_for_stdout(as_text(analysis, shows_details))

    @property
    def _finds_the_extremes(self) -> Step:
        return step_for_the_extremes(self._run.sample)

    def _after(self, *steps: Step) -> Analysis:
        """Return what is known once these steps are taken, within a time limit of their own."""
        with self._dialect.in_force():
            return self._run.finish(steps, Clock(self._run.request))


def step_for_the_extremes(sample: Sample) -> Step:
    """Return the step that finds the matchings "min" and "max"."""
    return Step.LARGEST_N if sample.structure.is_paired else Step.RANGES


def as_text(analysis: Analysis, shows_details: bool) -> str:
    """Return the summary, and perhaps the details after it."""
    blocks = [f"{summary.opening(analysis)}\n{summary.closing(analysis)}"]
    if shows_details:
        blocks += [details.largest_n(analysis), details.smaller_n(analysis)]
    return "\n\n".join(filter(None, blocks))


def write_plot(analysis: Analysis, path: Path) -> None:
    """Save the range of p against n, or for one n the estimates."""
    # Matplotlib and the prover are slow to load, so each is imported when it is needed.
    from robustz.analysis.presenting.figures import estimates_picture, p_against_n

    draw = estimates_picture if len(analysis.verdicts) <= 1 else p_against_n
    write_output(path, draw(analysis).render(plot_kind(path)), PICTURE)


def write_proofs(
    analysis: Analysis, folder: Path, clock: Clock, note: Callable[[str], object]
) -> None:
    """Prove both extremes at the largest n, into the subfolders ``min`` and ``max``.

    Each proof is checked once it is saved. ``note`` is told of one that fails or falls short.
    """
    from robustz.proofs.folder import run_checker, write_proof
    from robustz.proofs.proving import prove

    require_room_for_proofs(folder)
    last, request, instance = analysis.last, analysis.request, analysis.sample.instance
    for done, sense in enumerate(SENSES):
        bound = last.z_max_bound if sense == "max" else last.z_min_bound
        known = replace(analysis.results[sense, last.n], bound=bound)
        seconds = max(clock.seconds_left, 0.0) / (len(SENSES) - done)
        proof = prove(instance, last.n, sense, known, seconds, request.cores, least_seconds=0)
        write_proof(proof, folder / sense, analysis.sample.about)
        checked = run_checker(folder / sense)
        if not checked.is_proved:
            note(f"the checker refuses the proof of the {sense}imum. {checked.statement}")
        elif not proof.is_tight:
            note(f"for the {sense}imum, {proof.shortfall}")


def require_room_for_proofs(folder: Path) -> None:
    """Refuse a folder in which either proof would replace a file of the user's."""
    from robustz.proofs.folder import require_room

    for sense in SENSES:
        require_room(folder / sense)


def plot_kind(path: Path) -> str:
    """Return the format that a plot's file name asks for, or refuse the name."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"the plot's file must end in .png, .svg or .pdf, not {path.name!r}")
    return kind
