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

    fills = {"jaxclar": model.completed_, "each pixel's mean": np.nanmean(X, axis=0)}
    errors = {name: (fill - whole) * lost for name, fill in fills.items()}
    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    for name, error in errors.items():
        axes.hist(np.linalg.norm(error, axis=1), range(41), alpha=0.6, label=f"filled by {name}")
    axes.set(xlabel="distance from the whole image", ylabel="images")
    axes.legend()
    figure.savefig("gaps.png", dpi=110)

    ours, means = (np.abs(error).sum() for error in errors.values())
    return jaxclar.clustering_error(digit, model.labels_), float(ours / means)


if __name__ == "__main__":
    print("wrong labels: {:.1%}; the fill's true error: {:.2f}".format(*run()))
