"""An earlier release, to be measured in turn with this code."""

import shutil
import subprocess
from pathlib import Path

from benchmarks.common import Finished, python

LATEST = "879af69"
PREVIOUS = "2744ee5"
NAME = "the previous release"
COMMAND = "import robustz.cli; robustz.cli.main()"

_FROM_FOLDER = """
import sys
folder, code = sys.argv.pop(1), sys.argv.pop(1)
if folder:
    sys.path.insert(0, folder)
    import robustz
    assert robustz.__file__.startswith(folder), f"{robustz.__file__} is not the release"
exec(code)
"""


class Release:
    def __init__(self, scratch: Path, commit: str = PREVIOUS) -> None:
        """Lay the commit out as it is installed."""
        self._folder = folder = scratch / "release"
        folder.mkdir()
        archive = ["git", "archive", f"--output={folder / 'source.tar'}", commit]
        subprocess.run(archive, cwd=Path(__file__).parents[1], check=True)
        shutil.unpack_archive(folder / "source.tar", folder / "source")
        package = (folder / "source/bench").rename(folder / "robustz")
        for part in ("configs", "datasets", "solvers"):
            (folder / "source" / part).rename(package / part)

    def run(self, is_old: bool, code: str, *arguments: object) -> Finished:
        """In a new interpreter, whose robustz is that release, or else this one."""
        return python(*self.arguments(is_old, code), *arguments)

    def arguments(self, is_old: bool, code: str) -> list[str]:
        """Return what makes an interpreter run the code as `run` does."""
        return ["-c", _FROM_FOLDER, str(self._folder) if is_old else "", code]
