"""The shipped TOML files: studies, sweeps and published figures."""

from pathlib import Path

FOLDER = Path(__file__).parent


def shipped(kind: str) -> dict[str, Path]:
    """The files of one subfolder, by name."""
    return {path.stem: path for path in sorted((FOLDER / kind).glob("*.toml"))}
