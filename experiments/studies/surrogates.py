"""Five rank surrogates, with all else equal; and one whose shape is learnt."""

from typing import Any

import jax.numpy as jnp
import optax
import pandas as pd

import jaxclar
from experiments.context import Context
from experiments.figures.curves import redraw
from experiments.protocols import FACE_LAM, MOTION_LAM, sweep_faces, sweep_motions
from experiments.studies.learning import mean_errors, split_by_video
from experiments.studies.sensitivity import LAMS
from jaxclar import penalties

SURROGATES = {
    "LogDet": penalties.logdet,
    "nuclear": penalties.nuclear,
    "arctan": penalties.arctan,
    "Schatten-1/2": penalties.schatten(0.5),
    "MCP": penalties.mcp(),
}
_FACE_LAMS = [FACE_LAM * 2.0**power for power in range(-3, 5)]
_ARM: dict[str, Any] = dict(rank="arctan", norm="l21", lam=2.0, mu0=10.0, gamma=1.05, max_iter=150)


def _compare(context: Context) -> None:
    step = 4 if context.quick else 1
    methods = {name: (jaxclar.cluster, {"rank": rank}) for name, rank in SURROGATES.items()}
    motions = sweep_motions(context, "surrogates-motions", method=methods, lam=LAMS[1 :: 2 * step])
    given: dict[str, Any] = dict(method=methods, lam=_FACE_LAMS[::step])
    faces = sweep_faces(context, "surrogates-faces", context.trials(10)[:1], **given)
    for name, runs in (("motions", motions), ("faces", faces)):
        means = runs.groupby(["method", "lam"], sort=False, as_index=False)["error"].mean()
        context.write(f"surrogates_{name}", means, show=False)
        print(means.loc[means.groupby("method")["error"].idxmin()].to_string(index=False))
    redraw(context.out, "surrogates", "surrogates_motions", "surrogates_faces")


def _scaled_logdet(s: Any, scale: Any) -> Any:
    return jnp.log1p((s / scale) ** 2)


def _learn(context: Context) -> None:
    """Fit the scale inside LogDet together with lam, on half of the videos."""
    train, test = (
        ([one.X for one in half], [one.truth for one in half])
        for half in split_by_video(context.motions())
    )
    steps, start = 3 if context.quick else 20, penalties.spectral(_scaled_logdet, 1.0)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.4, steps), b1=0.5, b2=0.9)
    found = jaxclar.fit(
        *train, optimizer, lam=MOTION_LAM, rank=start, fit_penalties=True, steps=steps
    )
    chosen = {
        "LogDet, with lam from a grid": (
            mean_errors(context, *train, LAMS).idxmin(),
            penalties.logdet,
        ),
        "lam and the scale fitted": (float(found.lam), found.penalties["rank"]),
    }
    rows = [
        {"choice": name, "lam": lam, "scale": float([*rank.parameters, 1][0])}
        | {
            f"{part}_error": mean_errors(context, *half, [lam], rank=rank).item()
            for part, half in (("train", train), ("test", test))
        }
        for name, (lam, rank) in chosen.items()
    ]
    context.write("learning_surrogate", pd.DataFrame(rows))


def _arm(context: Context) -> None:
    """Run the setting of ARM (Kang, Peng and Cheng, 2015), but with the exact prox."""
    runs = sweep_motions(context, "arm", dtype=context.precision or "float32", **_ARM)
    both = pd.concat([runs, runs.assign(group="all")])
    context.write("arm", both.groupby("group", as_index=False)[["error", "converged"]].mean())


def surrogates(context: Context) -> None:
    """Compare the surrogates over lam, learn a surrogate, and run ARM's setting."""
    _compare(context)
    _learn(context)
    _arm(context)
