"""One picture of a clustering: its graph, a map of the samples, and how it came about."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxclar._graph.embedding import embed
from jaxclar._plot.colours import DISTINCT, cluster_colours
from jaxclar._plot.subject import Subject, subject_of
from jaxclar._plot.sweeps import plot_sweep
from jaxclar._runtime.atomic import atomic_write
from jaxclar._solver.solution import History

if TYPE_CHECKING:  # Matplotlib is slow to import
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREEN = "#0072B2", "#D55E00", "#009E73"
_UNSURE = 0.3  # a confidence
_MOST_NUMBERED = 30  # clusters


def _affinity(axes: "Axes", shown: Subject) -> None:
    """Draw the graph. It has too few edges to fill its blocks, so a cell sums some samples."""
    n, k = len(shown.labels), shown.labels.max() + 1
    cells = int(min(n, max(np.sqrt(5 * n), 2 * k)))
    place = np.argsort(np.argsort(shown.labels, kind="stable")) * cells // n
    edges, image = shown.graph.tocoo(), np.zeros((cells, cells))
    np.add.at(image, (place[edges.row], place[edges.col]), edges.data)
    top = np.quantile(image[image > 0], 0.8) if image.any() else 1
    axes.imshow(np.sqrt(image / top), cmap="Blues", vmin=0, vmax=1, extent=(0, n, n, 0))
    label = "sample" if n == shown.total else f"{n:,} of the {shown.total:,} samples"
    axes.set(title="Affinity, sorted by cluster", xlabel=label)


def _layout(graph: Any, vectors: np.ndarray) -> np.ndarray:
    """Return t-SNE of a short diffusion along the graph, which has seen no labels."""
    from sklearn.manifold import TSNE
    from sklearn.preprocessing import normalize

    walk = normalize(graph, "l1")
    noise = np.random.default_rng(0).normal(size=(len(vectors), 24))
    points = np.hstack([normalize(vectors), 0.5 * normalize(walk @ (walk @ (walk @ noise)))])
    if len(points) < 5:
        return points[:, :2]
    settings = {"perplexity": min(20, (len(points) - 1) / 3), "max_iter": 300, "angle": 0.8}
    return TSNE(random_state=0, **settings).fit_transform(points + 1e-4 * noise[:, :1])


def _map(axes: "Axes", shown: Subject, points: np.ndarray) -> None:
    k = shown.labels.max() + 1
    colours, size = cluster_colours(k)[shown.labels], float(np.clip(6000 / len(points), 7, 30))
    unsure = np.zeros(len(points), bool) if shown.confidence is None else shown.confidence < _UNSURE
    x, y = points.T
    axes.scatter(x[~unsure], y[~unsure], s=size, c=colours[~unsure], linewidths=0)
    if unsure.any():
        axes.scatter(x[unsure], y[unsure], 1.5 * size, colours[unsure], marker="x", linewidths=0.8)
        axes.set_xlabel(f"a cross marks a confidence below {_UNSURE}")
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
    for cluster in np.unique(shown.labels) if k <= _MOST_NUMBERED else ():
        centre = np.median(points[shown.labels == cluster], axis=0)
        name = str(shown.names[cluster] if shown.names else cluster).replace("$", r"\$")
        axes.annotate(name, tuple(centre), ha="center", va="center", fontsize=8, bbox=box)
    title = "The samples, by cluster" + (" (colours recur)" if k > 3 * DISTINCT else "")
    axes.set(title=title, xticks=[], yticks=[], box_aspect=1)


def _spectrum(axes: "Axes", values: np.ndarray, k: int) -> None:
    ranks, size = np.arange(1, len(values) + 1), 5 if len(values) < 40 else 2.5
    axes.plot(ranks[:k], values[:k], "o", color=_ORANGE, markersize=size, label=f"the first {k}")
    axes.plot(ranks[k:], values[k:], "s", color=_BLUE, markersize=0.8 * size, label="the rest")
    axes.locator_params(axis="x", integer=True)
    axes.set(title="Spectrum of the normalised affinity", xlabel="rank", ylabel="eigenvalue")
    axes.legend(frameon=False)


def _levels(axes: "Axes", scores: dict[int, float], k: int) -> None:
    axes.plot(list(scores), list(scores.values()), "o-", color=_BLUE, markersize=4)
    axes.plot([k], [scores.get(k, np.nan)], "D", color=_ORANGE, label=f"chosen: {k}")
    axes.locator_params(axis="x", integer=True)
    axes.set(title="The score of each k", xlabel="clusters", ylabel="score")
    axes.legend(frameon=False)


def _convergence(axes: "Axes", history: Any) -> None:
    names = {"change": "change in Z", "data": "X - XZ - E", "split": "Z - J"}
    first = 1  # The paper's first iterate is I, which fits exactly.
    if not isinstance(history, History):
        names, first = {"primal": "primal residual", "dual": "dual residual"}, 0
    styles = zip((_BLUE, _ORANGE, _GREEN), ("-", "--", ":"), strict=True)
    for (field, name), (colour, style) in zip(names.items(), styles, strict=False):
        values = np.asarray(getattr(history.residuals, field))[first:]
        axes.semilogy(np.arange(len(values)) + first + 1, values, style, color=colour, label=name)
    axes.set(title="Convergence", xlabel="iteration", ylabel="relative size")
    axes.legend(frameon=False)


def _plot_history(history: Any) -> "Figure":
    from matplotlib.figure import Figure

    if history is None or np.ndim(history.objective) != 1:
        raise ValueError("a solution is drawn by its history; solve one problem with history=True")
    figure = Figure(figsize=(7.8, 3.4), layout="constrained")
    objective, residuals = figure.subplots(1, 2)
    objective.plot(np.arange(len(history.objective)) + 1, history.objective, color=_BLUE)
    objective.set(title="Objective", xlabel="iteration")
    _convergence(residuals, history)
    return figure


def _plot_clustering(shown: Subject) -> "Figure":
    from matplotlib.figure import Figure

    k = int(shown.labels.max()) + 1
    everyone, wanted = np.ones(len(shown.labels), bool), min(k + min(k + 4, 20), len(shown.labels))
    values, vectors, _ = embed(shown.graph, everyone, wanted, wanted)
    count = 3 + (shown.k_scores is not None) + (shown.history is not None)
    rows, columns = (1, 3) if count == 3 else (2, -(-count // 2))
    figure = Figure(figsize=(3.9 * columns, 3.7 * rows), layout="constrained")
    panels = (figure.add_subplot(rows, columns, place + 1) for place in range(count))
    _affinity(next(panels), shown)
    _spectrum(next(panels), values, k)
    _map(next(panels), shown, _layout(shown.graph, vectors))
    if shown.k_scores is not None:
        _levels(next(panels), shown.k_scores, k)
    if shown.history is not None:
        _convergence(next(panels), shown.history)
    return figure


def plot(
    result: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    score: str = "error",
    over: str | None = None,
) -> "Figure":
    """Draw a clustering: its graph sorted by cluster, that graph's spectrum, and a map.

    Clear clusters show as blocks on the diagonal, as a gap in the spectrum, and as islands on the
    map, where a cross marks an unsure sample. With k="auto" there is also the score of each k, and
    for a result of `cluster` the solver's convergence. The graph joins each sample to its ten
    nearest in the affinity, among at most about 1,200 samples, so any size of result will do.

    The table of a sweep gives its mean score over the problems and keys: as a curve for one axis,
    as a heat map for two, and else as a bar for each method. A solution gives its objective and
    its residuals, by iteration.

    Args:
        result: that of `cluster` or of a baseline, a fitted `CLAR`, or a pipeline that ends in one;
            the table of `sweep`; or that of `solve` or `minimise`, with `history=True`.
        path: a file to save it to, such as "result.png"; the name chooses the format.
        score: for a table, one of the scores of `summary`.
        over: for a table, one of the problems' `values`, to draw a curve over. Each method then has
            the one setting that is best on all the problems.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: if the clustering failed, or Matplotlib knows no such format.

    >>> import jax, jaxclar
    >>> X, _ = jaxclar.union_of_subspaces(jax.random.key(0), noise=0.1)
    >>> plot(jaxclar.cluster(X, 3)).axes[0].get_title()
    'Affinity, sorted by cluster'
    """
    is_table = isinstance(result, dict) or hasattr(result, "columns")
    if is_table:
        figure = plot_sweep(result, score, over)
    elif hasattr(result, "history"):
        figure = _plot_history(result.history)
    else:
        figure = _plot_clustering(subject_of(result))
    if path is not None:
        with atomic_write(Path(path)) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower() or "png", dpi=130)
    return figure
