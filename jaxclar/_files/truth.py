"""True labels: the names that they go by, and files that hold nothing else."""

import itertools
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxclar._files import stored
from jaxclar._files.dataset import Dataset, dimensions
from jaxclar._files.stored import Contents
from jaxclar._validation.warning import listing

_WORD = r"labels?|lbls?|class(es)?|clusters?|targets?|truth|gnd|gt"
COLUMN_NAME = re.compile(
    r"(?i:((true|gt|ground|class)[ _.-]?)?(labels?|class(es)?|clusters?|truth)|targets?|gnd|gt"
    r"|y[ _]?true|group|category|(class|label|cluster)[ _.-]?(ids?|idx|names?))"
)
_PLAIN = stored.NUMBERS, stored.TEXT
_ARRAY_NAME = re.compile(
    rf"(?i:y|lab|({_WORD})[0-9]*|.*[ _]({_WORD})|({_WORD})_.*|.*labels?|{COLUMN_NAME.pattern})"
)


class Truth(NamedTuple):
    """A vector of labels, or an image of them."""

    values: np.ndarray
    source: str
    asked: bool  # whether the user named it


def _as_labels(values: np.ndarray, name: str) -> np.ndarray:
    """Return a vector for a row, a column or a matrix of indicators, and else an image."""
    if values.dtype.kind not in "biufUS" or values.squeeze().ndim > 2 or values.size == 0:
        shape = dimensions(values.shape)
        raise ValueError(f"{name} is {shape}; labels must be a vector or an image")
    values = np.atleast_1d(values.squeeze())
    if values.dtype.kind in "US":
        return np.char.strip(values)
    axis = int(values.shape[0] >= values.shape[-1])
    is_binary = values.ndim == 2 and np.isin(values, (0, 1)).all()
    return values.argmax(axis) if is_binary and (values.sum(axis) == 1).all() else values


def load_labels(contents: Contents, path: str) -> np.ndarray:
    """Return an array that was named as the labels."""
    return _as_labels(stored.load(contents, path), path)


def _parent(path: str) -> str:
    return re.sub(r"[./]?[^./]*$", "", path)


def named_like_labels(contents: Contents, beside: str = "") -> list[Truth]:
    """Return the arrays whose names and values are those of labels; first those next to a path."""
    found, parent = [], _parent(beside)
    for path, one in contents.items():
        name = stored.last_name(path)
        if path == beside or one.kind not in _PLAIN or not _ARRAY_NAME.fullmatch(name):
            continue
        is_matrix_y = one.is_matrix and name in "yY"  # which counts only if it holds indicators
        is_wide = is_matrix_y and min(one.shape) > 200
        if is_wide or sum(size > 1 for size in one.shape) not in (1, 2):
            continue
        values = stored.load(contents, path)
        is_whole = values.dtype.kind == "f" and (np.nan_to_num(values) % 1 == 0).all()
        if is_whole or values.dtype.kind in "biuUS" or name == "gnd":
            labels = _as_labels(values, path)
            if labels.ndim == 1 or not is_matrix_y:
                found.append(Truth(labels, path, False))
    return sorted(found, key=lambda one: (_parent(one.source) != parent, one.source != "gnd"))


def in_own_file(contents: Contents) -> np.ndarray:
    """Return the labels in a file of arrays."""
    named = [one.source for one in named_like_labels(contents)]
    names = [name for name in contents if name in ("gnd", "s")] or named[:1] or list(contents)
    if len(names) != 1:
        has = stored.describe(contents)
        raise ValueError(f"it must hold the labels alone, or name them gnd; it has {has}")
    return load_labels(contents, names[0])


def label_rows(lines: list[list[str]]) -> list[list[str]]:
    """Return the cells of a text file of labels, as a row for each sample."""
    lines = list(itertools.dropwhile(lambda cells: cells[0][:1] == "%", lines)) or lines  # comments
    return [[cell] for cell in lines[0]] if len(lines) == 1 else lines


def _label_column(header: list[str], others: list[int], wanted: str | None) -> int:
    """Return which column of a table of labels holds them, among those that are not its ids."""
    named = [j for j in others if COLUMN_NAME.fullmatch(str(header[j]))]
    if wanted is not None:
        named = others = [j for j in others if wanted in (header[j], str(j + 1))]
    if len(others) != 1 and len(named) != 1:
        doubt = f"it is not clear which column of {listing(header)} holds the labels"
        raise ValueError(f"{doubt}; name it, as in --truth FILE:COLUMN")
    return (named or others)[0]


def match(rows: list[list[str]], dataset: Dataset, column: str | None = None) -> np.ndarray:
    """Return the labels in a table, which may have a header: by its ids, or else by its order."""
    n, ids, width = dataset.X.shape[0], dataset.ids, max(map(len, rows), default=1)
    if rows and len(rows[0]) == width - 1 > 0:
        rows = [["", *rows[0]], *rows[1:]]  # R writes no name above its row names
    rows = [row + [""] * (width - len(row)) for row in rows]
    matches = [len({row[j] for row in rows} & set(ids or ())) for j in range(width)]
    key = int(np.argmax(matches))
    by_id = width > 1 and ids is not None and (matches[key] > n / 2 or width == 2)
    others = [j for j in range(width) if j != key or not (by_id or width == 2)]
    label = _label_column(rows[0], others, column) if rows else 0
    # One line too many is a header only if its label is one that no sample has.
    if len(rows) == n + 1 and rows[0][label] not in {row[label] for row in rows[1:]}:
        rows = rows[1:]
    if len(rows) < n or (len(rows) > n and not by_id):
        raise ValueError(f"it has {len(rows)} labels for {n} samples; give one for each")
    if by_id and ids is not None and [row[key] for row in rows] != ids:
        named = {row[key]: row for row in rows}
        if twice := [row[key] for row in rows if row[label] != named[row[key]][label]]:
            raise ValueError(f"the id {twice[0]!r} has several labels; give each sample its own id")
        if unknown := [name for name in ids if name not in named]:
            raise ValueError(f"it has no label for the sample {unknown[0]!r}; add one")
        rows = [named[name] for name in ids]
    return np.array([row[label] for row in rows])


def spellings(labels: np.ndarray) -> list[str]:
    """Return notes on labels that differ only in letter case, spaces, punctuation or encoding."""
    groups: dict[str, list[str]] = {}
    for label in np.unique(labels).tolist() if labels.dtype.kind == "U" else []:
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        key = re.sub(r"(?<=[^\W\d])[ _.-]+(?=\w)|\s", "", plain)
        groups.setdefault(key, []).append(label)
    return [
        f"warning: the labels {' and '.join(map(repr, group))} count as different classes"
        for key, group in groups.items()
        if len(group) > 1 and len(key) > 1  # single letters may well differ by their case
    ]
