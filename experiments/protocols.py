"""How each method is run on each data set. docs/baselines.md says where the values come from."""

from typing import Any

import numpy as np
import pandas as pd

from experiments.context import Context
from experiments.data import yale
from experiments.data.hopkins import Motion
from jaxclar import baselines

MOTION_LAM, FACE_LAM = 67.0, 3e-4
FAST_TOL = 7e-3  # with float32, the fast setting of docs/speed.md

MOTION: dict[str, dict[str, Any]] = {
    "clar": dict(lam=MOTION_LAM, norm="fro"),
    "lrr": dict(method=baselines.lrr, lam=4.0),
    "ssc": dict(method=baselines.ssc, alpha=800.0, affine=True, share=0.7, published=True),
    "lrsc": dict(method=baselines.lrsc, tau=420.0),
    "lsa": dict(method=baselines.lsa, neighbours=8, dim=4, project=4),
    "ork": dict(method=baselines.ork, power=6.0),
}
FACES: dict[str, dict[str, Any]] = {
    "clar": dict(lam=FACE_LAM, norm="l1", tol=FAST_TOL),
    "lrr": dict(method=baselines.lrr, lam=0.18),
    "ssc": dict(method=baselines.ssc, alpha=20.0, outliers=True, max_iter=150, published=True),
    "lrsc": dict(method=baselines.lrsc, tau=0.045, lam=0.008),
    "lsa": dict(method=baselines.lsa, neighbours=7, dim=5),
}


def motion_matrix(motion: Motion, method: str) -> np.ndarray:
    """SSC and LSA take the trajectories without the row of ones."""
    return motion.X[:-1] if method in ("ssc", "lsa") else motion.X


def face_matrices(
    faces: yale.Faces, chosen: list[yale.Subjects], method: str, dtype: Any = np.float32
) -> yale.Lazy:
    """SSC takes pixels from 0 to 255, and the others from 0 to 1."""
    top = 255 if method == "ssc" else 1
    return yale.Lazy(lambda subjects: top * yale.trial_matrix(faces, subjects, dtype), chosen)


def sweep_motions(
    context: Context,
    name: str | None,
    protocol: str = "clar",
    dtype: Any = None,
    **changes: Any,
) -> pd.DataFrame:
    """A method on Hopkins 155, with changes to its settings. `group` is the number of motions."""
    motions = context.motions()
    counts = {motion.name: motion.k for motion in motions}
    table = context.sweep(
        name,
        [
            motion_matrix(motion, protocol).astype(dtype or context.precision or np.float64)
            for motion in motions
        ],
        list(counts.values()),
        truth=[motion.truth for motion in motions],
        names=list(counts),
        **MOTION[protocol] | changes,
    )
    return table.assign(group=table["problem"].map(counts).astype(str))


def sweep_faces(
    context: Context,
    name: str | None,
    chosen: list[yale.Subjects],
    protocol: str = "clar",
    dtype: Any = None,
    **changes: Any,
) -> pd.DataFrame:
    """A method on face trials, with changes to its settings. `group` is the number of subjects."""
    faces = context.faces()
    counts = {yale.trial_name(subjects): len(subjects) for subjects in chosen}
    table = context.sweep(
        name,
        face_matrices(faces, chosen, protocol, dtype or context.precision or np.float32),
        list(counts.values()),
        truth=[yale.trial_truth(faces, subjects) for subjects in chosen],
        names=list(counts),
        **FACES[protocol] | changes,
    )
    return table.assign(group=table["problem"].map(counts).astype(str))
