"""Text on its way to a reader: counts in sentences, escaping, and the terminal.

Users' own text, such as a column's name, must stay text in CSV, Markdown, LaTeX and file names.
"""

import codecs
import csv
import hashlib
import io
import math
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

_HEADING_WIDTH = 16
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PLAIN_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?")
_VALUE_IN_A_LABEL = re.compile(r"(?<==)(-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)(?=[,\]])")
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After a row's \\, these would be read as its arguments.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "α": r"$\alpha$",
        "χ": r"$\chi$",
        "²": r"$^2$",
        "γ": r"$\gamma$",
        "∞": r"$\infty$",
        "−": "$-$",
        "×": r"$\times$",
        "≤": r"$\le$",
        "≥": r"$\ge$",
    }
)
_SPELT_OUT = {"α": "alpha", "γ": "gamma", "∞": "inf", "−": "-", "–": "-", "≤": "<=", "≥": ">="}
_SPELT_OUT |= {"Γ": "Gamma", "×": "x", "→": "->", "…": "...", "±": "+/-"}
_SPELL_OUT = "robustz-spell-out"


def counted(count: int, noun: str) -> str:
    """Return a count such as "1 row" or "1,200 rows", for a noun whose plural adds an s."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def abridged(items: Iterable[object], most: int = 5) -> str:
    """List the first few items, and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def under_headings(facts: Mapping[str, Sequence[str]]) -> list[str]:
    """Return a line for each fact, with each heading before the first of its facts."""
    return [
        f"{'' if place else heading + ':':{_HEADING_WIDTH}}{printable(text)}"
        for heading, texts in facts.items()
        for place, text in enumerate(texts)
    ]


def printable(text: str) -> str:
    """Return the text on one line, without control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+", " ", text)


def markdown(text: str) -> str:
    """Escape a text for Markdown, which may also hold HTML."""
    entities = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", entities)


def latex(text: str) -> str:
    """Escape a text for LaTeX."""
    return printable(text).translate(_LATEX)


def csv_cell(value: object) -> object:
    """Put an apostrophe before a text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return value if _PLAIN_NUMBER.fullmatch(value.strip()) else f"'{value}"
    return value


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Return rows as a CSV file that is safe to open in a spreadsheet."""
    text = io.StringIO()
    csv.writer(text).writerows([csv_cell(cell) for cell in row] for row in rows)
    return text.getvalue()


def label_order(label: str) -> list[tuple[str, float]]:
    """Return a key that sorts labels as text, but a grid's values as numbers: 9 before 10."""
    parts = _VALUE_IN_A_LABEL.split(label)
    return list(zip(parts[::2], [*map(float, parts[1::2]), -math.inf], strict=True))


def file_stem(text: str) -> str:
    """Return a safe file name, which differs for texts that differ."""
    stem = re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:60]
    if stem == text:
        return stem
    digest = hashlib.sha256(text.encode()).hexdigest()[:6]
    return f"{stem}-{digest}".lstrip("-")


def print_note(note: str) -> None:
    """Print a note on standard error, above any progress bar."""
    from tqdm import tqdm

    # Ctrl-C while its lock is first being made would end in a traceback.
    tqdm.write(f"note: {printable(note)}", file=sys.stderr, nolock=True)


def note_stored_outcomes(place: Path) -> None:
    """Tell the user that an output discloses the data."""
    print_note(f"{place} holds each unit's outcome, so share it only where you would the data")


def make_streams_tolerant() -> None:
    """Have the standard streams spell out the characters that their encoding lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELL_OUT)


def fit_for_stdout(text: str) -> str:
    """Spell out what standard output cannot print, for a program whose streams are not ours."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _SPELL_OUT).decode(encoding)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    spelt = "".join(_SPELT_OUT.get(character, character) for character in lacking)
    return spelt.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(_SPELL_OUT, _spell_out)
