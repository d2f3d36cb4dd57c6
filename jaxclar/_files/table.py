"""Tell a table's header, ids and labels from its numbers."""

import math
import re
from collections.abc import Sequence

import numpy as np

from jaxclar._files import numbers
from jaxclar._files.dataset import Dataset, Request, listing
from jaxclar._files.grid import Grid

_ID = re.compile(
    r"(?i:unnamed: ?\d+|#|id|idx|index|no\.?|nr\.?|name|row|sample|sampleid|.*[ _.-]id|id[ _-]\D.*)"
    r"|.*[a-z](Id|ID)"
)
_LABEL = re.compile(r"(?i:(true[ _])?(label|class|cluster)s?|target|truth|gnd|group|category)")


def _integers(cells: Sequence[str]) -> list[int] | None:
    whole = all(re.fullmatch(r"-?[0-9]+", cell) for cell in cells)
    return [int(cell) for cell in cells] if whole else None


def _counts_up(cells: Sequence[str]) -> bool:
    values = _integers(cells)
    return bool(values) and bool((np.diff(values or []) == 1).all())


def _is_text_column(cells: Sequence[str]) -> bool:
    sample = cells[:: max(1, len(cells) // 200)]
    return sum(map(numbers.is_text, sample)) > sum(map(numbers.is_number, sample))


def _has_header(grid: Grid) -> bool:
    top, body = grid.cells[0], grid.cells[1:201]
    columns = list(zip(*body, strict=True))
    if not columns:
        return False
    numeric = [j for j, cells in enumerate(columns) if any(cells) and not _is_text_column(cells)]
    names = [top[j] for j in numeric if numbers.is_text(top[j])]
    figures = [top[j] for j in numeric if numbers.is_number(top[j])]
    if not figures:
        return bool(names)
    # A header may itself be numbers: pandas writes 0, 1, 2, and spectra have wavelengths.
    named = any(_ID.fullmatch(cell) or _LABEL.fullmatch(cell) for cell in top)
    steps = np.diff(_integers(figures) or [])
    rising = len(steps) > 0 and bool((steps > 0).all())
    if named or (not top[0] and any(columns[0]) and rising):
        return True
    fractional = _integers([columns[j][0] for j in numeric if columns[j][0]]) is None
    if (
        rising
        and _counts_up(figures)
        and figures[0] in ("0", "1")
        and (fractional or len(steps) > 3)
    ):
        return True
    if rising and len(steps) > 1 and (fractional or (len(steps) > 3 and np.ptp(steps) == 0)):
        raise ValueError(
            f"{grid.place(0, 0)} begins {listing(figures[:3])}, which may be a header or a "
            "sample; pass --header or --no-header"
        )
    return False


def _find(option: str, wanted: str, names: list[str]) -> int:
    """A column by its name, or else by its position from 1."""
    matches = [j for j, name in enumerate(names) if name == wanted]
    matches = matches or [j for j, name in enumerate(names) if name.lower() == wanted.lower()]
    if len(matches) > 1:
        raise ValueError(f"{option} {wanted}: several columns have that name; give its position")
    if matches:
        return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    known = f"{listing([name for name in names if name])}, or " if any(names) else ""
    raise ValueError(f"{option} {wanted}: no such column; choose {known}1 to {len(names)}")


def _role(name: str, cells: Sequence[str], first: bool, headed: bool) -> str | None:
    """Why a column is not a feature, or None if it is one."""
    if not any(cells):
        return "empty"
    distinct = len(set(cells)) == len(cells)
    if _is_text_column(cells):
        return "ids" if _ID.fullmatch(name) or (distinct and first) else "text"
    whole = _integers(cells) is not None if name or first else False
    if _ID.fullmatch(name) and (whole or name.lower() == "id" or any(map(numbers.is_text, cells))):
        return "ids"
    if first and ((headed and not name) or (len(cells) > 3 and _counts_up(cells))):
        return "ids"
    return "labels" if _LABEL.fullmatch(name) and whole else None


def _roles(names: list[str], columns: list[Sequence[str]], request: Request) -> dict[int, str]:
    first = next(j for j, cells in enumerate(columns) if any(cells))
    roles = {
        j: _role(name, cells, j == first, any(names))
        for j, (name, cells) in enumerate(zip(names, columns, strict=True))
    }
    roles |= {_find("--keep", name, names): None for name in request.keep}
    roles |= {_find("--drop", name, names): "dropped" for name in request.drop}
    if request.id is not None:
        roles = {j: "other ids" if role == "ids" else role for j, role in roles.items()}
        roles[_find("--id", request.id, names)] = "ids"
    if request.truth is not None:
        roles[_find("--truth", request.truth, names)] = "truth"
    return {j: role for j, role in roles.items() if role}


def _values(grid: Grid, top: int, features: list[int], names: list[str], mark: str) -> np.ndarray:
    X = np.empty((len(grid.cells) - top, len(features)))
    for i, row in enumerate(grid.cells[top:]):
        for column, j in enumerate(features):
            value = numbers.parse(row[j], mark)
            if value is None or not math.isfinite(value):
                fault = f"holds {row[j]!r}, which is not a number" if row[j] else "is empty"
                if value is None and numbers.is_number(row[j]):
                    fault += f" with the file's decimal mark {mark!r}"
                name = f" ({names[j]})" if names[j] else ""
                remedy = ", or pass --header if that line names the columns" * (i + top == 0)
                raise ValueError(
                    f"{grid.place(i + top, j)}{name} {fault}; put a number there, delete the "
                    f"sample, or pass --drop {j + 1}{remedy}"
                )
            X[i, column] = value
    return X


def interpret(grid: Grid, request: Request, semicolons: bool, notes: list[str]) -> Dataset:
    """The samples in a grid. Every column that is not a feature is named in the notes."""
    top = int(_has_header(grid) if request.header is None else request.header)
    if len(grid.cells) == top:
        raise ValueError("it has a header and no samples")
    names = grid.cells[0] if top else [""] * len(grid.cells[0])
    across = "line" if grid.transposed else "column"
    if top:
        notes.append(f"header: {listing([name for name in names if name], 4)}")
    columns: list[Sequence[str]] = list(zip(*grid.cells[top:], strict=True))
    roles = _roles(names, columns, request)
    for j, role in roles.items():
        position = grid.lines[j] if grid.transposed else j + 1
        notes.append(f"left out {across} {position}{f' {names[j]!r}' if names[j] else ''}: {role}")
    features = [j for j in range(len(names)) if j not in roles]
    if not features:
        raise ValueError("no column of numbers is left; check --delimiter, or pass --keep")

    cells = (cell for j in features for cell in columns[j])
    mark = request.decimal or numbers.decimal_mark(cells, semicolons)
    X = _values(grid, top, features, names, mark)
    whole = (np.round(X) == X).all(axis=0)
    if whole[0] and whole.sum() == 1 < len(whole) and len(np.unique(X[:, 0])) == len(X):
        notes.append(f"kept {across} {features[0] + 1} as a feature; if it is ids, pass --id")

    def having(*wanted: str) -> int | None:
        return next((j for role in wanted for j in roles if roles[j] == role), None)

    truth, ids = having("truth"), having("ids")
    if truth is not None and "" in columns[truth]:
        place = grid.place(columns[truth].index("") + top, truth)
        raise ValueError(f"{place} is empty; every sample needs its true label")
    return Dataset(
        X,
        None if ids is None else list(columns[ids]),
        None if truth is None else np.array(columns[truth]),
        notes,
    )
