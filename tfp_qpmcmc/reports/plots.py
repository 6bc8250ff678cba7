"""Pictures of draws. Each takes `rows`: a label and an array [chain, draw] for every number."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.ndimage

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = list[tuple[str, np.ndarray]]

_MAX_POINTS = 4000
_MASSES = (0.95, 0.68)


def plot_traces(rows: Rows, max_rows: int, notes: list[str]) -> "Figure":
    import matplotlib.pyplot as plt

    shown = rows[:max_rows]
    figure, grid = plt.subplots(
        len(shown),
        2,
        figsize=(9, 0.6 + 1.2 * len(shown)),
        width_ratios=[1, 2],
        squeeze=False,
        layout="constrained",
    )
    for (label, values), (histogram, trace) in zip(shown, grid, strict=True):
        values = values.astype(float)
        edges = np.histogram_bin_edges(values, 30)
        for chain in values:
            histogram.stairs(np.histogram(chain, edges)[0], edges)
            trace.plot(chain, linewidth=0.4, alpha=0.7)
        histogram.set(ylabel=label, yticks=[])
    grid[-1, 1].set(xlabel="draw")
    _title(figure, shown, rows, notes)
    return figure


def plot_pairs(rows: Rows, max_rows: int, notes: list[str]) -> "Figure":
    import matplotlib.pyplot as plt

    shown = rows[:max_rows]
    size, stride = len(shown), max(shown[0][1].size // (10 * _MAX_POINTS), 1)
    values = [x[:, ::stride].astype(float).ravel() for _, x in shown]
    edges = [_edges(x) for x in values]
    inches = 2.2 + 1.3 * size
    figure, grid = plt.subplots(size, size, figsize=(inches, inches), squeeze=False)
    for i, j in np.ndindex(size, size):
        axes: Axes = grid[i][j]
        if j > i:
            axes.set_axis_off()
            continue
        if i == j:
            axes.stairs(np.histogram(values[i], edges[i])[0], edges[i], fill=True, alpha=0.7)
            axes.set(yticks=[])
        else:
            few = slice(None, None, max(len(values[i]) // _MAX_POINTS, 1))
            axes.plot(values[j][few], values[i][few], ".", markersize=1.5, alpha=0.25)
            _contours(axes, values[j], values[i], edges[j], edges[i])
            axes.set(ylim=edges[i][[0, -1]], ylabel=shown[i][0] if j == 0 else "")
        axes.set(xlim=edges[j][[0, -1]], xlabel=shown[j][0] if i == size - 1 else "")
        axes.locator_params(axis="x" if i == j else "both", nbins=4)
        axes.tick_params(labelbottom=i == size - 1, labelleft=j == 0, labelsize=8)
        axes.tick_params(axis="x", labelrotation=45)
    margin = 0.85 / inches
    figure.subplots_adjust(margin, margin, 0.98, 1 - margin / 2, wspace=0.08, hspace=0.08)
    _title(figure, shown, rows, notes)
    return figure


def _edges(values: np.ndarray) -> np.ndarray:
    """Bins for all but the farthest draws, which heavy tails would let flatten the rest."""
    low, high = np.quantile(values, [0.001, 0.999], method="nearest")
    if high - low < 50 and not (values % 1).any():
        return np.arange(low - 0.5, high + 1)
    margin = 0.08 * (high - low) or 0.5
    return np.linspace(low - margin, high + margin, 51)


def _contours(axes: "Axes", x: np.ndarray, y: np.ndarray, *edges: np.ndarray) -> None:
    """Around the densest 68% and 95% of the draws."""
    if min(map(len, edges)) < 10:
        return
    density = scipy.ndimage.gaussian_filter(np.histogram2d(x, y, edges)[0], 1)
    ordered = np.sort(density.ravel())[::-1]
    levels = ordered[np.searchsorted(ordered.cumsum(), np.multiply(_MASSES, ordered.sum()))]
    centers = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    axes.contour(*centers, density.T, np.unique(levels), colors="black", linewidths=0.7)


def _title(figure: "Figure", shown: Rows, rows: Rows, notes: list[str]) -> None:
    if len(shown) < len(rows):
        notes = [f"The first {len(shown)} of {len(rows)} numbers", *notes]
    if notes:
        figure.suptitle(". ".join(notes))
