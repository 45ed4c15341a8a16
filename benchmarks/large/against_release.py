"""The small studies, in turn with the previous release."""

import json
import statistics
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Figure
from benchmarks.release import NAME, Release

_TURNS = 5


def against_the_release(scratch: Path) -> Iterator[Figure]:
    release, script = Release(scratch), Path(__file__).with_name("small_studies.py").read_text()
    turns = [
        [json.loads(release.run(is_old, script).output) for is_old in (True, False)]
        for _ in range(_TURNS)
    ]
    for work in turns[0][0]:
        ratio = statistics.median(new[work] / old[work] for old, new in turns)
        seconds = statistics.median(new[work] for _, new in turns)
        measured = f"{ratio:.2f}× its time ({seconds:.3g} s)"
        yield Figure(f"{work}, against {NAME}", measured, "1.1×", ratio <= 1.1)
