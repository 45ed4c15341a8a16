"""The test's result in plain words."""

import textwrap

from robustz.analysis.verdict import Alternative, Verdict, holds_from
from robustz.datasets.building import Sample
from robustz.escaping import printable
from robustz.report.sheet import Cell, Column, Sheet, show

_MOST_ROWS_PRINTED = 20
_HYPOTHESES = {
    "greater": "treated outcomes are greater",
    "less": "treated outcomes are less",
    "two-sided": "treated outcomes differ (two-sided)",
}


def describe(
    sample: Sample, verdicts: list[Verdict], alpha: float, alternative: Alternative
) -> str:
    instance, graph, last = sample.instance, sample.instance.classes, verdicts[-1]
    treated, control = (
        f"{len(side.class_of):,} units, {side.sizes.sum():,} with a partner"
        for side in (graph.treated, graph.control)
    )
    conditions = f"\n{'':16}".join(map(printable, sample.conditions)) or "none"
    lines = [
        f"Treated:        {treated}",
        f"Control:        {control}",
        f"Conditions:     {conditions}",
        f"Allowed pairs:  {instance.pair_count:,} ({graph.size:,} class pairs)",
        f"Largest n:      {instance.max_pairs:,}",
        f"Alternative:    {_HYPOTHESES[alternative]}",
        "",
    ]
    if 1 < len(verdicts) <= _MOST_ROWS_PRINTED:
        lines.append(_table(verdicts).terminal())
    top = "at most 1" if last.p_max_is_bound else f"{last.p_max:.3g}"
    lines += [
        f"Over all matchings of {last.n:,} pairs:",
        f"  Z runs from {show(last.z_min, '.6f')} to {show(last.z_max, '.6f')}",
        f"  p runs from {last.p_min:.3g} to {top}",
        "",
        textwrap.fill(" ".join(_sentences(verdicts, alpha)), 88),
    ]
    return "\n".join(lines)


def _sentences(verdicts: list[Verdict], alpha: float) -> list[str]:
    last = verdicts[-1]
    undecided = last.p_max_is_bound and not last.robust
    robust = "cannot be shown to be" if undecided else "is" if last.robust else "is not"
    rejects = {
        "every": "every matching rejects the null hypothesis of no effect",
        "none": "no matching rejects the null hypothesis of no effect",
        "some": "some matchings reject the null hypothesis of no effect"
        + (
            ""
            if last.p_max_is_bound
            else " while others do not, so the finding depends on the matching"
        ),
    }[last.rejects]
    sentences = [f"At α = {alpha:g} the test {robust} α-robust, and {rejects}."]
    if last.p_max_is_bound:
        sentences.append(
            "The extremes differ in sign and do not give the Z nearest 0, "
            "so the largest p is only an upper bound."
        )
    if not last.proved:
        sentences.append("These extremes are not proved: the true range may be wider.")
    if len(verdicts) > 1:
        if since := holds_from(verdicts, lambda verdict: verdict.robust):
            sentences.append(f"Of the n tested, it is α-robust from n = {since:,}.")
        if since := holds_from(verdicts, lambda verdict: verdict.rejects == "every"):
            sentences.append(f"Every matching rejects from n = {since:,}.")
    return sentences


def _table(verdicts: list[Verdict]) -> Sheet:
    rows: list[list[Cell]] = [
        [
            v.n,
            v.z_min,
            v.z_max,
            v.p_min,
            "≤ 1" if v.p_max_is_bound else v.p_max,
            "yes" if v.robust else "no",
            v.rejects,
        ]
        for v in verdicts
    ]
    formats = {
        "n": ",",
        "z_min": ".6f",
        "z_max": ".6f",
        "p_min": ".3g",
        "p_max": ".3g",
        "robust": "",
        "rejects": "",
    }
    return Sheet(
        "results", "By number of pairs", [Column(*column) for column in formats.items()], rows
    )
