"""The records of a call whose worker was lost."""

from dataclasses import replace
from pathlib import Path

from robustz.core.problem import Solution
from robustz.plugins.inbox import Inbox
from robustz.plugins.progress import Progress
from robustz.plugins.reports import read_reports
from robustz.plugins.stopwatch import Stopwatch
from robustz.store.instances import load_instance
from robustz.store.record import Record
from robustz.sweep.sandbox import WorkerLostError
from robustz.sweep.task import Task


def salvage(task: Task, folder: Path, lost: WorkerLostError, seconds: float) -> list[Record]:
    """The answers that it had given, and for each other n the best that it had reported."""
    kept, held = lost.remains
    records = {each.n: each for each in task.failures(lost.status, str(lost))}
    progress = {each.n: each for each in kept if isinstance(each, Progress)}
    reports = list(read_reports(held))
    if reported := {*progress, *(report.n for report in reports)}:
        inbox = Inbox(task.problems(load_instance(folder, task.instance)), Stopwatch(seconds))
        inbox.restore(progress, reports)
        ending = Solution(status=lost.status, message=str(lost))
        records |= {n: task.record_of(n, inbox.conclude(n, ending)) for n in reported}
    records |= {each.n: each for each in kept if isinstance(each, Record)}
    sizes = len(task.sizes)
    return [replace(each, time_s=seconds / sizes, shared_by=sizes) for each in records.values()]
