"""A matching that a solver has reported and nobody has checked yet."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustz.core.instance import Instance, as_whole_numbers
from robustz.core.problem import Form, Solution
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError

_HEADER = struct.Struct("qqqd")
_WIDTHS = {Form.PAIRS: 2, Form.CLASS_COUNTS: 2, Form.CLASSES: 3}


class Report(NamedTuple):
    n: int
    seconds: float
    form: Form
    rows: Ints

    def solution(self, instance: Instance) -> Solution:
        if self.form == Form.PAIRS:
            return Solution(self.rows)
        return Solution(class_counts=(self._class_pairs(instance), self.rows[:, -1]))

    def rough_z(self, instance: Instance) -> float:
        """Its Z if it is valid, at a fraction of the checker's cost; otherwise any number."""
        rows, graph = self.rows, instance.classes
        if self.form == Form.PAIRS:
            treated = instance.treated_outcomes.take(rows[:, 0], mode="clip")
            return _z(treated - instance.control_outcomes.take(rows[:, 1], mode="clip"))
        indices = self._class_pairs(instance).clip(0, graph.size - 1)
        return _z(np.repeat(graph.differences_at(indices), rows[:, -1].clip(0, self.n)))

    def to_bytes(self) -> bytes:
        return _HEADER.pack(self.n, self.form, self.rows.size, self.seconds) + self.rows.tobytes()

    def _class_pairs(self, instance: Instance) -> Ints:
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


def _z(differences: Floats) -> float:
    """Call it with NumPy's warnings off."""
    count = np.float64(len(differences))
    total = differences.sum()
    centred = differences - total / count
    return float(total / np.sqrt(centred @ centred)) if total else 0.0
