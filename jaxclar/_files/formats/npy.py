"""NumPy's files. Their headers are read first, and nothing is ever unpickled."""

import functools
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import numpy.lib.format as npy
from scipy.sparse import load_npz

from jaxclar._files.source import Source
from jaxclar._files.stored import NUMBERS, Contents, Stored, kind_of


def _refuse() -> None:
    raise ValueError("it holds Python objects, which are never unpickled; save plain arrays")


def _header(file: IO[bytes], load: Callable[[], Any]) -> Stored:
    is_old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    return Stored(shape, *("object", _refuse) if dtype.hasobject else (kind_of(dtype), load))


def read(source: Source) -> Contents:
    """Return the arrays of a .npy or .npz file, or the matrix of `scipy.sparse.save_npz`."""
    with (path := source.path).open("rb") as file:
        if not file.peek(2).startswith(b"PK"):
            return {path.stem: _header(file, functools.partial(np.load, path, allow_pickle=False))}

    def load(name: str) -> Any:
        source.limit(sizes[f"{name}.npy"])
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    found = {}
    with zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        for name in (one[:-4] for one in sizes if one.endswith(".npy") and "/._" not in one):
            with archive.open(f"{name}.npy") as member:
                found[name] = _header(member, functools.partial(load, name))
    if {"format", "shape", "data"} <= set(found):
        source.limit(sum(sizes.values()))
        shape = tuple(load("shape").tolist())
        return {path.stem: Stored(shape, NUMBERS, lambda: load_npz(path), is_sparse=True)}
    return found
