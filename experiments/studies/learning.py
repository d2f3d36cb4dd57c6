"""Learning through CLAR, on the real data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array
from tqdm.auto import tqdm

import jaxclar
from experiments.context import Context
from experiments.data import yale
from experiments.data.hopkins import Motion
from experiments.protocols import MOTION_LAM
from experiments.studies.sensitivity import LAMS

_TRAINING_SUBJECTS = 20
_SUBJECTS_A_PROBLEM = 3
_FILTERS = 2


def split_by_video(motions: list[Motion]) -> tuple[list[Motion], list[Motion]]:
    """Two halves, drawn with seed 0, that share no video."""
    videos = np.random.default_rng(0).permutation(sorted({one.video for one in motions}))
    first = set(videos[: len(videos) // 2])
    return [m for m in motions if m.video in first], [m for m in motions if m.video not in first]


def mean_errors(
    context: Context, problems: Any, truth: Any, lams: Any, **settings: Any
) -> pd.Series:
    """The mean error for each lam."""
    counts = [len(np.unique(labels)) for labels in truth]
    return (
        context.sweep(None, problems, counts, truth=truth, lam=lams, **settings)
        .groupby("lam")["error"]
        .mean()
    )


def fit_lam(context: Context) -> None:
    """Fit lam on half of the videos from two bad starts, and score it on the other half."""
    train, test = (
        ([one.X for one in half], [one.truth for one in half])
        for half in split_by_video(context.motions())
    )
    steps = 3 if context.quick else 20
    chosen = {"the paper's": MOTION_LAM, "grid search": mean_errors(context, *train, LAMS).idxmin()}
    for name, start in (("100 times too low", 0.67), ("100 times too high", 6700.0)):
        optimizer = optax.adam(optax.cosine_decay_schedule(0.8, steps), b1=0.5, b2=0.9)
        chosen[name] = start
        chosen[f"fitted from {name}"] = jaxclar.fit(*train, optimizer, lam=start, steps=steps).lam
    table = pd.DataFrame({"choice": list(chosen), "lam": list(chosen.values())})
    for name, half in (("train", train), ("test", test)):
        table[f"{name}_sequences"] = len(half[0])
        table[f"{name}_error"] = table["lam"].map(
            mean_errors(context, *half, sorted(set(table["lam"])))
        )
    context.write("learning_lam", table)


@jax.jit
def _features(parameters: dict[str, Array], X: Array) -> Array:
    """Two 5 x 5 filters of stride 2 on the log image, squashed, at unit length."""
    images = jnp.log(X.T + jnp.exp(parameters["offset"])).reshape(-1, 1, yale.HEIGHT, yale.WIDTH)
    maps = jnp.tanh(jax.lax.conv(images, parameters["filters"], (2, 2), "VALID"))
    flat = maps.reshape(len(images), -1)
    return (flat / jnp.linalg.norm(flat, axis=1, keepdims=True)).T


def _gradients() -> dict[str, Array]:
    """The same map with two stock filters in place of learnt ones: Sobel's, across and down."""
    across = np.outer([1, 4, 6, 4, 1], [-1, -2, 0, 2, 1]).astype(np.float32) / 48
    return {"filters": jnp.stack([across, across.T])[:, None], "offset": jnp.float32(-2)}


def _train(faces: yale.Faces, parameters: dict[str, Array], steps: int) -> dict[str, Array]:
    optimizer, rng = optax.adam(0.01), np.random.default_rng(0)
    images = min(32, *(subject.shape[1] for subject in faces))
    labels = np.repeat(np.arange(_SUBJECTS_A_PROBLEM), images)

    def loss(parameters: dict[str, Array], X: Array) -> Array:
        sol = jaxclar.solve(_features(parameters, X), 1.0, unit=1, differentiable=True)
        return jaxclar.supervised_loss(jaxclar.affinity(sol), labels, steps=4)

    @jax.jit
    def step(parameters: dict[str, Array], state: Any, X: Array) -> Any:
        updates, state = optimizer.update(jax.grad(loss)(parameters, X), state)
        return optax.apply_updates(parameters, updates), state

    state = optimizer.init(parameters)
    for _ in tqdm(range(steps), leave=False):
        subjects = rng.choice(len(faces), _SUBJECTS_A_PROBLEM, replace=False)
        X = np.hstack([rng.permutation(faces[s], axis=1)[:, :images] for s in subjects])
        parameters, state = step(parameters, state, X.astype(np.float32) / 255)
    return parameters


def fit_features(context: Context) -> None:
    """Train a feature map on subjects 1 to 20, and cluster groups of 5 among 21 to 38.

    Each kind of feature gets the lam that is best for it on groups of the training subjects. The
    schedule is that of the authors' program, under which the loss and its lam were chosen.
    """
    faces, rng = context.faces(), np.random.default_rng(1)
    filters = rng.normal(size=(_FILTERS, 1, 5, 5)).astype(np.float32) / 25
    first = {"filters": jnp.asarray(filters), "offset": jnp.float32(-2)}
    trained = _train(faces[:_TRAINING_SUBJECTS], first, 3 if context.quick else 300)
    maps = {
        "raw pixels": lambda X: X,
        "raw pixels at unit length": lambda X: X / np.linalg.norm(X, axis=0),
        "a fixed filter": lambda X: np.asarray(_features(_gradients(), X)),
        "the map before training": lambda X: np.asarray(_features(first, X)),
        "the map after training": lambda X: np.asarray(_features(trained, X)),
    }
    halves = (range(_TRAINING_SUBJECTS), range(_TRAINING_SUBJECTS, yale.SUBJECTS))
    count, rows = 2 if context.quick else 20, []
    groups = [[tuple(rng.choice(half, 5, replace=False)) for _ in range(count)] for half in halves]
    for name, features in maps.items():
        mapped = [features(subject.astype(np.float32) / 255) for subject in faces]
        train, test = (
            mean_errors(
                context,
                [np.hstack([mapped[subject] for subject in group]) for group in half],
                [yale.trial_truth(faces, group) for group in half],
                np.geomspace(3e-4, 30, 16),
                unit=1,
            )
            for half in groups
        )
        lam = train.idxmin()
        rows.append(dict(features=name, lam=lam, train_error=train[lam], test_error=test[lam]))
    context.write("learning_faces", pd.DataFrame(rows))


def learning(context: Context) -> None:
    """Both studies."""
    fit_lam(context)
    fit_features(context)
