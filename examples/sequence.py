"""A made-up sequence that changes its subspace a few times. OSC knows that it is in order."""

import matplotlib.pyplot as plt
import numpy as np

import jaxclar

FEATURES, DIMENSION, SCENES = 40, 4, (0, 1, 2, 0, 3)


def sequence(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return frames that drift within each scene's subspace, under heavy noise, and the scenes."""
    rng, scenes = np.random.default_rng(0), []
    bases = np.linalg.qr(rng.normal(size=(max(SCENES) + 1, FEATURES, DIMENSION)))[0]
    for scene in SCENES:
        walk = rng.normal(size=(DIMENSION, 1)) + 0.3 * rng.normal(size=(DIMENSION, length)).cumsum(
            1
        )
        scenes.append(bases[scene] @ (walk / np.linalg.norm(walk, axis=0)))
    clean = np.hstack(scenes)
    return clean + 0.2 * rng.normal(size=clean.shape), np.repeat(SCENES, length)


def run(length: int = 30) -> dict[str, float]:
    """Return the error without the term for the order, and with it."""
    X, truth = sequence(length)
    figure, panels = plt.subplots(
        2, 2, figsize=(8, 5.2), height_ratios=(4, 1), layout="constrained"
    )
    errors = {}
    for (graph, strip), order in zip(panels.T, (0.0, 2.0), strict=True):
        found, name = jaxclar.models.osc(X, max(SCENES) + 1, order=order), f"order = {order:g}"
        errors[name] = jaxclar.clustering_error(truth, found.labels)
        W = np.asarray(found.affinity)
        graph.imshow(W, cmap="Greys", vmax=np.quantile(W, 0.99), aspect="auto")
        graph.set(title=f"{name}: {errors[name]:.0%} error", ylabel="frame")
        labels = np.stack([truth, np.asarray(found.labels)])
        strip.imshow(labels, cmap="tab10", vmax=9, aspect="auto", interpolation="nearest")
        strip.set(yticks=[0, 1], yticklabels=["true", "found"], xlabel="frame")
    figure.savefig("sequence.png")
    plt.close(figure)
    return errors


if __name__ == "__main__":
    for name, error in run().items():
        print(f"{name}: {error:.1%} error")
