"""The figures of a test: estimates, survival, Z against the slack, the Love plot, and p against n.

Each comes with its title and its caption, as a `Picture` that the report embeds or `plot` saves.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, PercentFormatter

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.chance import PairedTests
from robustz.analysis.computing.slack import Breakdown, RangeAtSlack
from robustz.analysis.presenting import phrases
from robustz.datasets.balance import USUAL_BALANCE
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Floats, weighted_counts
from robustz.report.style import GREY, Picture, Style, add_legend, literal, panels

_BLUE = "#0072B2"
_SKY = "#56B4E9"
_RED = "#D55E00"
_GREEN = "#009E73"
_PINK = "#CC79A7"

_REJECTS: Style = {"color": _BLUE, "marker": "o", "linestyle": ""}
_DOES_NOT_REJECT: Style = {"color": _RED, "marker": "x", "linestyle": ""}
_RANGE: Style = {"color": _SKY, "linewidth": 9, "solid_capstyle": "butt"}
_INTERVAL: Style = {"color": "black", "linewidth": 1.2}
_DOTTED: Style = {"color": GREY, "linestyle": ":"}
_BREAKDOWN: Style = {"color": _GREEN, "linestyle": "--"}
_STUDY_SLACK: Style = {"color": GREY, "linestyle": "-", "linewidth": 0.8}
_LIMIT: Style = {"color": _GREEN, "linestyle": "", "marker": "|", "markeredgewidth": 2}
_UNPROVED: Style = {"color": GREY, "linestyle": "", "marker": "x"}
_MATCHINGS: dict[str, Style] = {
    "before": {"color": GREY, "marker": "o", "markerfacecolor": "none"},
    "yours": {"color": _PINK, "marker": "s"},
    "closest": {"color": "black", "marker": "o"},
    "min": {"color": _RED, "marker": "v"},
    "max": {"color": _BLUE, "marker": "^"},
    "average": {"color": _GREEN, "marker": "D"},
}

# More than these would be too crowded to read.
_MOST_DOTS = 500
_MOST_MARKERS = 60
_MOST_ROWS = 60
_LONGEST_NAME = 36
# On each side, as a share of what the other figures span.
_ROOM_FOR_THE_WORST_CASE = 0.25
# A curve is drawn at so many times, and so gives away no unit's own.
_TIMES_ON_A_CURVE = 120


def estimates_picture(analysis: Analysis) -> Picture:
    """Draw the answer, one matching, those that were averaged, and the worst case.

    The axis spans all but the worst case, which can be many times as wide, and may run off it.
    """
    sample, reference = analysis.sample, analysis.reference_set
    is_ratio = sample.effect.is_ratio
    tests = phrases.plotted_tests(analysis)
    figure, (axes,) = panels(1, height=1.7 + 0.6 * (len(tests) + bool(reference)))
    if is_ratio:
        axes.set_xscale("log")
    axes.axvline(sample.effect.shown(sample.design.null), **_DOTTED)

    labels = list(tests)  # a row for each, from the top
    for row, test in enumerate(tests.values()):
        axes.plot([test.ci_low, test.ci_high], [row, row], **_INTERVAL)
        dot = _REJECTS if test.p <= analysis.request.alpha else _DOES_NOT_REJECT
        axes.plot([test.estimate], [row], markersize=9, markeredgewidth=2, **dot)
    if reference:
        _scatter(axes, reference.tests, sample, row=len(labels))
        labels.append(phrases.chance_label(reference.name, reference.tests))
    if ends := phrases.plotted_worst_case(analysis):
        _draw_worst_case(axes, ends, row=len(labels))
        labels.append("chosen by\nthe outcomes")

    if is_ratio:
        _label_ratios(axes)
    axes.set_yticks(range(len(labels)), labels)
    axes.grid(axis="y", visible=False)
    axes.set_xlabel("\n".join(map(literal, phrases.estimate_axis(sample))))
    axes.set_ylim(len(labels) - 0.5, -0.5)
    legend = {
        "rejects": _REJECTS,
        "does not reject": _DOES_NOT_REJECT,
        f"{phrases.level(analysis.request.alpha)} confidence interval": _INTERVAL,
        "the null effect" if sample.design.null else "no effect": _DOTTED,
    }
    add_legend(figure, legend)
    caption = f"Each small dot is one matching's {phrases.estimate_name(sample)}."
    if ends:
        caption += (
            " The band runs from the least to the greatest that was found by choosing a matching "
            "for its outcomes. An arrow means that it goes on beyond the picture."
        )
    if ends and reference and reference.name == "reruns":
        caption += " Reruns are not held to the same units or limits, so they can lie outside it."
    return Picture("estimates", "The estimate in other matchings", caption, figure)


def _draw_worst_case(axes: Axes, ends: list[tuple[float, str]], row: int) -> None:
    """Draw the range as a band with its ends' values. It widens the axis only a little."""
    (low, low_label), (high, high_label) = ends
    left, right = low, high
    if len(axes.lines) > 1:  # there is more to show than the line of no effect
        scale = axes.xaxis.get_transform()
        least, most = scale.transform(axes.dataLim.intervalx)
        room = _ROOM_FOR_THE_WORST_CASE * (most - least)
        least, most = scale.inverted().transform(np.array([least - room, most + room]))
        left, right = max(low, least), min(high, most)
    axes.plot([left, right], [row, row], **_RANGE)
    # One label stands above and one below, so that those of a short band do not overlap.
    for label, at, value, arrow, side, rise in (
        (low_label, left, low, "<", "left", 12),
        (high_label, right, high, ">", "right", -12),
    ):
        if at != value:
            axes.plot([at], [row], marker=arrow, markersize=15, color=_SKY)
        axes.annotate(label, (at, row), (0, rise), textcoords="offset points", ha=side, va="center")


