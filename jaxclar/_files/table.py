"""Tell a table's header, ids and labels from its numbers."""

import math
import re
from collections.abc import Sequence

import numpy as np

from jaxclar._files import numbers
from jaxclar._files.dataset import Dataset, ReadOptions, listing
from jaxclar._files.grid import Grid
from jaxclar._files.truth import COLUMN_NAME

ID_NAME = re.compile(
    r"(?i:unnamed: ?\d+|#|id|idx|index|no\.?|nr\.?|name|row|sample|sampleid|.*[ _.-]id|id[ _-]\D.*)"
    r"|.*[a-z](Id|ID)"
)
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}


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
    named = any(ID_NAME.fullmatch(cell) or COLUMN_NAME.fullmatch(cell) for cell in top)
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


def _is_units(grid: Grid) -> bool:
    """Whether the row under the header has words or dashes, and no number, over the numbers."""
    columns = list(zip(*grid.cells[2:202], strict=True))
    numeric = [
        any(map(numbers.is_number, cells)) and not _is_text_column(cells) for cells in columns
    ]
    above = [cell for cell, wanted in zip(grid.cells[1], numeric, strict=False) if wanted]
    if any(numbers.is_number(cell) or isinstance(cell, numbers.Formula) for cell in above):
        return False
    return any(numbers.is_text(cell) or cell == "-" for cell in above) and (
        len(above) > 1 or not grid.cells[1][0]
    )


def _are_labels(name: str, cells: Sequence[str], names: list[str]) -> bool:
    """`y` may also be a coordinate, so it must have few values, and no `x` beside it."""
    is_y = (
        name.lower() == "y"
        and "x" not in map(str.lower, names)
        and 2 * len(set(cells)) <= len(cells)
    )
    if not (is_y or COLUMN_NAME.fullmatch(name)):
        return False
    whole = (
        re.fullmatch(r"[+-]?[0-9]+([.,]0*)?", cell) or numbers.is_missing(cell) for cell in cells
    )
    return _is_text_column(cells) or all(whole)


def find_column(option: str, wanted: str, names: list[str]) -> int:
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
        if not ID_NAME.fullmatch(name) and 2 * sum(map(numbers.has_unit, cells)) > len(cells):
            example = next(filter(numbers.has_unit, cells))
            return (
                f"warning: its numbers carry a unit, as in {example!r}; take that out to use them"
            )
        return "ids" if ID_NAME.fullmatch(name) or (distinct and first) else "text"
    whole = _integers(cells) is not None if name or first else False
    if ID_NAME.fullmatch(name) and (
        whole or name.lower() == "id" or any(map(numbers.is_text, cells))
    ):
        return "ids"
    if first and ((headed and not name) or (len(cells) > 3 and _counts_up(cells))):
        return "ids"
    return None


def _is_unknown(cell: str) -> bool:
    return cell.lower() in ("", "na", "nan", "?")


def _roles(names: list[str], columns: list[Sequence[str]], options: ReadOptions) -> dict[int, str]:
    first = next(j for j, cells in enumerate(columns) if any(cells))
    roles = {
        j: "labels"
        if any(cells) and _are_labels(name, cells, names)
        else _role(name, cells, j == first, any(names))
        for j, (name, cells) in enumerate(zip(names, columns, strict=True))
    }
    roles |= {find_column("--keep", name, names): None for name in options.keep}
    roles |= {find_column("--drop", name, names): "dropped" for name in options.drop}
    if options.id is not None:
        roles = {j: "other ids" if role == "ids" else role for j, role in roles.items()}
        roles[find_column("--id", options.id, names)] = "ids"
    if options.truth is not None:
        roles[find_column("--truth", options.truth, names)] = "truth"
    for j, role in roles.items():
        guessed = role == "text" or (
            role == "ids" and options.id is None and not ID_NAME.fullmatch(names[j])
        )
        if guessed and any(isinstance(cell, numbers.Formula) for cell in columns[j]):
            raise ValueError(
                f"column {j + 1} ({names[j]}) holds {numbers.NO_VALUES}, or pass --drop {j + 1}"
            )
    if options.truth is None:
        labelled = [
            j
            for j, role in roles.items()
            if role == "labels" and not any(map(_is_unknown, columns[j]))
        ]
        roles |= dict.fromkeys(labelled[:1], "truth")
    return {j: role for j, role in roles.items() if role}


