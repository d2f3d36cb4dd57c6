"""A folder of images, one sample each."""

import contextlib
import math
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageChops, ImageOps, UnidentifiedImageError
from tqdm.auto import tqdm

from jaxclar._files.dataset import Dataset, dimensions
from jaxclar._files.source import Source, require_room
from jaxclar._validation.warning import listing

_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pbm", ".pgm", ".png", ".pnm", ".ppm", ".tif"}
_SUFFIXES |= {".tiff", ".webp"}
_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")  # EPS would start Ghostscript
_PHOTOMETRIC = 262  # the TIFF tag
Size = tuple[int, int]


@contextlib.contextmanager
def _opened(folder: Path, name: str) -> Iterator[Image.Image]:
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            (folder / name).open("rb") as file,  # given a path, Pillow garbles a turned TIFF
            Image.open(file, formats=_FORMATS) as image,
        ):
            if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":  # a camera's preview
                raise ValueError("it has several frames")
            yield image
    except UnidentifiedImageError:
        kinds = ", ".join(_FORMATS)
        raise ValueError(f"{name} cannot be read as {kinds}; leave it out with --drop") from None
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{name}: {error}; --drop leaves it out") from None


def _picture(folder: Path, name: str, size: Size, may_resize: bool) -> tuple[np.ndarray, Any]:
    """Return the grey pixels from 0 to 1, and if any is transparent how much each is."""

    def levels(band: Image.Image, top: int) -> np.ndarray:
        return np.asarray(band.resize(size, Image.Resampling.BICUBIC), np.float64).ravel() / top

    with _opened(folder, name) as image:
        deep = image.mode.startswith(("I", "F"))
        tiles = getattr(image, "tile", ())
        if not deep and any(re.search(r";16|65535", str(tile[3])) for tile in tiles):
            fault = "it has 16 bits of colour, of which only 8 can be read"
            raise ValueError(f"{fault}; save it in 16-bit grey, or in 8-bit colour")
        if (upright := ImageOps.exif_transpose(image)).size != size and not may_resize:
            fault = (
                f"{name} is {dimensions(upright.size)}, but the first image is {dimensions(size)}"
            )
            raise ValueError(f"{fault}; pass --resize WIDTHxHEIGHT")
        if not deep and upright.has_transparency_data:
            grey, alpha = upright.convert("RGBA").convert("LA").split()
            if np.asarray(alpha).min() < 255:
                return levels(ImageChops.multiply(grey, alpha), 255), 1 - levels(alpha, 255)
        top = 1 if image.mode == "F" else 65535 if deep else 255
        whole = levels(upright.convert("F" if deep else "L"), top)
        # Pillow turns over a TIFF whose 0 is white only if it has 8 bits or fewer.
        is_negative = deep and getattr(image, "tag_v2", {}).get(_PHOTOMETRIC) == 0
        return 1 - whole if is_negative else whole, None


def _files(folder: Path) -> list[Path]:
    """Return every file below the folder. A link is followed, unless it leads to a repeat."""
    found, roots = [], [folder.resolve()]
    for place, folders, names in os.walk(folder, followlinks=True):
        for name in sorted(folders):
            target = Path(place, name).resolve()
            is_link = Path(place, name).is_symlink()
            known = any(target.is_relative_to(one) or one.is_relative_to(target) for one in roots)
            if name.startswith(".") or (is_link and known):
                folders.remove(name)
            elif is_link:
                roots.append(target)
        found += [Path(place, name) for name in names if not name.startswith(".")]
    return sorted(path.relative_to(folder) for path in found if path.is_file())


def read_label_image(path: Path) -> np.ndarray:
    """Return one number for each grey level, palette entry or colour. Black is 0."""
    with _opened(path.parent, path.name) as image:
        plain = len(image.getbands()) == 1
        values = np.asarray(image if plain else image.convert("RGB"), np.int64)
    return values if plain else values @ [65536, 256, 1]


def read(source: Source) -> Dataset:
    """Return every image below the folder, in the order of their paths."""
    folder, options, files = source.path, source.options, _files(source.path)
    wanted = [f for f in files if f.suffix.lower() in _SUFFIXES]
    names = [f.as_posix() for f in wanted if not any(map(f.match, options.drop))]
    if files and not wanted:
        some = f"only files such as {listing([file.as_posix() for file in files], 3)}"
        raise ValueError(f"a folder is read as images, and this one holds {some}; name one of them")
    if not names:
        raise ValueError("it holds no images; name a data file, or a folder of PNG, JPEG or PGM")
    with _opened(folder, names[0]) as image:
        size = options.resize or ImageOps.exif_transpose(image).size
    require_room(f"{len(names):,} images of {dimensions(size)}", len(names) * math.prod(size))
    if options.truth not in (None, "folder"):
        raise ValueError(f"--truth {options.truth}: for images, pass a file or the word 'folder'")

    X = np.empty((len(names), math.prod(size)))
    clear: dict[int, np.ndarray] = {}
    for i, name in enumerate(tqdm(names, unit="image", delay=2, disable=None, leave=False)):
        X[i], share = _picture(folder, name, size, options.resize is not None)
        clear |= {} if share is None else {i: share}
    notes = [f"grey images of {dimensions(size)}, in the order of their paths"]
    if clear:  # the background must differ from what is drawn on it
        white = X[list(clear)].sum() <= sum((1 - share).sum() for share in clear.values()) / 2
        X[list(clear)] += white * np.array(list(clear.values()))
        colour = "white" if white else "black"
        notes.append(f"laid {len(clear)} transparent images on a {colour} background")
    if skipped := sorted({f.as_posix() for f in files} - set(names)):
        notes.append(f"left out {listing(skipped, 3)}")
    truth = np.array([str(Path(name).parent) for name in names]) if options.truth else None
    return Dataset(X, names, truth, notes)
