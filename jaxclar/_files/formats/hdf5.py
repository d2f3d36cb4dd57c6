"""HDF5, with the layouts that AnnData (.h5ad), 10x Genomics and Loom give to single cells."""

import functools
import io
import re
import struct
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from jaxclar._files.source import Source
from jaxclar._files.stored import NUMBERS, TEXT, Contents, Stored, kind_of, only_genes

_NOT_DATA = re.compile(r"(^|/)(uns|obsp|varp|varm|__categories)/")  # groups of an .h5ad file
_UNWRITTEN = 1.875 * 2.0**122  # what NetCDF leaves in a float that was never written


class _CheckedFile(io.BufferedReader):
    """A file whose heaps of strings are sound. The HDF5 library loops for ever in a damaged one."""

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer)
        if bytes(buffer[:8]) == b"GCOL\x01\0\0\0":
            self.seek(start)
            heap, at = self.read(int.from_bytes(bytes(buffer[8:16]), "little")), 16
            while at + 16 <= len(heap):
                index, size = struct.unpack_from("<H6xQ", heap, at)
                step = 16 + size + -size % 8 if index else size  # Object 0 is the free space.
                if not 0 < step <= len(heap) - at:
                    raise ValueError("its strings are damaged; save it again")
                at += step
        return count


def open_file(source: Source) -> h5py.File:
    """Return the file, which stays open for as long as its source does."""
    checked = source.closing.enter_context(_CheckedFile(io.FileIO(source.path)))
    return source.closing.enter_context(h5py.File(checked))


def values(source: Source, item: h5py.Dataset) -> np.ndarray:
    """Return a data set, once its header shows that it is safe to load."""
    # Even a tiny data set is unpacked a whole chunk at a time.
    source.limit(max(item.size, np.prod(item.chunks or 0, dtype=float)) * item.dtype.itemsize)
    if item.external or item.is_virtual:
        raise ValueError("it keeps its values in other files; save it as one")
    return np.asarray(item[()])


def _unpacked(found: np.ndarray, attributes: Any) -> np.ndarray:
    """Apply the conventions of NetCDF, which marks gaps and may scale the values."""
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


def _stored(source: Source, item: h5py.Dataset, field: str | None = None) -> Stored:
    def load() -> np.ndarray:
        found = values(source, item)[field or ...]
        if found.dtype.kind in "OS":
            return np.char.decode(found.astype("S"), "utf-8", "backslashreplace")
        return _unpacked(found, item.attrs) if found.dtype.kind in "iuf" else found

    dtype = item.dtype[field] if field else item.dtype
    return Stored(item.shape + dtype.shape, kind_of(dtype.base), load)


def _categories(codes: Stored, names: Stored) -> Stored:
    """Return a column of categories. The code -1 stands for none."""
    return Stored(codes.shape, TEXT, lambda: np.append(names.load().astype(str), "")[codes.load()])


def _with_gaps(cells: Stored, gaps: Stored) -> np.ndarray:
    blank: Any = "" if cells.kind == TEXT else np.nan
    return np.where(is_gap, blank, cells.load()) if (is_gap := gaps.load()).any() else cells.load()


def _as_one(attributes: Any, parts: Contents) -> tuple[Stored, list[str]] | None:
    """Return the array that a group stands for, and the parts that it is made of."""
    if {"codes", "categories"} <= set(parts):
        return _categories(parts["codes"], parts["categories"]), list(parts)
    if set(parts) == {"values", "mask"}:
        load = functools.partial(_with_gaps, parts["values"], parts["mask"])
        return parts["values"]._replace(load=load), list(parts)
    if set(pieces := ["data", "indices", "indptr"]) <= set(parts):
        stated = attributes.get("shape", attributes.get("h5sparse_shape"))
        shape = tuple(map(int, parts["shape"].load() if stated is None else stated))
        form = str(attributes.get("encoding-type", attributes.get("h5sparse_format", "")))
        if "barcodes" in parts:  # 10x stores genes by cells, one cell after the other.
            shape, form = shape[::-1], "csr"
        by_rows = "csr" in form if form else parts["indptr"].shape == (shape[0] + 1,)
        build = functools.partial(sparse.csr_array if by_rows else sparse.csc_array, shape=shape)
        loads = [parts[piece].load for piece in pieces]
        return Stored(shape, NUMBERS, lambda: build(tuple(f() for f in loads)), True), pieces
    return None


def _arrays(source: Source, items: dict[str, Any]) -> Contents:
    """Return the data sets, the columns of tables, and the groups that stand for one array."""
    found: Contents = {}
    for name, item in items.items():
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            continue
        for field in item.dtype.names or [None]:  # Before 0.7, AnnData's tables were records.
            path, one = f"{name}/{field}" if field else name, _stored(source, item, field)
            names = items.get(f"uns/{field}_categories")
            if isinstance(reference := item.attrs.get("categories"), h5py.Reference):  # AnnData 0.7
                names = item.file[reference]
            found[path] = one if names is None else _categories(one, _stored(source, names))
    for name, group in reversed(items.items()):
        if not isinstance(group, h5py.Group):
            continue
        paths = {key: f"{name}/{key}".lstrip("/") for key in group}
        parts = {key: found[path] for key, path in paths.items() if path in found}
        if whole := _as_one(group.attrs, parts):
            found[name or source.path.stem] = whole[0]
            for key in whole[1]:
                del found[paths[key]]
        elif "obsm/" in name and len(order := group.attrs.get("column-order", ())):  # a data frame
            found[name] = _side_by_side([parts[column] for column in order.astype(str)])
    return found


def _side_by_side(columns: list[Stored]) -> Stored:
    shape = *columns[0].shape, len(columns)
    return Stored(shape, NUMBERS, lambda: np.column_stack([one.load() for one in columns]))


def read(source: Source) -> Contents:
    """Return every array. Those whose rows are known to be cells are marked so."""
    items = {"": open_file(source)}

    def visit(name: str, item: Any) -> None:
        source.limit(depth=name.count("/"), parts=len(items))
        items[name] = item

    items[""].visititems(visit)  # It follows no link, which might lead to another file.
    found, is_anndata = _arrays(source, items), "obs" in items and "var" in items

    def first(*names: str) -> Stored | None:
        return next((found[name] for name in names if name in found), None)

    def index(table: str) -> Stored | None:
        named = np.str_(np.array(items.get(table, items[""]).attrs.get("_index", "_index"), str))
        return first(f"{table}/{named}", f"{table}/index")

    for name, one in [item for item in found.items() if len(item[1].shape) == 2]:
        if is_anndata and (inside := re.match(r"(mod/[^/]+/|)(X$|layers/|obsm/|raw[/.])", name)):
            home, part = inside.groups()  # MuData has an AnnData for each modality.
            table = {"obsm/": None, "raw.": None, "raw/": "raw/var"}.get(part, "var")
            ids, genes = index(f"{home}obs"), index(f"{home}{table}")
        elif ids := first(f"{name}/barcodes"):
            genes = first(f"{name}/features/id", f"{name}/genes")
        elif "col_attrs" in items and re.match("matrix$|layers/", name):  # Loom
            one, ids, genes = one.turned(), first("col_attrs/CellID"), first("row_attrs/Gene")
        else:
            continue
        found[name] = one._replace(by_rows=True, ids=ids, features=genes)
        if kinds := first(f"{name}/features/feature_type"):
            found |= only_genes(name, found[name], kinds.load())
    return {name: one for name, one in found.items() if not (is_anndata and _NOT_DATA.search(name))}
