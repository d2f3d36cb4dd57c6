"""HDF5, with the layouts that AnnData (.h5ad), 10x Genomics and Loom give to single cells."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from jaxclar._files import limits
from jaxclar._files.stored import NUMBERS, TEXT, Contents, Stored, kind_of, load, only_genes

_NOT_DATA = ("uns", "obsp", "varp", "varm", "__categories")  # groups of an .h5ad file
_UNWRITTEN = 1.875 * 2.0**122  # what NetCDF leaves in a float that was never written


def values(path: Path, item: Any) -> np.ndarray:
    """Return a data set, once its header shows that it is safe to load."""
    size = item.size * item.dtype.itemsize
    limits.require_plausible(path, size, limits.ARRAYS)
    if item.chunks:  # even a tiny data set is unpacked a whole chunk at a time
        limits.require_plausible(path, np.prod(item.chunks, dtype=float) * 8, limits.ARRAYS)
    if item.external or item.is_virtual:
        raise ValueError("it keeps its values in other files; save it as one")
    return np.asarray(item[()])


def members(group: Any) -> dict[str, Any]:
    """Return a group's members, but no link, which may lead elsewhere, or table of MATLAB's."""
    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: group[name] for name in names if not name.startswith("#")}


def _as_text(found: np.ndarray) -> np.ndarray:
    if found.dtype.kind not in "OS":
        return found
    words = [one.decode(errors="replace") if isinstance(one, bytes) else one for one in found.flat]
    return np.array(words, str).reshape(found.shape)


def _unpacked(found: np.ndarray, attributes: Any) -> np.ndarray:
    """Apply the conventions of NetCDF, which marks gaps and may scale the values."""
    if found.dtype.kind not in "iuf":
        return found
    markers = [attributes[name] for name in ("_FillValue", "missing_value") if name in attributes]
    is_gap = np.isin(found, np.hstack(markers)) if markers else found == np.float64(_UNWRITTEN)
    ends = attributes.get("valid_min"), attributes.get("valid_max")
    bounds = map(np.asarray, attributes.get("valid_range", ends))
    low, high = (one if one.dtype == found.dtype else None for one in bounds)  # else maybe scaled
    if found.dtype.kind == "i" and attributes.get("_Unsigned") in ("true", b"true"):
        found = found.view(found.dtype.str.replace("i", "u"))
    is_gap |= low is not None and found < low.view(found.dtype)
    is_gap |= high is not None and found > high.view(found.dtype)
    found = np.where(is_gap, np.nan, found) if np.any(is_gap) else found
    if {"scale_factor", "add_offset"} & set(attributes):
        return found * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
    return found


def _with_gaps(cells: Callable[[], Any], gaps: Callable[[], Any]) -> np.ndarray:
    found, is_gap = cells(), gaps()
    blank: Any = "" if found.dtype.kind == "U" else np.nan
    return np.where(is_gap, blank, found) if is_gap.any() else found


def _attribute(item: Any, *names: str) -> Any:
    found = next((item.attrs[name] for name in names if name in item.attrs), None)
    return found.decode() if isinstance(found, bytes) else found


class _Walk:
    def __init__(self, path: Path, file: Any) -> None:
        self.path, self.file, self.seen = path, file, set[Any]()
        self.is_anndata = "obs" in file and "var" in file
        self.found: Contents = {}

    def loader(self, item: Any, field: str | None = None) -> Callable[[], np.ndarray]:
        """Return a function that opens the file again, since it is closed after the walk."""
        reference = item.ref

        def read() -> np.ndarray:
            with h5py.File(self.path) as file:
                found = _unpacked(values(self.path, file[reference]), file[reference].attrs)
            return _as_text(found if field is None else found[field])

        return read

    def add_sparse(self, name: str, group: Any, parts: dict[str, Any]) -> None:
        """List a sparse matrix, and take its three arrays out of `parts`."""
        shape = _attribute(group, "shape", "h5sparse_shape")
        form = _attribute(group, "encoding-type", "h5sparse_format")
        shape = tuple(map(int, values(self.path, parts["shape"]) if shape is None else shape))
        if "barcodes" in parts:  # 10x stores genes by cells, one cell after the other
            shape, form = shape[::-1], "csr"
        by_rows = str(form)[:3] == "csr" if form else len(parts["indptr"]) == shape[0] + 1
        loads = [self.loader(parts.pop(part)) for part in ("data", "indices", "indptr")]
        build = functools.partial(sparse.csr_array if by_rows else sparse.csc_array, shape=shape)
        self.found[name] = Stored(shape, NUMBERS, lambda: build(tuple(f() for f in loads)), True)

    def add_categories(self, name: str, codes: Any, names: Any, field: str | None = None) -> None:
        """List a column of categories. The code -1 stands for none."""
        words, index = self.loader(names), self.loader(codes, field)
        column = Stored((len(codes),), TEXT, lambda: np.append(words().astype(str), "")[index()])
        self.found[name] = column

    def add_group(self, name: str, group: Any, depth: int) -> None:
        self.seen.add(group.id)
        parts = members(group)
        if {"codes", "categories"} <= set(parts):
            return self.add_categories(name, parts["codes"], parts["categories"])
        if set(parts) == {"values", "mask"}:  # a column that may have gaps
            cells, gaps = self.loader(item := parts["values"]), self.loader(parts["mask"])
            read = functools.partial(_with_gaps, cells, gaps)
            self.found[name] = Stored(item.shape, kind_of(item.dtype), read)
            return None
        if {"data", "indices", "indptr"} <= set(parts):
            self.add_sparse(name, group, parts)
        for key, part in parts.items():
            if not (self.is_anndata and key in _NOT_DATA):
                self.add(f"{name}/{key}".lstrip("/"), part, depth + 1)
        if "obsm/" in name and len(order := group.attrs.get("column-order", ())):  # a data frame
            found, paths = self.found, [f"{name}/{column}" for column in _as_text(order)]
            shape = *found[paths[0]].shape, len(paths)
            found[name] = Stored(shape, NUMBERS, lambda: np.c_[*(load(found, p) for p in paths)])

    def add(self, name: str, item: Any, depth: int) -> None:
        limits.require_shallow(depth, len(self.found) + len(self.seen))
        if isinstance(item, h5py.Group) and item.id not in self.seen:
            self.add_group(name, item, depth)
        elif not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        elif isinstance(item.attrs.get("categories"), h5py.Reference):  # AnnData 0.7
            self.add_categories(name, item, self.file[item.attrs["categories"]])
        elif item.dtype.names:  # a table, as AnnData before 0.7 has them
            names = members(self.file["uns"]) if "uns" in members(self.file) else {}
            for field in item.dtype.names:
                path, read, dtype = f"{name}/{field}", self.loader(item, field), item.dtype[field]
                self.found[path] = Stored(item.shape + dtype.shape, kind_of(dtype.base), read)
                if f"{field}_categories" in names:
                    self.add_categories(path, item, names[f"{field}_categories"], field)
        else:
            self.found[name] = Stored(item.shape, kind_of(item.dtype), self.loader(item))

    def first(self, *names: str) -> str | None:
        return next((name for name in names if name in self.found), None)

    def index(self, table: str) -> str | None:
        named = _attribute(self.file[table], "_index") if table in self.file else None
        return self.first(f"{table}/{named}", f"{table}/_index", f"{table}/index")

    def describe_cells(self) -> None:
        """Mark the matrices whose rows are known to be the samples."""
        for name, one in [item for item in self.found.items() if len(item[1].shape) == 2]:
            inside = re.match(r"(mod/[^/]+/)?(X$|layers/|obsm/|raw[/.])", name)
            if self.is_anndata and inside:  # MuData has an AnnData for each modality
                home, part = inside[1] or "", inside[2]
                ids, genes = self.index(f"{home}obs"), None
                if part not in ("obsm/", "raw."):
                    genes = self.index(f"{home}raw/var" if part == "raw/" else f"{home}var")
            elif f"{name}/barcodes" in self.found:
                ids, genes = f"{name}/barcodes", self.first(f"{name}/features/id", f"{name}/genes")
            elif "col_attrs" in self.file and re.match("matrix$|layers/", name):  # Loom
                ids, genes = self.first("col_attrs/CellID"), self.first("row_attrs/Gene")
                one = one.turned()
            else:
                continue
            self.found[name] = one._replace(by_rows=True, ids=ids, features=genes)
            if kinds := self.first(f"{name}/features/feature_type"):
                self.found = only_genes(self.found, name, load(self.found, kinds))


def read(path: Path) -> Contents:
    """Return every data set, sparse matrix and column of a table."""
    with h5py.File(path) as file:
        walk = _Walk(path, file)
        walk.add("", file, 0)
        walk.describe_cells()
    return {name or path.stem: one for name, one in walk.found.items()}
