"""Parquet, which PyArrow turns into a data frame."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxclar._files import limits
from jaxclar._files.columns import Column, Table

_BATCH = 256  # rows at a time, so that a small file that unpacks to a huge one is stopped early


def _vector(cell: Any) -> np.ndarray:
    """Return a list, a tensor or a vector of Spark's as one row."""
    if isinstance(cell, dict) and cell["indices"] is not None:
        limits.require_room("a sparse vector", values=int(cell["size"]))
        return np.bincount(cell["indices"].astype(int), cell["values"], int(cell["size"]))
    if cell is None:
        return np.zeros(0)
    values = cell["values"] if isinstance(cell, dict) else cell
    return np.hstack(values) if len(values) and values.dtype == object else values


def _column(name: Any, cells: pd.Series, declared: str = "") -> Column:
    if cells.dtype == "category":
        cells, declared = cells.astype(object), declared or "categories"
    if pd.api.types.infer_dtype(cells) in ("integer", "floating", "decimal"):
        return Column(str(name), np.asarray(pd.to_numeric(cells)), declared)
    first = next((one for one in cells if one is not None and np.size(one)), None)
    is_spark = isinstance(first, dict) and {"size", "indices", "values"} <= set(first)
    if (is_spark or isinstance(first, np.ndarray)) and _vector(first).dtype.kind in "iuf":
        return Column(str(name), np.fromiter(map(_vector, cells), object), "vectors")
    texts = np.where(cells.isna(), "", cells.astype(object).map(str))
    return Column(str(name), texts.astype(object), declared or "text")


def read(path: Path) -> Table:
    """Return every column, and an index other than 0, 1, 2 as the ids."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
        size = sum(max(4 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        limits.require_plausible(path, size, limits.ARRAYS)
        size = 0
        for batch in file.iter_batches(_BATCH):  # Repeated text is larger than the header says.
            size += sum(getattr(column, "indices", column).nbytes for column in batch)
            limits.require_plausible(path, size, limits.ARRAYS)
        frame = file.read().to_pandas()
    columns = [_column(name, cells) for name, cells in frame.items()]
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        columns += [_column(name, ids, "ids") for name, ids in frame.index.to_frame().items()]
    return Table(columns)
