"""Remarks for the user, on standard error."""

import sys

from robustz.helpers.escaping import printable


def print_note(note: str) -> None:
    """Above a progress bar, if one is showing."""
    from tqdm import tqdm

    tqdm.write(f"note: {printable(note)}", file=sys.stderr)
