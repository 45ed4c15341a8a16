"""The range of p-values against n."""

from matplotlib.ticker import MaxNLocator

from robustz.analysis.verdict import Alternative, Verdict
from robustz.report.style import GREY, Picture, Style, add_legend, panels


def p_range(verdicts: list[Verdict], alpha: float, alternative: Alternative) -> Picture:
    figure, (axes,) = panels(1, height=4.2)
    sizes, lowest, highest = (
        [getattr(v, field) for v in verdicts] for field in ("n", "p_min", "p_max")
    )
    marker = "o" if len(verdicts) <= 60 else ""
    bounded = " (an upper bound where it is 1)" * any(
        verdict.p_max_is_bound for verdict in verdicts
    )
    top: Style = {"color": "#D55E00", "linestyle": "--", "marker": marker}
    bottom: Style = {"color": "#0072B2", "marker": marker}
    level: Style = {"color": GREY, "linestyle": ":"}
    axes.fill_between(sizes, lowest, highest, color="#56B4E9", alpha=0.2, linewidth=0)
    axes.plot(sizes, highest, markersize=3, **top)
    axes.plot(sizes, lowest, markersize=3, **bottom)
    axes.axhline(alpha, **level)
    extra: dict[str, Style] = {}
    if unproved := [verdict for verdict in verdicts if not verdict.proved]:
        cross: Style = {"color": GREY, "linestyle": "", "marker": "x"}
        extra["not proved"] = cross
        for field in ("p_min", "p_max"):
            axes.plot([v.n for v in unproved], [getattr(v, field) for v in unproved], **cross)
    title = f"p-values over all matchings (alternative: {alternative})"
    axes.set(xlabel="pairs, n", ylabel="p-value", ylim=(-0.03, 1.03), title=title)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(
        figure, extra | {f"largest p{bounded}": top, "smallest p": bottom, f"α = {alpha:g}": level}
    )
    return Picture("p-values", title, "", figure)
