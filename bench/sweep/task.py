"""The unit of work that is sent to a worker."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from robustz.core.checker import Result
from robustz.core.instance import Instance
from robustz.core.problem import Problem, Sense, Status
from robustz.helpers.escaping import printable
from robustz.plugins.registry import Address
from robustz.store.record import Record, Role, pack_matching

_LONGEST_MESSAGE = 1000


@dataclass(frozen=True)
class Method:
    """A solver with its options settled."""

    name: str
    address: Address
    code: str
    options: Mapping[str, Any]
    shares: bool = False
    """Whether several n go to one call."""
    broken: str = ""
    """Why it could not be imported, if it could not."""
    files: tuple[Path, ...] = ()
    """What it depends on besides its code."""
    files_digest: str = ""

    @property
    def version(self) -> str:
        """A digest of its code and its files."""
        if not self.files_digest:
            return self.code
        return hashlib.sha256(f"{self.code}{self.files_digest}".encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Conditions:
    time_limit: float
    memory_limit: float | None = None
    threads: int = 1
    min_time: float = 0.0
    seed: int = 0

    @property
    def hard_limit(self) -> float:
        """When a solve is killed. The grace lets a solver that heeds its limit hand in its work."""
        return self.time_limit + 1.0 + 0.1 * self.time_limit


def setup_digest(method: Method, instance: str, conditions: Conditions) -> str:
    """What must be the same for a stored solve to stand in for a new one: ``WHAT-HOW``."""
    halves = [instance, method.version, method.options], [method.shares, asdict(conditions)]
    texts = (json.dumps(half, sort_keys=True).encode() for half in halves)
    return "-".join(hashlib.sha256(text).hexdigest()[:16] for text in texts)


@dataclass(frozen=True, slots=True)
class Task:
    dataset: str
    solver: str
    method: Method
    instance: str
    conditions: Conditions
    setup: str
    sense: Sense
    sizes: tuple[int, ...]
    repeat: int = 0
    role: Role = "solve"
    generation: int = 0
    """Tasks of different generations never share a process."""

    @property
    def seed(self) -> int:
        return self.conditions.seed + self.repeat

    def problems(self, instance: Instance) -> list[Problem]:
        limit, options = self.conditions.time_limit, self.method.options
        return [Problem(instance, n, self.sense, limit, self.seed, options) for n in self.sizes]

    def record(self, n: int, status: Status, message: str = "", **measured: Any) -> Record:
        return Record(
            dataset=self.dataset,
            solver=self.solver,
            sense=self.sense,
            n=n,
            repeat=self.repeat,
            role=self.role,
            method=self.method.name,
            instance=self.instance,
            setup=self.setup,
            seed=self.seed,
            time_limit=self.conditions.time_limit,
            status=status,
            message=printable(message[:_LONGEST_MESSAGE]),
            **measured,
        )

    def record_of(self, n: int, result: Result) -> Record:
        return self.record(
            n,
            result.status,
            result.message,
            z=result.z,
            bound=result.bound,
            solver_gap=result.solver_gap,
            details=dict(result.details),
            matching=result._matching and pack_matching(result._matching),
            trace=result._trace,
            mishap=result._mishap,
        )

    def failures(self, status: Status, message: str, **measured: Any) -> list[Record]:
        return [self.record(n, status, message, **measured) for n in self.sizes]