def _fault(cell: str, mark: str) -> str:
    if isinstance(cell, numbers.Formula):
        return f"holds {numbers.NO_VALUES}"
    fault = f"holds {cell!r}, which is not a number" if cell else "is empty"
    if numbers.is_number(cell) and numbers.parse(cell, mark) is None:
        fault += f" with the file's decimal mark {mark!r}"
    gap = ", pass --missing to have gaps filled" * numbers.is_gap(cell, "", mark)
    return f"{fault}; put a number there{gap}, delete the sample"


def _values(
    grid: Grid, top: int, features: list[int], names: list[str], mark: str, missing: str | None
) -> np.ndarray:
    X = np.empty((len(grid.cells) - top, len(features)))
    for i, row in enumerate(grid.cells[top:]):
        for column, j in enumerate(features):
            value = numbers.parse(row[j], mark)
            value = _TRUTH_VALUES.get(row[j].lower()) if value is None else value
            if missing is not None and numbers.is_gap(row[j], missing, mark):
                value = math.nan
            elif value is None or not math.isfinite(value):
                name = f" ({names[j]})" if names[j] else ""
                remedy = ", or pass --header if that line names the columns" * (i + top == 0)
                raise ValueError(
                    f"{grid.place(i + top, j)}{name} {_fault(row[j], mark)}, "
                    f"or pass --drop {j + 1}{remedy}"
                )
            X[i, column] = value
    return X


def interpret(grid: Grid, options: ReadOptions, semicolons: bool, notes: list[str]) -> Dataset:
    """The samples in a grid. Every column that is not a feature is named in the notes."""
    top = int(_has_header(grid) if options.header is None else options.header)
    if len(grid.cells) == top:
        raise ValueError("it has a header and no samples")
    names = grid.cells[0] if top else [""] * len(grid.cells[0])
    across = "line" if grid.transposed else "column"
    if top:
        notes.append(f"header: {listing([name for name in names if name], 4)}")
    if top and len(grid.cells) > 2 and _is_units(grid):
        notes.append(f"skipped as units: {grid.place(1, 0).split(', ')[grid.transposed]}")
        top = 2
    columns: list[Sequence[str]] = list(zip(*grid.cells[top:], strict=True))
    roles = _roles(names, columns, options)
    for j, role in roles.items():
        position = grid.lines[j] if grid.transposed else j + 1
        notes.append(f"left out {across} {position}{f' {names[j]!r}' if names[j] else ''}: {role}")
    features = [j for j in range(len(names)) if j not in roles]
    if not features:
        raise ValueError("no column of numbers is left; check --delimiter, or pass --keep")

    cells = (cell for j in features for cell in columns[j])
    mark = options.decimal or numbers.decimal_mark(cells, semicolons)
    X = _values(grid, top, features, names, mark, options.missing)
    whole = (np.round(X) == X).all(axis=0)
    if whole[0] and whole.sum() == 1 < len(whole) and len(np.unique(X[:, 0])) == len(X):
        notes.append(f"kept {across} {features[0] + 1} as a feature; if it is ids, pass --id")

    def having(*wanted: str) -> int | None:
        return next((j for role in wanted for j in roles if roles[j] == role), None)

    truth, ids = having("truth"), having("ids")
    if truth is not None and "" in columns[truth]:
        place = grid.place(columns[truth].index("") + top, truth)
        raise ValueError(f"{place} is empty; every sample needs its true label")
    if truth is not None and options.truth is None:
        notes.append(f"true labels from {names[truth]!r}")
    return Dataset(
        X,
        None if ids is None else list(columns[ids]),
        None if truth is None else np.array(columns[truth]),
        notes,
        [names[j] for j in features] if top else None,
    )
