"""Figures 1 to 3. They show the data sets' images, so git ignores them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import jaxclar
from experiments.context import Context
from experiments.data import hopkins, yale
from experiments.figures.style import COLOURS, MARKERS, new_figure, save
from experiments.protocols import FACE_LAM, MOTION_LAM

# The sequences of Figure 3, and whether their tracks count y from the bottom of the frame.
_SHOWN = {"1R2RC": False, "cars10": True, "cars5": True}


def _show(axes: Axes, column: np.ndarray, low: float = 0, high: float = 1) -> None:
    axes.imshow(column.reshape(yale.HEIGHT, yale.WIDTH), cmap="gray", vmin=low, vmax=high)
    axes.set(xticks=[], yticks=[])


def _faces(faces: yale.Faces) -> Figure:
    figure = new_figure(8, 3.7)
    for row, subject in zip(figure.subplots(3, 8), (0, 4, 8), strict=True):
        by_light = faces[subject][:, np.argsort(-faces[subject].mean(axis=0))]
        for axes, index in zip(row, np.linspace(0, 0.85 * by_light.shape[1], 8), strict=True):
            _show(axes, by_light[:, int(index)] / 255)
        row[0].set_ylabel(f"subject {subject + 1}")
    figure.supxlabel("from bright to dark", size="medium")
    return figure


def _recovery(faces: yale.Faces) -> Figure:
    subjects = yale.trials(10)[0]
    X, truth = yale.trial_matrix(faces, subjects), yale.trial_truth(faces, subjects)
    sol = jaxclar.solve(X, FACE_LAM, "l1")
    E, clean = np.asarray(sol.E), X @ np.asarray(sol.Z)
    figure = new_figure(10, 3.8)
    grid = figure.subplots(3, len(subjects))
    for column, subject in zip(grid.T, subjects, strict=True):
        worst = np.where(truth == subject, np.abs(E).sum(axis=0), 0).argmax()
        _show(column[0], X[:, worst])
        _show(column[1], E[:, worst], -0.5, 0.5)
        _show(column[2], clean[:, worst])
    for axes, name in zip(grid[:, 0], ("$X$", "$E$ (grey is 0)", "$XZ$"), strict=True):
        axes.set_ylabel(name)
    figure.supxlabel("the image with the largest error, for each of 10 subjects", size="medium")
    return figure


def _tracks(context: Context) -> Figure:
    figure = new_figure(10, 3)
    motions = {one.name: one for one in hopkins.load_hopkins(context.data)}
    for axes, name in zip(figure.subplots(1, 3), _SHOWN, strict=True):
        motion, frame = motions[name], context.data / "Hopkins155" / name / "preview.jpg"
        labels = np.asarray(jaxclar.cluster(motion.X, motion.k, MOTION_LAM).labels)
        width, height = motion.size
        x, y = motion.pixels
        y = height - y if _SHOWN[name] else y
        if frame.exists():
            with Image.open(frame) as image:
                grey = np.asarray(image.convert("L"))
            axes.imshow(grey, cmap="gray", extent=(0, width, height, 0), alpha=0.7)
        for cluster in range(motion.k):
            style = {"color": COLOURS[cluster], "marker": MARKERS[cluster], "linewidths": 0.3}
            axes.scatter(
                x[labels == cluster], y[labels == cluster], 14, edgecolors="white", **style
            )
        error = jaxclar.clustering_error(motion.truth, labels)
        axes.set(title=f"{name}: error {error:.1%}", xlabel="x (pixels)", ylabel="y (pixels)")
        axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal")
    return figure


def draw_images(context: Context) -> None:
    """Sample faces, their recovery, and tracks coloured by cluster."""
    save(_faces(context.faces()), context.out, "figure1_faces")
    save(_recovery(context.faces()), context.out, "figure2_recovery")
    save(_tracks(context), context.out, "figure3_tracks")
