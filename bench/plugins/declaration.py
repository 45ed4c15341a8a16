"""What a solver is, and the optional things that it can declare."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from pydantic import BaseModel

from robustz.core.problem import Problem, Solution
from robustz.helpers.errors import unknown_name
from robustz.helpers.settings import validate

FileName = str | os.PathLike[str]
SolveMany = Callable[[Sequence[Problem]], Iterable[tuple[int, Solution]]]


class Solve(Protocol):
    def __call__(self, problem: Problem, /) -> Solution: ...


@dataclass(frozen=True)
class Solver:
    """A solve function with its declarations. Calling it calls the function."""

    solve: Solve
    options: type[BaseModel] | None = None
    solve_many: SolveMany | None = None
    warm_up: Callable[[Mapping[str, Any]], object] | None = None
    unavailable: Callable[[Mapping[str, Any]], str | None] | None = None
    handles_limits: bool = False
    depends_on: tuple[str, ...] = ()

    def __call__(self, problem: Problem) -> Solution:
        return self.solve(problem)

    @property
    def summary(self) -> str:
        return (self.solve.__doc__ or "").strip().partition("\n")[0]

    def complete_options(self, given: Mapping[str, Any], name: str) -> dict[str, Any]:
        """The options, checked and with defaults filled in, if the solver declares any."""
        if self.options is None:
            return dict(given)
        where = f"solver {name!r}"
        for key in given:
            if key not in self.options.model_fields:
                raise unknown_name("option", key, self.options.model_fields, f" of {where}")
        return validate(self.options, given, where, "option").model_dump(mode="json")

    def why_unavailable(self, options: Mapping[str, Any]) -> str | None:
        return self.unavailable(options) if self.unavailable else None


def solver(
    *,
    options: type[BaseModel] | None = None,
    solve_many: SolveMany | None = None,
    warm_up: Callable[[Mapping[str, Any]], object] | None = None,
    unavailable: Callable[[Mapping[str, Any]], str | None] | None = None,
    handles_limits: bool = False,
    depends_on: FileName | Iterable[FileName] = (),
) -> Callable[[Solve], Solver]:
    """Declare more about a solve function. A plain function needs none of this.

    Args:
        options: a pydantic model. Options are then checked, and defaults filled in.
        solve_many: answers problems that differ only in n, as ``(n, solution)`` in any order.
        warm_up: called with the options, untimed, in place of the default two tiny solves.
        unavailable: called with the options; returns why the solver cannot run, or None.
        handles_limits: whether it heeds ``instance.limits``. If not, it is never given any.
        depends_on: files, folders or patterns beside the plug-in. A change to one is solved again.
    """
    if not (options is None or (isinstance(options, type) and issubclass(options, BaseModel))):
        raise TypeError(f"options must be a pydantic model, not {options!r}")
    names = [depends_on] if isinstance(depends_on, str | os.PathLike) else depends_on
    files = tuple(os.fspath(name) for name in names)
    return lambda solve: Solver(
        solve, options, solve_many, warm_up, unavailable, handles_limits, files
    )
