"""Cluster handwritten digits of which a third of the pixels are lost, and restore them."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import jaxclar


def run(samples: int = 1797) -> tuple[float, float]:
    """The share of wrong labels, and the fill's error over that of each pixel's mean."""
    whole, digit = (part[:samples] for part in load_digits(return_X_y=True))
    lost = np.random.default_rng(0).random(whole.shape) < 1 / 3
    X = np.where(lost, np.nan, whole)
    model = jaxclar.CLAR(10, missing_values=np.nan).fit(X)
    assert model.completed_ is not None
    print(f"the fill's error, as the model estimates it: {model.fill_error_:.2f}")

    figure, rows = plt.subplots(3, 1, figsize=(8, 3.4), layout="constrained")
    shown = {"whole": whole, "seen": X, "filled": model.completed_}
    for axes, (name, images) in zip(rows, shown.items(), strict=True):
        colours = plt.get_cmap("gray_r").with_extremes(bad="#E69F00")
        axes.imshow(np.hstack(list(images[:10].reshape(-1, 8, 8))), colours, vmin=0, vmax=16)
        axes.set(ylabel=name, xticks=[], yticks=[])
    figure.savefig("gaps.png", dpi=110)

    fills = model.completed_, np.nanmean(X, axis=0)
    ours, means = (np.linalg.norm((fill - whole)[lost]) for fill in fills)
    return jaxclar.clustering_error(digit, model.labels_), float(ours / means)


if __name__ == "__main__":
    print("wrong labels: {:.1%}; the fill's true error: {:.2f}".format(*run()))
