"""Parquet, which PyArrow reads."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from pyarrow import compute, types

from jaxclar._files import limits
from jaxclar._files.columns import Column, Table

_BATCH = 256  # rows at a time, so that a small file that unpacks to a huge one is stopped early


def _spark_vectors(name: str, column: Any) -> Column:
    """Return Spark's vectors. Each has `values`, and if it is sparse `size` and `indices`."""
    cells = [cell or {"values": [], "indices": None} for cell in column.to_pylist()]
    lengths = [len(one["values"]) if one["indices"] is None else one["size"] for one in cells]
    limits.require_room(f"the column {name!r}", values=sum(lengths))
    rows = [np.zeros(length) for length in lengths]
    for row, one in zip(rows, cells, strict=True):
        row[slice(None) if one["indices"] is None else one["indices"]] = one["values"]
    return Column(name, np.concatenate([[], *rows]), lengths=np.array(lengths))


def _column(name: str, column: Any) -> Column:
    kind = column.type
    if hasattr(kind, "storage_type"):  # an extension, such as a tensor
        return _column(name, column.cast(kind.storage_type))
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        numbers = column.cast("float64") if types.is_decimal(kind) else column
        return Column(name, numbers.to_numpy())
    if types.is_struct(kind) and {"size", "indices", "values"} <= {field.name for field in kind}:
        return _spark_vectors(name, column)
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        inner = _column(name, compute.list_flatten(column))
        lengths = compute.list_value_length(column).fill_null(0).to_numpy()
        if inner.lengths is not None:  # a matrix in each row
            row = np.repeat(np.arange(len(lengths)), lengths)
            lengths = np.bincount(row, inner.lengths, len(lengths)).astype(int)
        if not inner.has_cells:
            return inner._replace(lengths=lengths)
    if types.is_nested(kind) or "binary" in str(kind):
        return Column(name, np.full(len(column), "(no number)", object), "text")
    cells = column.cast("large_string").fill_null("").to_pylist()
    return Column(name, np.array(cells, object), "text")


def read(path: Path) -> Table:
    """Return every column."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
        size = sum(max(4 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        limits.require_plausible(path, size, limits.ARRAYS)
        stored, batches, size = file.schema_arrow, [], 0
        coded = {field.name for field in stored if types.is_dictionary(field.type)}
        fields = (f.with_type(f.type.value_type) if f.name in coded else f for f in stored)
        plain = pyarrow.schema(fields)
        for batch in file.iter_batches(_BATCH):  # repeated text is larger than the header says
            batches.append(batch.cast(plain) if coded else batch)
            size += batches[-1].nbytes
            limits.require_plausible(path, size, limits.ARRAYS)
    index = (stored.pandas_metadata or {}).get("index_columns", [])
    declared = dict.fromkeys(coded, "categories") | {n: "ids" for n in index if isinstance(n, str)}
    table = pyarrow.Table.from_batches(batches, plain)
    columns = list(map(_column, plain.names, table.columns))
    for one in (stored.pandas_metadata or {}).get("columns", []):
        if period := re.fullmatch(r"period\[(.+)\]", one["numpy_type"]):  # stored as a count
            j = plain.names.index(one["field_name"])
            dates = pandas.PeriodIndex.from_ordinals(columns[j].values, freq=period[1])
            columns[j] = Column(columns[j].name, np.array(dates.astype(str), object), "text")
    for span in (one for one in index if isinstance(one, dict)):  # a RangeIndex is not stored
        ids = range(span["start"], span["stop"], span["step"])
        if len(ids) == len(table) and (span["name"] or ids != range(len(table))):
            columns.append(Column(str(span["name"] or "index"), np.array(ids), "ids"))
    return Table([one._replace(declared=declared.get(one.name, one.declared)) for one in columns])
