"""The files that a solver reads besides its code, so that a change to one is solved again."""

import glob
import hashlib
from collections.abc import Iterable
from pathlib import Path

from robustz.helpers.errors import InputError


def expand(patterns: Iterable[str], *folders: Path) -> list[Path]:
    """Each pattern's files, from the first folder that has any. A folder stands for all within."""
    files: list[Path] = []
    for pattern in patterns:
        found = next(filter(None, (_matches(pattern, folder) for folder in folders)), None)
        if not found:
            raise InputError(f"it depends on {pattern!r}, which does not exist")
        files += found
    return files


def files_digest(files: Iterable[Path]) -> str:
    """Of their names and contents, wherever they lie; empty for no files."""
    parts = []
    for file in files:
        with file.open("rb") as content:
            parts.append(f"{file.name}:{hashlib.file_digest(content, 'sha256').hexdigest()}")
    joined = "\n".join(parts).encode(errors="replace")
    return hashlib.sha256(joined).hexdigest()[:20] if parts else ""


def _matches(pattern: str, folder: Path) -> list[Path]:
    plain = folder.absolute() / Path(pattern).expanduser()
    names = glob.iglob(str(Path(pattern).expanduser()), root_dir=folder, recursive=True)  # noqa: PTH207
    paths = [plain] if plain.exists() else [folder.absolute() / name for name in names]
    within = (file for path in paths for file in (path.rglob("*") if path.is_dir() else [path]))
    return sorted(file for file in within if file.is_file() and "__pycache__" not in file.parts)
