"""Hopkins 155 (Tron and Vidal, CVPR 2007), with its authors' labels."""

import functools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

from experiments.data.location import missing

SEQUENCES = 155


class Motion(NamedTuple):
    """One sequence."""

    name: str
    X: np.ndarray  # (2 frames + 1, points): the coordinates frame by frame, then a row of ones
    truth: np.ndarray
    pixels: np.ndarray  # (2, points), the positions in the first frame
    size: tuple[int, int]  # the frames' width and height

    @property
    def k(self) -> int:
        """The number of motions."""
        return len(np.unique(self.truth))

    @property
    def video(self) -> str:
        """The video that it was cut from: `cars2_g12` holds two of the motions of `cars2`."""
        return re.sub(r"_g\d\d$", "", self.name)


def read_sequence(path: Path) -> Motion:
    """One NAME_truth.mat."""
    try:
        content = loadmat(path)
        x, truth, y = content["x"], content["s"].ravel().astype(int), content["y"]
        tracks = x[:2].transpose(2, 0, 1).reshape(-1, len(truth))
        size = int(content["width"].item()), int(content["height"].item())
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise missing(f"{path} cannot be read ({error!r})", path.parents[2]) from None
    X = np.vstack([tracks, np.ones(len(truth))])
    return Motion(path.parent.name, X, truth, y[:2, :, 0], size)


@functools.cache
def load_hopkins(folder: Path) -> list[Motion]:
    """The 155 sequences with two or three motions, by name."""
    root = folder / "Hopkins155"
    paths = [path / f"{path.name}_truth.mat" for path in sorted(root.glob("*"))]
    motions = [read_sequence(path) for path in paths if path.is_file()]
    motions = [motion for motion in motions if motion.k <= 3]  # `dancing` has five
    if len(motions) != SEQUENCES:
        raise missing(f"{root} holds {len(motions)} of the {SEQUENCES} sequences", folder)
    return motions
