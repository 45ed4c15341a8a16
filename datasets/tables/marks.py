"""Texts that stand for something else: for a missing value, or for yes and no."""

from collections.abc import Iterable
from string import ascii_letters

MISSING_MARKS = (
    *("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", ".", "?", "-"),
    # Stata's and SAS's kinds of missing.
    *(f".{letter}" for letter in f"{ascii_letters}_"),
)
SPREADSHEET_ERRORS = (
    *("#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A", "#ERROR!", "#SPILL!"),
    *("#CALC!", "#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#GETTING_DATA"),
    # As German, French, Spanish, Italian and Dutch spreadsheets write them.
    *("#NV", "#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOM?", "#NOMBRE!", "#NUL!", "#N/D"),
    *("#¡DIV/0!", "#¡VALOR!", "#¡REF!", "#¿NOMBRE?", "#¡NUM!", "#¡NULO!", "#VALORE!", "#RIF!"),
    *("#NOME?", "#DEEL/0!", "#WAARDE!", "#VERW!", "#NAAM?", "#GETAL!", "#N/B", "#LEEG!"),
    *(f"Err:{code}" for code in range(501, 541)),
)
"""These are never data, whatever else is said to mean missing."""

R_MISSING = -(2**31)
"""R's missing integer, which other programs may take for a number. It is never data either."""

_LIKE_MISSING = {*map(str.casefold, MISSING_MARKS), "none", "missing", "n.a.", "\\n", "--"}
_TRUTHS = {
    **dict.fromkeys(["true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero", "sí"], "1"),
    **dict.fromkeys(["false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso"], "0"),
    "1": "1",
    "0": "0",
}


def looks_missing(label: str) -> bool:
    return label.casefold() in _LIKE_MISSING


def truths(words: Iterable[str]) -> dict[str, str] | None:
    """ "1" or "0" for each word for yes or no, if these case-folded words are nothing else."""
    distinct = set(words)
    letters = {word for word in distinct if len(word) == 1 and word.isalpha()}
    is_truth = distinct <= _TRUTHS.keys() and (letters <= {"y", "n"} or letters <= {"t", "f"})
    return _TRUTHS if is_truth else None
