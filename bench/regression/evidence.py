"""What a comparison works on, and what it finds."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Literal, NamedTuple, Self

from robustz.core.primal import Trace, primal_integral
from robustz.core.problem import SOLVED, Sense, sign_of
from robustz.helpers.wording import abridged
from robustz.store.folder import Run
from robustz.store.manifest import Manifest
from robustz.store.results import Row, current_records, in_time
from robustz.store.verification import fault_lines

Kind = Literal["correctness", "quality", "time", "memory"]
KINDS: tuple[Kind, ...] = ("correctness", "quality", "time", "memory")
EVERY_N = 0
# Of its time limit. A search stops somewhat early, to hand in its work.
_NEAR_THE_DEADLINE = 0.75


class Key(NamedTuple):
    """What a value is the value of."""

    solver: str
    dataset: str
    sense: Sense
    n: int
    """`EVERY_N` stands for a call that several n share."""

    @property
    def place(self) -> str:
        sizes = ", several n at once" if self.n == EVERY_N else f" n={self.n}"
        return f"{self.dataset} {self.sense}{sizes}"


class Value(NamedTuple):
    """The repeats of one solve, on both sides."""

    key: Key
    old: list[Row]
    new: list[Row]

    def solved(self) -> "Value":
        old, new = ([row for row in rows if row.status in SOLVED] for rows in (self.old, self.new))
        return Value(self.key, old, new)

    def swapped(self) -> "Value":
        return Value(self.key, self.new, self.old)

    @property
    def runs_to_deadline(self) -> bool:
        """Whether the time limit ends the solve on both sides, so that its time says nothing."""
        return reach_deadline(self.old) and reach_deadline(self.new)


class Side(NamedTuple):
    """One of the two runs."""

    manifest: Manifest
    rows: list[Row]
    steps: Mapping[Row, Trace]
    """When each solve had which Z."""
    faults: Sequence[str] = ()

    @classmethod
    def of(cls, run: Run) -> Self:
        steps = (in_time(record).steps for record in current_records(run.records))
        return cls(
            run.manifest, run.rows, dict(zip(run.rows, steps, strict=True)), fault_lines(run)
        )

    def joined(self, other: "Side") -> Self:
        return self._replace(rows=self.rows + other.rows, steps={**self.steps, **other.steps})

    def data_of(self, row: Row) -> str:
        """Return the instance's digest, or a library problem's own, which no rounding changes."""
        entry = self.manifest.datasets.get(row.dataset)
        problem = entry.library if entry and entry.instance == row.instance else None
        return problem.digest if problem else row.instance

    def scored_against(self, row: Row, best: float | None) -> Row:
        """Return a row with its primal integral taken to another best known Z."""
        if row.best_known == best:
            return row
        steps = self.steps[row] if row.status in SOLVED else ()
        area = primal_integral(steps, best, row.time_limit)
        return row._replace(best_known=best, primal_integral=area)


def common_values(base: Side, new: Side) -> tuple[list[Value], list[Key]]:
    """Return the values that both sides have on the same data, and the keys whose data changed."""
    old_rows, values, changed = by_key(base.rows), [], []
    for key, rows in by_key(new.rows).items():
        if not (old := old_rows.get(key)):
            continue
        if old[0].instance != rows[0].instance and base.data_of(old[0]) != new.data_of(rows[0]):
            changed.append(key)
            continue
        known = (row.best_known for row in old + rows if row.best_known is not None)
        best = (max if sign_of(key.sense) > 0 else min)(known, default=None)
        old = [base.scored_against(row, best) for row in old]
        values.append(Value(key, old, [new.scored_against(row, best) for row in rows]))
    return values, changed


def reach_deadline(rows: Sequence[Row]) -> bool:
    """Return whether the middle one of these solves went on until its time limit, or nearly."""
    shares = ((row.time_s or 0.0) / row.time_limit for row in rows)
    return bool(rows) and median(shares) >= _NEAR_THE_DEADLINE


def by_key(rows: Iterable[Row]) -> dict[Key, list[Row]]:
    grouped: dict[Key, list[Row]] = defaultdict(list)
    for row in rows:
        grouped[Key(row.solver, row.dataset, row.sense, row.n)].append(row)
    return dict(grouped)


def by_solver(values: Iterable[Value]) -> dict[str, list[Value]]:
    grouped: dict[str, list[Value]] = defaultdict(list)
    for value in values:
        grouped[value.key.solver].append(value)
    return dict(grouped)


@dataclass(frozen=True)
class Thresholds:
    value_slowdown: float = 0.15
    solver_slowdown: float = 0.05
    memory_growth: float = 0.2
    memory_mb: float = 20.0
    significance: float = 0.01


@dataclass(frozen=True)
class Finding:
    """Something of one solver that has become worse, or better."""

    kind: Kind
    solver: str
    where: str
    what: str
    ratio: float | None = None
    p_value: float | None = None
    """Corrected for the number of comparisons."""
    certain: bool = False
    """Whether no noise could have caused it."""
    since: str = ""
    measure: str = ""
    """Of the kind "time": the time itself, or the primal integral. Old histories have none."""
    key: Key | None = None
    """None if it is about several values together."""
    is_timed: bool = False
    """Whether it hangs on the machine's speed, so that the verdict of pairs replaces it."""
    pairs: int = 0
    """If it comes from solves in turns, how many pairs of them."""

    @property
    def topic(self) -> str:
        return self.measure or self.kind

    def is_like(self, other: "Finding") -> bool:
        """Return whether it is about the same thing of the same solver, wherever."""
        is_same_measure = len({self.measure, other.measure} - {""}) < 2
        return (self.kind, self.solver) == (other.kind, other.solver) and is_same_measure

    def __str__(self) -> str:
        since = f"; since {self.since}" if self.since else ""
        return f"{self.topic}: {self.solver} on {self.where}: {self.what}{since}"


