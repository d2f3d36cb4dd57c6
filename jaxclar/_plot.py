"""One picture of a clustering: the sorted affinity, the spectrum and the convergence."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxclar._clustering.result import Clustering, diagnostics
from jaxclar._graph.embedding import embed
from jaxclar._graph.forms import Dense
from jaxclar._runtime.atomic import atomic_write
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.solution import History

if TYPE_CHECKING:  # Matplotlib is slow to import
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _affinity(axes: "Axes", W: np.ndarray, labels: np.ndarray) -> None:
    order = np.argsort(labels, kind="stable")
    top = np.quantile(W[W > 0], 0.95) if W.any() else 1
    image = axes.imshow(W[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=top)
    axes.figure.colorbar(image, ax=axes, extend="max", fraction=0.046)
    axes.set(title="Affinity, sorted by cluster", xlabel="sample", ylabel="sample")


@compiled("width")
def _leading_values(W: Array, count: Any, width: int) -> Array:
    return embed(Dense(W), W.any(axis=1), width, count).values


def _spectrum(axes: "Axes", W: Any, k: int) -> None:
    count = np.int32(min(2 * k + 10, len(W)))
    values = np.asarray(_leading_values(W, count, int(count)))
    ranks = np.arange(1, len(values) + 1)
    axes.plot(ranks[:k], values[:k], "o", color="#D55E00", label=f"the {k} used")
    axes.plot(ranks[k:], values[k:], "s", color="#0072B2", markersize=4, label="the rest")
    axes.locator_params(axis="x", integer=True)
    axes.set(title="Spectrum of the normalised affinity", xlabel="rank", ylabel="eigenvalue")
    axes.legend(frameon=False)


def _convergence(axes: "Axes", history: History) -> None:
    curves = (
        ("change in Z", history.residuals.change, "#0072B2", "-"),
        ("X - XZ - E", history.residuals.data, "#D55E00", "--"),
        ("Z - J", history.residuals.split, "#009E73", ":"),
    )
    for name, values, colour, style in curves:  # the first iterate is I, which fits exactly
        axes.semilogy(np.arange(2, len(values) + 1), values[1:], style, color=colour, label=name)
    axes.set(title="Convergence", xlabel="iteration", ylabel="relative size")
    axes.legend(frameon=False)


def _parts(result: Any) -> tuple[Any, Any, History | None]:
    if isinstance(result, Clustering):
        return diagnostics(result)
    if not hasattr(result, "n_features_in_"):
        if not hasattr(result, "affinity"):
            raise ValueError(f"result must be from cluster, a baseline or CLAR.fit, got {result!r}")
        return result.affinity, result.labels, None
    W, labels = result.affinity_matrix_, result.labels_
    return W, labels if len(W) == len(labels) else labels[result.landmarks_], None


def plot(result: Any, path: str | os.PathLike[str] | None = None) -> "Figure":
    """Draw a clustering: its affinity sorted by cluster, its spectrum, and the convergence.

    Clear clusters show as blocks on the diagonal, and as a gap after the eigenvalues that were
    used. It is the picture of `jaxclar cluster --plot`, and builds the (n, n) affinity.

    Args:
        result: that of `cluster` or of a baseline, or a fitted `CLAR`.
        path: a file to save it to, such as "result.png"; the name chooses the format.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: if the clustering failed, or Matplotlib knows no such format.

    >>> import jax, jaxclar
    >>> X, _ = jaxclar.union_of_subspaces(jax.random.key(0), noise=0.1)
    >>> plot(jaxclar.cluster(X, 3)).axes[0].get_title()
    'Affinity, sorted by cluster'
    """
    from matplotlib.figure import Figure

    W, labels, history = _parts(result)
    real = np.asarray(labels) >= 0
    if not real.any():
        raise ValueError("the clustering failed, so there is nothing to draw; see its status")
    W, labels = np.asarray(W, np.float32)[np.ix_(real, real)], np.asarray(labels)[real]
    figure = Figure(figsize=(7.8 if history is None else 11.5, 3.5), layout="constrained")
    panels = figure.subplots(1, 2 if history is None else 3)
    _affinity(panels[0], W, labels)
    _spectrum(panels[1], W, int(labels.max()) + 1)
    if history is not None:
        _convergence(panels[2], history)
    if path is not None:
        with atomic_write(Path(path)) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower() or "png", dpi=130)
    return figure
