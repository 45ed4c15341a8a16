"""Z, p and time against n, for one dataset."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from robustz.helpers.escaping import file_stem
from robustz.report.style import GREY, Picture, Style, add_legend, literal, panels

_LINES = {"max": "-", "min": "--"}
_MOST_MARKERS = 30


def curves(solves: pd.DataFrame, dataset: str, styles: dict[str, Style], alpha: float) -> Picture:
    solves = solves[solves.dataset == dataset]
    figure, (z_axes, p_axes, time_axes) = panels(3)
    figure.suptitle(literal(dataset))
    for (solver, sense), own in solves.groupby(["solver", "sense"]):
        style = styles[str(solver)]
        # The lower median is a real value even between −∞ and ∞.
        values = own[["z", "p_value", "time_s"]].where(own.solved)
        middle = (
            values.groupby(own.n).agg(_lower_median)
            if own.n.duplicated().any()
            else values.set_index(own.n)
        )
        line: Style = style | {
            "linestyle": _LINES[str(sense)],
            "linewidth": 1.2,
            "markersize": 4,
            "markevery": max(1, len(middle) // _MOST_MARKERS),
        }
        z_axes.plot(middle.z.where(np.isfinite(middle.z)), **line)
        p_axes.plot(middle.p_value, **line)
        time_axes.plot(middle.time_s, **line)
        _mark_edge(z_axes, middle.index[middle.z == np.inf], 1.0, "^", style)
        _mark_edge(z_axes, middle.index[middle.z == -np.inf], 0.0, "v", style)
        _mark_edge(time_axes, pd.Index(own.n[~own.solved].unique()), 1.0, "x", style)

    finite = solves.z[np.isfinite(solves.z)].abs()
    if finite.max() > 50:
        z_axes.set_yscale("symlog", linthresh=10)
        z_axes.yaxis.set_major_formatter("{x:g}")
    p_axes.axhline(alpha, color=GREY, linestyle=":", linewidth=1)
    p_axes.set_ylim(-0.04, 1.04)
    if solves.solved.any():
        time_axes.set_yscale("log")
    margin = max(1, 0.03 * (solves.n.max() - solves.n.min()))
    for axes, label in ((z_axes, "Z"), (p_axes, "p-value"), (time_axes, "time (s)")):
        axes.set(
            xlabel="pairs, n", ylabel=label, xlim=(solves.n.min() - margin, solves.n.max() + margin)
        )
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))

    shared = set(solves.solver[solves.shared_by > 1])
    present = {
        name + (" (shared time)" if name in shared else ""): style
        for name, style in styles.items()
        if name in set(solves.solver)
    }
    keys: list[tuple[str, Style]] = [
        (f"{sense} Z", {"linestyle": line}) for sense, line in _LINES.items()
    ]
    keys.append((f"α = {alpha:g}", {"linestyle": ":"}))
    if np.isinf(solves.z).any():
        keys.append(("infinite Z", {"marker": "^", "linestyle": "", "markerfacecolor": "none"}))
    if not solves.solved.all():
        keys.append(("no result", {"marker": "x", "linestyle": ""}))
    add_legend(figure, present, keys)
    caption = (
        "Medians over repeats. Infinite Z, and solves without a result, are marked on the frame."
    )
    return Picture(
        f"curves-{file_stem(dataset)}", f"{dataset}: Z, p and time against n", caption, figure
    )


def _lower_median(values: "pd.Series[float]") -> float:
    ordered = np.sort(values.dropna().to_numpy())
    return float(ordered[(len(ordered) - 1) // 2]) if len(ordered) else np.nan


def _mark_edge(
    axes: Axes, sizes: "pd.Index[int]", height: float, marker: str, style: Style
) -> None:
    shown = sizes[:: max(1, len(sizes) // _MOST_MARKERS)]
    if len(shown):
        axes.plot(
            shown,
            np.full(len(shown), height),
            marker,
            color=style["color"],
            markerfacecolor="none",
            markersize=6,
            transform=axes.get_xaxis_transform(),
            clip_on=False,
        )
