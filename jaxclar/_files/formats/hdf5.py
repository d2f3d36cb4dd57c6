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
from jaxclar._files.stored import NUMBERS, TEXT, Contents, Stored, load, only_genes

_NOT_DATA = ("uns", "obsp", "varp", "varm", "__categories")  # groups of an .h5ad file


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
    """Without links, which may lead into other files, and without MATLAB's own tables."""
    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: group[name] for name in names if not name.startswith("#")}


def _as_text(found: np.ndarray) -> np.ndarray:
    if found.dtype.kind not in "OS":
        return found
    words = [one.decode(errors="replace") if isinstance(one, bytes) else one for one in found.flat]
    return np.array(words, str).reshape(found.shape)


def _unpacked(found: np.ndarray, attributes: Any) -> np.ndarray:
    """Apply the conventions of NetCDF, which marks gaps and may scale the values."""
    for name in {"_FillValue", "missing_value"} & set(attributes):
        if found.dtype.kind in "iuf" and (is_gap := np.isin(found, attributes[name])).any():
            found = np.where(is_gap, np.nan, found)
    if found.dtype.kind in "iuf" and {"scale_factor", "add_offset"} & set(attributes):
        return found * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
    return found


def _with_gaps(found: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    blank: Any = "" if found.dtype.kind == "U" else np.nan
    return np.where(is_gap, blank, found) if is_gap.any() else found


def _kind(dtype: np.dtype) -> str:
    return NUMBERS if dtype.kind in "biufc" else TEXT if dtype.kind in "OS" else str(dtype)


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
        shape = _attribute(group, "shape", "h5sparse_shape")
        form = _attribute(group, "encoding-type", "h5sparse_format")
        shape = tuple(map(int, values(self.path, parts["shape"]) if shape is None else shape))
        if "barcodes" in parts:  # 10x stores genes by cells, one cell after the other
            shape, form = shape[::-1], "csr"
        by_rows = str(form)[:3] == "csr" if form else len(parts["indptr"]) == shape[0] + 1
        loads = [self.loader(parts[part]) for part in ("data", "indices", "indptr")]
        build = functools.partial(sparse.csr_array if by_rows else sparse.csc_array, shape=shape)
        self.found[name] = Stored(
            shape, NUMBERS, lambda: build(tuple(read() for read in loads)), is_sparse=True
        )

    def add_column(self, name: str, codes: Callable[[], Any], size: int, names: Any) -> None:
        """List a column of categories. The code -1 stands for none."""
        read = self.loader(names)
        self.found[name] = Stored((size,), TEXT, lambda: np.append(read().astype(str), "")[codes()])

    def add_frame(self, name: str, columns: list[str]) -> None:
        shape = *self.found[columns[0]].shape, len(columns)
        self.found[name] = Stored(
            shape, NUMBERS, lambda: np.column_stack([load(self.found, one) for one in columns])
        )

    def add(self, name: str, item: Any, depth: int) -> None:
        limits.require_shallow(depth, len(self.found) + len(self.seen))
        if isinstance(item, h5py.Group) and item.id not in self.seen:
            self.seen.add(item.id)
            parts = members(item)
            if {"data", "indices", "indptr"} <= set(parts):
                self.add_sparse(name, item, parts)
                parts = {
                    key: parts[key] for key in parts if key not in ("data", "indices", "indptr")
                }
            elif {"codes", "categories"} <= set(parts):
                codes = parts["codes"]
                return self.add_column(name, self.loader(codes), len(codes), parts["categories"])
            elif set(parts) == {"values", "mask"}:  # a column that may have gaps
                cells = self.loader(parts["values"])
                gaps = self.loader(parts["mask"])
                kept = parts["values"]
                self.found[name] = Stored(
                    kept.shape, _kind(kept.dtype), lambda: _with_gaps(cells(), gaps())
                )
                return None
            for key, part in parts.items():
                if not (self.is_anndata and key in _NOT_DATA):
                    self.add(f"{name}/{key}".lstrip("/"), part, depth + 1)
            if "obsm/" in name and len(order := item.attrs.get("column-order", ())):
                self.add_frame(name, [f"{name}/{column}" for column in _as_text(order)])
        elif not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        elif isinstance(item.attrs.get("categories"), h5py.Reference):  # AnnData 0.7
            self.add_column(name, self.loader(item), len(item), self.file[item.attrs["categories"]])
        elif item.dtype.names:  # a table, as AnnData before 0.7 has them
            names = members(self.file["uns"]) if "uns" in members(self.file) else {}
            for field in item.dtype.names:
                read, dtype = self.loader(item, field), item.dtype[field]
                if f"{field}_categories" in names:
                    self.add_column(
                        f"{name}/{field}", read, len(item), names[f"{field}_categories"]
                    )
                else:
                    shape = item.shape + dtype.shape
                    self.found[f"{name}/{field}"] = Stored(shape, _kind(dtype.base), read)
        else:
            self.found[name] = Stored(item.shape, _kind(item.dtype), self.loader(item))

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
                genes = (
                    self.index(f"{home}{'raw/' * (part == 'raw/')}var") if part != "obsm/" else None
                )
                ids = self.index(f"{home}obs")
                self.found[name] = one._replace(
                    by_rows=True, ids=ids, features=genes if part != "raw." else None
                )
            elif f"{name}/barcodes" in self.found:
                genes = self.first(f"{name}/features/id", f"{name}/genes")
                self.found[name] = one._replace(
                    by_rows=True, ids=f"{name}/barcodes", features=genes
                )
                if kinds := self.first(f"{name}/features/feature_type"):
                    self.found = only_genes(self.found, name, load(self.found, kinds))
            elif "col_attrs" in self.file and re.match("matrix$|layers/", name):  # Loom
                ids, genes = self.first("col_attrs/CellID"), self.first("row_attrs/Gene")
                self.found[name] = one.turned()._replace(by_rows=True, ids=ids, features=genes)


def list_hdf5(path: Path) -> Contents:
    """Return every data set, sparse matrix and column of a table."""
    with h5py.File(path) as file:
        walk = _Walk(path, file)
        walk.add("", file, 0)
        walk.describe_cells()
    return {name or path.stem: one for name, one in walk.found.items()}
