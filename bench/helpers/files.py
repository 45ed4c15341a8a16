"""Reading users' text files, and writing files so that nothing is lost.

A reader never sees a part of a file, and a file whose name the user chose replaces only an earlier
output. Each kind of output has a signature, by which an earlier one of its kind is known.
"""

import json
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from robustz.helpers.errors import InputError

Signature = re.Pattern[bytes]
Content = bytes | str | Iterable[bytes]
"""What a file is to hold: all at once, or in parts."""

CREATOR = "Drawn by robustz"
"""Stands in a picture's metadata."""
PICTURE = re.compile(CREATOR.encode())
PAGE = re.compile(
    rb"\A<!DOCTYPE html>.{,200}Content-Security-Policy\" content=\"default-src 'none';.{,400}"
    rb"<link rel=\"icon\" href=\"data:,\">\s*<title>",
    re.DOTALL,
)
# A PDF has its metadata at its end.
_BYTES_AT_EACH_END = 2**16
# In Latin-1 every byte is a character, so in a code page of any kind labels that differ stay so.
_USUAL_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


def encoding_of(content: bytes) -> str:
    """Return the first of the usual encodings in which the bytes are valid."""
    from charset_normalizer import from_bytes

    # Its own ranking is for prose, and takes a short UTF-8 text such as "€5" for Windows-1252.
    matches = from_bytes(
        content, cp_isolation=_USUAL_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    valid = (encoding for match in matches for encoding in match.could_be_from_charset)
    return min(valid, key=_USUAL_ENCODINGS.index)


def decode(content: bytes, encoding: str | None = None) -> str:
    """Return a file's text, with line ends as ``\\n`` and any stray byte spelt out."""
    text = content.decode(encoding or encoding_of(content), "backslashreplace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def cache_folder() -> Path:
    """Return the user's folder for downloads and compiled code."""
    return Path(os.environ.get("ROBUSTZ_CACHE") or platformdirs.user_cache_path("robustz"))


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Make a failure to write name the path. On a full disk, the system's own error names none."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_atomically(path: Path, content: Content) -> None:
    """Write a file whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with naming(path):
            with partial.open("wb") as file:
                data = content.encode() if isinstance(content, str) else content
                file.writelines([data] if isinstance(data, bytes) else data)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_output(path: Path, content: Content, signature: Signature) -> None:
    """Write a file whose name the user chose, unless that would replace one of the user's own."""
    require_replaceable(path, signature)
    write_atomically(path, content)


def require_replaceable(path: Path, signature: Signature) -> None:
    """Refuse a path that holds anything but an earlier output, or an empty file."""
    if path.exists() and not (path.is_file() and _is_empty_or_signed(path, signature)):
        raise not_ours(path)


def not_ours(path: Path) -> InputError:
    """Return the refusal to replace a file."""
    return InputError(
        f"{path} exists, and robustz does not know it for its own output, so it is not replaced; "
        "choose another name, or delete it"
    )


def _is_empty_or_signed(path: Path, signature: Signature) -> bool:
    with path.open("rb") as file:
        ends = file.read(_BYTES_AT_EACH_END)
        file.seek(max(len(ends), path.stat().st_size - _BYTES_AT_EACH_END))
        ends += file.read()
    return not ends or bool(signature.search(ends))


def strict_json(value: object, indent: int | None = 2) -> str:
    """Return JSON that any parser reads: infinities become "inf" and "-inf", and NaN null."""
    return json.dumps(_finite(value), indent=indent, allow_nan=False, default=str)


def _finite(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return value
