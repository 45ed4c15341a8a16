"""Where tasks run: the interface, and the executor for this machine."""

import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Protocol

from robustz.store.record import Record
from robustz.sweep.pool import Workers
from robustz.sweep.task import Task


class Executor(Protocol):
    def __call__(self, tasks: Iterable[Task], /) -> Iterator[list[Record]]:
        """Each task's records, as soon as they are ready."""


def local_executor(workers: Workers, count: int) -> Executor:
    if count == 1:
        return lambda tasks: map(workers.run, tasks)
    return lambda tasks: _in_threads(workers.run, iter(tasks), count)


def _in_threads(
    run: Callable[[Task], list[Record]], tasks: Iterator[Task], count: int
) -> Iterator[list[Record]]:
    """The threads only wait: each solve runs in a worker process."""
    finished: queue.SimpleQueue[Future[list[Record]]] = queue.SimpleQueue()
    threads, running = ThreadPoolExecutor(count), 0
    try:
        while True:
            for task in islice(tasks, 2 * count - running):
                threads.submit(run, task).add_done_callback(finished.put)
                running += 1
            if not running:
                return
            yield finished.get().result()
            running -= 1
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
