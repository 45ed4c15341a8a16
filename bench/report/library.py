"""The library's problems, as a table."""

from robustz.datasets.library.best_known import TAGS, read_entries, tags_of
from robustz.datasets.library.recipes import PREFIX, library_recipes
from robustz.report.sheet import Cell, Column, Sheet

_FORMATS = {"problem": "", "tags": "", "limits": "", "n": ",", "class pairs": ","}
_FORMATS |= {"best known Z": ".6f", "bound": ".6f", "found by": ""}


def library_sheet() -> Sheet:
    entries, rows = read_entries(), list[list[Cell]]()
    for name, recipe in library_recipes().problems.items():
        entry = entries.get(name)
        known = [getattr(entry, key, None) for key in ("n", "class_pairs", "z", "bound", "z_by")]
        rows.append([name, " ".join(tags_of(name, entry)), recipe.limits, *known])
    note = (
        f"Name one with --dataset {PREFIX}PROBLEM, or many with --tag: {', '.join(TAGS)}. "
        f"The real studies need the extra 'offline'. This is version {library_recipes().version}."
    )
    return Sheet("library", "Library", [Column(*each) for each in _FORMATS.items()], rows, note)
