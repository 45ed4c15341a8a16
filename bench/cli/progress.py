"""The progress bar of ``robustz test``."""

import math
import sys
from typing import NoReturn

from tqdm import tqdm

from robustz.analysis.computing.searches import Findings, Standing
from robustz.core.problem import Sense
from robustz.report.sheet import show


class ProgressBar:
    """Drawn on a terminal only, and only once there is something to wait for."""

    def __init__(self) -> None:
        self._bar: tqdm[NoReturn] | None = None

    def update(self, found: dict[Sense, Findings], sizes: int) -> None:
        if not sys.stderr.isatty():
            return
        if self._bar is None:
            form = "{bar:12} {n_fmt}/{total_fmt} {elapsed} {desc}"
            self._bar = tqdm(total=2 * sizes, leave=False, bar_format=form, dynamic_ncols=True)
        self._bar.n = sum(len(each.by_size) for each in found.values())
        self._bar.set_description_str(describe(found["min"].latest, found["max"].latest))

    def say(self, task: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(task)

    def clear(self) -> None:
        """Make room for other output. The next update draws it again."""
        if self._bar is not None:
            self._bar.clear()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def describe(low: Standing | None, high: Standing | None) -> str:
    if low and high and low.n == high.n:
        gap = _in_words(max(_gap(low), _gap(high)))
        return f"n = {low.n:,}: Z from {show(low.z, '.5g')} to {show(high.z, '.5g')}, {gap}"
    ends = (
        f"{name} Z {show(end.z, '.5g')} at n = {end.n:,}, {_in_words(_gap(end))}"
        for name, end in (("min", low), ("max", high))
        if end
    )
    return "; ".join(ends) or "starting (the first run compiles the solver)"


def _gap(extreme: Standing) -> float:
    if extreme.is_proved or extreme.z == extreme.bound:
        return 0.0
    gap = abs(extreme.bound - extreme.z)
    return gap / max(1.0, abs(extreme.z)) if math.isfinite(gap) else gap


def _in_words(gap: float) -> str:
    return "gap open" if gap >= 10 else f"gap {100 * gap:.3g}%"
