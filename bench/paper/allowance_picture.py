"""The figure for Section 5.4."""

from collections.abc import Sequence

import numpy as np

from robustz.paper.allowance import LARGE_Z, SHARE_IF_SMALL, Gap, allowed_shares
from robustz.report.style import GREY, Picture, Style, add_legend, gap_axis, panels, solver_styles


def allowance_picture(gaps: Sequence[Gap], alpha: float) -> Picture:
    figure, (gap_axes, p_axes) = panels(2, height=4.2)
    styles = solver_styles(gap.method for gap in gaps)
    reach = np.geomspace(1e-3, 1.3 * max(abs(gap.optimum) for gap in gaps), 300)
    for optima in (reach, -reach):
        shares = np.minimum(allowed_shares(optima, alpha), 1e3)
        gap_axes.plot(optima, shares, color="black", linewidth=1.2)
        gap_axes.fill_between(optima, shares, 1e3, color="#D55E00", alpha=0.08, linewidth=0)
    p_axes.axhline(alpha, color="black", linewidth=1.2)
    p_axes.axhspan(alpha, 1, color="#D55E00", alpha=0.08, linewidth=0)
    for method, style in styles.items():
        own = [gap for gap in gaps if gap.method == method]
        points: Style = style | {"linestyle": "", "markersize": 5, "markerfacecolor": "none"}
        styles[method] = {key: value for key, value in points.items() if key != "markersize"}
        gap_axes.plot([gap.optimum for gap in own], [gap.share for gap in own], **points)
        p_axes.plot([gap.optimum for gap in own], [gap.error_in_p for gap in own], **points)
    gap_axes.axhline(SHARE_IF_SMALL, color=GREY, linestyle=":", linewidth=1)
    top = max(10.0, *(1.5 * gap.share for gap in gaps))
    gap_axes.set(ylabel="gap, as a share of the optimum", ylim=(gap_axis(gap_axes, top), top))
    p_axes.set(
        ylabel="error in p", ylim=(-0.02, max(2 * alpha, *(1.08 * g.error_in_p for g in gaps)))
    )
    for axes in (gap_axes, p_axes):
        axes.set_xscale("symlog", linthresh=LARGE_Z, linscale=2)
        axes.set_xticks([z for z in (-20, -4, -2, 0, 2, 4, 20) if abs(z) <= reach[-1]])
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(
            xlabel="the true Z_max, or −Z_min",
            xlim=(min(-LARGE_Z, *(1.3 * g.optimum for g in gaps)), reach[-1]),
        )
    keys: list[tuple[str, Style]] = [
        (f"p is off by α = {alpha:g}", {"color": "black"}),
        (f"the paper's {SHARE_IF_SMALL:.0%}", {"linestyle": ":"}),
    ]
    add_legend(figure, styles, keys)
    caption = (
        "Each point is a value of Tables 3 and 4. In the shaded part, the method's p is off by "
        "more than α, which is the paper's test of whether a gap can change the inference. "
        f"The horizontal axis is logarithmic beyond ±{LARGE_Z:g}."
    )
    return Picture(
        "allowable-gap", "True gaps and the allowable gap (Section 5.4)", caption, figure
    )
