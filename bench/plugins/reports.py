"""A matching that a solver has reported and nobody has checked yet."""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from robustz.core.instance import Instance, as_whole_numbers
from robustz.core.problem import Form, Solution
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError

_HEADER = struct.Struct("qqqd")
_PAIRS_AT_ONCE = 8192
_WIDTHS = {Form.PAIRS: 2, Form.CLASS_COUNTS: 2, Form.CLASSES: 3}


class Report(NamedTuple):
    n: int
    seconds: float
    form: Form
    rows: Ints

    def solution(self, instance: Instance) -> Solution:
        if self.form == Form.PAIRS:
            return Solution(self.rows)
        return Solution(class_counts=(self.class_pairs(instance), self.rows[:, -1]))

    def written(self) -> tuple[bytes, memoryview]:
        header = _HEADER.pack(self.n, self.form, self.rows.size, self.seconds)
        return header, np.ascontiguousarray(self.rows).data

    def class_pairs(self, instance: Instance) -> Ints:
        if self.form == Form.CLASSES:
            return instance.classes.index_of(self.rows[:, 0], self.rows[:, 1])
        return self.rows[:, 0]


def as_rows(form: Form, given: object) -> Ints:
    """A copy, since the solver will go on changing its own."""
    if isinstance(given, Solution):
        raise InputError("report takes the pairs themselves, not a Solution")
    if form == Form.PAIRS:
        rows = as_whole_numbers(given, "pairs")
        fault = "its {} number(s) do not come as rows of a treated and a control index"
    else:
        rows = as_whole_numbers(given, "class_counts").T
        fault = "class_counts must be two arrays of one length: indices and counts"
    if rows.ndim != 2 or rows.shape[1] != _WIDTHS[form]:
        raise InputError(fault.format(rows.size))
    return rows


def read_reports(written: bytes) -> Iterator[Report]:
    """The writer may have died halfway through the last."""
    place = 0
    while place + _HEADER.size <= len(written):
        n, form, size, seconds = _HEADER.unpack_from(written, place)
        start, place = place + _HEADER.size, place + _HEADER.size + 8 * size
        if place <= len(written):
            numbers = np.frombuffer(written, np.int64, size, start)
            yield Report(n, seconds, Form(form), numbers.reshape(-1, _WIDTHS[Form(form)]))


def rough_z(instance: Instance, reports: Sequence[Report]) -> Floats:
    """Each valid report's Z, at a fraction of the checker's cost; for the others, any number."""
    n, values = reports[0].n, np.zeros(len(reports))
    plain = [k for k, each in enumerate(reports) if each.form == Form.PAIRS and len(each.rows) == n]
    step, graph = max(1, _PAIRS_AT_ONCE // n), instance.classes
    for first in range(0, len(plain), step):
        chunk = plain[first : first + step]
        pairs = np.array([reports[k].rows for k in chunk])
        differences = instance.treated_outcomes.take(pairs[..., 0], mode="clip")
        differences -= instance.control_outcomes.take(pairs[..., 1], mode="clip")
        values[chunk] = _z_of_rows(differences)
    for k, report in enumerate(reports):
        if report.form != Form.PAIRS:
            differences = graph.differences_at(report.class_pairs(instance).clip(0, graph.size - 1))
            [values[k]] = _z_of_rows(np.repeat(differences, report.rows[:, -1].clip(0, n))[None])
    return values


def _z_of_rows(differences: Floats) -> Floats:
    with np.errstate(all="ignore"):
        totals = differences.sum(axis=1)
        differences -= (totals / differences.shape[1])[:, None]
        spreads = np.sqrt(np.einsum("ij,ij->i", differences, differences))
        return np.where(totals == 0, 0.0, totals / spreads)
