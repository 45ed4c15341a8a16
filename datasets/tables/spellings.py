"""One spelling for names and cells that are the same to a reader."""

import unicodedata

import numpy as np


def tidy(text: object) -> str:
    """Text without stray or invisible spaces, and with accents composed."""
    visible = str(text).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def fold(text: object) -> str:
    return tidy(text).casefold()


def spelling(value: object) -> str:
    """A cell as a label. A number is spelt alike whether it was stored as 7 or as 7.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return tidy(value)
