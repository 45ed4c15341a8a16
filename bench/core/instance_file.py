"""An instance as text, for programs in any language. See docs/reference/instance-file.md."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustz.core.instance import Instance, as_outcomes, as_unit_pairs, with_pairs
from robustz.core.limits import Limit, is_slack, kinds_of_units, with_every_least
from robustz.core.measures import MEASURES, Distance, Imbalance, Listed, Measure, kind_of
from robustz.helpers.arrays import Floats, Ints, frozen
from robustz.helpers.errors import InputError
from robustz.helpers.escaping import printable

MOST_PAIRS = 30_000_000
SIGNATURE = re.compile(rb"\A\d+ \d+ \d+\r?\n")
_LIMITS = "limits"


def to_text(instance: Instance) -> bytes:
    import pyarrow as pa
    from pyarrow import csv

    if (count := instance.pair_count) > MOST_PAIRS:
        raise InputError(
            f"the instance has {count:,} allowed pairs, too many to list; "
            f"an instance file holds at most {MOST_PAIRS:,}"
        )
    outcomes, text = (instance.treated_outcomes, instance.control_outcomes), io.BytesIO()
    pairs = replace(instance).pairs  # on a copy, so that the listing is not kept
    text.write(b"".join(map(_line, [np.array([*map(len, outcomes), count]), *outcomes])))
    options = csv.WriteOptions(include_header=False, delimiter=" ")
    csv.write_csv(pa.table(list(pairs.T), ["i", "j"]), text, options)
    if instance.limits:
        text.write(f"{_LIMITS} {len(instance.limits)}\n".encode())
        for limit in instance.limits:
            text.writelines(_limit_lines(with_every_least(limit), pairs))
    return text.getvalue()


class OtherFormatError(InputError):
    """Not even the first line is that of an instance file."""


def from_text(text: str) -> Instance:
    """Errors name the line, but not the file."""
    body, has_limits, tail = text.partition(f"\n{_LIMITS}")
    head = _Lines([*body.split("\n", 3), "", "", ""], 0)
    try:
        treated, control, count = head.counts(3, "the numbers of treated units, controls and pairs")
    except InputError as fault:
        raise OtherFormatError(*fault.args) from None
    outcomes = as_outcomes(
        head.numbers(treated, "the treated outcomes"), head.numbers(control, "the control outcomes")
    )
    pairs = as_unit_pairs(_read_pairs(head.take(), count), treated, control)
    if not has_limits:
        return with_pairs(outcomes, pairs)
    lines = _Lines(tail.split("\n"), body.count("\n") + 1)
    [count] = lines.counts(1, f"after the word {_LIMITS!r}, their number")
    limits = [_read_limit(lines, treated, control, pairs) for _ in range(count)]
    lines.require_end()
    instance = with_pairs(outcomes, pairs, kinds_of_units(limit._measure for limit in limits))
    for limit in filter(is_slack, limits):
        if len(limit._least) <= instance.max_pairs:
            raise InputError(f"{limit.name!r} needs a factor for each n up to {instance.max_pairs}")
    return replace(instance, limits=tuple(limits))


def _line(numbers: NDArray[Any]) -> bytes:
    return " ".join(map(repr, numbers.ravel().tolist())).encode() + b"\n"


def _limit_lines(limit: Limit, pairs: Ints) -> Iterator[bytes]:
    measure = limit._measure
    kind = kind_of(measure)
    width = measure.treated.shape[1] if isinstance(measure, Distance) else 1
    yield f"{kind} {width} {len(limit._least)} {printable(limit.name)}\n".encode()
    yield _line(np.array([limit._low, limit._high, *limit._least]))
    if isinstance(measure, Listed):
        yield _line(limit.values(pairs))
    else:
        yield from map(_line, (measure.treated, measure.control))


class _Lines:
    def __init__(self, lines: list[str], before: int) -> None:
        self._lines, self.number = iter(lines), before

    def take(self) -> str:
        self.number += 1
        return next(self._lines, "")

    def fault(self, what: str) -> InputError:
        return InputError(f"line {self.number:,} should hold {what}")

    def counts(self, count: int, what: str) -> list[int]:
        words = self.take().split()
        if len(words) != count or not all(map(str.isdecimal, words)):
            raise self.fault(what)
        return list(map(int, words))

    def numbers(self, count: int, what: str, finite_from: int = 0) -> Floats:
        words = self.take().split()
        if len(words) != count:
            raise self.fault(f"{what}: {count:,} numbers, not {len(words):,}")
        with suppress(ValueError):
            numbers = np.array(words, float)
            if np.isfinite(numbers[finite_from:]).all() and not np.isnan(numbers).any():
                return frozen(numbers)
        raise self.fault(f"{what}, as finite numbers with a decimal point")

    def require_end(self) -> None:
        if any(map(str.strip, self._lines)):
            raise InputError(f"it goes on after its last limit, which ends at line {self.number:,}")


def _read_pairs(text: str, count: int) -> Ints:
    if not (count and text.strip()):
        raise InputError("it lists no pair")
    try:
        pairs = np.loadtxt(io.StringIO(text), np.int64, comments=None, ndmin=2)
        is_regular = pairs.shape[1] == 2
    except (ValueError, OverflowError):
        is_regular = False
    if not is_regular:
        lines = enumerate(map(str.split, text.split("\n")), 4)
        odd = (k for k, words in lines if words and [*map(str.isdecimal, words)] != [True, True])
        raise InputError(f"line {next(odd, 4):,} should hold a pair: two whole numbers")
    if len(pairs) != count:
        raise InputError(f"line 1 promises {count:,} pairs, but {len(pairs):,} follow")
    return pairs


def _read_limit(lines: _Lines, treated: int, control: int, pairs: Ints) -> Limit:
    kind, width, factors, name = [*lines.take().split(maxsplit=3), "", "", "", ""][:4]
    is_sized = width.isdecimal() and factors.isdecimal() and int(width) > 0
    if not (kind in MEASURES and is_sized and name):
        raise lines.fault(f"a limit's kind ({', '.join(MEASURES)}), two counts, and its name")
    bounds = lines.numbers(2 + int(factors), "the limit's bounds and factors", finite_from=2)
    measure: Measure
    if kind == "listed":
        values = lines.numbers(len(pairs), "a value for each pair")
        codes, firsts = np.unique(pairs[:, 0] * control + pairs[:, 1], return_index=True)
        measure = Listed(
            frozen(np.array([treated, control])), frozen(codes), frozen(values[firsts])
        )
    else:
        columns = int(width) if kind == "distance" else 1
        first, second = (
            lines.numbers(units * columns, f"the {side} units' values").reshape(units, columns)
            for side, units in (("treated", treated), ("control", control))
        )
        is_distance = kind == "distance"
        measure = Distance(first, second) if is_distance else Imbalance(first[:, 0], second[:, 0])
    return Limit(name.strip(), measure, float(bounds[0]), float(bounds[1]), bounds[2:])
