"""Writing labels beside their ids or as an image, and writing data."""

import csv
import json
import re
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np

from jaxclar._files.dataset import Dataset
from jaxclar._files.numbers import is_number
from jaxclar._plot.colours import cluster_colours
from jaxclar._runtime.atomic import atomic_write

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".json", ".npy")
DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".npy")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
_HEADER = ("id", "label", "outlier_score")


def check_target(path: Path, suffixes: Iterable[str], inputs: Iterable[Path]) -> None:
    """Refuse a target that cannot be written, or is an input, before any work is spent."""
    for source in filter(Path.exists, inputs):
        inside = source.resolve() in path.resolve().parents and path.suffix not in TABLE_SUFFIXES
        if inside or (path.exists() and path.samefile(source)):
            raise ValueError(f"{path} would overwrite or join the input; choose another path")
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{path} cannot be written; name a file in a folder that exists")


def check_size(path: Path, rows: int, columns: int) -> None:
    """Refuse a table that Excel could not open."""
    if path.suffix.lower() == ".xlsx" and (rows >= 2**20 or columns >= 2**14):
        most = f"a sheet holds under {2**20:,} rows and {2**14:,} columns, and this needs"
        raise ValueError(f"{path}: {most} {rows:,} by {columns:,}; write .csv or .npy")


def _inert(text: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula.

    Where a cell starts depends on the separator that the spreadsheet expects.
    """
    formula = r"""(^|[;,\t\r\n]"?)(?= *[-=+@\t\r])"""
    return text if is_number(text) else re.sub(formula, r"\1'", text)


def _write_workbook(file: BinaryIO, rows: list[tuple[Any, ...]]) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    sheet = book.worksheets[0]
    for line, row in enumerate(rows, start=1):
        for column, cell in enumerate(row, start=1):
            if isinstance(cell, str):  # XML cannot hold a control character, so it is spelt out.
                text = _CONTROL.sub(lambda found: f"_x{ord(found[0]):04X}_", cell)
                sheet.cell(line, column, text).data_type = "s"
            else:
                sheet.cell(line, column, cell)
    book.save(file)


def _write_rows(file: BinaryIO, suffix: str, rows: list[tuple[Any, ...]]) -> None:
    if suffix == ".xlsx":
        return _write_workbook(file, rows)
    lines: list[str] = []
    # With its own line ending the writer quotes a cell that holds either of its characters.
    sink, delimiter = SimpleNamespace(write=lines.append), "," if suffix == ".csv" else "\t"
    cells = ([_inert(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(sink, delimiter=delimiter).writerows(cells)
    text = "".join(line.removesuffix("\r\n") + "\n" for line in lines)
    # Excel needs the mark to see UTF-8; plain ASCII is better off without it.
    file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _write_picture(file: BinaryIO, image: np.ndarray) -> None:
    """Write black for 0, and for each cluster the colour that `plot` gives it."""
    from PIL import Image

    colours = np.vstack([np.zeros(3), cluster_colours(image.max())])
    Image.fromarray((255 * colours).round().astype(np.uint8)[image]).save(file, "PNG")


def write_labels(path: Path, report: dict[str, Any], pixels: np.ndarray | None) -> None:
    """Write a report's ids, labels and outlier scores; for .json all of it; or a label image."""
    suffix, labels = path.suffix.lower(), np.array(report["labels"])
    if pixels is not None:  # as in a truth image, 0 is for the pixels without a label
        numbers = labels if labels.dtype.kind == "i" else np.unique(labels, return_inverse=True)[1]
        labels = np.zeros(pixels.shape, int)
        labels[pixels] = numbers + 1
    with atomic_write(path) as file:
        if suffix == ".json":
            file.write(json.dumps(report).encode())
        elif suffix == ".npy":
            np.save(file, labels)
        elif suffix == ".png":
            _write_picture(file, labels)
        else:
            columns = list(filter(None, map(report.get, ("ids", "labels", "outlier_scores"))))
            _write_rows(file, suffix, [_HEADER[: len(columns)], *zip(*columns, strict=True)])


def write_data(path: Path, X: np.ndarray, source: Dataset) -> None:
    """Write samples as rows, under the ids and names that the source had."""
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npy":
            return np.save(file, X)
        rows = ([] if source.features is None else [source.features]) + X.tolist()
        if source.ids is not None:
            ids = source.ids if source.features is None else ["id", *source.ids]
            rows = [[name, *row] for name, row in zip(ids, rows, strict=True)]
        _write_rows(file, path.suffix.lower(), [tuple(row) for row in rows])
