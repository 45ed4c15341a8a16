"""The small studies, in turn with the last release that had only successive shortest paths."""

import json
import shutil
import statistics
import subprocess
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Figure, python
from benchmarks.large import small_studies

RELEASE = "f258fb0"
_TURNS = 5


def against_the_release(scratch: Path) -> Iterator[Figure]:
    package = _unpack(scratch / "release")
    old, new = [], []
    for _ in range(_TURNS):
        location, seconds = json.loads(python(small_studies.__file__, package.parent).output)
        if Path(location) != package:
            raise RuntimeError(f"{location} was measured in place of {RELEASE}")
        old.append(seconds)
        new.append(json.loads(python(small_studies.__file__, scratch).output)[1])
    for work in old[0]:
        ratio = statistics.median(b[work] / a[work] for a, b in zip(old, new, strict=True))
        seconds = statistics.median(turn[work] for turn in new)
        measured = f"{ratio:.2f}× its time ({seconds:.3g} s)"
        yield Figure(f"{work}, against {RELEASE}", measured, "1.1×", ratio <= 1.1)


def _unpack(folder: Path) -> Path:
    """The release, laid out as it is installed."""
    folder.mkdir()
    archive = ["git", "archive", f"--output={folder / 'source.tar'}", RELEASE]
    subprocess.run(archive, cwd=Path(__file__).parents[2], check=True)
    shutil.unpack_archive(folder / "source.tar", folder / "source")
    package = (folder / "source/bench").rename(folder / "robustz")
    for part in ("configs", "datasets", "solvers"):
        (folder / "source" / part).rename(package / part)
    return package
