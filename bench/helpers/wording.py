"""Counts and lists in sentences."""

from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows", for a noun whose plural adds an s."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def abridged(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and a count of the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
