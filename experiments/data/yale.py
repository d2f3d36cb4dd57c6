"""Extended Yale B (Georghiades et al., 2001; cropped by Lee et al., 2005), and its trials."""

import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np
from PIL import Image
from scipy.io import loadmat

from experiments.data.location import missing

HEIGHT, WIDTH = 48, 42
SUBJECTS, IMAGES = 38, 2414
SIZES = (2, 3, 5, 8, 10)
_GROUPS = (range(10), range(10, 20), range(20, 30), range(30, 38))

Faces = list[np.ndarray]  # for each subject, (2016, images) pixels from 0 to 255, row by row
Subjects = tuple[int, ...]


def _read_image(path: Path) -> np.ndarray:
    try:
        with Image.open(path) as image:
            return np.asarray(image.resize((WIDTH, HEIGHT), Image.Resampling.BICUBIC)).ravel()
    except (OSError, ValueError) as error:
        raise missing(f"{path} cannot be read ({error})", path.parents[2]) from None


def read_folder(root: Path) -> Faces:
    """CroppedYale, without the ambient images and the 18 that are marked bad."""
    listed = [sorted(subject.glob("*.pgm")) for subject in sorted(root.glob("yaleB*"))]
    kept = [[path for path in paths if "Ambient" not in path.name] for paths in listed]
    return [np.stack([_read_image(path) for path in paths], axis=1) for paths in kept if paths]


def read_mat(path: Path) -> Faces:
    """YaleBCrop025.mat, whose Y is 2016 x images x subjects with each image column by column."""
    try:
        Y = loadmat(path, variable_names=["Y"])["Y"]
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise missing(f"{path} cannot be read ({error!r})", path.parent) from None
    if Y.ndim != 3 or len(Y) != HEIGHT * WIDTH:
        raise missing(f"Y in {path} has shape {Y.shape}, not 2016 x 64 x 38", path.parent)
    upright = Y.reshape(WIDTH, HEIGHT, *Y.shape[1:]).swapaxes(0, 1).reshape(Y.shape)
    return list(np.moveaxis(upright, 2, 0))


@functools.cache
def load_faces(folder: Path) -> Faces:
    """All 38 subjects: from CroppedYale/ if it is there, and else from YaleBCrop025.mat."""
    root, mat = folder / "CroppedYale", folder / "YaleBCrop025.mat"
    from_mat = mat.is_file() and not root.is_dir()
    faces = read_mat(mat) if from_mat else read_folder(root)
    images = sum(subject.shape[1] for subject in faces)
    if len(faces) != SUBJECTS or images < IMAGES:
        found = f"{images} of the {IMAGES} images, of {len(faces)} of the {SUBJECTS} subjects"
        raise missing(f"{mat if from_mat else root} holds {found}", folder)
    return faces


def trials(size: int, most: int | None = None) -> list[Subjects]:
    """Every choice of `size` subjects within one of the four groups, or a seeded sample."""
    listed = [chosen for group in _GROUPS for chosen in itertools.combinations(group, size)]
    return [listed[i] for i in sorted(np.random.default_rng(size).permutation(len(listed))[:most])]


def trial_name(subjects: Subjects) -> str:
    """The subjects, counted from 1."""
    return "+".join(str(subject + 1) for subject in subjects)


def trial_matrix(faces: Faces, subjects: Subjects, dtype: Any = np.float64) -> np.ndarray:
    """The subjects' images as columns, scaled to [0, 1] by their own least and greatest pixel."""
    X = np.hstack([faces[subject] for subject in subjects])
    low, high = float(X.min()), float(X.max())
    return (X.astype(dtype) - low) / (high - low)


def trial_truth(faces: Faces, subjects: Subjects) -> np.ndarray:
    """The subject of each column."""
    return np.repeat(subjects, [faces[subject].shape[1] for subject in subjects])


def relit(faces: Faces, n: int) -> tuple[np.ndarray, np.ndarray]:
    """n faces under new light, as rows of float32, and their subjects.

    Light adds, so each is a sum of three photographs of one subject, with Dirichlet weights. They
    have 24 x 21 pixels from 0 to 1, and noise of 0.02 in each.
    """
    rng, truth = np.random.default_rng(0), np.arange(n) % len(faces)
    X = np.empty((n, HEIGHT * WIDTH // 4), np.float32)
    for subject, images in enumerate(faces):
        small = images.T.reshape(-1, HEIGHT // 2, 2, WIDTH // 2, 2).mean(axis=(2, 4)) / 255
        rows = X[subject :: len(faces)]
        weights = np.zeros((len(rows), len(small)), np.float32)
        chosen = rng.random(weights.shape).argsort(axis=1)[:, :3]
        np.put_along_axis(weights, chosen, rng.dirichlet(np.ones(3), len(rows)), axis=1)
        rows[:] = weights @ small.reshape(len(small), -1).astype(np.float32)
        rows += 0.02 * rng.standard_normal(rows.shape, np.float32)
    return X, truth


class Lazy(Sequence[np.ndarray]):
    """Trials that are built when they are needed; all 1,530 at once would take 7 GB."""

    def __init__(self, build: Callable[[Any], np.ndarray], chosen: list[Any]) -> None:
        self.build, self.chosen = build, chosen

    def __len__(self) -> int:
        return len(self.chosen)

    @overload
    def __getitem__(self, index: int) -> np.ndarray: ...
    @overload
    def __getitem__(self, index: slice) -> "Lazy": ...
    def __getitem__(self, index: int | slice) -> "np.ndarray | Lazy":
        if isinstance(index, slice):
            return Lazy(self.build, self.chosen[index])
        return self.build(self.chosen[index])
