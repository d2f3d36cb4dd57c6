"""Sweep lam and gamma over several problems. Stop it at any time: it goes on where it was."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxclar

LAMS, GAMMAS = [0.03, 0.1, 0.3, 1, 3, 10, 100], [1.05, 1.1, 1.2, 1.5]


def run(problems: int = 20) -> np.ndarray:
    """The mean error in percent, with a row for each gamma."""
    made = [
        jaxclar.union_of_subspaces(jax.random.key(seed), 4, samples=25, features=20, noise=0.7)
        for seed in range(problems)
    ]
    data, truth = zip(*made, strict=True)
    table = jaxclar.sweep(data, 4, truth=truth, gamma=GAMMAS, lam=LAMS, path="sweep-results")

    # The table is a dictionary of columns; pandas.DataFrame(table) takes it as it is.
    errors = np.zeros((len(GAMMAS), len(LAMS)))
    for i, j in np.ndindex(errors.shape):
        chosen = (table["gamma"] == GAMMAS[i]) & (table["lam"] == LAMS[j])
        errors[i, j] = 100 * table["error"][chosen].mean()

    figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
    figure.colorbar(axes.imshow(errors, cmap="cividis", aspect="auto"), label="mean error (%)")
    for (i, j), error in np.ndenumerate(errors):
        light = error > (errors.min() + errors.max()) / 2
        axes.text(j, i, f"{error:.1f}", ha="center", va="center", color="k" if light else "w")
    axes.set_xticks(range(len(LAMS)), map(str, LAMS))
    axes.set_yticks(range(len(GAMMAS)), map(str, GAMMAS))
    axes.set(xlabel="lam", ylabel="gamma")
    figure.savefig("sweep.png", dpi=110)
    return errors


if __name__ == "__main__":
    print(f"the best mean error is {run().min():.1f} %")
