"""Robust PCA parts a made-up video into its background and what moves in front of it."""

import matplotlib.pyplot as plt
import numpy as np

import jaxclar

HEIGHT, WIDTH = 36, 48


def film(frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a scene under two lights that change, and the same with a ball passing through."""
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    time = np.linspace(0, 1, frames)[:, None, None]
    wall = 0.35 + 0.15 * ((x // 8 + y // 6) % 2)
    lamp = np.exp(-((x - 36) ** 2 + (y - 8) ** 2) / 200)
    scene = wall * (1 + 0.3 * np.sin(7 * time)) + 0.35 * lamp * time
    ball = (x - WIDTH * time) ** 2 + (y - 28 + 20 * abs(np.sin(8 * time))) ** 2 < 16
    return scene, np.where(ball, 1.0, scene)


def run(frames: int = 80) -> dict[str, float]:
    """Return the relative error of the background that each surrogate finds."""
    scene, video = film(frames)
    X = video.reshape(frames, -1).T
    ranks = {"nuclear": jaxclar.penalties.nuclear, "MCP": jaxclar.penalties.mcp()}
    found = {name: jaxclar.models.robust_pca(X, rank) for name, rank in ranks.items()}
    L, S = (np.asarray(part).T.reshape(video.shape) for part in found["MCP"][:2])

    figure, panels = plt.subplots(3, 4, figsize=(8, 4.6), layout="constrained")
    parts = {"the video": video, "L, of low rank": L, "|S|, sparse": abs(S)}
    for row, (name, part) in zip(panels, parts.items(), strict=True):
        for panel, frame in zip(row, np.arange(1, 8, 2) * frames // 8, strict=True):
            panel.imshow(part[frame], cmap="gray", vmin=0, vmax=1)
            panel.set(xticks=[], yticks=[], title=f"frame {frame}" if part is video else "")
        row[0].set_ylabel(name)
    figure.savefig("background.png")
    plt.close(figure)
    truth = scene.reshape(frames, -1).T
    return {
        name: float(np.linalg.norm(one.L - truth) / np.linalg.norm(truth))
        for name, one in found.items()
    }


if __name__ == "__main__":
    for name, error in run().items():
        print(f"{name}: the background is off by {error:.2%}")
