"""An xlsx sheet, as rows of cells."""

import functools
import warnings
import zipfile
from pathlib import Path
from typing import Any

from jaxclar._files import limits
from jaxclar._files.dataset import ReadOptions
from jaxclar._files.grid import Row
from jaxclar._files.numbers import Formula, Number, is_number
from jaxclar._files.text import INVISIBLE
from jaxclar._validation.warning import listing

_LAST_ROW = 2**20


def _cell(value: Any, formula: Any) -> str:
    if value is None:
        return "" if formula is None else Formula(getattr(formula, "text", formula))
    if type(value) in (int, float):
        return Number(value)
    return str(value).strip().strip(INVISIBLE)


def _trimmed(cells: Any) -> Any:
    """Drop the empty cells at the end, which a style can stretch over the whole sheet."""
    end = filled = len(cells) - cells.count(None)
    while end - cells[:end].count(None) < filled:
        end = min(2 * end, len(cells))
    return cells[:end]


def _rows(path: Path, sheet: Any, formulas: Any) -> list[Row]:
    """Return each cell's value, or its formula where no value was stored."""
    sheet.reset_dimensions()  # some writers record them wrongly
    formulas.reset_dimensions()
    rows, width, visited = [], 0, 0
    for line, pair in enumerate(zip(sheet.values, formulas.values, strict=True), start=1):
        visited += len(pair[1])
        limits.require_plausible(path, visited, limits.TEXT)
        row = Row(line, [_cell(*both) for both in zip(pair[0], _trimmed(pair[1]), strict=False)])
        if row.width:
            rows.append(row)
            width = max(width, row.width)
            limits.require_plausible(path, 2 * width * len(rows), limits.TEXT)
        elif line > _LAST_ROW:
            raise ValueError(f"it has a row beyond {_LAST_ROW:,}; save it again")
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def read_workbook(path: Path, options: ReadOptions, notes: list[str]) -> list[Row]:
    """Return the sheet that was named, or the only one with rows of numbers."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        size = sum(item.file_size for item in archive.infolist())
    limits.require_plausible(path, size, limits.TEXT)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about its styles
        load = functools.partial(openpyxl.load_workbook, file, read_only=True)
        values, formulas = load(data_only=True), load(data_only=False)
        names = [sheet.title for sheet in values.worksheets]
        if options.array is not None and options.array not in names:
            raise ValueError(f"it has no sheet {options.array!r}; it has {listing(names)}")
        wanted = names if options.array is None else [options.array]
        sheets = {name: _rows(path, values[name], formulas[name]) for name in wanted}
    filled = [n for n in sheets if sum(any(map(is_number, row.cells)) for row in sheets[n]) > 1]
    if len(filled) > 1:
        raise ValueError(f"it has several sheets ({listing(filled)}); choose one with --sheet")
    chosen = filled[0] if filled else wanted[0]
    if len(names) > 1:
        notes.append(f"samples from the sheet {chosen!r}")
    return sheets[chosen]
