"""An xlsx sheet, as rows of cells."""

import contextlib
import warnings
import zipfile
from pathlib import Path
from typing import Any

from jaxclar._files.dataset import Request, listing, require_room
from jaxclar._files.grid import Row
from jaxclar._files.numbers import is_number, tidy


def _rows(sheet: Any, formulas: Any) -> list[Row]:
    """Each cell's value, or its formula where no value was stored."""
    sheet.reset_dimensions()  # some writers record them wrongly
    formulas.reset_dimensions()
    rows = []
    for line, pair in enumerate(zip(sheet.values, formulas.values, strict=True), start=1):
        cells = (text if value is None else value for value, text in zip(*pair, strict=True))
        rows.append(Row(line, ["" if cell is None else tidy(str(cell)) for cell in cells]))
    return rows


def _has_samples(rows: list[Row]) -> bool:
    return sum(any(map(is_number, row.cells)) for row in rows) > 1


def read_workbook(path: Path, request: Request, notes: list[str]) -> list[Row]:
    """The sheet that was named, or the only one with rows of numbers."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        require_room("reading it", size=4 * sum(item.file_size for item in archive.infolist()))
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        values, formulas = (
            openpyxl.load_workbook(
                stack.enter_context(path.open("rb")), read_only=True, data_only=stored
            )
            for stored in (True, False)
        )
        names = [sheet.title for sheet in values.worksheets]
        if request.array is not None and request.array not in names:
            raise ValueError(f"it has no sheet {request.array!r}; it has {listing(names)}")
        wanted = names if request.array is None else [request.array]
        sheets = {name: _rows(values[name], formulas[name]) for name in wanted}
    filled = [name for name, rows in sheets.items() if _has_samples(rows)]
    if len(filled) > 1:
        raise ValueError(f"it has several sheets ({listing(filled)}); choose one with --sheet")
    chosen = filled[0] if filled else wanted[0]
    if len(names) > 1:
        notes.append(f"samples from the sheet {chosen!r}")
    return sheets[chosen]
