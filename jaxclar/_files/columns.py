"""The one set of rules for a table of any format: which columns are features, ids and labels."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxclar._files import numbers, truth
from jaxclar._files.arrays import with_gaps
from jaxclar._files.dataset import Dataset, ReadOptions
from jaxclar._validation.warning import listing

ID_NAME = re.compile(
    r"(?i:unnamed: ?\d+|#|id|idx|index|no\.?|nr\.?|name|row|sample|sampleid|.*[ _.-]id|id[ _-]\D.*)"
    r"|.*[a-z](Id|ID)"
)
_VECTOR = re.compile(r"\[\s*[-+.0-9][^\[\]]*[,\s][^\[\]]*\]")
_BOOLEANS = {"true": 1.0, "false": 0.0}


class Column(NamedTuple):
    """One column of a table."""

    name: str
    values: np.ndarray  # numbers, or cells of text or vectors as objects
    declared: str = ""  # by the file: "ids", "labels", "class", "categories", "text" or "vectors"

    @property
    def has_cells(self) -> bool:
        return self.values.dtype == object and self.declared != "vectors"

    @property
    def is_text(self) -> bool:
        return self.has_cells and (self.declared == "text" or numbers.mostly_text(self.values))

    @property
    def is_empty(self) -> bool:
        if self.declared == "vectors":
            return False
        return not any(self.values) if self.has_cells else bool(np.isnan(self.values).all())

    @property
    def is_whole(self) -> bool:
        """Whether it holds only integers and gaps."""
        if not self.has_cells:
            return bool((np.nan_to_num(self.values) % 1 == 0).all())
        whole = re.compile(r"[+-]?[0-9]+([.,]0*)?")
        return all(whole.fullmatch(cell) or numbers.is_missing(cell) for cell in self.values)

    def as_text(self) -> list[str]:
        """Return its values as a text table would hold them."""
        if self.has_cells:
            return list(self.values)
        return [str(value).removesuffix(".0").replace("nan", "") for value in self.values.tolist()]


class Table(NamedTuple):
    """Columns, and how to speak of places in them."""

    columns: list[Column]
    place: Callable[[int, int], str] = lambda i, j: f"row {i + 1}, column {j + 1}"
    has_semicolons: bool | None = None  # None if the format fixes the decimal mark
    is_turned: bool = False  # whether each column is a line of the file


def find_column(option: str, wanted: str, names: list[str]) -> int:
    """Return a column by its name, or else by its position from 1."""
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


def may_name_the_samples(name: str, place: int, options: ReadOptions) -> bool:
    """Return whether a column may hold ids or labels, which keep their spelling, such as 007."""
    chosen = {str(options.id).lower(), str(options.truth).lower(), "y"}
    is_named = ID_NAME.fullmatch(name) or truth.COLUMN_NAME.fullmatch(name)
    return bool(place < 2 or is_named or chosen & {name.lower(), str(place + 1)})


def _role(column: Column, is_first: bool, names: list[str]) -> str | None:
    """Return why a column is not a feature, or None if it is one."""
    name, cells, is_id = column.name, column.values, ID_NAME.fullmatch(column.name)
    if column.declared in ("ids", "labels", "class", "vectors"):
        return column.declared
    if column.is_empty:
        return "empty"
    # `y` may also be a coordinate, so it must have no `x` beside it, and its values must repeat.
    is_y = name.lower() == "y" and "x" not in map(str.lower, names)
    is_y = is_y and len(set(cells)) <= max(len(cells) / 2, min(len(cells) - 1, 2))
    if (is_y or truth.COLUMN_NAME.fullmatch(name)) and (column.is_text or column.is_whole):
        return "labels"
    if column.is_text:
        if not is_id and 2 * sum(map(numbers.has_unit, cells)) > len(cells):
            unit = next(filter(numbers.has_unit, cells))
            return f"warning: its numbers carry a unit, as in {unit!r}; take that out to use them"
        return "ids" if is_id or (is_first and len(set(cells)) == len(cells)) else "text"
    has_words = is_id and column.has_cells and any(map(numbers.is_text, cells))
    if is_id and (column.is_whole or name.lower() == "id" or has_words):
        return "ids"
    is_counter = is_first and len(cells) > 3 and numbers.count_up(column.as_text())
    return "ids" if is_counter or (is_first and any(names) and not name) else None


def _roles(columns: list[Column], options: ReadOptions) -> dict[int, str]:
    names = [column.name for column in columns]
    first = next((j for j, column in enumerate(columns) if not column.is_empty), 0)
    roles = {j: _role(column, j == first, names) for j, column in enumerate(columns)}
    roles |= {j: None for j, name in enumerate(names) if name in options.fitted}
    roles |= {j: "dropped" for j in roles if {names[j], str(j + 1)} & set(options.unused)}
    roles |= {find_column("--keep", name, names): None for name in options.keep}
    roles |= {j: "vectors" for j in roles if not roles[j] and columns[j].declared == "vectors"}
    roles |= {find_column("--drop", name, names): "dropped" for name in options.drop}
    if options.id is not None:
        roles = {j: "other ids" if role == "ids" else role for j, role in roles.items()}
        roles[find_column("--id", options.id, names)] = "ids"
    if options.truth is not None:
        roles[find_column("--truth", options.truth, names)] = "truth"
    for j, role in roles.items():
        is_guess = role == "ids" and options.id is None and not ID_NAME.fullmatch(names[j])
        if (role == "text" or is_guess) and numbers.Formula in map(type, columns[j].values):
            fault = f"column {j + 1} ({names[j]}) holds {numbers.NO_VALUES}"
            raise ValueError(f"{fault}, or pass --drop {j + 1}")
    if options.truth is None:
        named = [j for j in roles if roles[j] == "labels" and columns[j].declared != "labels"]
        named = [j for j in roles if roles[j] == "class"] + named
        named.sort(key=lambda j: not truth.COLUMN_NAME.fullmatch(names[j]))
        roles |= dict.fromkeys(named[:1], "truth")
    return {j: role for j, role in roles.items() if role}


def _fault(cell: str, mark: str) -> str:
    if isinstance(cell, numbers.Formula):
        return f"holds {numbers.NO_VALUES}"
    fault = f"holds {cell!r}, which is not a number" if cell else "is empty"
    if numbers.is_number(cell) and numbers.parse(cell, mark) is None:
        fault += f" with the file's decimal mark {mark!r}"
    gap = ", pass --missing to have gaps filled" if numbers.is_gap(cell, "", mark) else ""
    return f"{fault}; put a number there{gap}, delete the sample"


def _parse(cell: str, mark: str, missing: str | None) -> float:
    """Return a cell's value. That is NaN for a gap, and infinite if it has none."""
    if missing is not None and numbers.is_gap(cell, missing, mark):
        return math.nan
    value = numbers.parse(cell, mark)
    return _BOOLEANS.get(cell.lower(), math.inf) if value is None else value