@dataclass(frozen=True)
class Estimate:
    """A solver's new figure over its old, with a 95% confidence interval."""

    solver: str
    measure: str
    ratio: float
    low: float
    high: float
    pairs: int = 0

    @property
    def span(self) -> str:
        return f"{self.ratio:.2f} times the base's (95% interval {self.low:.2f} to {self.high:.2f})"

    def __str__(self) -> str:
        how = f", in {self.pairs} pairs of solves" if self.pairs else ""
        return f"{self.solver}: its {self.measure} is {self.span}{how}"


@dataclass(frozen=True)
class Caution:
    """What was not judged, or clouds a judgement. Without a solver, it concerns them all."""

    kind: Kind | None
    solver: str | None
    what: str
    is_noise: bool = False
    """Whether more measuring can end it."""

    def __str__(self) -> str:
        return f"{self.solver}: {self.what}" if self.solver else self.what


def cautions_about(
    keys: Iterable[Key], kind: Kind | None, what: str, is_noise: bool = False
) -> Iterator[Caution]:
    """Yield one caution for each solver, which names the first few places."""
    places: dict[str, list[str]] = defaultdict(list)
    for key in keys:
        places[key.solver].append(key.place)
    for solver, own in places.items():
        yield Caution(kind, solver, f"{what}: {abridged(own, 3)}", is_noise)


@dataclass
class Comparison:
    """All that was found between two runs. A night stores it, and --json prints it."""

    base: str
    new: str
    solvers: list[str] = field(default_factory=list)
    compared: int = 0
    regressions: list[Finding] = field(default_factory=list)
    improvements: list[Finding] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)
    estimates: list[Estimate] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    """The new run's false bounds, invalid results and errors, whether or not the base had them."""
    lost_gains: list[Finding] = field(default_factory=list)
    """Against an earlier night that was better than the baseline. Each has its caution."""
    notes: list[str] = field(default_factory=list)
    """How suspects and doubts were dealt with. They do not change the verdict."""
    commits: list[str] = field(default_factory=list)
    """Those that may have caused a night's regressions, each with its subject, from the oldest."""
    error: str = ""
    """Why a night could not be run."""

    @property
    def verdict(self) -> Literal["error", "regression", "inconclusive", "pass"]:
        if self.error:
            return "error"
        return "regression" if self.regressions else "inconclusive" if self.cautions else "pass"

    def drop_false_savings(self) -> None:
        """Forget the time and the memory that a solver saves by giving worse answers."""
        answers = "correctness", "quality"
        spoilt = {finding.solver for finding in self.regressions if finding.kind in answers}
        self.improvements = [
            gain for gain in self.improvements if gain.kind in answers or gain.solver not in spoilt
        ]
