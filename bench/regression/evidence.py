"""What a comparison works on, and what it finds."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from robustz.core.problem import SOLVED, Sense
from robustz.helpers.wording import abridged
from robustz.store.results import Row

Kind = Literal["correctness", "quality", "time", "memory"]
KINDS: tuple[Kind, ...] = ("correctness", "quality", "time", "memory")


class Key(NamedTuple):
    solver: str
    dataset: str
    sense: Sense
    n: int

    @property
    def place(self) -> str:
        return f"{self.dataset} {self.sense} n={self.n}"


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
    """Of the kind "time": the time itself, or the primal integral. An older robustz gave none."""

    @property
    def topic(self) -> str:
        return self.measure or self.kind

    def is_like(self, other: "Finding") -> bool:
        """Whether it is about the same thing of the same solver, wherever."""
        is_same_measure = len({self.measure, other.measure} - {""}) < 2
        return (self.kind, self.solver) == (other.kind, other.solver) and is_same_measure

    def __str__(self) -> str:
        since = f"; since {self.since}" if self.since else ""
        return f"{self.topic}: {self.solver} on {self.where}: {self.what}{since}"


@dataclass(frozen=True)
class Estimate:
    """A solver's new time over its old, on all its values, with a 95% confidence interval."""

    solver: str
    measure: str
    ratio: float
    low: float
    high: float
    pairs: int = field(default=0, kw_only=True)
    """If it comes from solves in turns, how many pairs of them each value had."""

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
    """Whether measuring in pairs can end it."""

    def __str__(self) -> str:
        return f"{self.solver}: {self.what}" if self.solver else self.what


def cautions_about(
    keys: Iterable[Key], kind: Kind | None, what: str, is_noise: bool = False
) -> Iterator[Caution]:
    """One caution for each solver, naming the first few places."""
    places: dict[str, list[str]] = defaultdict(list)
    for key in keys:
        places[key.solver].append(key.place)
    for solver, own in places.items():
        yield Caution(kind, solver, f"{what}: {abridged(own, 3)}", is_noise)


@dataclass
class Comparison:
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

    @property
    def verdict(self) -> Literal["regression", "inconclusive", "pass"]:
        return "regression" if self.regressions else "inconclusive" if self.cautions else "pass"