def _as_numbers(column: Column, mark: str, missing: str | None) -> Any:
    """Return a column's values as `_parse` returns each."""
    if column.has_cells:
        if mark == "." and (values := numbers.all_plain(column.values)) is not None:
            return numbers.mark_gaps(values, missing)
        return [_parse(cell, mark, missing) for cell in column.values]
    if missing is None and column.values.dtype.kind == "f":
        return np.where(np.isnan(column.values), np.inf, column.values)
    return numbers.mark_gaps(column.values, missing)


def _features(table: Table, used: list[int], options: ReadOptions) -> np.ndarray:
    columns, mark = [table.columns[j] for j in used], options.decimal or "."
    if options.decimal is None and table.has_semicolons is not None:
        cells = (cell for one in columns if one.has_cells for cell in one.values)
        mark = numbers.decimal_mark(cells, table.has_semicolons)
    X = np.column_stack([_as_numbers(one, mark, options.missing) for one in columns])
    if np.isinf(X).any():
        i, j = np.argwhere(np.isinf(X))[0]
        name, fault = columns[j].name, _fault(columns[j].as_text()[i], mark)
        place, remedy = table.place(i, used[j]), f"pass --drop {used[j] + 1}"
        if name:
            place += f" ({name})"
        elif i == 0:
            remedy += ", or pass --header if that line names the columns"
        raise ValueError(f"{place} {fault}, or {remedy}")
    return X


