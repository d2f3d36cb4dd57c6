"""The figures that need only the saved results."""

from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxclar
from experiments.figures.style import COLOURS, LINES, MARKERS, new_figure, save
from experiments.figures.tables import typeset
from experiments.protocols import MOTION_LAM

_LAM, _ERROR = r"$\lambda$", "mean error (%)"


def _line(axes: Axes, i: int, x: object, y: object, label: str, dots: bool = False) -> None:
    style = {"color": COLOURS[i], "linestyle": LINES[i], "marker": MARKERS[i] if dots else ""}
    axes.plot(np.asarray(x), np.asarray(y), label=label, markersize=3.5, **style)  # type: ignore[arg-type]


def _figure4(table: pd.DataFrame) -> Figure:
    figure = new_figure(8, 3)
    wide, near = figure.subplots(1, 2)
    names = {"all": "all sequences", "2": "2 motions", "3": "3 motions"}
    for axes, shown in ((wide, table), (near, table[table["lam"].between(30, 120)])):
        for i, (group, name) in enumerate(names.items()):
            part = shown[shown["group"] == group]
            _line(axes, i, part["lam"], part["error"], name, dots=True)
        axes.axvline(MOTION_LAM, color="0.6", linewidth=0.8, label=f"the paper's {_LAM}")
        axes.set(xlabel=_LAM, ylabel=_ERROR, ylim=(0, None))
    wide.set(xscale="log", title="Hopkins 155")
    near.set(title="Near the paper's value")
    figure.legend(
        *wide.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _swept(means: pd.DataFrame, title: str) -> Figure:
    """Return the library's picture of a sweep, from its mean errors in percent."""
    table = means.filter(["method", "lam", "gamma"]).assign(error=means["error"] / 100)
    figure = jaxclar.plot(table.assign(problem="mean", key=0))
    figure.axes[0].set_title(title)
    return figure


def _convergence(table: pd.DataFrame) -> Figure:
    figure = new_figure(8, 5)
    names = {
        "change": "change in $Z$",
        "data": "$X - XZ - E$",
        "split": "$Z - J$",
        "stationarity": "stationarity",
    }
    later = table[table["iteration"] > 1]  # the first Z is I, which fits exactly
    columns = figure.subplots(2, 2, sharex="col").T
    for (top, bottom), (problem, part) in zip(columns, later.groupby("problem"), strict=True):
        top.plot(part["iteration"], part["objective"], color="black")
        top.set(title=problem, ylabel="objective", ylim=(0, None))
        for i, (column, name) in enumerate(names.items()):
            _line(bottom, i, part["iteration"], part[column], name)
        bottom.set(xlabel="iteration", ylabel="relative residual", yscale="log")
    figure.legend(
        *bottom.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _starts(table: pd.DataFrame) -> Figure:
    figure = new_figure(8, 3.8)
    usual = table[table["start"] == "identity"].set_index("problem")["error"]
    others = table[table["start"] != "identity"]
    for axes, (data, rows) in zip(figure.subplots(1, 2), others.groupby("data"), strict=True):
        axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8, label="no difference")
        for i, (start, part) in enumerate(rows.groupby("start", sort=False)):
            style = {"marker": MARKERS[i], "edgecolors": COLOURS[i], "facecolors": "none"}
            axes.scatter(
                part["problem"].map(usual), part["error"], 30 + 40 * i, label=start, **style
            )
        axes.set(xlabel="error from $J = I$ (%)", ylabel="error from a random $J$ (%)")
        axes.set_title(f"{data}: {rows['problem'].nunique()} problems")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _surrogates() -> Figure:
    figure, mu, s = new_figure(8, 3), 1.0, np.linspace(0, 5, 251)
    values, proxes = figure.subplots(1, 2)
    curves = {
        "LogDet": (np.log1p(s * s), np.diag(jaxclar.prox_logdet(np.diag(s), mu))),
        "nuclear norm": (s, np.maximum(s - 1 / mu, 0)),
        "rank": (s > 0, s * (s * s > 2 / mu)),
    }
    for i, (name, (value, prox)) in enumerate(curves.items()):
        _line(values, i, s, value, name)
        _line(proxes, i, s, prox, name)
    values.set(xlabel=r"singular value $\sigma$", ylabel="penalty", title="Rank surrogates")
    proxes.set(xlabel=r"singular value $\sigma$", ylabel="after the prox")
    proxes.set_title(rf"Their proxes at $\mu = {mu:g}$")
    values.legend(frameon=False)
    return figure


def _missing_curve(table: pd.DataFrame) -> Figure:
    figure = new_figure(8, 3.2)
    for axes, (data, rows) in zip(figure.subplots(1, 2), table.groupby("data"), strict=True):
        for i, filler in enumerate(("jaxclar", "KNNImputer", "means")):
            _line(axes, i, rows["lost"], rows[filler], f"filled by {filler}", dots=True)
        axes.set(xlabel="share that is lost (%)", ylabel=_ERROR, title=data, ylim=(0, None))
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _trust(table: pd.DataFrame) -> Figure:
    figure = new_figure(6, 3.6)
    axes = figure.subplots()
    for i, data in enumerate(("whole", "thinned")):
        part = table[(table["form"] == data) & (table["key"] == 0)]
        style = {"marker": MARKERS[i], "edgecolors": COLOURS[i], "facecolors": "none"}
        axes.scatter(part["trust"], part["error"], 25, label=data, **style)  # type: ignore[arg-type]
    axes.set(xlabel="trust", ylabel="error (%)", xlim=(0, 1.02))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _minimum(table: pd.DataFrame) -> Figure:
    """Return a column for each data set: the two ways' errors, and how far apart they end."""
    figure, (schedule, minimum) = new_figure(9, 7.5), table["way"].unique()
    panels = figure.subplots(3, table["data"].nunique(), sharex="col", squeeze=False)
    for (first, second, third), (data, rows) in zip(
        panels.T, table.groupby("data", sort=False), strict=True
    ):
        for i, (name, runs) in enumerate(rows.groupby("method", sort=False)):
            ways = runs.pivot(index="lam", columns="way", values=["error", "objective"])
            above = 100 * (ways["objective", schedule] / ways["objective", minimum] - 1)
            curves = (
                (first, ways["error", schedule]),
                (second, ways["error", minimum]),
                (third, above),
            )
            for axes, curve in curves:
                _line(axes, i, ways.index, curve, str(name), dots=True)
        first.set(title=data, xscale="log", ylim=np.array([-0.03, 1.05]) * rows["error"].max())
        second.set(ylim=first.get_ylim())
        third.set(xlabel=_LAM)
    labels = (
        "error (%) under\nthe paper's schedule",
        "error (%) at\nthe minimum",
        "the schedule's objective,\n% above the minimum",
    )
    for axes, label in zip(panels[:, 0], labels, strict=True):
        axes.set(ylabel=label)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    return figure


_FROM_TABLES: dict[str, Callable[[pd.DataFrame], Figure]] = {
    "figure4": _figure4,
    "heatmap": lambda table: _swept(table, "Hopkins 155, at most 100 iterations"),
    "convergence": _convergence,
    "starts": _starts,
    "missing_curve": _missing_curve,
    "trust": _trust,
    "minimum": _minimum,
    "surrogates_motions": lambda table: _swept(table, "Hopkins 155"),
    "surrogates_faces": lambda table: _swept(table, "The first ten faces"),
}


def redraw(out: Path, *names: str) -> None:
    """Draw the named figures; with no names, every figure and table whose results are there."""
    if jax.process_index():
        return
    if not names:
        if not any(out.glob("*.csv")):
            raise FileNotFoundError(f"{out} holds no results; run `python -m experiments all`")
        names = ("surrogates", *(name for name in _FROM_TABLES if (out / f"{name}.csv").exists()))
        typeset(out)
    for name in names:
        if name == "surrogates":
            save(_surrogates(), out, name)
        else:
            table = pd.read_csv(out / f"{name}.csv", dtype={"group": str, "problem": str})
            save(_FROM_TABLES[name](table), out, name)
