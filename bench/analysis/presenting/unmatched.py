"""The units that a matching leaves out, to whom its finding does not extend."""

from collections.abc import Iterator, Mapping

import numpy as np

from robustz.analysis.computing.analysis import Which
from robustz.analysis.presenting.disclosure import FEWEST_UNITS, is_rare_category, public_mean
from robustz.analysis.presenting.figures import LABELS
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Ints
from robustz.helpers.wording import counted
from robustz.report.sheet import Cell, Column, Sheet

_AS_MANY = "Every matching leaves out as many, though not the same ones."
_FIXED_BY_OWN = (
    "Every matching leaves out the same treated units as yours, and as many controls, though not "
    "the same ones."
)


def unmatched_sections(sample: Sample, matchings: Mapping[Which, Ints]) -> Iterator[Sheet]:
    graph, (first, pairs) = sample.instance.classes, next(iter(matchings.items()))
    counts: list[list[Cell]] = []
    for column, (group, side) in enumerate(
        {"treated": graph.treated, "control": graph.control}.items()
    ):
        units, partnered = len(side.class_of), int(side.sizes.sum())
        ever = len(np.unique([each[:, column] for each in matchings.values()]))
        left: list[Cell] = [units - partnered, partnered - len(pairs), units - ever]
        if group == "treated" and sample.own is not None:
            left[:2] = None, None
        counts.append([group, units, len(pairs), *left])
    titles = (
        "units",
        "matched",
        "no allowed partner",
        "allowed, but not used",
        "in none of the matchings above",
    )
    dropped = f" Missing values had already ruled out {counted(sample.dropped, 'row')}."
    yield Sheet(
        "unmatched",
        "Units left unmatched",
        [Column("group"), *(Column(title, ",") for title in titles)],
        counts,
        (_FIXED_BY_OWN if sample.own is not None else _AS_MANY)
        + (dropped if sample.dropped else ""),
    )

    is_matched = np.isin(np.arange(len(sample.treated_rows)), pairs[:, 0])
    # The matched units' mean would give away the others', beside that of them all.
    if sample.terms and min(is_matched.sum(), (~is_matched).sum()) >= FEWEST_UNITS:
        names_of = {"yours": "your matching", "closest": "the closest matching"}
        which = names_of.get(first, f"the matching with the {LABELS[first]}")
        terms = (term for term, _ in sample.terms if not is_rare_category(term))
        treated = ((term.name, term.values[: len(is_matched)]) for term in terms)
        yield Sheet(
            "unmatched-means",
            "How the unmatched treated units differ",
            [Column("covariate"), Column("matched", ",.4g"), Column("unmatched", ",.4g")],
            [
                [name, public_mean(each[is_matched]), public_mean(each[~is_matched])]
                for name, each in treated
            ],
            f"The means of the treated units, in {which}.",
        )
