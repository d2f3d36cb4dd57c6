"""NumPy and MATLAB files. Their headers are read first, and nothing is ever unpickled."""

import functools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jaxclar._files.dataset import Dataset, Request, listing, require_room

_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


class Stored(NamedTuple):
    """An array that has not been loaded yet."""

    shape: tuple[int, ...]
    numeric: bool
    load: Callable[[], Any]


def _npy_header(file: IO[bytes], load: Callable[[], Any]) -> Stored:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    return Stored(shape, dtype.kind in "biufc", _refuse_objects if dtype.hasobject else load)


def _refuse_objects() -> None:
    raise ValueError("it holds Python objects, which are never unpickled; save plain arrays")


def list_npy(path: Path) -> dict[str, Stored]:
    """The one array of a .npy file."""
    with path.open("rb") as file:
        return {path.stem: _npy_header(file, functools.partial(np.load, path, allow_pickle=False))}


def list_npz(path: Path) -> dict[str, Stored]:
    """The arrays of a .npz file, or the one matrix that `scipy.sparse.save_npz` wrote."""

    def load(name: str) -> Any:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    found = {}
    with zipfile.ZipFile(path) as archive:
        for name in (member[:-4] for member in archive.namelist() if member.endswith(".npy")):
            with archive.open(f"{name}.npy") as file:
                found[name] = _npy_header(file, functools.partial(load, name))
    if {"format", "shape", "data"} <= set(found):
        from scipy.sparse import load_npz

        return {path.stem: Stored(tuple(load("shape").tolist()), True, lambda: load_npz(path))}
    return found


def _list_hdf5(path: Path) -> dict[str, Stored]:
    """MATLAB 7.3 stores every array with its axes reversed."""
    import h5py
    from scipy.sparse import csc_array

    def load(name: str, shape: tuple[int, ...]) -> Any:
        with h5py.File(path) as file:
            item = file[name]
            if isinstance(item, h5py.Group):
                return csc_array(tuple(item[part][()] for part in ("data", "ir", "jc")), shape)
            return item[()].T

    found = {}
    with h5py.File(path) as file:
        for name, item in file.items():
            kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
            if "MATLAB_sparse" in item.attrs:
                shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            elif isinstance(item, h5py.Dataset):
                shape = item.shape[::-1]
            else:
                continue
            load_it = functools.partial(load, name, shape)
            found[name] = Stored(shape, kind.startswith(_MATLAB_NUMBERS), load_it)
    return found


def list_mat(path: Path) -> dict[str, Stored]:
    """The arrays of a .mat file of any version."""
    import h5py
    from scipy.io import loadmat, whosmat

    if h5py.is_hdf5(path):
        return _list_hdf5(path)

    def load(name: str) -> Any:
        return loadmat(path, variable_names=[name])[name]

    return {
        name: Stored(shape, kind.startswith(_MATLAB_NUMBERS), functools.partial(load, name))
        for name, shape, kind in whosmat(path)
    }


def _describe(stored: dict[str, Stored]) -> str:
    return listing([f"{n} ({' x '.join(map(str, s.shape)) or 1})" for n, s in stored.items()])


def load_array(stored: dict[str, Stored], name: str) -> np.ndarray:
    """One array, once its header shows that it fits."""
    if name not in stored:
        raise ValueError(f"it has no array {name!r}; it has {_describe(stored)}")
    require_room(_describe({name: stored[name]}), values=math.prod(stored[name].shape))
    value = stored[name].load()
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def label_array(values: np.ndarray, name: str) -> np.ndarray:
    """A row or a column of labels, as a vector."""
    if values.dtype.kind not in "biufUS" or values.size != max(values.shape, default=0):
        raise ValueError(f"{name} has shape {values.shape}; labels must be one row or one column")
    return values.ravel()


def _choose(stored: dict[str, Stored], request: Request) -> str:
    if request.array is not None or "fea" in stored:
        return request.array or "fea"
    matrices = {
        name: one
        for name, one in stored.items()
        if one.numeric and sum(size > 1 for size in one.shape) > 1
    }
    if len(matrices) > 1:
        raise ValueError(f"it has several matrices, {_describe(matrices)}; choose one with --array")
    if not matrices and len(stored) != 1:
        raise ValueError(f"it has no matrix of numbers; it has {_describe(stored) or 'nothing'}")
    return next(iter(matrices or stored))


def _samples(values: np.ndarray, name: str, transposed: bool, notes: list[str]) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {values.dtype}; save it as real numbers")
    if values.ndim < 2 or values.size == 0:
        raise ValueError(f"{name} has shape {values.shape}; save a matrix of samples by features")
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        raise ValueError(
            f"{name}{place} (counting from 0) is {values[tuple(place)]}; "
            "put a number there, or delete the sample"
        )
    values = np.moveaxis(values, -1, 0) if transposed else values
    if values.ndim > 2:
        notes.append(f"each sample is a flattened {' x '.join(map(str, values.shape[1:]))} array")
    return values.reshape(len(values), -1)


def interpret_arrays(stored: dict[str, Stored], request: Request) -> Dataset:
    """The samples among a file's arrays. `gnd`, and the `s` of a Hopkins file, are the truth."""
    shape = stored["x"].shape if "x" in stored else ()
    if request.array in (None, "x") and len(shape) == 3 and shape[0] == 3 and "s" in stored:
        name, truth = "x", request.truth or "s"
        notes = ["Hopkins trajectories from x, with a constant 1 added to each as in the paper"]
        tracks = _samples(load_array(stored, "x")[:2].transpose(1, 2, 0), "x", False, [])
        X = np.column_stack([tracks, np.ones(len(tracks))])
    else:
        name, truth = _choose(stored, request), request.truth or "gnd" * ("gnd" in stored)
        notes = [f"samples from the array {name}"] if len(stored) > 1 else []
        X = _samples(load_array(stored, name), name, request.transposed, notes)
    if not truth:
        return Dataset(X, notes=notes)
    labels = label_array(load_array(stored, truth), truth)
    if len(labels) != len(X):
        other = "rows" if request.transposed else "columns"
        remedy = f"pass --samples {other}" if len(labels) == X.shape[1] else "check --truth"
        raise ValueError(f"{truth} has {len(labels)} labels for {len(X)} samples; {remedy}")
    return Dataset(X, truth=labels, notes=[*notes, f"true labels from the array {truth}"])
