"""The matchings of n pairs as a Pyomo model, and as the arrays that a MIP back end is given.

Z depends on a matching only through S, the sum of its pairs' differences, and Q, the sum of their
squares. Both are linear in the model's variables, and each solver builds its objective from them.
"""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression
from pyomo.repn import generate_standard_repn

from robustz.core.classes import ClassCounts
from robustz.core.problem import Problem
from robustz.core.statistic import unit_scaled, z_statistic
from robustz.helpers.arrays import Bools, Floats, Ints

# Keeps rounding from cutting off the matchings with the least and the largest S.
_BOUND_MARGIN = 1e-6

Products = list[tuple[int, int, float]]
"""Quadratic terms, each as two columns and a weight."""


class Row(NamedTuple):
    """The constraint that ``weights · x[columns]``, plus the products, lies within two ends."""

    columns: Ints
    weights: Floats
    products: Products
    least: float
    most: float


class MatrixProgram(NamedTuple):
    """Maximise ``linear · x`` plus the products, with x within its bounds and the rows."""

    lower: Floats
    upper: Floats
    is_integer: Bools
    rows: list[Row]
    linear: Floats
    products: Products


class MatchingModel:
    """A model with an integer variable for each class pair, which counts its matched pairs.

    A class is a set of interchangeable units; where classes are single units, the variables are
    binary. Differences are signed so that Z is maximised, and scaled to a root mean square of 1.
    ``total`` is the expression for S, and ``squares`` that for Q.
    """

    def __init__(self, problem: Problem) -> None:
        graph = problem.instance.classes
        self.n = problem.n
        signed = problem.sign * unit_scaled(graph.differences)
        self.differences: Floats = signed / (np.sqrt(np.mean(signed**2)) or 1.0)
        self._capacities = np.minimum(
            graph.treated.sizes[graph.pairs[:, 0]], graph.control.sizes[graph.pairs[:, 1]]
        )
        capacities = self._capacities.tolist()

        self.pyomo = model = pyo.ConcreteModel()
        model.counts = pyo.Var(
            range(len(capacities)),
            domain=lambda _, pair: pyo.Binary if capacities[pair] == 1 else pyo.NonNegativeIntegers,
            bounds=lambda _, pair: (0, capacities[pair]),
        )
        # No class gives more units than it has.
        model.units = pyo.ConstraintList()
        for classes, side in zip(graph.pairs.T, (graph.treated, graph.control), strict=True):
            counts_by_class = defaultdict(list)
            for pair, unit_class in enumerate(classes.tolist()):
                counts_by_class[unit_class].append(model.counts[pair])
            for unit_class, counts in counts_by_class.items():
                model.units.add(pyo.quicksum(counts) <= int(side.sizes[unit_class]))
        model.size = pyo.Constraint(expr=pyo.quicksum(model.counts.values()) == self.n)
        # A limit bounds a mean over the pairs. Its row is scaled to suit absolute tolerances.
        model.limits = pyo.ConstraintList()
        for limit in problem.instance.limits:
            values = limit._measure.of(*graph.first_units(np.arange(graph.size)))
            scale = float(np.abs(values).mean()) or 1.0
            low, high = (self.n * bound / scale for bound in limit.bounds(self.n))
            model.limits.add((low, self.weighted(values / scale), high))
        self.total = self.weighted(self.differences)
        self.squares = self.weighted(self.differences**2)
        # By the constraint's id. Holding the constraint keeps that id from being given to another.
        self._translated: dict[int, tuple[Any, Row]] = {}

    def weighted(self, weights: Floats) -> Any:
        """Return the expression that sums a weight of each class pair over the matching."""
        counts = list(self.pyomo.counts.values())
        return LinearExpression(constant=0, linear_coefs=weights.tolist(), linear_vars=counts)

    def variable(self, name: str, least: float, most: float) -> Any:
        """Add and return a continuous variable."""
        self.pyomo.add_component(name, pyo.Var(bounds=(least, most)))
        return self.pyomo.component(name)

    def total_as_variable(self) -> Any:
        """Add and return a bounded variable that equals S, so that S² is a single square."""
        return self._as_variable("total", self.total, self.differences)

    def squares_as_variable(self) -> Any:
        """Add and return a bounded variable that equals Q."""
        return self._as_variable("squares", self.squares, self.differences**2)

    def _as_variable(self, name: str, expression: Any, by_pair: Floats) -> Any:
        ordered = np.sort(np.repeat(by_pair, self._capacities))
        least = float(ordered[: self.n].sum()) - _BOUND_MARGIN
        most = float(ordered[-self.n :].sum()) + _BOUND_MARGIN
        variable = self.variable(name, least, most)
        self.pyomo.add_component(f"{name}_is_sum", pyo.Constraint(expr=variable == expression))
        return variable

    def maximise(self, expression: Any) -> None:
        """Set the objective, in place of any earlier one."""
        self.pyomo.del_component("objective")
        self.pyomo.objective = pyo.Objective(expr=expression, sense=pyo.maximize)

    def require(self, *conditions: Any) -> None:
        """Set the conditions beyond being a matching, in place of any earlier ones."""
        self.pyomo.del_component("conditions")
        self.pyomo.conditions = pyo.ConstraintList()
        for condition in conditions:
            self.pyomo.conditions.add(condition)

    def matching(self, values: Floats) -> ClassCounts:
        """Return the matching in a solution's values, of which the counts come first."""
        return ClassCounts.from_dense(values[: len(self._capacities)].round().astype(np.int64))

    def z(self, matching: ClassCounts) -> float:
        """Return a matching's Z on the signed differences, so that more is better."""
        return z_statistic(self.differences[matching.indices], matching.counts)

    def write(self, path: Path) -> None:
        """Write the model as an LP or MPS file, by the path's suffix."""
        kind = path.suffix.lower().removeprefix(".")
        self.pyomo.write(str(path), format=kind, io_options={"symbolic_solver_labels": True})
        if kind == "lp":  # SCIP cannot read a square with spaces in it
            path.write_bytes(path.read_bytes().replace(b" ^ 2", b"^2"))

    def as_arrays(self) -> MatrixProgram:
        """Return the model as it stands. Each constraint is translated only the first time."""
        variables = list(self.pyomo.component_data_objects(pyo.Var))
        column_of = {id(variable): column for column, variable in enumerate(variables)}

        def linear_terms(form: Any) -> tuple[Ints, Floats]:
            columns = np.array([column_of[id(each)] for each in form.linear_vars], np.int64)
            return columns, np.array(form.linear_coefs, float)

        def products_of(form: Any) -> Products:
            terms = zip(form.quadratic_vars, form.quadratic_coefs, strict=True)
            return [(column_of[id(x)], column_of[id(y)], float(weight)) for (x, y), weight in terms]

        def row_of(constraint: Any) -> Row:
            form = generate_standard_repn(constraint.body)
            least = -math.inf if constraint.lb is None else constraint.lb - form.constant
            most = math.inf if constraint.ub is None else constraint.ub - form.constant
            return Row(*linear_terms(form), products_of(form), least, most)

        self._translated = {
            id(constraint): self._translated.get(id(constraint)) or (constraint, row_of(constraint))
            for constraint in self.pyomo.component_data_objects(pyo.Constraint)
        }
        rows = [row for _, row in self._translated.values()]

        form = generate_standard_repn(self.pyomo.objective.expr)
        linear = np.zeros(len(variables))
        np.add.at(linear, *linear_terms(form))
        lower, upper = np.array([variable.bounds for variable in variables], float).T
        is_integer = np.array([variable.is_integer() for variable in variables])
        return MatrixProgram(lower, upper, is_integer, rows, linear, products_of(form))
