"""True labels: the names that they go by, and files that hold nothing else."""

import re
from typing import NamedTuple

import numpy as np

from jaxclar._files import stored
from jaxclar._files.dataset import Dataset, dimensions
from jaxclar._files.grid import Row
from jaxclar._files.stored import Contents

_WORD = r"labels?|lbls?|class(es)?|clusters?|targets?|truth|gnd|gt"
COLUMN_NAME = re.compile(
    r"(?i:((true|gt|ground|class)[ _.-]?)?(labels?|class(es)?|clusters?|truth)|targets?|gnd|gt"
    r"|y[ _]?true|group|category)"
)
_ARRAY_NAME = re.compile(
    rf"(?i:y|lab|({_WORD})[0-9]*|.*[ _]({_WORD})|({_WORD})_.*|.*labels?|{COLUMN_NAME.pattern})"
)


class Truth(NamedTuple):
    """A vector of labels, or an image of them."""

    values: np.ndarray
    source: str
    asked: bool  # whether the user named it


def as_labels(values: np.ndarray, name: str) -> np.ndarray:
    """A row or a column as a vector, and any other matrix as it is."""
    if values.dtype.kind not in "biufUS" or values.squeeze().ndim > 2 or values.size == 0:
        raise ValueError(
            f"{name} is {dimensions(values.shape)}; labels must be a vector or an image"
        )
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or Inf; every sample needs its true label")
    values = np.char.strip(values) if values.dtype.kind in "US" else values
    return np.atleast_1d(values.squeeze())


def from_indicators(values: np.ndarray) -> np.ndarray | None:
    """The labels of a matrix that has one 1 for each sample, and zeros elsewhere."""
    if values.ndim == 2 and values.dtype.kind in "biuf" and np.isin(values, (0, 1)).all():
        axis = int(values.shape[0] >= values.shape[1])
        if (values.sum(axis=axis) == 1).all():
            return values.argmax(axis=axis)
    return None


def named_like_labels(contents: Contents, beside: str = "") -> list[Truth]:
    """The arrays whose names and values are those of labels; first those next to a path."""
    found, parent = [], beside.rpartition(".")[0]
    for path, one in contents.items():
        name = re.sub(r"\{[0-9]+\}", "", path.rpartition(".")[2])
        if path == beside or one.load is None or not _ARRAY_NAME.fullmatch(name):
            continue
        if sum(size > 1 for size in one.shape) not in (1, 2) or (
            one.is_matrix and name in "yY" and min(one.shape) > 200
        ):
            continue
        values = stored.load(contents, path)
        whole = values.dtype.kind in "biuUS" or (
            values.dtype.kind == "f" and (values % 1 == 0).all()
        )
        labels = from_indicators(values.squeeze()) if whole else None
        if labels is not None or (whole and not (one.is_matrix and name in "yY")) or name == "gnd":
            found.append(Truth(as_labels(values, path) if labels is None else labels, path, False))
    return sorted(
        found, key=lambda one: (one.source.rpartition(".")[0] != parent, one.source != "gnd")
    )


def in_own_file(contents: Contents) -> np.ndarray:
    """The labels in a file of arrays."""
    named = [one.source for one in named_like_labels(contents)]
    names = [name for name in contents if name in ("gnd", "s")] or named[:1] or list(contents)
    if len(names) != 1:
        raise ValueError(
            f"it must hold the labels alone, or name them gnd; it has {stored.describe(contents)}"
        )
    values = as_labels(stored.load(contents, names[0]), names[0])
    indicated = from_indicators(values)
    return values if indicated is None else indicated


def label_rows(rows: list[Row]) -> list[list[str]]:
    """The lines of a text file of labels."""
    lines = [row.cells[: row.width] for row in rows if row.width]
    return [[cell] for cell in lines[0]] if len(lines) == 1 else lines


def match(rows: list[list[str]], dataset: Dataset) -> np.ndarray:
    """One label a line, or an id and a label a line, under an optional header."""
    n = len(dataset.X)
    # One line too many is a header only if its label is one that no sample has.
    if len(rows) == n + 1 and rows[0][-1] not in {row[-1] for row in rows[1:]}:
        rows = rows[1:]
    if len(rows) != n:
        raise ValueError(f"it has {len(rows)} labels for {n} samples; give one for each")
    widths = {len(row) for row in rows}
    if widths not in ({1}, {2}):
        raise ValueError("each line must hold a label, or an id and a label")
    if widths == {2} and dataset.ids is not None and [row[0] for row in rows] != dataset.ids:
        by_id = {row[0]: row for row in rows}
        if unknown := [name for name in dataset.ids if name not in by_id]:
            raise ValueError(f"it has no label for the sample {unknown[0]!r}; add one")
        rows = [by_id[name] for name in dataset.ids]
    return np.array([row[-1] for row in rows])
