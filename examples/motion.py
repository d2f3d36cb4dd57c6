"""Tell moving objects apart by the tracks of their points, when many tracks are cut short."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

import jaxclar

FRAMES = 30
rng = np.random.default_rng(0)


def film(points: int) -> np.ndarray:
    """The tracks of a rigid object that turns and drifts: x and y of each frame, as columns."""
    shape, (spin, bend) = rng.uniform(-1, 1, (points, 3)), rng.normal(size=(2, 3))
    start, drift, sway = rng.normal(size=(3, 3))
    frames = [
        Rotation.from_rotvec(t * spin + t * t * bend).apply(shape)
        + (start + 2 * t * drift + np.sin(6 * t) * sway)
        for t in np.linspace(0, 0.6, FRAMES)
    ]
    return np.vstack([frame[:, :2].T for frame in frames])


def run(points: int = 80) -> tuple[float, float]:
    """The error after filling with means, and with jaxclar's completion."""
    X, truth = np.hstack([film(points) for _ in range(3)]), np.repeat(range(3), points)
    X += 0.003 * rng.normal(size=X.shape)
    # Each track is lost for up to 40 % of the frames, at its start or at its end.
    seen = np.arange(FRAMES)[:, None] >= rng.uniform(0, 0.4 * FRAMES, len(truth))
    observed = np.repeat(np.where(rng.random(len(truth)) < 0.5, seen, seen[::-1]), 2, axis=0)
    X[~observed] = np.nan

    with_means = jaxclar.cluster(np.where(observed, X, np.nanmean(X, axis=1)[:, None]), 3)
    found = jaxclar.cluster(X, 3, observed=observed)
    errors = [jaxclar.clustering_error(truth, one.labels) for one in (with_means, found)]

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), sharex=True, sharey=True)
    whole, labels = np.asarray(found.completed), np.asarray(found.labels)
    for j in range(0, len(truth), 4):
        left.plot(X[::2, j], X[1::2, j], color="0.3", linewidth=1)
        right.plot(X[::2, j], X[1::2, j], color=f"C{labels[j]}", linewidth=1)
        right.plot(whole[::2, j], whole[1::2, j], ":", color=f"C{labels[j]}", linewidth=1)
    left.set(title="The tracks as they were seen", xlabel="x", ylabel="y")
    right.set(title="By cluster; the filled parts are dotted", xlabel="x")
    figure.savefig("motion.png", dpi=110, bbox_inches="tight")
    return errors[0], errors[1]


if __name__ == "__main__":
    print("error: {:.1%} after filling with means, {:.1%} with observed=".format(*run()))
