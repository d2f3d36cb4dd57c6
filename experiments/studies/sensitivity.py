"""How the error on Hopkins 155 depends on lam and gamma."""

import numpy as np
import pandas as pd

from experiments.context import Context
from experiments.figures.curves import redraw
from experiments.protocols import MOTION_LAM, sweep_motions

# Four steps to a decade, through the paper's value.
LAMS = (MOTION_LAM * 10 ** (np.arange(-9, 11) / 4)).tolist()
GAMMAS = [1.05, 1.1, 1.2, 1.5]


def _means(runs: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    return runs.groupby(by, as_index=False)[["error", "n_iter", "converged"]].mean()


def figure4(context: Context) -> None:
    """Figure 4, over five decades and in detail around the paper's value."""
    lams = LAMS[1::4] if context.quick else sorted({*LAMS, *range(30, 130, 10)})
    runs = sweep_motions(context, "figure4", lam=lams)
    both = pd.concat([runs, runs.assign(group="all")])
    context.write("figure4", _means(both, ["group", "lam"]), show=False)
    redraw(context.out, "figure4")


def heatmap(context: Context) -> None:
    """Every lam with every gamma, at the paper's limit of 100 iterations."""
    runs = sweep_motions(
        context, "heatmap", lam=LAMS[1::4] if context.quick else LAMS, gamma=GAMMAS
    )
    context.write("heatmap", _means(runs, ["gamma", "lam"]), show=False)
    redraw(context.out, "heatmap")
