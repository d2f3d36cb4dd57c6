"""Sweep lam and gamma over several problems. Stop it at any time: it goes on where it was."""

import jax
import numpy as np

import jaxclar

LAMS, GAMMAS = [0.03, 0.1, 0.3, 1, 3, 10, 100], [1.05, 1.1, 1.2, 1.5]


def run(problems: int = 20) -> np.ndarray:
    """Return the mean error in percent for each lam."""
    made = [
        jaxclar.union_of_subspaces(jax.random.key(seed), 4, samples=25, features=20, noise=0.7)
        for seed in range(problems)
    ]
    data, truth = zip(*made, strict=True)
    table = jaxclar.sweep(data, 4, truth=truth, gamma=GAMMAS, lam=LAMS, path="sweep-results")

    jaxclar.plot(table, "sweep.png")

    # The table is a dictionary of columns; pandas.DataFrame(table) takes it as it is.
    return np.array([100 * table["error"][table["lam"] == lam].mean() for lam in LAMS])


if __name__ == "__main__":
    print(f"at the best lam, the mean error over gamma is {run().min():.1f} %")
