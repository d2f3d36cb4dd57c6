"""NumPy's files. Their headers are read first, and nothing is ever unpickled."""

import functools
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxclar._files import limits
from jaxclar._files.stored import NUMBERS, TEXT, Contents, Stored


def _refuse_objects() -> None:
    raise ValueError("it holds Python objects, which are never unpickled; save plain arrays")


def _header(file: IO[bytes], load: Callable[[], Any]) -> Stored:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    kind = NUMBERS if dtype.kind in "biufc" else TEXT if dtype.kind in "US" else str(dtype)
    return Stored(shape, kind, _refuse_objects if dtype.hasobject else load)


def list_npy(path: Path) -> Contents:
    """Return the one array of a .npy file."""
    with path.open("rb") as file:
        return {path.stem: _header(file, functools.partial(np.load, path, allow_pickle=False))}


def list_npz(path: Path) -> Contents:
    """Return the arrays of a .npz file, or the one matrix that `scipy.sparse.save_npz` wrote."""

    def load(name: str) -> Any:
        limits.require_plausible(path, sizes[f"{name}.npy"], limits.ARRAYS)
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    found = {}
    with zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        for name in (
            member[:-4] for member in sizes if member.endswith(".npy") and "/._" not in member
        ):
            with archive.open(f"{name}.npy") as file:
                found[name] = _header(file, functools.partial(load, name))
    if {"format", "shape", "data"} <= set(found):
        from scipy.sparse import load_npz

        limits.require_plausible(path, sum(sizes.values()), limits.ARRAYS)
        shape = tuple(load("shape").tolist())
        return {path.stem: Stored(shape, NUMBERS, lambda: load_npz(path), is_sparse=True)}
    return found
