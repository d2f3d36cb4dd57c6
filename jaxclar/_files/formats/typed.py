"""Tables whose columns have types: Parquet, which PyArrow reads, and ARFF."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from jaxclar._files import limits
from jaxclar._files.columns import Column
from jaxclar._files.kinds import optional

_BATCH = 256  # rows at a time, so that a small file that unpacks to a huge one is stopped early


def _column(name: str, column: Any) -> Column:
    types = optional("pyarrow.types")
    kind = column.type
    if types.is_dictionary(kind):
        return _column(name, column.cast(kind.value_type))._replace(is_nominal=True)
    if types.is_integer(kind) or types.is_floating(kind):
        return Column(name, column.to_numpy())
    if types.is_decimal(kind):
        return Column(name, column.cast("float64").to_numpy())
    listed = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    if listed and (types.is_integer(kind.value_type) or types.is_floating(kind.value_type)):
        compute = optional("pyarrow.compute")
        lengths = compute.list_value_length(column).fill_null(0).to_numpy()
        return Column(name, compute.list_flatten(column).to_numpy(), lengths=lengths)
    if types.is_nested(kind) or types.is_binary(kind) or types.is_large_binary(kind):
        return Column(name, np.full(len(column), "", object))
    return Column(name, np.array(["" if v is None else str(v) for v in column.to_pylist()], object))


def read_parquet(path: Path) -> list[Column]:
    """Every column."""
    with optional("pyarrow.parquet").ParquetFile(path) as file:
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
        size = sum(max(4 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        limits.require_plausible(path, size, limits.ARRAYS)
        batches, size = [], 0
        for batch in file.iter_batches(_BATCH):  # repeated text is larger than the header says
            size += batch.nbytes
            limits.require_plausible(path, size, limits.ARRAYS)
            batches.append(batch)
        table = optional("pyarrow").Table.from_batches(batches, file.schema_arrow)
    return [_column(*pair) for pair in zip(table.column_names, table.columns, strict=True)]


def read_arff(content: bytes) -> list[Column]:
    """Every attribute. SciPy cannot read sparse rows or strings, which liac-arff can."""
    from scipy.io import arff

    limits.require_room("reading it", size=32 * len(content))
    text = content.decode("utf-8-sig", errors="replace")
    try:
        records, meta = arff.loadarff(io.StringIO(text, newline=None))
        names, nominal = meta.names(), [kind == "nominal" for kind in meta.types()]
        cells = [records[name] for name in names]
    except (ValueError, NotImplementedError, IndexError, arff.ArffError, StopIteration):
        width, lines = text.lower().count("@attribute"), text.count("\n")
        limits.require_room("reading it", values=width * lines)
        if width * lines * 8 > max(limits.ARRAYS, 2000 * len(content)):
            raise ValueError(
                "its sparse rows are too many to make dense; save it as libsvm"
            ) from None
        found = optional("arff").loads(text)
        names, kinds = zip(*found["attributes"], strict=True)
        nominal = [isinstance(kind, list) for kind in kinds]
        cells = [
            column.astype(str if kind == "STRING" or isinstance(kind, list) else float)
            for kind, column in zip(kinds, np.array(found["data"], object).T, strict=True)
        ]
    return [
        Column(name, column if column.dtype.kind == "f" else column.astype(str), is_nominal=flag)
        for name, column, flag in zip(names, cells, nominal, strict=True)
    ]
