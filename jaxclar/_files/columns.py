"""Tell the features, ids and labels among columns whose types are known."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxclar._files import truth
from jaxclar._files.arrays import with_gaps
from jaxclar._files.dataset import Dataset, ReadOptions, listing
from jaxclar._files.table import ID_NAME, find_column


class Column(NamedTuple):
    """One column of a table."""

    name: str
    values: np.ndarray  # numbers or text; for a column of vectors, all of them end to end
    lengths: np.ndarray | None = None  # of each row's vector
    is_nominal: bool = False  # whether the file declares its values to be categories

    def numbers(self) -> np.ndarray | None:
        """Its values, if they are numbers or categories that are written as numbers."""
        if self.values.dtype.kind in "iuf":
            return self.values
        if self.is_nominal:
            with contextlib.suppress(ValueError):
                return np.where(np.isin(self.values, ("?", "None")), "nan", self.values).astype(
                    float
                )
        return None


def _find_truth(columns: list[Column], last_is_class: bool) -> int | None:
    for j, column in enumerate(columns):
        whole = column.values.dtype.kind != "f" or (column.values % 1 == 0).all()
        named = truth.COLUMN_NAME.fullmatch(column.name) or (
            column.name.lower() == "y" and all(one.name.lower() != "x" for one in columns)
        )
        if named and whole and column.lengths is None:
            return j
    return len(columns) - 1 if last_is_class and columns[-1].is_nominal else None


def _find_ids(columns: list[Column]) -> list[int]:
    return [
        j
        for j, column in enumerate(columns)
        if (ID_NAME.fullmatch(column.name) or column.name.startswith("__index_level_"))
        and column.lengths is None
        and (column.values.dtype.kind != "f" or (column.values % 1 == 0).all())
    ]


def _vectors(column: Column, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The vectors as rows, and which rows of the table have one."""
    assert column.lengths is not None
    width, row = column.lengths.max(), np.repeat(np.arange(len(column.lengths)), column.lengths)
    present = np.bincount(row, ~np.isnan(column.values), len(column.lengths)) > 0
    for i in np.flatnonzero(present & (column.lengths != width))[:1]:
        raise ValueError(
            f"row {i + 1} of {column.name!r} has {column.lengths[i]} values, and others have "
            f"{width}; give all one length"
        )
    if not present.any():
        raise ValueError(f"{column.name!r} holds no vectors")
    notes.append(f"samples from the vectors in {column.name!r}")
    if not present.all():
        rows = listing([str(i + 1) for i in np.flatnonzero(~present)])
        notes.append(f"warning: left out {np.sum(~present)} rows that have no vector: {rows}")
    return column.values[present[row]].reshape(-1, width), present


def interpret_columns(columns: list[Column], options: ReadOptions, last_is_class: bool) -> Dataset:
    """The samples: a column of vectors if there is one, and else the columns of numbers."""
    names, notes = [column.name for column in columns], list[str]()
    dropped = {find_column("--drop", name, names) for name in options.drop}
    kept = {find_column("--keep", name, names) for name in options.keep}
    ids = [find_column("--id", options.id, names)] if options.id else _find_ids(columns)
    labels = _find_truth(columns, last_is_class)
    unused = {*dropped, *ids, labels} - kept
    if options.truth is not None:
        labels = find_column("--truth", options.truth, names)
    elif labels in kept | dropped:
        labels = None
    free = [j for j in range(len(columns)) if j not in unused and j != labels]
    ids = [j for j in ids if j not in kept | dropped]

    used = [j for j in free if columns[j].lengths is not None]
    if options.array is not None:
        used = [find_column("--array", options.array, names)]
        if columns[used[0]].lengths is None:
            raise ValueError(f"--array {options.array}: that column holds no vectors")
    if len(used) > 1:
        vectors = listing([names[j] for j in used])
        raise ValueError(f"it has several columns of vectors ({vectors}); choose one with --array")
    if used:
        (X, rows), features = _vectors(columns[used[0]], notes), None
    else:
        numbers = {j: values for j in free if (values := columns[j].numbers()) is not None}
        if not numbers:
            raise ValueError(f"it has no column of numbers, only {listing(names)}")
        X, used = np.column_stack(list(numbers.values())), list(numbers)
        rows, features = np.ones(len(X), bool), [names[j] for j in used]
    if not len(X):
        raise ValueError("it has a header and no samples")
    if others := [names[j] for j in sorted(set(range(len(names))) - {*used, labels})]:
        notes.append(f"left out the columns {listing(others)}")

    found = Dataset(with_gaps(X, "the entry ", options.missing), notes=notes, features=features)
    if ids or not rows.all():  # so that the labels can still be matched to the rows
        named = columns[ids[0]].values if ids else np.arange(1, len(rows) + 1)
        found.ids = [f"{one:.0f}" if isinstance(one, float) else str(one) for one in named[rows]]
    if labels is not None:
        values = columns[labels].values[rows]
        found.truth = truth.as_labels(
            values.astype(str) if values.dtype == object else values, names[labels]
        )
        notes.append(f"true labels from {names[labels]!r}")
    return found
