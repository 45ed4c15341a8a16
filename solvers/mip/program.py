"""A Pyomo model as plain arrays, and what a back end does with them."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from robustz.helpers.arrays import Bools, Floats, Ints, starts

Parameters = Mapping[str, bool | int | float | str]
State = Literal["solved", "stopped", "infeasible"]
TIME_LIMIT = "the time limit"


class Terms(NamedTuple):
    columns: Ints
    weights: Floats


class Row(NamedTuple):
    """``least`` ≤ the sum of the terms ≤ ``most``."""

    terms: Terms
    least: float
    most: float


class Program(NamedTuple):
    """Maximise the linear terms plus the products, subject to the rows."""

    lower: Floats
    upper: Floats
    is_integer: Bools
    rows: list[Row]
    linear: Floats
    products: list[tuple[int, int, float]]

    def by_rows(self) -> tuple[Ints, Ints, Floats]:
        """Where each row starts, and all rows' columns and weights."""
        columns, weights = zip(*(row.terms for row in self.rows), strict=True)
        lengths = np.array(list(map(len, columns)))
        return starts(lengths), np.concatenate(columns), np.concatenate(weights)


@dataclass(frozen=True)
class Controls:
    deadline: float
    gap: float
    threads: int
    parameters: Parameters
    """In the back end's own names. They override all else but a nearer deadline."""
    log: bool | str
    start: Floats | None
    on_incumbent: Callable[[Floats], object] | None

    def seconds(self, at_most: float) -> float:
        """To be asked once the model has been handed over, since that takes time too."""
        return min(max(self.deadline - time.perf_counter(), 0.0), at_most, 1e9)


@dataclass(frozen=True)
class Outcome:
    state: State
    objective: float | None = None
    """Of the incumbent. None without one."""
    bound: float = math.inf
    """The dual bound."""
    values: Floats | None = field(default=None, repr=False)
    reason: str = TIME_LIMIT
    """What it stopped at."""

    @property
    def gap(self) -> float | None:
        if self.objective is None:
            return None
        distance = abs(self.bound - self.objective)
        return distance / abs(self.objective) if self.objective else math.inf if distance else 0.0


class UnavailableError(Exception):
    """The back end cannot take this model here."""


class Native(Protocol):
    """What each back end's module has."""

    STRICT: Parameters
    NO_PRESOLVE: Parameters

    def check(self, parameters: Parameters) -> None:
        """Raises ValueError for a parameter that it does not take."""

    def solve(self, program: Program, controls: Controls) -> Outcome: ...


class Translator:
    """Translates a model in time linear in its size, and each of its constraints only once."""

    def __init__(self) -> None:
        self._rows: dict[int, tuple[Any, Row]] = {}

    def translate(self, model: Any) -> Program:
        import pyomo.environ as pyo
        from pyomo.repn import generate_standard_repn

        variables = list(model.component_data_objects(pyo.Var))
        column_of = {id(variable): column for column, variable in enumerate(variables)}

        def terms_of(form: Any) -> Terms:
            columns = np.array([column_of[id(each)] for each in form.linear_vars], np.int64)
            return Terms(columns, np.array(form.linear_coefs, float))

        def row_of(constraint: Any) -> Row:
            form = generate_standard_repn(constraint.body, quadratic=False)
            least = -math.inf if constraint.lb is None else constraint.lb - form.constant
            most = math.inf if constraint.ub is None else constraint.ub - form.constant
            return Row(terms_of(form), least, most)

        # Holding each constraint keeps its id from being given to another.
        self._rows = {
            id(constraint): self._rows.get(id(constraint)) or (constraint, row_of(constraint))
            for constraint in model.component_data_objects(pyo.Constraint, active=True)
        }
        [objective] = model.component_data_objects(pyo.Objective, active=True)
        form, linear = generate_standard_repn(objective.expr), np.zeros(len(variables))
        np.add.at(linear, *terms_of(form))
        products = [
            (column_of[id(first)], column_of[id(second)], float(weight))
            for (first, second), weight in zip(
                form.quadratic_vars, form.quadratic_coefs, strict=True
            )
        ]
        lower, upper = np.array([variable.bounds for variable in variables], float).T
        is_integer = np.array([variable.is_integer() for variable in variables])
        rows = [row for _, row in self._rows.values()]
        return Program(lower, upper, is_integer, rows, linear, products)
