"""The small studies, in turn with an earlier release."""

import json
import statistics
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Figure, python
from benchmarks.large import small_studies
from benchmarks.release import unpack

_TURNS = 5


def against_the_release(scratch: Path, release: str) -> Iterator[Figure]:
    package = unpack(scratch / release, release)
    old, new = [], []
    for _ in range(_TURNS):
        location, seconds = json.loads(python(small_studies.__file__, package.parent).output)
        if Path(location) != package:
            raise RuntimeError(f"{location} was measured in place of {release}")
        old.append(seconds)
        new.append(json.loads(python(small_studies.__file__, scratch).output)[1])
    for work in old[0]:
        ratio = statistics.median(b[work] / a[work] for a, b in zip(old, new, strict=True))
        seconds = statistics.median(turn[work] for turn in new)
        measured = f"{ratio:.2f}× its time ({seconds:.3g} s)"
        yield Figure(f"{work}, against {release}", measured, "1.1×", ratio <= 1.1)
