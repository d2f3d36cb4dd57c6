"""Numbers as people write them."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from jaxclar._validation.checks import is_marked

_NO_VALUE = re.compile(r"(?i:n/?a|-?nan|null|none|[+-]?inf)|[-?.]?|#(N/A|[A-Z/0]+[!?])")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
NO_VALUES = "a formula whose value was never stored; open the workbook in a spreadsheet and save it"


class Number(str):
    """A cell that is known to be a number, so that no decimal mark can change it."""


class Formula(str):
    """A cell of a workbook that stores a formula and no value."""


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEAN = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}


def parse(cell: str, mark: str) -> float | None:
    """Return the cell's value with this decimal mark, or None if it is not such a number."""
    if isinstance(cell, Number):
        return float(cell)
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    return float(text.translate(_CLEAN[mark])) if _PATTERNS[mark].fullmatch(text) else None


def is_number(cell: str) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def is_text(cell: str) -> bool:
    """Return whether the cell is no number, and no sign such as `NA` or `#DIV/0!` that it lacks."""
    return not (is_number(cell) or _NO_VALUE.fullmatch(cell))


def mostly_text(cells: Any) -> bool:
    """Return whether more of a column's cells are text than are numbers."""
    sample = cells[:: max(1, len(cells) // 200)]
    return sum(map(is_text, sample)) > sum(map(is_number, sample))


def has_unit(cell: str) -> bool:
    """Return whether the cell is a number with a unit or a currency, as "0.5 g" and "$12" are."""
    found = re.fullmatch(r"[$€£¥] ?(.+)|(.*[0-9]) ?(?:[%€$£°]\w?|[^\W\d_]{1,4}(?:/\w{1,4})?)", cell)
    return found is not None and is_number(found[1] or found[2])


def is_gap(cell: str, marker: str = "") -> bool:
    """Return whether the cell is one of the usual signs of a missing value, or the user's own."""
    return cell == marker or bool(_NO_VALUE.fullmatch(cell) and "inf" not in cell.lower())


def mark_gaps(values: np.ndarray, missing: str | None) -> np.ndarray:
    """Return numbers with NaN in place of the user's marker."""
    marker = parse(missing or "", ".")
    return values if marker is None else np.where(is_marked(values, marker), np.nan, values)


def steps(cells: Collection[str]) -> np.ndarray:
    """Return the differences between successive cells if all are integers, and else none."""
    are_integers = all(re.fullmatch(r"-?[0-9]+", cell) for cell in cells)
    return np.diff([*map(int, cells)] if are_integers else [])


def decimal_mark(cells: Iterable[str], semicolons: bool = False) -> str:
    """Return the mark that most cells prove. Cells like 1,234 alone prove none, and raise."""
    proofs, doubtful, has_bare = {".": 0, ",": 0}, "", False
    for cell in (cell for cell in cells if not isinstance(cell, Number)):
        if "." not in cell and "," not in cell:
            has_bare = True
            continue
        marks = [mark for mark in proofs if parse(cell, mark) is not None]
        if len(marks) == 1:
            proofs[marks[0]] += 1
            if proofs[marks[0]] >= 1000:
                break
        elif marks and "," not in doubtful:
            doubtful = cell
    if not any(proofs.values()) and ("," in doubtful or (doubtful and semicolons and has_bare)):
        doubt = f"{doubtful!r} may have a decimal mark or a thousands separator"
        raise ValueError(f"{doubt}; pass --decimal , or --decimal .")
    return max(proofs, key=proofs.__getitem__)
