"""Writing labels beside their ids."""

import csv
import io
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

from jaxclar._files.numbers import is_number
from jaxclar._runtime.atomic import atomic_write

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".json")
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


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula; an apostrophe keeps it text."""
    return f"'{text}" if text.startswith(tuple("=+-@\t\r")) and not is_number(text) else text


def _write_workbook(file: BinaryIO, rows: list[tuple[Any, ...]]) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    sheet = book.worksheets[0]
    for line, row in enumerate(rows, start=1):
        sheet.append(row)
        sheet.cell(line, 1).data_type = "s"
    book.save(file)


def write_table(path: Path, report: dict[str, Any]) -> None:
    """The ids, labels and outlier scores of a report, or for .json the whole of it."""
    columns = [report[name] for name in ("ids", "labels", "outlier_scores") if report[name]]
    rows = [_HEADER[: len(columns)], *zip(*columns, strict=True)]
    with atomic_write(path) as file:
        suffix = path.suffix.lower()
        if suffix == ".xlsx":
            _write_workbook(file, rows)
        elif suffix == ".json":
            file.write(json.dumps(report).encode())
        else:
            text = io.StringIO()
            writer = csv.writer(
                text, delimiter="," if suffix == ".csv" else "\t", lineterminator="\n"
            )
            writer.writerows((_inert(name), *rest) for name, *rest in rows)
            # Excel needs the mark to see UTF-8; plain ASCII is better off without it.
            file.write(
                text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")
            )
