"""What the user sees on a terminal: notes, and characters that its encoding lacks."""

import codecs
import io
import sys
from pathlib import Path

from robustz.helpers.escaping import printable

_SPELT_OUT = {"α": "alpha", "γ": "gamma", "∞": "inf", "−": "-", "–": "-", "≤": "<=", "≥": ">="}
_SPELT_OUT |= {"Γ": "Gamma", "×": "x", "→": "->", "…": "...", "±": "+/-"}
_HANDLER = "robustz-spell-out"


def print_note(note: str) -> None:
    """Above a progress bar, if one is showing."""
    from tqdm import tqdm

    tqdm.write(f"note: {printable(note)}", file=sys.stderr)


def note_stored_outcomes(place: Path) -> None:
    print_note(f"{place} holds each unit's outcome, so share it only where you would the data")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    spelt = "".join(_SPELT_OUT.get(character, character) for character in lacking)
    return spelt.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(_HANDLER, _spell_out)


def make_streams_tolerant() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def fit_for_stdout(text: str) -> str:
    """For a program that prints it, whose streams are not ours to change."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)