def _scatter(axes: Axes, tests: PairedTests, sample: Sample, row: int) -> None:
    """Draw a dot for each matching's estimate, jittered about the row."""
    step = math.ceil(len(tests.z) / _MOST_DOTS)
    values = phrases.single_estimates(tests, sample)[::step]
    values = np.where(tests.standard_error[::step] < math.inf, values, np.nan)
    rejects = tests.rejects[::step] > 0
    heights = row + np.random.default_rng(0).uniform(-0.3, 0.3, len(values))
    for style, chosen in ((_REJECTS, rejects), (_DOES_NOT_REJECT, ~rejects)):
        axes.plot(values[chosen], heights[chosen], markersize=3, alpha=0.45, **style)


def _label_ratios(axes: Axes) -> None:
    """Mark a logarithmic axis with plain numbers, evenly unless it spans a factor of ten."""
    low, high = axes.get_xlim()
    if high < 10 * low:
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}"))


def survival_curves(analysis: Analysis) -> Iterator[Picture]:
    """Yield each group's Kaplan–Meier curve, after and before matching, if there are times."""
    sample, reference = analysis.sample, analysis.reference_set
    survival = sample.effect.survival
    if survival is None:
        return
    weights, how = np.ones(len(survival.times)), ""
    if reference:
        weights, how = np.abs(reference.made.mean_weights), f"averaged over the {reference.name}"
    elif analysis.estimates.primary:
        units = sample.sets(analysis.primary_pairs).units
        weights = weighted_counts(units.numbers, units.weights, len(weights))
        how = f"in {phrases.primary_name(analysis)}"
    count = len(sample.treated_rows)
    groups = sample.as_named(slice(count), slice(count, None))
    latest = [np.sort(survival.times[group][weights[group] > 0])[::-1] for group in groups]
    if min(map(len, latest)) < phrases.FEWEST_UNITS:
        return
    end = min(times[phrases.FEWEST_UNITS - 1] for times in latest)
    times = np.linspace(0, float(f"{end:.2g}"), _TIMES_ON_A_CURVE)

    figure, (axes,) = panels(1, height=4.2)
    legend: dict[str, Style] = {}
    names = f"{sample.levels.treated} (treated)", f"{sample.levels.control} (control)"
    for name, group, colour in zip(names, groups, (_BLUE, _RED), strict=True):
        curves = {f"{name}, before matching": (np.ones(len(weights)), {"linestyle": ":"})}
        if how:
            curves[f"{name}, matched"] = weights, {"linestyle": "-"}
        for label, (by_unit, style) in curves.items():
            legend[label] = {"color": colour, **style}
            curve = survival.of(group).curve(by_unit[group], times)
            axes.step(times, curve, where="post", **legend[label])
    legend["horizon of the restricted mean"] = _STUDY_SLACK
    axes.axvline(sample.effect.horizon or 0.0, **_STUDY_SLACK)
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    axes.set_xlabel(literal(sample.design.outcome))
    axes.set_ylabel(literal(f"without the event ({sample.design.event})"))
    axes.set(xlim=(0, None), ylim=(0, 1.02))
    add_legend(figure, legend)
    caption = f"They end where a group has about {phrases.FEWEST_UNITS} units left at risk."
    if how:
        caption = f"The matched curves give each unit its weight, {how}. {caption}"
    yield Picture("survival", "Kaplan–Meier curves", caption, figure)


