"""The arrays of a file, by their paths, before any is loaded."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxclar._files.dataset import dimensions, listing
from jaxclar._files.limits import require_room

NUMBERS, TEXT, NAMES = "numbers", "text", "cell of text"
CONTAINERS = ("cell", "struct")


class Stored(NamedTuple):
    """An array that has not been loaded yet."""

    shape: tuple[int, ...]
    kind: str  # one of the above, or the name of a type that cannot be read
    load: Callable[[], Any] | None = None

    @property
    def is_matrix(self) -> bool:
        """Whether it holds numbers along more than one axis."""
        return self.kind == NUMBERS and sum(size > 1 for size in self.shape) > 1


Contents = dict[str, Stored]


def titles(contents: Contents) -> list[str]:
    """Each path with its shape and, unless it holds numbers, its type. Matrices come first."""
    leaves = [(path, one) for path, one in contents.items() if one.kind not in CONTAINERS]
    return [
        f"{path} ({dimensions(one.shape)}{'' if one.kind == NUMBERS else f' {one.kind}'})"
        for path, one in sorted(leaves or contents.items(), key=lambda item: not item[1].is_matrix)
    ]


def describe(contents: Contents) -> str:
    """`titles` for a one-line message."""
    return listing(titles(contents), 12) or "nothing"


def resolve(contents: Contents, wanted: str) -> str:
    """The path under which an array is listed. MATLAB has several ways to write an index."""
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
    if path not in contents:
        raise ValueError(f"it has no array {wanted!r}; it has {describe(contents)}")
    return path


def load(contents: Contents, path: str) -> np.ndarray:
    """One array, once its header shows that it fits."""
    shape, kind, loader = contents[path]
    if kind in CONTAINERS:
        inside = {name: one for name, one in contents.items() if name.startswith(path)}
        raise ValueError(f"{path} is a {kind}; name one of its parts: {describe(inside)}")
    if loader is None:
        raise ValueError(
            f"{path} is a MATLAB {kind}, which only MATLAB can read; save it as a plain array, "
            "as with table2array, double or cellstr"
        )
    require_room(f"{path} ({dimensions(shape)})", values=math.prod(shape))
    value = loader()
    if hasattr(value, "toarray"):
        value = value if hasattr(value, "check_format") else value.tocsr()
        value.check_format(full_check=True)  # a wrong index would otherwise corrupt memory
        if hasattr(value, "indptr") and (np.diff(value.indptr) < 0).any():
            raise ValueError(f"the sparse matrix {path} is damaged; save it again")
        return value.toarray()
    return np.asarray(value)
