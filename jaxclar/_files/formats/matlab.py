"""MATLAB's files. SciPy reads them up to version 7. Later ones are HDF5, with reversed axes."""

import warnings
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat
from scipy.sparse import csc_array

from jaxclar._files.formats import hdf5
from jaxclar._files.formats.matlab_tags import checked
from jaxclar._files.source import Source
from jaxclar._files.stored import NUMBERS, TEXT, Contents, Stored, in_memory

_NUMERIC = ("double", "single", "logical", "int", "uint")
Parts = list[tuple[str, Any]]  # each with what MATLAB writes after a name to get it


def _from_scipy(value: Any) -> tuple[Stored, Parts]:
    """Return what SciPy has loaded, and the parts of a cell or a struct."""
    if value is None or type(value).__name__.startswith("Matlab"):
        return Stored((), "object"), []
    if value.dtype.names:
        places = enumerate(value.ravel(order="F"), start=1)
        records = [(f"({i})" if value.size > 1 else "", record) for i, record in places]
        fields = [(f"{at}.{name}", one[name]) for at, one in records for name in value.dtype.names]
        return Stored(value.shape, "struct"), fields
    if value.dtype != object:
        return in_memory(value), []
    if value.size and all(getattr(one, "dtype", np.dtype(int)).kind == "U" for one in value.flat):
        return in_memory(np.reshape(["".join(one.flat) for one in value.flat], value.shape)), []
    cells = enumerate(value.ravel(order="F"), start=1)
    return Stored(value.shape, "cell"), [(f"{{{i}}}", one) for i, one in cells]


def _class(item: Any) -> str:
    usual = "struct" if isinstance(item, h5py.Group) else "double"
    return str(np.array(item.attrs.get("MATLAB_class", usual), str))


def _members(group: h5py.Group) -> Parts:
    """Return a group's members, but no link, which may lead elsewhere, or table of MATLAB's."""
    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return [(name, group[name]) for name in names if not name.startswith("#")]


def _from_hdf5(source: Source, item: Any) -> tuple[Stored, Parts]:
    """Return an item of a file of version 7.3, and the parts of a cell or a struct."""

    def values(item: Any) -> np.ndarray:
        return hdf5.values(source, item).T

    def text(item: Any) -> list[str]:
        rows: Any = [] if "MATLAB_empty" in item.attrs else values(item).astype("<u2")
        return [row.tobytes().decode("utf-16-le", "replace") for row in rows]

    def targets(item: Any) -> Parts:
        if isinstance(item, h5py.Group) or not h5py.check_ref_dtype(item.dtype):
            return []
        source.limit(parts=item.size)
        return [(str(i), item.file[one]) for i, one in enumerate(values(item).ravel("F"), start=1)]

    kind, shape = _class(item), getattr(item, "shape", ())[::-1]
    if "MATLAB_empty" in item.attrs:
        return in_memory(np.zeros((0, 0))), []
    if "MATLAB_sparse" in item.attrs:
        shape, own = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1), dict(_members(item))
        pieces = [own[name] for name in ("data", "ir", "jc")] if "data" in own else []

        def load() -> csc_array:
            return csc_array(tuple(map(values, pieces)), shape) if pieces else csc_array(shape)

        return Stored(shape, NUMBERS, load, is_sparse=True), []
    if kind == "struct":
        fields = []
        for name, member in _members(item):
            records = [] if "MATLAB_class" in member.attrs else targets(member)  # an array of them
            fields += [(f"({i}).{name}", one) for i, one in records] or [(f".{name}", member)]
        return Stored((1, 1), "struct"), fields
    if (cells := targets(item)) and all(_class(one) == "char" for _, one in cells):
        words = ("".join(text(one)) for _, one in cells)
        return Stored(shape, TEXT, lambda: np.reshape([*words], shape, order="F")), []
    if cells:
        return Stored(shape, "cell"), [(f"{{{i}}}", one) for i, one in cells]
    if kind == "char":
        return Stored(shape, TEXT, lambda: np.array(text(item))), []
    if kind.rstrip("123468") in _NUMERIC:
        return Stored(shape, NUMBERS, lambda: values(item)), []
    return Stored((), kind), []  # Its numbers are only a handle.


def read(source: Source) -> Contents:
    """Return every variable, and every part of a cell or a struct."""
    found: Contents = {}

    def add(name: str, value: Any, depth: int) -> None:
        source.limit(depth=depth, parts=len(found))
        found[name], parts = _from_hdf5(source, value) if is_hdf5 else _from_scipy(value)
        for place, part in parts:
            add(name + place, part, depth + 1)

    if is_hdf5 := h5py.is_hdf5(source.path):
        variables = _members(hdf5.open_file(source))
    else:
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(checked(source), spmatrix=True)
        if (unnamed := loaded.pop("None", None)) is not None:  # as SciPy calls a table or a string
            loaded[unnamed[0][0].decode("latin1")] = unnamed
        variables = [(name, one) for name, one in loaded.items() if not name.startswith("__")]
    for name, value in variables:
        add(name, value, 0)
    return found
