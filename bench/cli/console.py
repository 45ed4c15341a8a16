"""What ``robustz test`` prints, in the order in which it comes to know it."""

import click

from robustz.analysis.robust_test import RobustTest
from robustz.analysis.running import Audience
from robustz.analysis.searches import Findings
from robustz.analysis.wording import z_range
from robustz.cli.progress import ProgressBar
from robustz.core.problem import Sense
from robustz.helpers.notes import print_note

_PAIRS_WORTH_AN_EARLY_NOTE = 20_000


class Console(Audience):
    def __init__(self, as_json: bool) -> None:
        self._as_json, self._bar = as_json, ProgressBar()
        self._printed = ""

    def note(self, text: str) -> None:
        self._bar.clear()
        print_note(text)

    def progress(self, found: dict[Sense, Findings], sizes: int) -> None:
        self._bar.update(found, sizes)

    def busy(self, task: str) -> None:
        self._bar.say(task)

    def largest(self, test: RobustTest, is_all: bool) -> None:
        self._bar.clear()
        if not self._as_json:
            text = f"{test}\n"
            click.echo(text.removeprefix(self._printed), nl=False)
            self._printed = text
        elif not is_all and test.instance.classes.size >= _PAIRS_WORTH_AN_EARLY_NOTE:
            [last] = test._verdicts
            caveat = "" if last.proved else " (not proved)"
            self.note(f"at n = {last.n:,}, Z runs {z_range(last.z_min, last.z_max)}{caveat}")

    def close(self) -> None:
        self._bar.close()

    def finish(self, test: RobustTest) -> None:
        """Print the rest."""
        text = test.to_json() if self._as_json else str(test)
        click.echo(f"{text}\n".removeprefix(self._printed), nl=False)
