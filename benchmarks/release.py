"""An earlier release, to be measured in turn with this code."""

import shutil
import subprocess
from pathlib import Path

FIRST_RELEASE, RELEASE = "f258fb0", "2744ee5"


def unpack(folder: Path, release: str) -> Path:
    """The release, laid out as it is installed."""
    folder.mkdir()
    archive = ["git", "archive", f"--output={folder / 'source.tar'}", release]
    subprocess.run(archive, cwd=Path(__file__).parents[1], check=True)
    shutil.unpack_archive(folder / "source.tar", folder / "source")
    package = (folder / "source/bench").rename(folder / "robustz")
    for part in ("configs", "datasets", "solvers"):
        (folder / "source" / part).rename(package / part)
    return package
