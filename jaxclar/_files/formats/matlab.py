"""MATLAB's files. From version 7.3 on they are HDF5, with the axes of every array reversed."""

import functools
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csc_array

from jaxclar._files import limits
from jaxclar._files.formats import hdf5, matlab5
from jaxclar._files.stored import NAMES, NUMBERS, TEXT, Contents, Stored

_NUMERIC = ("double", "single", "logical", "int", "uint")


def _class(item: Any) -> str:
    usual = "struct" if isinstance(item, h5py.Group) else "double"
    return np.bytes_(item.attrs.get("MATLAB_class", usual)).decode("latin1")


def _values(path: Path, item: Any) -> np.ndarray:
    return hdf5.values(path, item).T


def _text(path: Path, item: Any) -> list[str]:
    """Return the rows of a character array."""
    if "MATLAB_empty" in item.attrs:
        return [""]
    rows = _values(path, item).astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace") for row in rows]


def _load(path: Path, reference: Any, shape: tuple[int, ...]) -> Any:
    with h5py.File(path) as file:
        item = file[reference]
        if isinstance(item, h5py.Group):
            parts = (_values(path, item[part]) for part in ("data", "ir", "jc"))
            return csc_array(tuple(parts), shape) if "data" in item else csc_array(shape)
        if _class(item) == "cell":
            cells = _values(path, item)
            return np.reshape([_text(path, file[cell])[0] for cell in cells.flat], shape)
        return np.array(_text(path, item)) if _class(item) == "char" else _values(path, item)


def _are_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


class _Walk:
    def __init__(self, path: Path) -> None:
        self.path, self.inside = path, set[Any]()
        self.found: Contents = {}

    def targets(self, item: Any) -> list[Any]:
        limits.require_shallow(0, item.size)
        return [item.file[one] for one in _values(self.path, item).ravel(order="F")]

    def leaf(self, name: str, item: Any, shape: tuple[int, ...], kind: str) -> None:
        # By its reference, since finding an object's name means searching the whole file.
        load = functools.partial(_load, self.path, item.ref, shape)
        self.found[name] = Stored(shape, kind, load, is_sparse=isinstance(item, h5py.Group))

    def container(self, name: str, item: Any, depth: int) -> None:
        if _are_references(item):
            targets, shape = self.targets(item), item.shape[::-1]
            if targets and all(_class(target) == "char" for target in targets):
                return self.leaf(name, item, shape, NAMES)
            self.found[name] = Stored(shape, "cell")
            parts = {f"{name}{{{i}}}": target for i, target in enumerate(targets, start=1)}
        else:
            self.found[name], parts = Stored((1, 1), "struct"), {}
            for field, member in hdf5.members(item).items():
                if _are_references(member) and "MATLAB_class" not in member.attrs:
                    self.found[name] = Stored(member.shape[::-1], "struct")  # an array of them
                    for i, target in enumerate(self.targets(member), start=1):
                        parts[f"{name}({i}).{field}"] = target
                else:
                    parts[f"{name}.{field}"] = member
        for place, part in parts.items():
            self.add(place, part, depth + 1)

    def add(self, name: str, item: Any, depth: int) -> None:
        limits.require_shallow(depth, len(self.found))
        kind, is_group = _class(item), isinstance(item, h5py.Group)
        shape = () if is_group else item.shape[::-1]
        if "MATLAB_empty" in item.attrs:
            self.found[name] = Stored((0, 0), NUMBERS, lambda: np.zeros((0, 0)))
        elif "MATLAB_sparse" in item.attrs:
            self.leaf(name, item, (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1), NUMBERS)
        elif (is_group and kind == "struct") or _are_references(item):
            # MATLAB never stores one twice, and repeats could multiply without end.
            limits.require_shallow(limits.MOST_DEPTH + (item.id in self.inside))
            self.inside.add(item.id)
            self.container(name, item, depth)
        elif not is_group and (kind == "char" or kind.rstrip("123468") in _NUMERIC):
            self.leaf(name, item, shape, TEXT if kind == "char" else NUMBERS)
        else:  # its numbers are only a handle
            self.found[name] = Stored((), kind)


def read(path: Path) -> Contents:
    """Return every variable, and every part of a cell or a struct, of a file of any version."""
    if not h5py.is_hdf5(path):
        return matlab5.list_matlab5(path)
    walk = _Walk(path)
    with h5py.File(path) as file:
        for name, item in hdf5.members(file).items():
            walk.add(name, item, 0)
    return walk.found
