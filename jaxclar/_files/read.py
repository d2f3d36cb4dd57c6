"""Choose the reader for a path, and name the path in whatever goes wrong."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxclar._files import arrays
from jaxclar._files.dataset import Dataset, Request
from jaxclar._files.grid import Row, find_grid
from jaxclar._files.images import read_images
from jaxclar._files.table import interpret
from jaxclar._files.text import read_text
from jaxclar._files.workbook import read_workbook

_ARRAYS = {".npy": arrays.list_npy, ".npz": arrays.list_npz, ".mat": arrays.list_mat}
_WORKBOOKS = (".xlsx", ".xlsm")
_PICKLES = (".pkl", ".pickle", ".joblib", ".pt", ".pth")
_TABLE_OPTIONS = {"id", "drop", "keep", "header", "decimal"}


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    if not path.exists():
        raise ValueError(f"{path}: no such file or folder")
    try:
        yield
    except (ValueError, MemoryError) as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # each format's library has errors of its own for a damaged file
        raise ValueError(f"{path}: it cannot be read ({error!r}); save it again") from None


def _only(request: Request, applicable: set[str]) -> None:
    """Refuse an option that this kind of input would ignore."""
    for field in dataclasses.fields(request):
        if getattr(request, field.name) != field.default and field.name not in applicable:
            option = "samples" if field.name == "transposed" else field.name
            raise ValueError(f"--{option} does not apply to this kind of input; leave it out")


def _rows(path: Path, request: Request, notes: list[str]) -> tuple[list[Row], str]:
    if path.suffix.lower() in _PICKLES:
        raise ValueError("a pickle can run code, so it is never opened; save it as .npy or CSV")
    if path.suffix.lower() in _WORKBOOKS:
        return read_workbook(path, request, notes), ""
    return read_text(path, request, notes)


def _read(path: Path, request: Request) -> Dataset:
    suffix = path.suffix.lower()
    if path.is_dir():
        _only(request, {"truth", "drop", "resize"})
        return read_images(path, request)
    if suffix in _ARRAYS:
        _only(request, {"truth", "transposed", "array"})
        return arrays.interpret_arrays(_ARRAYS[suffix](path), request)
    own = {"array"} if suffix in _WORKBOOKS else {"delimiter", "encoding"}
    _only(request, {"truth", "transposed"} | _TABLE_OPTIONS | own)
    notes: list[str] = []
    rows, delimiter = _rows(path, request, notes)
    return interpret(find_grid(rows, request.transposed, notes), request, delimiter == ";", notes)


def _read_truth(path: Path, dataset: Dataset) -> np.ndarray:
    """One label a line, or an id and a label a line, under an optional header."""
    n, suffix = len(dataset.X), path.suffix.lower()
    if suffix in _ARRAYS:
        stored = _ARRAYS[suffix](path)
        names = [name for name in stored if name in ("gnd", "s")] or list(stored)
        if len(names) != 1:
            raise ValueError("it must hold the labels alone, or name them gnd")
        rows = [[v] for v in arrays.label_array(arrays.load_array(stored, names[0]), names[0])]
    else:
        rows = [row.cells[: row.width] for row in _rows(path, Request(), [])[0] if row.width]
        rows = [[cell] for cell in rows[0]] if len(rows) == 1 else rows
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


def read(path: Path, request: Request) -> Dataset:
    """The samples at a path. `request.truth` may also name a file of labels."""
    separate = request.truth is not None and Path(request.truth).is_file()
    with _naming(path):
        dataset = _read(path, dataclasses.replace(request, truth=None) if separate else request)
    if separate:
        with _naming(Path(str(request.truth))):
            dataset.truth = _read_truth(Path(str(request.truth)), dataset)
    return dataset