def z_against_slack(
    curve: list[RangeAtSlack],
    closest_z: float,
    critical: Iterable[float],
    breakdown: Breakdown | None,
    study_slack: float | None,
) -> Picture:
    """Draw how the range of Z widens with the slack, and where it meets the ``critical`` values."""
    figure, (axes,) = panels(1, height=4.2)
    slacks, lows, highs, low_bounds, high_bounds = np.array(curve).T
    legend: dict[str, Style] = {}
    for name, values in (("max", highs), ("min", lows)):
        legend[f"{'largest' if name == 'max' else 'smallest'} Z"] = _MATCHINGS[name]
        finite = np.where(np.isinf(values), np.nan, values)
        axes.plot(slacks, finite, markersize=4, **_MATCHINGS[name])
    legend["closest matching"] = _MATCHINGS["closest"] | {"linestyle": ""}
    axes.plot([0], [closest_z], markersize=6, **legend["closest matching"])
    for value in filter(math.isfinite, critical):
        legend["where the verdict changes"] = _DOTTED
        axes.axhline(value, **_DOTTED)
    if breakdown and breakdown.high < math.inf:
        legend["breakdown slack"] = _BREAKDOWN
        axes.axvline(breakdown.high, **_BREAKDOWN)
        axes.axvspan(breakdown.low, breakdown.high, color=_GREEN, alpha=0.2, linewidth=0)
    if study_slack is not None and study_slack < math.inf:
        legend["this test's slack"] = _STUDY_SLACK
        axes.axvline(study_slack, **_STUDY_SLACK)
    _shade(axes, slacks, np.array([low_bounds, high_bounds]))
    axes.xaxis.set_major_formatter(PercentFormatter(1.0))
    axes.set(xlabel="slack: total distance above that of the closest matching", ylabel="Z")
    add_legend(figure, legend)

    caption = (
        "Each marker is a real matching. At each marked slack, no matching that meets the limits "
        "has a Z outside the shaded band. An infinite Z is not drawn."
    )
    if any(point.is_open for point in curve):
        caption += (
            " Where the band reaches beyond the markers, the time ran out, and the true extreme "
            "lies between the two. Where it reaches the frame, no bound was proved."
        )
    if curve[0].slack:
        caption += " To the left of the first markers, no balanced matching was found."
    return Picture("slack", "The range of Z against the slack", caption, figure)


def _shade(axes: Axes, slacks: Floats, bounds: Floats) -> None:
    """Shade between the lower and the upper bounds, and up to the frame where one is infinite."""
    axes.update_datalim([(0.0, bound) for bound in bounds[np.isfinite(bounds)]])
    axes.autoscale_view()
    frame = axes.get_ylim()
    low, high = bounds.clip(*frame)
    axes.fill_between(slacks, low, high, color=_SKY, alpha=0.2, linewidth=0)
    axes.set_ylim(frame)


