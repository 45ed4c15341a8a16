"""The matchings of n pairs as a Pyomo model, with S and Q as expressions."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from robustz.core.classes import ClassCounts
from robustz.core.problem import Problem
from robustz.core.statistic import unit_scaled, z_statistic
from robustz.helpers.arrays import Floats


class MatchingModel:
    """One integer variable for each class pair: a binary, where the classes are single units.

    Differences are signed so that Z is maximised, and scaled to a root mean square of 1.
    """

    def __init__(self, problem: Problem) -> None:
        graph, self.n = problem.instance.classes, problem.n
        scaled = problem.sign * unit_scaled(graph.differences)
        self.differences: Floats = scaled / (np.sqrt(np.mean(scaled**2)) or 1.0)
        self._most = np.minimum(
            graph.treated.sizes[graph.pairs[:, 0]], graph.control.sizes[graph.pairs[:, 1]]
        )
        most = self._most.tolist()

        self.pyomo = model = pyo.ConcreteModel()
        model.counts = pyo.Var(
            range(len(most)),
            domain=lambda _, pair: pyo.Binary if most[pair] == 1 else pyo.NonNegativeIntegers,
            bounds=lambda _, pair: (0, most[pair]),
        )
        model.units = pyo.ConstraintList()
        for classes, side in zip(graph.pairs.T, (graph.treated, graph.control), strict=True):
            uses = defaultdict(list)
            for pair, owner in enumerate(classes.tolist()):
                uses[owner].append(model.counts[pair])
            for owner, counts in uses.items():
                model.units.add(pyo.quicksum(counts) <= int(side.sizes[owner]))
        model.size = pyo.Constraint(expr=pyo.quicksum(model.counts.values()) == self.n)
        model.limits = pyo.ConstraintList()
        for limit in problem.instance.limits:
            values = limit._measure.of(*graph.first_units(np.arange(graph.size)))
            scale = float(np.abs(values).mean()) or 1.0
            low, high = (self.n * bound / scale for bound in limit.bounds(self.n))
            model.limits.add((low, self.weighted(values / scale), high))
        self.total = self.weighted(self.differences)
        self.squares = self.weighted(self.differences**2)

    def weighted(self, weights: Floats) -> Any:
        counts = list(self.pyomo.counts.values())
        return LinearExpression(constant=0, linear_coefs=weights.tolist(), linear_vars=counts)

    def total_as_variable(self) -> Any:
        """S as one bounded continuous variable, so that S² is a single square."""
        ordered = np.sort(np.repeat(self.differences, self._most))
        bounds = float(ordered[: self.n].sum()) - 1e-6, float(ordered[-self.n :].sum()) + 1e-6
        self.pyomo.total = pyo.Var(bounds=bounds)
        self.pyomo.total_is_sum = pyo.Constraint(expr=self.pyomo.total == self.total)
        return self.pyomo.total

    def maximise(self, expression: Any) -> None:
        self._replace("objective", pyo.Objective(expr=expression, sense=pyo.maximize))

    def require(self, *conditions: Any) -> None:
        """Set the conditions beyond being a matching, in place of any earlier ones."""
        self._replace("conditions", pyo.ConstraintList())
        for condition in conditions:
            self.pyomo.conditions.add(condition)

    def matching(self, values: Floats) -> ClassCounts:
        """From the values of all variables, of which the counts come first."""
        return ClassCounts.from_dense(values[: len(self._most)].round().astype(np.int64))

    def write(self, path: Path) -> None:
        kind = path.suffix.lower().removeprefix(".")
        self.pyomo.write(str(path), format=kind, io_options={"symbolic_solver_labels": True})
        if kind == "lp":  # SCIP cannot read a square with spaces in it
            path.write_bytes(path.read_bytes().replace(b" ^ 2", b"^2"))

    def z(self, matching: ClassCounts) -> float:
        return z_statistic(self.differences[matching.indices], matching.counts)

    def _replace(self, name: str, component: Any) -> None:
        if self.pyomo.component(name) is not None:
            self.pyomo.del_component(name)
        self.pyomo.add_component(name, component)
