"""A column whose cells are vectors, as embeddings are saved."""

import re
from typing import Any

import numpy as np

from jaxclar._files.source import require_room
from jaxclar._validation.warning import listing

_WRITTEN = re.compile(r"\[\s*[-+.0-9][^\[\]]*[,\s][^\[\]]*\]")


def _vector(cell: Any) -> np.ndarray:
    """Return a list, a tensor, a vector of Spark's or text such as "[0.1, 0.2]" as one row."""
    if isinstance(cell, str):
        return np.array(re.findall(r"[^\[\],\s]+", cell), float)
    if isinstance(cell, dict) and cell["indices"] is not None:
        require_room("a sparse vector", values=int(cell["size"]))
        return np.bincount(cell["indices"].astype(int), cell["values"], int(cell["size"]))
    values = cell["values"] if isinstance(cell, dict) else cell
    if not isinstance(values, np.ndarray):
        return np.zeros(0)
    return np.hstack([*values]) if len(values) and values.dtype == object else values


def are_vectors(cells: Any, columns: int) -> bool:
    """Return whether a column holds vectors. As text, they must outnumber the other columns."""
    first = next((one for one in cells if hasattr(one, "__len__") and len(one)), None)
    if isinstance(first, str):
        return bool(_WRITTEN.fullmatch(first)) and len(re.split(r"[,\s]+", first)) >= columns
    is_spark = isinstance(first, dict) and {"size", "indices", "values"} <= set(first)
    return (is_spark or isinstance(first, np.ndarray)) and _vector(first).dtype.kind in "iuf"


def as_rows(name: str, cells: Any, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the vectors as a matrix, and which rows of the table have one."""
    try:
        vectors = list(map(_vector, cells))
    except ValueError as error:
        raise ValueError(f"the vectors in {name!r} cannot be read ({error})") from None
    lengths = np.array(list(map(len, vectors)))
    present = np.array([not np.isnan(vector).all() for vector in vectors])
    if len(short := np.flatnonzero(present & (lengths != lengths.max()))):
        fault = f"row {short[0] + 1} of {name!r} has {lengths[short[0]]} values"
        raise ValueError(f"{fault}, and others have {lengths.max()}; give all one length")
    if not present.any():
        raise ValueError(f"{name!r} holds no vectors")
    notes.append(f"samples from the vectors in {name!r}")
    if not present.all():
        rows = listing(np.flatnonzero(~present) + 1)
        notes.append(f"warning: left out {np.sum(~present)} rows that have no vector: {rows}")
    return np.stack([vectors[i] for i in np.flatnonzero(present)]), present
