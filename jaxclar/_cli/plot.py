"""One picture of a clustering: the sorted affinity, the spectrum and the convergence."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxclar._runtime.atomic import atomic_write
from jaxclar._solver.solution import History


def _affinity(axes: Axes, W: np.ndarray, labels: np.ndarray) -> None:
    order = np.argsort(labels, kind="stable")
    top = np.quantile(W[W > 0], 0.95) if W.any() else 1
    image = axes.imshow(W[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=top)
    axes.figure.colorbar(image, ax=axes, extend="max", fraction=0.046)
    axes.set(title="Affinity, sorted by cluster", xlabel="sample", ylabel="sample")


def _spectrum(axes: Axes, W: np.ndarray, k: int) -> None:
    scale = 1 / np.sqrt(np.where(W.any(axis=1), W.sum(axis=1), np.inf))
    values = np.linalg.eigvalsh(W * np.outer(scale, scale))[::-1][: 2 * k + 10]
    ranks = np.arange(1, len(values) + 1)
    axes.plot(ranks[:k], values[:k], "o", color="#D55E00", label=f"the {k} used")
    axes.plot(ranks[k:], values[k:], "s", color="#0072B2", markersize=4, label="the rest")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="Spectrum of the normalised affinity", xlabel="rank", ylabel="eigenvalue")
    axes.legend(frameon=False)


def _convergence(axes: Axes, history: History | None) -> None:
    axes.set_title("Convergence")
    if history is None:
        axes.text(0.5, 0.5, "only CLAR records a history", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    curves = (
        ("change in Z", history.residuals.change, "#0072B2", "-"),
        ("X - XZ - E", history.residuals.data, "#D55E00", "--"),
        ("Z - J", history.residuals.split, "#009E73", ":"),
    )
    for name, values, colour, style in curves:  # the first iterate is I, which fits exactly
        axes.semilogy(np.arange(2, len(values) + 1), values[1:], style, color=colour, label=name)
    axes.set(xlabel="iteration", ylabel="relative size")
    axes.legend(frameon=False)


def plot(path: Path, W: Any, labels: Any, history: History | None) -> None:
    """Draw the three panels into a file."""
    W, labels = np.asarray(W, np.float64), np.asarray(labels)
    figure = Figure(figsize=(11.5, 3.5), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    _affinity(left, W, labels)
    _spectrum(middle, W, int(labels.max()) + 1)
    _convergence(right, history)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
