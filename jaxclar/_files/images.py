"""A folder of images, one sample each."""

import collections
import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps
from tqdm.auto import tqdm

from jaxclar._files.dataset import Dataset, Request, listing, require_room

_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pbm", ".pgm", ".png", ".pnm", ".ppm", ".tif"}
_SUFFIXES |= {".tiff", ".webp"}
_ORIENTATION = 0x0112  # the EXIF tag; from 5 on, the picture lies on its side


@contextlib.contextmanager
def _opened(folder: Path, name: str) -> Iterator[Image.Image]:
    try:
        with Image.open(folder / name) as image:
            if getattr(image, "n_frames", 1) > 1:
                raise ValueError("it has several frames")
            yield image
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{name} cannot be read ({error}); leave it out with --drop") from None


def _size(folder: Path, name: str) -> tuple[int, int]:
    with _opened(folder, name) as image:
        sideways = image.format == "JPEG" and image.getexif().get(_ORIENTATION, 1) >= 5
        return (image.height, image.width) if sideways else image.size


def _pixels(folder: Path, name: str, size: tuple[int, int]) -> np.ndarray:
    """Grey levels from 0 to 1."""
    with _opened(folder, name) as image:
        deep, upright = image.mode.startswith(("I", "F")), ImageOps.exif_transpose(image)
        top = 1 if image.mode == "F" else 65535 if deep else 255
        grey = upright.convert("F" if deep else "L").resize(size, Image.Resampling.BICUBIC)
        return np.asarray(grey, np.float64).ravel() / top


def read_images(folder: Path, request: Request) -> Dataset:
    """Every image below the folder, in the order of their paths."""
    files = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    files = sorted(f for f in files if not any(part.startswith(".") for part in f.parts))
    wanted = [f for f in files if f.suffix.lower() in _SUFFIXES]
    names = [f.as_posix() for f in wanted if not any(map(f.match, request.drop))]
    if not names:
        raise ValueError("it holds no images; name a data file, or a folder of PNG, JPEG or PGM")
    sizes = {name: _size(folder, name) for name in names}
    size = request.resize or collections.Counter(sizes.values()).most_common(1)[0][0]
    odd = [name for name in names if sizes[name] != size]
    if odd and request.resize is None:
        raise ValueError(
            f"{odd[0]} is {sizes[odd[0]][0]} x {sizes[odd[0]][1]}, but most images are "
            f"{size[0]} x {size[1]}; pass --resize WIDTHxHEIGHT, or leave it out with --drop"
        )
    require_room(f"{len(names):,} images of {size[0]} x {size[1]}", len(names) * math.prod(size))
    if request.truth not in (None, "folder"):
        raise ValueError(f"--truth {request.truth}: for images, pass a file or the word 'folder'")

    X = np.empty((len(names), math.prod(size)))
    for i, name in enumerate(tqdm(names, unit="image", delay=2, disable=None, leave=False)):
        X[i] = _pixels(folder, name, size)
    notes = [f"grey images of {size[0]} x {size[1]}, in the order of their paths"]
    if skipped := sorted({f.as_posix() for f in files} - set(names)):
        notes.append(f"left out {listing(skipped, 3)}")
    truth = np.array([str(Path(name).parent) for name in names]) if request.truth else None
    return Dataset(X, names, truth, notes)
