"""Delimited text, such as CSV."""

import contextlib
import csv
import re
from collections.abc import Iterator

import numpy as np

from jaxclar._files.columns import Table, may_name_the_samples
from jaxclar._files.dataset import ReadOptions
from jaxclar._files.grid import Row
from jaxclar._files.limits import require_room
from jaxclar._files.numbers import all_plain, is_number
from jaxclar._files.table import as_table
from jaxclar._files.text import decode, encoding_of

_BYTES_A_CHARACTER = 16  # once every cell is a Python string
_TOP = 64  # lines, which show the layout of a long table


def _split(lines: list[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        done = 0
        for cells in reader:
            first, done = done, reader.line_num
            apart = [line.split(delimiter) for line in lines[first:done] if done > first + 1]
            # If each line of a record is a whole row, its quotes were only text, as in 5" disk.
            if len(cells) > 1 and {len(one) for one in apart if one != ["\n"]} == {len(cells)}:
                yield from (
                    Row(i, [*map(str.strip, one)]) for i, one in enumerate(apart, first + 1)
                )
            else:
                yield Row(done, [*map(str.strip, cells)])
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; check its quotes") from None


def _numeric_share(lines: list[str], delimiter: str) -> float:
    """Return the share of numbers among the cells, or 0 if most lines do not split."""
    try:
        rows = [[cell for cell in row.cells if cell] for row in _split(lines, delimiter)]
    except ValueError:  # a wrong delimiter can make a cell longer than csv allows
        return 0
    cells = [cell for row in rows for cell in row]
    splits = sum(len(row) > 1 for row in rows) >= len(rows) / 2
    return sum(map(is_number, cells)) / len(cells) if cells and splits else 0


def _find_delimiter(lines: list[str]) -> str:
    sample = [line for line in lines if line.strip(" ,;|\t\n") and len(line) < 10**7][-40:]
    sample = sample[-4:] if sum(map(len, sample)) > 10**5 else sample  # Long lines say enough.
    shares = {delimiter: _numeric_share(sample, delimiter) for delimiter in "\t;|, "}
    return next(filter(shares.get, "\t;|"), " " if shares[" "] > shares[","] else ",")


def _lines(raw: bytes, options: ReadOptions, notes: list[str]) -> tuple[list[str], str]:
    """Return the lines of a file, and its delimiter."""
    require_room("reading it", size=len(raw) * _BYTES_A_CHARACTER)
    encoding = options.encoding or encoding_of(raw)
    if options.encoding is None and not encoding.lower().startswith("utf") and not raw.isascii():
        notes.append("not UTF-8, so names were read as Windows-1252; --encoding overrides that")
    lines = [line + "\n" for line in decode(raw, encoding).rstrip("\n").split("\n")]
    declared = re.fullmatch(r'"?sep=(.)"?\n', lines[0])  # Excel's convention
    if declared:
        lines[0] = "\n"
    return lines, options.delimiter or (declared[1] if declared else _find_delimiter(lines))


def _long_table(lines: list[str], delimiter: str, options: ReadOptions, notes: list[str]) -> Table:
    """Find the layout from the top, and let NumPy parse the rest, which is ten times as fast.

    Raises:
        ValueError: unless each further line is one sample, with plain numbers where the top has.
    """
    top, rest, said = list(_split(lines[:_TOP], delimiter)), lines[_TOP:], list[str]()
    table = as_table(top, options, False, said)
    ends = top[-1], *_split(rest[-1:], delimiter)
    has_commas = any("," in cell and is_number(cell) for row in top for cell in row.cells)
    if has_commas or any(row.is_totals for row in ends) or "".join(lines[:_TOP]).count('"') % 2:
        raise ValueError("it has decimal commas, totals, or a quote that stays open")
    numbers = [
        None if may_name_the_samples(one.name, j, options) else all_plain(one.values)
        for j, one in enumerate(table.columns)
    ]
    fields = [("", object if values is None else float) for values in numbers]
    spaced = None if delimiter == " " else delimiter
    parsed = np.loadtxt(rest, np.dtype(fields), comments=None, delimiter=spaced, quotechar='"')
    if parsed.shape != (len(rest),):
        raise ValueError("it has blank lines, or a cell of several lines")
    columns, count = [], len(table.columns[0].values)
    for one, values, field in zip(table.columns, numbers, parsed.dtype.names or (), strict=True):
        more = parsed[field]
        if values is None:
            values, more = one.values, np.array([cell.strip() for cell in more], object)
            if any(cell.startswith('"') for cell in more):
                raise ValueError("it has a space before a quote")
        elif not np.isfinite(more).all():
            raise ValueError("it has gaps")
        columns.append(one._replace(values=np.concatenate([values, more])))

    def place(i: int, j: int) -> str:
        return table.place(i, j) if i < count else f"line {_TOP + 1 + i - count}, column {j + 1}"

    notes += said
    return table._replace(columns=columns, place=place)


def read(raw: bytes, options: ReadOptions, notes: list[str]) -> Table:
    """Return the table in a text file."""
    lines, delimiter = _lines(raw, options, notes)
    may_have_commas = delimiter == ";" or options.decimal == ","
    if len(lines) > 2 * _TOP and options.samples != "columns" and not may_have_commas:
        with contextlib.suppress(ValueError):  # Cell by cell, it is read or its fault is named.
            return _long_table(lines, delimiter, options, notes)
    return as_table(list(_split(lines, delimiter)), options, delimiter == ";", notes)


def read_rows(raw: bytes) -> list[Row]:
    """Return every line of a text file, as cells."""
    return list(_split(*_lines(raw, ReadOptions(), [])))
