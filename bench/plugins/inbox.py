"""Taking a solver's reports at little cost to it: stamped at once, and checked in batches."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from robustz.core.checker import Result, score
from robustz.core.problem import Form, Problem
from robustz.helpers.errors import InputError
from robustz.plugins.progress import Progress
from robustz.plugins.reports import Report, as_rows
from robustz.plugins.stopwatch import Stopwatch

_LEAST_WAIT_S, _WAIT_SHARE = 0.1, 0.2
_MOST_REPORTS, _MOST_BYTES = 4096, 32 * 2**20


class Journal(Protocol):
    """Where the reports outlive a solver that is killed."""

    def hold(self, report: Sequence[bytes | memoryview], /) -> None: ...

    def keep(self, progress: Progress, /) -> None: ...

    def release(self) -> None:
        """Forget the reports that were held."""


class Inbox:
    """For one call of a solver. Any thread may report."""

    def __init__(
        self, problems: Iterable[Problem], watch: Stopwatch, journal: Journal | None = None
    ) -> None:
        self._problems, self.watch = {problem.n: problem for problem in problems}, watch
        self._journal, self._lock = journal, threading.Lock()
        self._waiting: list[Report] = []
        self._progress: dict[int, Progress] = {}
        self._bytes, self._due = 0, _LEAST_WAIT_S

    def receive(self, n: int, form: Form, given: object) -> None:
        try:
            rows = as_rows(form, given)
        except InputError as fault:
            self._progress_of(n).reject(str(fault))
            return
        with self._lock:
            report = Report(n, self.watch.now(), form, rows)
            self._waiting.append(report)
            self._bytes += rows.nbytes
            if self._journal:
                self._journal.hold(report.written())
            is_full = len(self._waiting) >= _MOST_REPORTS or self._bytes >= _MOST_BYTES
            if is_full or report.seconds >= self._due:
                wall, cpu = time.perf_counter(), time.thread_time()
                self._check_waiting()
                self.watch.leave_out(time.perf_counter() - wall, time.thread_time() - cpu)
                self._due = report.seconds + max(_LEAST_WAIT_S, _WAIT_SHARE * report.seconds)

    def conclude(self, n: int, answer: object) -> Result:
        """Call it with the watch stopped."""
        if self._waiting:
            with self._lock:
                self._check_waiting()
        if n not in self._progress:
            return score(self._problems[n], answer)
        return self._progress[n].conclude(self._problems[n], answer, self.watch.wall)

    def restore(self, progress: Mapping[int, Progress], reports: Iterable[Report]) -> None:
        """From the journal of a call that never returned."""
        self._progress, self._waiting = dict(progress), list(reports)

    def _check_waiting(self) -> None:
        by_size = defaultdict(list)
        for report in self._waiting:
            by_size[report.n].append(report)
        for n, reports in by_size.items():
            progress = self._progress_of(n)
            before = progress.best, progress.rejected
            progress.absorb(self._problems[n], reports)
            if self._journal and (progress.best, progress.rejected) != before:
                self._journal.keep(progress)
        self._waiting, self._bytes = [], 0
        if self._journal:
            self._journal.release()

    def _progress_of(self, n: int) -> Progress:
        return self._progress.get(n) or self._progress.setdefault(n, Progress(n))
