"""Keeping users' text as text in CSV, Markdown, LaTeX, terminals and file names."""

import csv
import hashlib
import io
import re
from collections.abc import Iterable, Mapping, Sequence

_HEADING_WIDTH = 16
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PLAIN_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?")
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


def csv_cell(value: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return value if _PLAIN_NUMBER.fullmatch(value.strip()) else f"'{value}"
    return value


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([csv_cell(cell) for cell in row] for row in rows)
    return text.getvalue()


def printable(text: str) -> str:
    """On one line, without control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+", " ", text)


def markdown(text: str) -> str:
    entities = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", entities)


def latex(text: str) -> str:
    return printable(text).translate(_LATEX)


def file_stem(text: str) -> str:
    """A safe file name, which differs for texts that differ."""
    stem = re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:60]
    return (
        stem
        if stem == text
        else f"{stem}-{hashlib.sha256(text.encode()).hexdigest()[:6]}".lstrip("-")
    )


def under_headings(facts: Mapping[str, Sequence[str]]) -> list[str]:
    """A line for each text, the first of each kind after its heading."""
    return [
        f"{'' if place else heading + ':':{_HEADING_WIDTH}}{printable(text)}"
        for heading, texts in facts.items()
        for place, text in enumerate(texts)
    ]
