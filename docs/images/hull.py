"""Draws hull.png, for exact-solver.md. Run it from anywhere."""

from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

import robustz
from robustz.report.style import GREY, Picture, add_legend, panels

N = 3
CASES = {
    "Largest S > 0: the optimum is a vertex": {"effect": 0.8, "seed": 2},
    "Largest S < 0: it need not be": {"effect": -2.5, "seed": 51},
}
STYLES = {
    "matchings": {"color": "#56B4E9", "marker": ".", "linestyle": ""},
    "hull": {"color": GREY, "linewidth": 1},
    "Z = Z_max": {"color": "#D55E00", "linestyle": "--", "linewidth": 1.2},
    "optimum": {"color": "black", "marker": "o", "linestyle": "", "markerfacecolor": "none"},
}

figure, axes = panels(2, height=4.2)
for each, (title, parameters) in zip(axes, CASES.items(), strict=True):
    instance = robustz.load_dataset("synthetic", size=6, density=0.45, **parameters)
    chosen = [
        instance.differences[list(rows)]
        for rows in combinations(range(len(instance.pairs)), N)
        if all(len(set(units)) == N for units in instance.pairs[list(rows)].T)
    ]
    points = np.array([(d.sum(), d @ d) for d in chosen])
    vertices = ConvexHull(points).vertices
    s, q = max(points, key=lambda point: point[0] / np.sqrt(point[1]))
    each.plot(*points.T, **STYLES["matchings"])
    each.plot(*points[[*vertices, vertices[0]]].T, **STYLES["hull"])
    each.plot(s, q, markersize=9, **STYLES["optimum"])
    each.set(title=title, xlabel="S", ylabel="Q", xlim=each.get_xlim(), ylim=each.get_ylim())
    totals = np.linspace(0, 3 * s, 200)
    each.plot(totals, q * (totals / s) ** 2, **STYLES["Z = Z_max"])
add_legend(figure, STYLES)
Path(__file__).with_name("hull.png").write_bytes(Picture("hull", "", "", figure).render("png"))
