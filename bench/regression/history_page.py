"""Each solver's time, memory and gap over the nights."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.ticker import PercentFormatter

from robustz.helpers.escaping import file_stem
from robustz.helpers.wording import counted
from robustz.regression.changes import Change
from robustz.regression.history import History, Index, Night
from robustz.report.page import App, Chart, Page
from robustz.report.sheet import Cell, Column, Sheet
from robustz.report.style import (
    GREY,
    Picture,
    Style,
    add_legend,
    literal,
    panels,
    solver_styles,
    web_style,
)

_MOST_TICKS = 12
_LINE: Style = {"color": "#0072B2", "marker": "o"}
_STEP: Style = {
    "color": "#D55E00",
    "marker": "D",
    "linestyle": "",
    "markerfacecolor": "none",
    "markeredgewidth": 1.5,
}
_UPGRADE: Style = {"color": GREY, "linestyle": ":"}
_ACCEPTED: Style = {"color": "#009E73", "linestyle": "--"}
_CHAINED = (
    "A geometric mean over the chosen datasets. Each night is set against the one before on the "
    "datasets that both have. Dashed lines are accepted baselines. The line also moves with the "
    "machine's load, so the table above has the verdicts."
)
_PEAK = "The largest median peak among the chosen datasets, with the worker and its libraries."
CHARTS = (
    Chart("live-time_s", "Time", _CHAINED),
    Chart("live-integral_s", "Primal integral", "As above, for solvers that report as they go."),
    Chart("live-memory_mb", "Memory", _PEAK),
    Chart("live-gap", "Gap", "The mean over the chosen datasets of each one's mean finite gap."),
)


def write_history_page(history: History, changes: list[Change]) -> Path:
    index, newest_first = history.index, changes[::-1]
    versions = [
        changed_versions(a, b) for a, b in zip([None, *index.nights], index.nights, strict=False)
    ]
    solvers = sorted({solver for night in index.nights for solver in night.levels})
    summary = "There is no baseline yet, since a solver failed on every night."
    for baseline in index.since_baseline[:1]:
        summary = f"The baseline is night {baseline.name}, {baseline.environment.revision}."
    pictures = [_picture(index, solver, versions) for solver in solvers]
    sections: list[Sheet | Chart | Picture] = [_changes(index, newest_first), *CHARTS]
    sections += [_nights(index, versions), *pictures]
    page = Page(
        "robustz history", summary, sections, app=history_app(index, newest_first, versions)
    )
    return page.export(history.folder, "history", is_own_folder=True)


def _changes(index: Index, changes: list[Change]) -> Sheet:
    rows: list[list[Cell]] = []
    for change in changes:
        first, *others = change.findings
        size = None if first.ratio is None else first.ratio - 1
        where = first.where + (f", and {counted(len(others), 'more finding')}" if others else "")
        subject = change.night.name, change.direction, first.solver, first.topic
        rows.append([*subject, size, change.commits, where, first.what])
    columns = [*map(Column, ("night", "change", "solver", "kind")), Column("size", "+.0%")]
    columns += map(Column, ("commits", "where", "what"))
    note = (
        "Each is listed on the night that it first showed, or grew. Sizes are against the "
        "baseline of that night; for a gain that is lost, against the night of the gain."
    )
    if not rows:
        note = f"There has been none in {counted(len(index.nights), 'night')}."
    return Sheet("changes", "Regressions and gains", columns, rows, note)


def changed_versions(before: Night | None, night: Night) -> list[str]:
    if before is None:
        return []
    old, new = before.environment.versions, night.environment.versions
    changes = [
        f"{name} {old.get(name, 'none')} to {new.get(name, 'none')}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    if before.environment.machine != night.environment.machine:
        changes.append("another machine")
    return changes


def _picture(index: Index, solver: str, changes: list[list[str]]) -> Picture:
    figure, axes = panels(3)
    figure.suptitle(literal(solver))
    levels = [night.levels.get(solver) for night in index.nights]
    measures = (
        ("time", "time_s", "time (s)"),
        ("memory", "memory_mb", "peak memory (MB)"),
        ("quality", "gap", "mean gap"),
    )
    ticks = range(len(levels) - 1, -1, -max(1, -(-len(levels) // _MOST_TICKS)))
    for each, (kind, field, label) in zip(axes, measures, strict=True):
        values = np.array([getattr(level, field, None) for level in levels], float)
        steps = [position for position, level in enumerate(levels) if level and kind in level.steps]
        each.plot(values, markersize=4, **_LINE)
        each.plot(steps, values[steps], markersize=10, **_STEP)
        top = 1.3 * float(np.nanmax(np.append(values, 0))) or 0.01
        each.set(ylabel=label, ylim=(-0.03 * top, top), xlim=(-0.5, len(levels) - 0.5))
        each.set_xticks(
            ticks,
            [index.nights[tick].tick for tick in ticks],
            rotation=45,
            ha="right",
            fontsize=8,
        )
        for position, (night, changed) in enumerate(zip(index.nights, changes, strict=True)):
            if night.name in index.accepted:
                each.axvline(position, linewidth=1, **_ACCEPTED)
            if changed:
                each.axvline(position, linewidth=1.2, **_UPGRADE)
                text = literal(changed[0] + (", …" if len(changed) > 1 else ""))
                each.text(
                    position,
                    0,
                    f" {text}",
                    rotation=90,
                    ha="right",
                    va="bottom",
                    fontsize=7,
                    color=GREY,
                )
    axes[2].yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(
        figure,
        {
            "step from the night before": _STEP,
            "versions changed": _UPGRADE,
            "accepted baseline": _ACCEPTED,
        },
    )
    caption = "Time is a geometric mean over values, and also moves with the machine's load."
    return Picture(f"history-{file_stem(solver)}", solver, caption, figure)


def _nights(index: Index, changes: list[list[str]]) -> Sheet:
    rows = [
        [
            night.name,
            f"{night.environment.started:%Y-%m-%d %H:%M}",
            night.environment.revision if night.environment.commit else "",
            night.verdict + (", accepted" if night.name in index.accepted else ""),
            ", ".join(f"{solver} ({kind})" for kind, solver in night.alarms),
            ", ".join(
                f"{solver} ({kind})"
                for solver, level in night.levels.items()
                for kind in level.steps
            ),
            ", ".join(changed),
        ]
        for night, changed in zip(index.nights, changes, strict=True)
    ]
    titles = ("night", "started (UTC)", "commit", "verdict", "alarms", "steps", "changed versions")
    return Sheet("nights", "Nights", [*map(Column, titles)], rows[::-1])


def history_app(index: Index, changes: Sequence[Change], versions: Sequence[list[str]]) -> App:
    levels = [level for night in index.nights for level in night.levels.values()]
    datasets = sorted({dataset for level in levels for dataset in level.datasets})
    names = {solver for night in index.nights for solver in night.levels}
    styles = solver_styles(names | {change.subject[1] for change in changes})

    def parts(night: Night, solver: str) -> list[dict[str, object]]:
        own = night.levels[solver].datasets if solver in night.levels else {}
        return [
            {"dataset": datasets.index(name), **part.model_dump()} for name, part in own.items()
        ]

    def places(change: Change) -> list[int]:
        """Empty if it concerns the solver as a whole."""
        named = [
            [
                k
                for k, name in enumerate(datasets)
                if finding.where.startswith((f"{name} max", f"{name} min"))
            ]
            for finding in change.findings
        ]
        return sorted({k for each in named for k in each}) if all(named) else []

    data = {
        "nights": [
            {
                "tick": night.tick,
                "lines": [
                    f"night {night.name}, {night.environment.revision}: {night.verdict}",
                    *changed,
                ],
                "isAccepted": night.name in index.accepted,
            }
            for night, changed in zip(index.nights, versions, strict=True)
        ],
        "solvers": [
            {"name": name, **web_style(style), "nights": [parts(n, name) for n in index.nights]}
            for name, style in styles.items()
        ],
        "datasets": [{"name": name, "tags": []} for name in datasets],
        "changes": [
            {"solver": list(styles).index(change.subject[1]), "datasets": places(change)}
            for change in changes
        ],
    }
    return App("history.js", data, controls_before=CHARTS[0].name)
