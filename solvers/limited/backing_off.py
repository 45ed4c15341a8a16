"""A quick matching: solve a part well inside its limits, and round that as a plain flow."""

import numpy as np

from robustz.solvers.budget import Budget
from robustz.solvers.limited.holder import Holder
from robustz.solvers.limited.part_program import PartProgram
from robustz.solvers.limited.polygons import Direction

# In typical values of one pair, which is about what rounding one cycle moves a total by.
_MARGINS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 32.0, 128.0)
_DOUBT = 1e-7


def back_off(program: PartProgram, holder: Holder, direction: Direction, budget: Budget) -> None:
    whole, totals = slice(program.flows), program.limit_totals
    half_widths = (program.upper[totals] - program.lower[totals]) / 2
    for margin in _MARGINS:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[totals] += np.minimum(margin, half_widths)
        upper[totals] -= np.minimum(margin, half_widths)
        values = program.solve(direction, lower, upper, budget).values
        if values is None or holder.goal.value(program.point(values)) <= holder.target:
            return
        # Without the limits the program is a flow, so its vertices in this box are matchings.
        lower, upper = lower.copy(), upper.copy()
        lower[whole] = np.floor(values[whole] + _DOUBT)
        upper[whole] = np.ceil(values[whole] - _DOUBT)
        lower[totals], upper[totals] = -program.largest_totals, program.largest_totals
        values, before = program.solve(direction, lower, upper, budget).values, holder.member
        if values is not None and (member := program.member(values)):
            holder.offer(member)
        if holder.member is not before:
            return
