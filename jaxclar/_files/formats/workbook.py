"""An xlsx sheet, which openpyxl parses. pandas would take a formula with no value for a gap."""

import warnings
import zipfile
from typing import Any

import openpyxl

from jaxclar._files.columns import Table
from jaxclar._files.layout import Row, as_table
from jaxclar._files.numbers import Formula, Number, decimal_mark, is_number
from jaxclar._files.source import INVISIBLE, TEXT, Source
from jaxclar._validation.warning import listing


def _cell(value: Any, formula: Any) -> str:
    if value is None:
        return "" if formula is None else Formula(getattr(formula, "text", formula))
    return Number(value) if type(value) in (int, float) else str(value).strip().strip(INVISIBLE)


def _rows(source: Source, values: Any, formulas: Any) -> list[Row]:
    """Return each cell's value, or its formula where no value was stored."""
    values.reset_dimensions()  # Some writers record them wrongly.
    formulas.reset_dimensions()
    found, width, visited = [], 0, 0
    for line, (shown, written) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        # A style can stretch empty cells over the whole sheet.
        end = filled = len(written) - written.count(None)
        while end - written[:end].count(None) < filled:
            end = min(2 * end, len(written))
        if (row := Row(line, list(map(_cell, shown, written[:end])))).width:
            found.append(row)
        width, visited = max(width, row.width), visited + max(len(written), 32)
        source.limit(max(visited, 2 * width * len(found)), TEXT)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in found]


def rows(source: Source) -> list[Row]:
    """Return the sheet that was named, or the only one with rows of numbers."""
    with zipfile.ZipFile(source.path) as archive:
        source.limit(sum(member.file_size for member in archive.infolist()), TEXT)
    with source.path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about styles
        values = openpyxl.load_workbook(file, read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(file, read_only=True)
        names, wanted = [sheet.title for sheet in values.worksheets], source.options.array
        if wanted is not None and wanted not in names:
            raise ValueError(f"it has no sheet {wanted!r}; it has {listing(names)}")
        sheets = {n: _rows(source, values[n], formulas[n]) for n in ([wanted] if wanted else names)}
    filled = [n for n in sheets if sum(any(map(is_number, row.cells)) for row in sheets[n]) > 1]
    if len(filled) > 1:
        raise ValueError(f"it has several sheets ({listing(filled)}); choose one with --sheet")
    chosen = next(iter(filled or sheets))
    if len(names) > 1:
        source.notes.append(f"samples from the sheet {chosen!r}")
    return sheets[chosen]


def read(source: Source) -> Table:
    """Return the table in a sheet."""
    found = rows(source)
    mark = source.options.decimal or decimal_mark(cell for row in found for cell in row.cells)
    return as_table(found, mark, source)
