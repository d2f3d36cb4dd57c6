"""The picture of a sweep: bars, curves over a setting or a value of the problems, or heat maps."""

import itertools
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxclar._plot.colours import cluster_colours
from jaxclar._tables.runs import SCORES, Runs, Score, runs_by_method
from jaxclar._validation import checks

if TYPE_CHECKING:  # Matplotlib is slow to import
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Curve = tuple[list[Any], np.ndarray]


def _text(value: Any) -> str:
    is_number = isinstance(value, numbers.Real)
    return f"{float(f'{value:.3g}'):g}" if is_number else str(value).replace("$", r"\$")


def _means(runs: Runs, score: Score) -> tuple[list[list[Any]], np.ndarray]:
    """Return the values of each axis, and each point's score over the problems and keys."""
    scores = runs.by_problem(score).agg(score.over_problems, skipna=False)
    settings = runs.rows.drop_duplicates("setting").set_index("setting")[runs.axes]
    chosen = settings.astype(object).loc[scores.index]
    points = np.where(chosen.isna(), "None", chosen).tolist()
    ticks = [_in_order(values) for values in zip(*points, strict=True)]
    at = dict(zip(map(tuple, points), scores, strict=True))
    means = [at.get(point, np.nan) for point in itertools.product(*ticks)]
    return ticks, np.reshape(means, [*map(len, ticks)])


def _in_order(values: Iterable[Any]) -> list[Any]:
    distinct = list(dict.fromkeys(values))
    return sorted(distinct) if all(isinstance(v, numbers.Real) for v in distinct) else distinct


def _curves(axes: "Axes", axis: str, curves: dict[str, Curve | None]) -> None:
    """Draw each method's places and scores. One that has no places is a level line."""
    values = [value for curve in curves.values() if curve for value in curve[0]]
    is_numeric = all(isinstance(value, numbers.Real) for value in values)
    styles = zip(cluster_colours(len(curves)), itertools.cycle("osD^vP*X"), strict=False)
    lines = {}
    for (name, curve), (colour, marker) in zip(curves.items(), styles, strict=True):
        if curve and curve[0]:
            places = curve[0] if is_numeric else [*map(_text, curve[0])]
            (lines[name],) = axes.plot(places, curve[1], marker=marker, markersize=4, color=colour)
        elif curve:
            lines[name] = axes.axhline(float(curve[1]), linestyle="--", color=colour)
    is_wide = is_numeric and 0 < 10 * min(values) <= max(values)
    axes.set(xlabel=_text(axis), **{"xscale": "log"} if is_wide else {})
    axes.legend(lines.values(), map(_text, lines), frameon=False, loc=(1.02, 0))


def _over_a_setting(runs: Runs, axis: str, score: Score) -> Curve | None:
    if runs.axes not in ([axis], []):
        return None
    ticks, means = _means(runs, score)
    return ticks[0] if ticks else [], means


def _over_a_value(runs: dict[str, Runs], name: str, score: Score) -> dict[str, Curve | None]:
    """Return each method's curve at its one best setting, which its title then names."""
    curves: dict[str, Curve | None] = {}
    for title, one in runs.items():
        has_truth = score.column == "seconds" and one.rows["error"].notna().any()
        best = one.best(SCORES["error"] if has_truth else score, one.rows["problem"].unique())
        rows = one.rows[one.rows["setting"] == best]
        values = rows.drop_duplicates("problem").set_index("problem")[name]
        levels = one.by_problem(score)[best].groupby(values)
        means = levels.agg(score.over_problems).where(levels.count() == levels.size())
        title += "".join(f", {axis} = {_text(rows[axis].iloc[0])}" for axis in one.axes)
        places = _in_order(values.dropna())
        curves[title] = places, means[places].to_numpy()
    return curves


def _heat_map(axes: "Axes", runs: Runs, score: Score) -> None:
    (ticks, means), names = _means(runs, score), runs.axes
    if len(ticks[0]) > len(ticks[1]):
        ticks, means, names = ticks[::-1], means.T, names[::-1]
    image = axes.imshow(means, cmap="cividis", aspect="auto")
    for (i, j), mean in np.ndenumerate(means):
        colour = "white" if np.asarray(image.norm(mean)) < 0.55 else "black"
        axes.text(j, i, score.text(mean), ha="center", va="center", size=8, color=colour)
    axes.set_xticks(range(len(ticks[1])), map(_text, ticks[1]), size=8)
    axes.set_yticks(range(len(ticks[0])), map(_text, ticks[0]), size=8)
    axes.set(xlabel=names[1], ylabel=names[0])
    axes.figure.colorbar(image, ax=axes, label=score.title, pad=0.01)


def plot_sweep(table: Any, name: str, over: str | None) -> "Figure":
    """Draw a score over the settings, or `over` a value that each problem has."""
    from matplotlib.figure import Figure

    runs, score = runs_by_method(table, name), SCORES[name]
    if over is not None:
        checks.choice("over", over, list(table))
        if any(one.rows.groupby("problem")[over].nunique().max() > 1 for one in runs.values()):
            raise ValueError(f"over must have one value for each problem, and {over} has several")
        axes = Figure(figsize=(6.4, 3.4), layout="constrained").add_subplot(ylabel=score.title)
        _curves(axes, over, _over_a_value(runs, over, score))
        return axes.figure  # type: ignore[return-value]
    if (most := max((one.axes for one in runs.values()), key=len))[2:]:
        raise ValueError(f"a picture has two axes, and this sweep has {most}; select some rows")
    curves = list(dict.fromkeys(one.axes[0] for one in runs.values() if len(one.axes) == 1))
    maps = [title for title, one in runs.items() if len(one.axes) == 2]
    longest = max((max(_means(runs[title], score)[1].shape) for title in maps), default=0)
    count = max(len(curves) + len(maps), 1)
    figure = Figure(figsize=(max(6.4, 1.5 + 0.45 * longest), 3.4 * count), layout="constrained")
    panels = (figure.add_subplot(count, 1, place + 1) for place in range(count))
    for axis, axes in zip(curves, panels, strict=False):
        _curves(
            axes, axis, {title: _over_a_setting(one, axis, score) for title, one in runs.items()}
        )
        axes.set(ylabel=score.title)
    for title, axes in zip(maps, panels, strict=False):
        _heat_map(axes, runs[title], score)
        axes.set(title=_text(title) if len(runs) > 1 else "")
    for axes in panels:
        means = [float(_means(one, score)[1]) for one in runs.values()]
        axes.bar_label(axes.barh([*map(_text, runs)], means), [*map(score.text, means)], padding=3)
        axes.set(xlabel=score.title, ylim=(len(runs) - 0.5, -0.5), xmargin=0.1)
    return figure
