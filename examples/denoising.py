"""Remove gross errors from signals, and find the signals that belong to no cluster."""

import matplotlib.pyplot as plt
import numpy as np

import jaxclar

OUTLIERS = 8
rng = np.random.default_rng(0)
time = np.linspace(0, 2 * np.pi, 100)


def signals(samples: int, *frequencies: int) -> np.ndarray:
    """Mixtures of a few waves, as rows. Each frequency adds two dimensions."""
    waves = np.array([wave(f * time) for f in frequencies for wave in (np.sin, np.cos)])
    return rng.normal(size=(samples, len(waves))) @ waves / len(waves) ** 0.5


def run(samples: int = 80) -> tuple[float, float, float]:
    """The distance from the clean data before and after, and the share of outliers found."""
    clean = np.vstack([signals(samples, 1), signals(samples, 2, 5), signals(samples, 3, 4, 7)])

    # One entry in twenty gets a large error. The l1 norm is made for that.
    spiked = clean + (rng.random(clean.shape) < 0.05) * rng.uniform(-4, 4, clean.shape)
    model = jaxclar.CLAR(3, norm="l1", max_iter=200).fit(spiked)
    restored = model.denoise(spiked)
    before, after = (np.linalg.norm(X - clean) / np.linalg.norm(clean) for X in (spiked, restored))
    print("dimensions:", model.dimensions_)

    # A few whole signals are only noise. The l21 norm is made for that.
    mixed = np.vstack(
        [clean + 0.05 * rng.normal(size=clean.shape), rng.normal(size=(OUTLIERS, 100))]
    )
    model = jaxclar.CLAR(3, norm="l21", max_iter=200).fit(mixed)
    scores = model.transform(mixed).min(axis=1) / np.linalg.norm(mixed, axis=1)
    found = np.mean(np.argsort(scores)[-OUTLIERS:] >= len(clean))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    left.plot(spiked[-1], ".", color="C1", label="with errors")
    left.plot(restored[-1], color="C0", label="denoised")
    left.set(title="One signal", xlabel="feature", ylabel="value")
    left.legend()
    right.plot(scores[: len(clean)], ".", label="signals")
    right.plot(range(len(clean), len(mixed)), scores[len(clean) :], "x", label="outliers")
    right.set(
        title="Distance to the nearest subspace", xlabel="sample", ylabel="share of the length"
    )
    right.legend()
    figure.savefig("denoising.png", dpi=110)
    return float(before), float(after), float(found)


if __name__ == "__main__":
    print("relative error {:.3f} before, {:.3f} after; {:.0%} of the outliers found".format(*run()))