def _with_vectors(column: Column, others: int) -> Column:
    """Read cells such as "[0.1, 0.2]" as vectors, if these outnumber the other columns."""
    first = next(filter(None, column.values), "") if column.has_cells else ""
    if not _VECTOR.fullmatch(first) or len(re.split(r"[,\s]+", first)) < others:
        return column
    try:
        rows = [np.array(re.findall(r"[^\[\],\s]+", cell), float) for cell in column.values]
    except ValueError as error:
        raise ValueError(f"the vectors in {column.name!r} cannot be read ({error})") from None
    return Column(column.name, np.fromiter(rows, object), "vectors")


def _vectors(column: Column, missing: str | None, notes: list[str]) -> tuple[np.ndarray, Any]:
    """Return the vectors as rows, and which rows of the table have one."""
    lengths = np.array([len(vector) for vector in column.values])
    present = np.array([not np.isnan(vector).all() for vector in column.values])
    if len(short := np.flatnonzero(present & (lengths != lengths.max()))):
        fault = f"row {short[0] + 1} of {column.name!r} has {lengths[short[0]]} values"
        raise ValueError(f"{fault}, and others have {lengths.max()}; give all one length")
    if not present.any():
        raise ValueError(f"{column.name!r} holds no vectors")
    notes.append(f"samples from the vectors in {column.name!r}")
    if not present.all():
        rows = listing([str(i + 1) for i in np.flatnonzero(~present)])
        notes.append(f"warning: left out {np.sum(~present)} rows that have no vector: {rows}")
    return with_gaps(np.stack(column.values[present]), "the entry ", missing), present


def interpret(table: Table, options: ReadOptions, notes: list[str]) -> Dataset:
    """Return the samples: a column of vectors if there is one, and else the columns of numbers."""
    columns, names = table.columns, [column.name for column in table.columns]
    if not any(len(column.values) for column in columns):
        raise ValueError("it has a header and no samples")
    ignored = {find_column("--drop", name, names) for name in options.drop}
    columns = [c if j in ignored else _with_vectors(c, len(names)) for j, c in enumerate(columns)]
    roles = _roles(columns, options)
    used = [j for j in roles if roles[j] == "vectors"]
    if options.array is not None:
        used = [find_column("--array", options.array, names)]
        if columns[used[0]].declared != "vectors":
            raise ValueError(f"--array {options.array}: that column holds no vectors")
    if len(used) > 1:
        vectors = listing([names[j] for j in used])
        raise ValueError(f"it has several columns of vectors ({vectors}); choose one with --array")
    has_vectors, used = bool(used), used or [j for j in range(len(names)) if j not in roles]
    titles = [table.place(0, j).split(", ")[not table.is_turned] for j in range(len(names))]
    for j, name in enumerate(names):
        title = f"{titles[j]} {name!r}" if name else titles[j]
        if j not in used:
            notes.append(f"left out {title}: {roles.get(j, 'the vectors are the samples')}")
        elif columns[j].declared == "categories":
            notes.append(f"kept {title}, whose categories are numbers; --truth takes it as labels")
    if not used:
        raise ValueError("no column of numbers is left; check --delimiter, or pass --keep")

    if has_vectors:
        (X, rows), features = _vectors(columns[used[0]], options.missing, notes), None
    else:
        X, features = _features(table, used, options), [names[j] for j in used]
        rows, whole = np.ones(len(X), bool), ((np.round(one) == one).all() for one in X.T)
        if len(used) > 1 and next(whole) and len(np.unique(X[:, 0])) == len(X) and not any(whole):
            notes.append(f"kept {titles[used[0]]} as a feature; if it is ids, pass --id")
    found = Dataset(X, notes=notes, features=features if any(names) else None)
    ids = [columns[j] for j in roles if roles[j] == "ids"]
    ids = [one for one in ids if one.declared == "ids"] or ids
    if ids or not rows.all():  # so that the labels can still be matched to the rows
        named = ids[0].as_text() if ids else map(str, range(1, len(rows) + 1))
        found.ids = [name for name, is_kept in zip(named, rows, strict=True) if is_kept]
    for j in (j for j in roles if roles[j] == "truth"):
        found.truth = np.array(columns[j].values[rows].tolist())
        if options.truth is None:
            notes.append(f"true labels from {names[j]!r}")
    return found
