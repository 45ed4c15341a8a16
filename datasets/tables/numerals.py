"""Numbers as they are written: decimal points or commas, grouped thousands, signs, yes and no."""

import numpy as np
import pandas as pd
import pyarrow as pa

from robustz.datasets.tables.spellings import truths
from robustz.helpers.arrays import Floats
from robustz.helpers.wording import counted

_OTHER_MARK = {".": ",", ",": "."}
_SPACES = " \u00a0\u202f\u2009'\u2019"
_MOST_SPELLINGS_OF_TRUTH = 50
_CURRENCY = "[$€£¥₹]"


def _pattern(decimal: str) -> str:
    group = f"[{_OTHER_MARK[decimal]}{_SPACES}]"
    # The last form is India's 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    digits = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return rf"[+-]?(?:{digits}|[iI]nf(?:inity)?|INF)"


class Readings:
    """The ways in which a column of non-empty texts can be read as numbers."""

    def __init__(self, texts: "pd.Series[str]") -> None:
        self._original = texts
        self._texts = _undecorated(texts)
        self._valid = {mark: self._texts.str.fullmatch(_pattern(mark)) for mark in _OTHER_MARK}
        self.marks = [mark for mark, valid in self._valid.items() if valid.all()]
        """The decimal marks under which every text is a number."""

    def values(self, decimal: str) -> Floats:
        plain = self._texts.str.replace(f"[{_OTHER_MARK[decimal]}{_SPACES}]|^\\+", "", regex=True)
        parsed: Floats = pa.array(plain.str.replace(",", ".")).cast(pa.float64()).to_numpy()
        return parsed

    def ambiguous_example(self) -> tuple[object, str] | None:
        """The first row and text whose value depends on the decimal mark."""
        marked = self._original[self._texts.str.contains("[.,]")]
        return (marked.index[0], marked.iloc[0]) if len(marked) else None

    def all_marked(self) -> bool:
        return bool(self._texts.str.contains("[.,]").all())

    def first_fault(self, decimal: str | None) -> tuple[object, str, str]:
        """The first row and text that is no number, and a clause that says more."""
        hopeless = self._original[~(self._valid["."] | self._valid[","])]
        if len(hopeless):
            rest = f" (and {counted(len(hopeless) - 1, 'other text')})" if len(hopeless) > 1 else ""
            if len(hopeless) == len(self._original) == 2:
                rest += "; write its two values as 0 and 1"
            return hopeless.index[0], hopeless.iloc[0], rest
        mark = decimal or max(self._valid, key=lambda mark: int(self._valid[mark].sum()))
        odd = self._original[~self._valid[mark]]
        source = "--decimal says" if decimal else "most other values have"
        return odd.index[0], odd.iloc[0], f", while {source} the decimal mark {mark!r}"


def are_percentages(texts: "pd.Series[str]") -> bool:
    return len(texts) > 0 and bool(texts.str.endswith("%").all())


def as_truths(texts: "pd.Series[str]") -> Floats | None:
    """1 and 0, if every text is a word for yes or no."""
    if not 0 < len(texts) <= _MOST_SPELLINGS_OF_TRUTH:
        return None
    words = [text.casefold() for text in texts]
    meaning = truths(words)
    return np.array([float(meaning[word]) for word in words]) if meaning else None


def _undecorated(texts: "pd.Series[str]") -> "pd.Series[str]":
    """Without a currency or per cent sign, and with a plain ``-`` for a minus."""
    if not texts.str.contains(r"[^\d.,eE+-]").any():
        return texts
    if are_percentages(texts):
        texts = texts.str.replace("[ \u00a0\u202f]*%$", "e-2", regex=True)
    # Only in accounts do brackets mean a minus. Elsewhere they may mark an estimate, or a footnote.
    texts = texts.str.replace(rf"^({_CURRENCY} *)\((.+)\)$", r"(\1\2)", regex=True)
    texts = texts.str.replace(rf"^\((.*{_CURRENCY}.*)\)$", r"-\1", regex=True)
    signs = texts[texts.str.contains(_CURRENCY)].str.replace(f"[^{_CURRENCY[1:]}", "", regex=True)
    if signs.nunique() == 1:
        texts = texts.str.replace(f"[ \u00a0]*{_CURRENCY}[ \u00a0]*", "", regex=True)
    texts = texts.str.replace("[\u2212\u2013]", "-", regex=True)
    return texts.str.replace(r"^'|^=\"|\"$", "", regex=True)  # a spreadsheet's marks for text
