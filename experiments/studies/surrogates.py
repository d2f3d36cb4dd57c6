"""LogDet against the nuclear norm, with all else equal."""

import numpy as np
import pandas as pd

from experiments.context import Context
from experiments.figures.curves import redraw
from experiments.protocols import FACE_LAM, sweep_faces, sweep_motions
from experiments.studies.sensitivity import LAMS

_FACE_LAMS = (FACE_LAM * 2 ** (np.arange(-2, 7) / 2)).tolist()


def surrogates(context: Context) -> None:
    """Both surrogates over a grid of lam, in the same loop with the same post-processing."""
    step, parts = 4 if context.quick else 1, []
    for rank in ("logdet", "nuclear"):
        motions = sweep_motions(context, f"motions-{rank}", rank=rank, lam=LAMS[::step])
        faces = sweep_faces(
            context,
            f"faces-{rank}",
            context.trials(10),
            rank=rank,
            lam=_FACE_LAMS[::step],
            tol=1e-3,
        )
        parts.append(motions.assign(data="Hopkins 155", surrogate=rank))
        parts.append(faces.assign(data="10 faces", surrogate=rank))
    table = pd.concat(parts).groupby(["data", "surrogate", "lam"], as_index=False)["error"].mean()
    context.write("surrogate_errors", table, show=False)
    print(table.loc[table.groupby(["data", "surrogate"])["error"].idxmin()].to_string(index=False))
    redraw(context.out, "surrogates", "surrogate_errors")
