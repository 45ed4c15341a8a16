"""The unit of work that is sent to a worker."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from robustz.core.problem import Sense, Status
from robustz.helpers.escaping import printable
from robustz.plugins.registry import Address
from robustz.store.record import Record, Role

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
    halves = [instance, method.code, method.options], [method.shares, asdict(conditions)]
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

    def failures(self, status: Status, message: str, **measured: Any) -> list[Record]:
        return [self.record(n, status, message, **measured) for n in self.sizes]
