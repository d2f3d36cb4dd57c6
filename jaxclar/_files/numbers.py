"""Numbers as people write them."""

import itertools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxclar._validation.checks import is_marked

_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "-", "?", ".", "inf", "-inf", "+inf"}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})


class Number(str):
    """A cell that its workbook stores as a number, so that no decimal mark can change it."""


class Formula(str):
    """A cell of a workbook that stores a formula and no value."""


NO_VALUES = "a formula whose value was never stored; open the workbook in a spreadsheet and save it"


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEAN = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}


def _plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_TYPOGRAPHY)


def parse(cell: str, mark: str) -> float | None:
    """Return the cell's value with this decimal mark, or None if it is not such a number."""
    if isinstance(cell, Number):
        return float(cell)
    text = _plain(cell)
    return float(text.translate(_CLEAN[mark])) if _PATTERNS[mark].fullmatch(text) else None


def all_plain(cells: np.ndarray) -> np.ndarray | None:
    """Return the values if NumPy reads every cell as `parse` would, which it does far faster."""
    if re.search(r"[^0-9.eE+-]", "".join(cells)):
        return None
    try:
        return cells.astype(float)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    text = _plain(cell)
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def has_unit(cell: str) -> bool:
    """Return whether the cell is a number with a unit or a currency, as "0.5 g" and "$12" are."""
    found = re.fullmatch(r"[$€£¥] ?(.+)|(.*[0-9]) ?(?:[%€$£°]\w?|[^\W\d_]{1,4}(?:/\w{1,4})?)", cell)
    return found is not None and is_number(found[1] or found[2])


def is_missing(cell: str) -> bool:
    """Return whether the cell stands for no value, as `NA` and a spreadsheet's `#DIV/0!` do."""
    return cell.lower() in _MISSING or bool(re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", cell))


def is_gap(cell: str, marker: str, mark: str) -> bool:
    """Return whether the cell is one of the usual signs of a missing value, or the user's own."""
    if is_missing(cell):
        return "inf" not in cell.lower()
    value = parse(marker, ".")
    return cell == marker or (value is not None and parse(cell, mark) == value)


def mark_gaps(values: np.ndarray, missing: str | None) -> np.ndarray:
    """Return numbers with NaN in place of the user's marker."""
    marker = parse(missing or "", ".")
    return values if marker is None else np.where(is_marked(values, marker), np.nan, values)


def is_text(cell: str) -> bool:
    """Return whether the cell is neither a number nor missing."""
    return not (is_number(cell) or is_missing(cell))


def mostly_text(cells: Any) -> bool:
    """Return whether more of a column's cells are text than are numbers."""
    sample = cells[:: max(1, len(cells) // 200)]
    return sum(map(is_text, sample)) > sum(map(is_number, sample))


def integers(cells: list[str]) -> list[int] | None:
    """Return the cells' values if all are integers."""
    return [*map(int, cells)] if all(re.fullmatch(r"-?[0-9]+", cell) for cell in cells) else None


def count_up(cells: list[str]) -> bool:
    """Return whether each cell is one more than the last."""
    values = integers(cells) or []
    return bool(values) and all(b == a + 1 for a, b in itertools.pairwise(values))


def decimal_mark(cells: Iterable[str], semicolons: bool) -> str:
    """Return the mark that most cells prove. Cells like 1,234 alone prove none, and raise."""
    proofs, doubtful, bare = {".": 0, ",": 0}, "", False
    for cell in (cell for cell in cells if not isinstance(cell, Number)):
        if "," not in cell and "." not in cell:
            bare = True
            continue
        marks = [mark for mark in proofs if _PATTERNS[mark].fullmatch(_plain(cell))]
        if len(marks) == 1:
            proofs[marks[0]] += 1
            if proofs[marks[0]] >= 1000:
                break
        elif marks and "," not in doubtful:
            doubtful = cell
    if any(proofs.values()):
        return max(proofs, key=proofs.__getitem__)
    if "," in doubtful or (doubtful and semicolons and bare):
        doubt = f"{doubtful!r} may have a decimal mark or a thousands separator"
        raise ValueError(f"{doubt}; pass --decimal , or --decimal .")
    return "."
