"""Decoding text files, whichever way an editor or a spreadsheet saved them."""

import codecs

from robustz.helpers.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """The text, with line ends as ``\\n``. Undeclared legacy bytes are read as Windows-1252."""
    chosen = encoding or _detect(content)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or cp1250") from None
    except UnicodeDecodeError as error:
        if encoding or chosen != "utf-8":
            raise InputError(f"{name} is not valid {chosen} text") from None
        if _is_mostly_utf8(content):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name} is UTF-8 but for a byte in line {line}; mend it, or set --encoding"
            ) from None
        # Every byte keeps a character of its own, so labels that differ stay different.
        text = content.decode("cp1252", errors="backslashreplace")
    if "\0" in text:
        raise InputError(f"{name} is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _is_mostly_utf8(content: bytes) -> bool:
    text = content.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return content.startswith(codecs.BOM_UTF8) or 2 * text.count("\ufffd") <= beyond_ascii


def _detect(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    if 4 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"
