"""The two charts of docs/speed.md, from the saved benchmarks."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from experiments.figures.style import COLOURS, MARKERS, new_figure, save


def _peers(table: pd.DataFrame) -> Figure:
    figure = new_figure(8, 3.8)
    axes = figure.subplots()
    shown = {
        "jaxclar, later fit": ("jaxclar", "seconds"),
        "jaxclar, first fit": ("jaxclar", "cold_seconds"),
        "spectral clustering": ("spectral", "seconds"),
        "UMAP with k-means, later": ("UMAP", "seconds"),
    }
    for i, (label, (method, column)) in enumerate(shown.items()):
        part = table[table["method"] == method]
        style = {"marker": MARKERS[i], "edgecolors": COLOURS[i], "facecolors": "none"}
        axes.scatter(part["samples"], part[column], 25, label=label, **style)  # type: ignore[arg-type]
    axes.set(xscale="log", yscale="log", xlabel="samples in the set", ylabel="seconds")
    figure.legend(loc="outside lower center", ncols=4, frameon=False, columnspacing=1)
    return figure


def _growth(table: pd.DataFrame) -> Figure:
    figure = new_figure(8, 3)
    runs = table["measure"].str.extract(r"jaxclar on ([\d,]+) (\w+) samples").dropna()
    runs = runs.assign(
        samples=runs[0].str.replace(",", "").astype(int),
        seconds=table["value"],
        memory=table["detail"].str.extract(r"([\d.]+) GB$")[0].astype(float),
    )
    names = {"relit": "relit faces, 504 features", "clean": "clean subspaces, 100 features"}
    time, memory = figure.subplots(1, 2)
    for axes, column in ((time, "seconds"), (memory, "memory")):
        for i, (kind, part) in enumerate(runs.groupby(1)):
            style = {"marker": MARKERS[i], "color": COLOURS[i], "label": names[str(kind)]}
            axes.semilogx(part["samples"], part[column], **style)
        axes.set(xlabel="samples", ylim=(0, None))
    time.set(ylabel="seconds")
    memory.set(ylabel="peak memory (GB)")
    figure.legend(
        *time.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def draw_speed(out: Path, sections: list[str]) -> None:
    """Redraw the charts that these sections of the benchmark feed."""
    if {"suite", "sparse"} & set(sections):
        save(_peers(pd.read_csv(out / "suite.csv")), out, "peers")
    if {"relit", "clean"} & set(sections):
        save(_growth(pd.read_csv(out / "bench.csv")), out, "growth")
