"""The picture of a sweep: bars for no axis, curves for one, and heat maps for two."""

import itertools
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxclar._batch.summary import SCORES, Runs, runs_by_method
from jaxclar._plot.colours import cluster_colours

if TYPE_CHECKING:  # Matplotlib is slow to import
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _text(value: Any) -> str:
    is_number = isinstance(value, numbers.Real)
    return f"{float(f'{value:.3g}'):g}" if is_number else str(value).replace("$", r"\$")


def _means(runs: Runs) -> tuple[list[list[Any]], np.ndarray]:
    """Return the values of each axis, and each point's mean score over the problems and keys."""
    points = [point for problem in runs.scores.values() for point in problem]
    ticks = [list(dict.fromkeys(values)) for values in zip(*points, strict=True)]
    ticks = [sorted(one) if all(isinstance(v, numbers.Real) for v in one) else one for one in ticks]
    means = [
        np.mean([np.mean(problem.get(point, np.nan)) for problem in runs.scores.values()])
        for point in itertools.product(*ticks)
    ]
    return ticks, np.reshape(means, [*map(len, ticks)])


def _curves(axes: "Axes", axis: str, runs: dict[str, Runs]) -> None:
    """Draw a curve for each method. One that has no axis is a level line."""
    shown = {name: _means(one) for name, one in runs.items() if one.axes in ([axis], [])}
    values = [value for ticks, _ in shown.values() for one in ticks for value in one]
    is_numeric = all(isinstance(value, numbers.Real) for value in values)
    styles = zip(cluster_colours(len(runs)), itertools.cycle("osD^vP*X"), strict=False)
    for name, (colour, marker) in zip(runs, styles, strict=True):
        ticks, means = shown.get(name, (None, np.nan))
        if ticks:
            places = ticks[0] if is_numeric else [*map(_text, ticks[0])]
            axes.plot(places, means, marker=marker, markersize=4, color=colour, label=_text(name))
        elif name in shown:
            axes.axhline(float(means), linestyle="--", color=colour, label=_text(name))
    is_wide = is_numeric and 0 < 10 * min(values) <= max(values)
    axes.set(xlabel=axis, **{"xscale": "log"} if is_wide else {})
    axes.legend(frameon=False)


def _heat_map(axes: "Axes", runs: Runs, decimals: int, label: str) -> None:
    (ticks, means), names = _means(runs), runs.axes
    if len(ticks[0]) > len(ticks[1]):
        ticks, means, names = ticks[::-1], means.T, names[::-1]
    image = axes.imshow(means, cmap="cividis", aspect="auto")
    for (i, j), mean in np.ndenumerate(means):
        colour = "white" if np.asarray(image.norm(mean)) < 0.55 else "black"
        axes.text(j, i, f"{mean:.{decimals}f}", ha="center", va="center", size=8, color=colour)
    axes.set_xticks(range(len(ticks[1])), map(_text, ticks[1]), size=8)
    axes.set_yticks(range(len(ticks[0])), map(_text, ticks[0]), size=8)
    axes.set(xlabel=names[1], ylabel=names[0])
    axes.figure.colorbar(image, ax=axes, label=label, pad=0.01)


def plot_sweep(table: Any, score: str) -> "Figure":
    """Draw the mean score over the problems and keys."""
    from matplotlib.figure import Figure

    runs, (label, _, decimals, _) = runs_by_method(table, score), SCORES[score]
    for one in (one for one in runs.values() if len(one.axes) > 2):
        raise ValueError(f"a picture has two axes, and this sweep has {one.axes}; select some rows")
    curves = list(dict.fromkeys(one.axes[0] for one in runs.values() if len(one.axes) == 1))
    maps = [name for name, one in runs.items() if len(one.axes) == 2]
    longest = max((max(_means(runs[name])[1].shape) for name in maps), default=0)
    count = max(len(curves) + len(maps), 1)
    figure = Figure(figsize=(max(6.4, 1.5 + 0.45 * longest), 3.4 * count), layout="constrained")
    panels = (figure.add_subplot(count, 1, place + 1) for place in range(count))
    for axis, axes in zip(curves, panels, strict=False):
        _curves(axes, axis, runs)
        axes.set(ylabel=label)
    for name, axes in zip(maps, panels, strict=False):
        _heat_map(axes, runs[name], decimals, label)
        axes.set(title=_text(name) if len(runs) > 1 else "")
    for axes in panels:
        bars = axes.barh([*map(_text, runs)], [float(_means(one)[1]) for one in runs.values()])
        axes.bar_label(bars, fmt=f"%.{decimals}f", padding=3)
        axes.set(xlabel=label, ylim=(len(runs) - 0.5, -0.5), xmargin=0.1)
    return figure
