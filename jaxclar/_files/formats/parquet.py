"""Parquet, which PyArrow turns into a data frame."""

import pandas as pd

from jaxclar._files.columns import Table
from jaxclar._files.source import Source

_BATCH = 256  # rows at a time, so that a small file that unpacks to a huge one is stopped early


def read(source: Source) -> Table:
    """Return every column, and an index other than 0, 1, 2 as the ids."""
    import pyarrow.parquet  # which is in an extra

    with pyarrow.parquet.ParquetFile(source.path) as file:
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
        source.limit(sum(max(4 * one.num_values, one.total_uncompressed_size) for one in chunks))
        size = 0
        for batch in file.iter_batches(_BATCH):  # Repeated text is larger than the header says.
            size += sum(getattr(column, "indices", column).nbytes for column in batch)
            source.limit(size)
        frame = file.read().to_pandas()
    declared = ["categories" if dtype == "category" else "typed" for dtype in frame.dtypes]
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        declared += ["ids"] * frame.index.nlevels
        frame = pd.concat([frame, frame.index.to_frame()], axis=1)
    names = list(map(str, frame.columns))
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    frame.columns = pd.RangeIndex(1, len(names) + 1, name="column")
    return Table(frame, names, dict(enumerate(declared)))
