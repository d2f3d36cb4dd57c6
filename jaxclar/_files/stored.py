"""The arrays of a file, by their paths, before any is loaded."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxclar._arrays.columns import is_sparse
from jaxclar._files.dataset import dimensions
from jaxclar._files.source import require_room
from jaxclar._validation.warning import listing

NUMBERS, TEXT, CONTAINERS = "numbers", "text", ("cell", "struct")


class Stored(NamedTuple):
    """An array that has not been loaded yet."""

    shape: tuple[int, ...]
    kind: str  # one of the above, or the name of a type that cannot be read
    load: Callable[[], Any] = lambda: None
    is_sparse: bool = False
    # What the format itself says: that the samples are its rows, and the names along its axes.
    by_rows: bool = False
    ids: "Stored | None" = None
    features: "Stored | None" = None
    first_index: int | None = None  # by which libsvm calls the first feature
    note: str = ""

    @property
    def is_matrix(self) -> bool:
        """Whether it holds numbers along more than one axis."""
        return self.kind == NUMBERS and sum(size > 1 for size in self.shape) > 1

    def turned(self) -> "Stored":
        """Return the transpose."""
        return self._replace(shape=self.shape[::-1], load=lambda: self.load().T)


Contents = dict[str, Stored]


def kind_of(dtype: np.dtype) -> str:
    """Return the kind of an array of NumPy or HDF5."""
    return NUMBERS if dtype.kind in "biufc" else TEXT if dtype.kind in "OSU" else str(dtype)


def in_memory(value: Any) -> Stored:
    """Return an array, dense or sparse, that a library has loaded already."""
    return Stored(value.shape, kind_of(value.dtype), lambda: value, is_sparse(value))


def only_genes(path: str, one: Stored, kinds: np.ndarray) -> Contents:
    """Leave a matrix of 10x Genomics only its genes, as scanpy does."""
    genes = np.flatnonzero(kinds == "Gene Expression")
    if len(genes) in (0, len(kinds)) or one.features is None:
        return {path: one}
    others = listing(sorted(set(kinds.tolist()) - {"Gene Expression"}))
    kept = one._replace(
        shape=(one.shape[0], len(genes)),
        load=lambda: load({path: one}, path, sparse=True)[:, genes],
        features=in_memory(one.features.load()[genes]),
        note=f"left out what is no gene ({others}); --array {path}/all has everything",
    )
    return {path: kept, f"{path}/all": one._replace(by_rows=False)}


def titles(contents: Contents) -> list[str]:
    """Return each path with its shape and, unless it holds numbers, its type; matrices first."""
    leaves = [(path, one) for path, one in contents.items() if one.kind not in CONTAINERS]
    return [
        f"{path} ({dimensions(one.shape)}{'' if one.kind == NUMBERS else f' {one.kind}'})"
        for path, one in sorted(leaves or contents.items(), key=lambda item: not item[1].is_matrix)
    ]


def describe(contents: Contents) -> str:
    """Return the `titles` for a one-line message."""
    return listing(titles(contents), 12) or "nothing"


def resolve(contents: Contents, wanted: str) -> str:
    """Return the path under which an array is listed. MATLAB has several ways to write an index."""
    path = wanted
    if wanted not in contents:
        path = ""
        for part in re.split(r"([{(][0-9]+(?:,[0-9]+)*[})])", wanted.replace(" ", "")):
            if part[:1] in ("{", "(") and part[1:2].isdigit() and path in contents:
                index, shape = [int(i) - 1 for i in part[1:-1].split(",")], contents[path].shape
                if len(index) == len(shape) and all(map(lambda i, n: 0 <= i < n, index, shape)):
                    part = f"{part[0]}{np.ravel_multi_index(index, shape, order='F') + 1}{part[-1]}"
                part = "" if part == "(1)" and math.prod(shape) == 1 else part
            path += part
    if path not in contents:  # a path of HDF5, or the end of one, also as in obs["kind"]
        path = re.sub(r"""\[['"]?(.*?)['"]?\]""", r"/\1", wanted).lstrip("/")
        ends = [name for name in contents if f"/{name}".endswith(f"/{path}")]
        path = ends[0] if len(ends) == 1 else path
    if path not in contents:
        raise ValueError(f"it has no array {wanted!r}; it has {describe(contents)}")
    return path


def last_name(path: str) -> str:
    """Return an array's own name, without the structs, groups or cells around it."""
    return re.sub(r"\{[0-9]+\}", "", re.split(r"[./]", path)[-1])


def join(contents: Contents, wanted: str) -> Stored | None:
    """Put views of the same samples side by side: `A+B`, or `X{:}` for all of a cell."""
    names = [] if wanted in contents else wanted.split("+")
    if wanted.endswith("{:}"):
        names = list(filter(re.compile(rf"{re.escape(wanted[:-3])}{{\d+}}").fullmatch, contents))
    if len(names) < 2:
        return None
    names = [resolve(contents, name.strip()) for name in names]
    shapes = [contents[name].shape for name in names]
    shared = [a for a in (0, 1) if len({(len(s), s[a : a + 1]) for s in shapes}) == 1]
    if not shared or len(shapes[0]) != 2:
        sizes = listing([dimensions(shape) for shape in shapes])
        raise ValueError(f"{wanted} cannot be joined, since {sizes} share no number of samples")
    axis = 1 - shared[0]
    shape = shapes[0][shared[0]], sum(shape[axis] for shape in shapes)

    def side_by_side() -> np.ndarray:
        whole = np.concatenate([load(contents, name) for name in names], axis)
        return whole if axis else whole.T

    return Stored(shape, NUMBERS, side_by_side, by_rows=len(shared) == 1)


def load(contents: Contents, path: str, sparse: bool = False) -> Any:
    """Return one array, once its header shows that it fits. A sparse one stays so if `sparse`."""
    one = contents[path]
    if one.kind in CONTAINERS:
        inside = {name: part for name, part in contents.items() if name.startswith(path)}
        raise ValueError(f"{path} is a {one.kind}; name one of its parts: {describe(inside)}")
    count = sum(one.shape) if sparse and one.is_sparse else math.prod(one.shape)
    require_room(f"{path} ({dimensions(one.shape)})", values=count)
    if (value := one.load()) is None:
        remedy = "save it as a plain array, as with table2array, double or cellstr"
        raise ValueError(f"{path} is a MATLAB {one.kind}, which only MATLAB can read; {remedy}")
    if not is_sparse(value):
        return np.asarray(value)
    value = value if hasattr(value, "check_format") else value.tocsr()
    value.check_format(full_check=True)  # A wrong index would corrupt memory.
    if (np.diff(value.indptr) < 0).any():
        raise ValueError(f"the sparse matrix {path} is damaged; save it again")
    return value.tocsr() if sparse else value.toarray()
