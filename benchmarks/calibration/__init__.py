"""How often `compare` raises a false alarm, and how often it catches a real one."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.calibration.harsh import SETTINGS, in_setting
from benchmarks.calibration.usual import usual
from benchmarks.common import Figure
from robustz.report.sheet import Sheet


def calibration(scratch: Path, out: Path) -> Iterator[Figure | Sheet]:
    yield from usual(scratch)
    for setting in SETTINGS:
        yield from in_setting(setting, scratch)
