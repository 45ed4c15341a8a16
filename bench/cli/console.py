"""What `robustz test` prints while it works: notes, progress, and each part of its result.

The answer is known long before the last search ends, so each part is printed as soon as it is
known. This is apart from the command because it needs libraries that are slow to load.
"""

import math
import sys
from collections.abc import Callable
from typing import NoReturn

import click
from tqdm import tqdm

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.clock import Clock
from robustz.analysis.computing.running import EVERY_FIGURE, Observer, RobustRun, Step
from robustz.analysis.computing.searches import BestZ, SenseProgress
from robustz.analysis.presenting import details, summary
from robustz.analysis.presenting.exports import as_record
from robustz.core.problem import Sense
from robustz.helpers.files import strict_json
from robustz.helpers.text import print_note
from robustz.report.sheet import show

Part = Callable[[Analysis], str]


class Lines(Observer):
    """Prints notes and progress as plain lines, for a program that shows them in its own way."""

    def note(self, text: str) -> None:
        print_note(text)

    def progress(self, found: dict[Sense, SenseProgress], sizes: int) -> None:
        count = f"{_answered(found)}/{2 * sizes} " if sizes > 1 else ""
        self.busy(count + _describe(found))

    def busy(self, task: str) -> None:
        click.echo(f"progress: {task}", err=True)


class Console(Lines):
    """Shows a test to a person: the result on standard output, and all else on standard error."""

    def __init__(self) -> None:
        self._bar: tqdm[NoReturn] | None = None

    def show(self, run: RobustRun, steps: set[Step], clock: Clock, as_json: bool) -> Analysis:
        """Take the steps that the output needs, and these too. Ctrl-C prints what is known."""
        # Each part, under the step that it waits for.
        parts: dict[Step, Part] = {Step.GRADE: summary.closing}
        if as_json:
            parts = {Step.SMALLER_N: lambda analysis: strict_json(as_record(analysis))}
        elif run.shows_details:
            parts[Step.BREAKDOWN] = _apart(details.largest_n)
            parts[Step.SMALLER_N] = _apart(details.smaller_n)

        run.answer(clock)
        try:
            if not as_json:
                self._print(summary.opening(run.analysis))
            shown = EVERY_FIGURE if as_json or run.shows_details else {Step.GRADE}
            for step in run.take(steps | shown, clock):
                if step in parts:
                    self._print(parts.pop(step)(run.analysis))
        except KeyboardInterrupt:
            run.give_up(clock)
            for part in parts.values():
                self._print(part(run.analysis))
            raise
        return run.analysis

    def note(self, text: str) -> None:
        self._clear_bar()
        print_note(text)

    def busy(self, task: str) -> None:
        if self._bar is None and sys.stderr.isatty():
            self._bar = tqdm(leave=False, bar_format="{elapsed} {desc}", dynamic_ncols=True)
        if self._bar is not None:
            self._bar.set_description_str(task)

    def close(self) -> None:
        """Take the line of progress away."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _print(self, text: str) -> None:
        self._clear_bar()
        if text:
            click.echo(text)

    def _clear_bar(self) -> None:
        """Make room for other output. The next progress draws the line again."""
        if self._bar is not None:
            self._bar.clear()


def _apart(part: Part) -> Part:
    """Return the same part after an empty line, unless it is empty itself."""
    return lambda analysis: (text := part(analysis)) and f"\n{text}"


def _answered(found: dict[Sense, SenseProgress]) -> int:
    """Return how many extremes are known, of two for each n."""
    return sum(len(each.by_size) for each in found.values())


def _describe(found: dict[Sense, SenseProgress]) -> str:
    """Say where the searches for the least and the greatest Z stand."""
    low, high = found["min"].latest, found["max"].latest
    if low and high and low.n == high.n:
        gap = _in_words(max(_gap(low), _gap(high)))
        return f"n = {low.n:,}: Z from {show(low.z, '.5g')} to {show(high.z, '.5g')}, {gap}"
    ends = (
        f"{name} Z {show(end.z, '.5g')} at n = {end.n:,}, {_in_words(_gap(end))}"
        for name, end in (("min", low), ("max", high))
        if end
    )
    return "; ".join(ends) or "starting"


def _gap(extreme: BestZ) -> float:
    """Return the distance from a Z to its bound, as a share of Z if that is above 1."""
    if extreme.is_proved or extreme.z == extreme.bound:
        return 0.0
    gap = abs(extreme.bound - extreme.z)
    return gap / max(1.0, abs(extreme.z)) if math.isfinite(gap) else gap


def _in_words(gap: float) -> str:
    return "gap open" if gap >= 10 else f"gap {100 * gap:.3g}%"