def love_plot(balance: pd.DataFrame, labels: dict[str, str]) -> Picture:
    """Draw the standardised differences, with a row for each covariate (Love, 2002)."""
    matchings = [name for name in _MATCHINGS if name in balance]
    least_balanced = balance[matchings].abs().max(axis=1).nlargest(_MOST_ROWS).index
    shown = balance.loc[least_balanced.sort_values()]
    figure, (axes,) = panels(1, height=1.4 + 0.34 * len(shown))
    rows = np.arange(len(shown))
    legend: dict[str, Style] = {}
    for offset, name in zip(np.linspace(-0.18, 0.18, len(matchings)), matchings, strict=True):
        legend[labels[name]] = _MATCHINGS[name] | {"linestyle": ""}
        axes.plot(shown[name], rows + offset, markersize=5, **legend[labels[name]])
    axes.axvline(0, color="black", linewidth=0.8)
    rule_of_thumb = legend[f"±{USUAL_BALANCE} SD"] = _DOTTED | {"linewidth": 1}
    for side in (-1, 1):
        axes.axvline(side * USUAL_BALANCE, **rule_of_thumb)
        if shown.limit.notna().any():
            legend["limit"] = _LIMIT
            axes.plot(side * shown.limit, rows, markersize=14, **_LIMIT)
    axes.set_yticks(rows, [literal(_shortened(name)) for name in shown.covariate])
    axes.set_xlabel("standardised mean difference, treated − control")
    axes.set_ylim(len(shown) - 0.5, -0.5)
    add_legend(figure, legend)
    caption = "The closer to 0, the more alike the groups. Within 0.1 SD is a common rule of thumb."
    if len(shown) < len(balance):
        caption += f" These are the {len(shown)} least balanced of {len(balance)} rows."
    return Picture("love-plot", "Love plot", caption, figure)


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}…"


def p_against_n(analysis: Analysis) -> Picture:
    """Draw the range of p at each number of pairs that was tested."""
    sample, request, verdicts = analysis.sample, analysis.request, analysis.verdicts
    figure, (axes,) = panels(1, height=4.2)
    sizes = [verdict.n for verdict in verdicts]
    lowest = [verdict.p_min for verdict in verdicts]
    highest = [verdict.p_max for verdict in verdicts]
    marker = "o" if len(verdicts) <= _MOST_MARKERS else ""
    top: Style = {"color": _RED, "linestyle": "--", "marker": marker}
    bottom: Style = {"color": _BLUE, "marker": marker}
    axes.fill_between(sizes, lowest, highest, color=_SKY, alpha=0.2, linewidth=0)
    axes.plot(sizes, highest, markersize=3, **top)
    axes.plot(sizes, lowest, markersize=3, **bottom)
    axes.axhline(request.alpha, **_DOTTED)

    legend: dict[str, Style] = {}
    if unproved := [verdict for verdict in verdicts if not verdict.proved]:
        legend["not proved"] = _UNPROVED
        open_sizes = [verdict.n for verdict in unproved]
        axes.plot(open_sizes, [verdict.p_min for verdict in unproved], **_UNPROVED)
        axes.plot(open_sizes, [verdict.p_max for verdict in unproved], **_UNPROVED)
    has_bound = any(verdict.p_max_is_bound for verdict in verdicts)
    largest = "largest p (an upper bound where it is 1)" if has_bound else "largest p"
    legend |= {largest: top, "smallest p": bottom, f"α = {request.alpha:g}": _DOTTED}

    title = f"p-values over all matchings (alternative: {request.alternative})"
    subtitle = literal(f"{sample.design.outcome}, by {phrases.contrast(sample)}")
    axes.set(xlabel="pairs, n", ylabel="p-value", ylim=(-0.03, 1.03), title=f"{title}\n{subtitle}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(figure, legend)
    return Picture("p-values", title, "", figure)
