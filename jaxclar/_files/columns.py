"""The one set of rules for a table of any format: which columns are features, ids and labels."""

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclar._files import numbers, vectors
from jaxclar._files.arrays import with_gaps
from jaxclar._files.dataset import Dataset, ReadOptions
from jaxclar._files.truth import COLUMN_NAME
from jaxclar._validation.warning import listing

ID_NAME = re.compile(
    r"(?i:unnamed: ?\d+|#|id|idx|index|no\.?|nr\.?|name|row|sample|sampleid|.*[ _.-]id|id[ _-]\D.*)"
    r"|.*[a-z](Id|ID)"
)
_BOOLEANS = {"true": 1.0, "false": 0.0}


class Table(NamedTuple):
    """A data frame whose axes are named and numbered as in its file."""

    frame: pd.DataFrame
    names: list[str]  # of its columns, which may be empty or stand twice
    # What the file says of a column: "ids", "labels", "class", "categories", or "typed" if its
    # text is never a number.
    declared: dict[int, str]
    mark: str = "."  # the decimal one


class Column(NamedTuple):
    """One column of a table."""

    name: str
    values: np.ndarray  # numbers, or text or vectors as objects
    declared: str

    @property
    def has_cells(self) -> bool:
        return self.values.dtype == object and self.declared != "vectors"

    @property
    def is_text(self) -> bool:
        return self.has_cells and (self.declared == "typed" or numbers.mostly_text(self.values))

    @property
    def is_empty(self) -> bool:
        return not any(self.values) if self.has_cells else bool(pd.isna(self.values).all())

    @property
    def is_whole(self) -> bool:
        """Whether it holds only integers and gaps."""
        whole = re.compile(r"[+-]?[0-9]+([.,]0*)?")
        return all(whole.fullmatch(cell) or numbers.is_gap(cell) for cell in self.as_text())

    def as_text(self) -> list[str]:
        """Return its values as a text table would hold them."""
        if self.has_cells:
            return list(self.values)
        return [str(value).removesuffix(".0").replace("nan", "") for value in self.values.tolist()]


def may_name_the_samples(table: Table, j: int, options: ReadOptions) -> bool:
    """Return whether a column may hold ids or labels, which keep their spelling, such as 007."""
    name, chosen = table.names[j], {str(options.id).lower(), str(options.truth).lower(), "y"}
    if (
        ID_NAME.fullmatch(name)
        or COLUMN_NAME.fullmatch(name)
        or chosen & {name.lower(), str(j + 1)}
    ):
        return True
    is_unnamed = j < 2 and not name and any(table.names)
    return is_unnamed or (j < 2 and str(table.frame.iloc[0, j]).isdecimal())


def _spelt(cell: Any) -> str:
    if isinstance(cell, (numbers.Number, numbers.Formula)):
        return cell
    return numbers.Number(cell) if type(cell) is float and np.isfinite(cell) else str(cell).strip()


def _column(table: Table, j: int, cells: np.ndarray, options: ReadOptions) -> Column:
    name, declared = table.names[j], table.declared.get(j, "")
    if pd.api.types.infer_dtype(cells) in ("integer", "floating", "decimal"):
        values = pd.to_numeric(cells)  # which leaves integers of over 64 bits as objects
        return Column(name, values.astype(float) if values.dtype == object else values, declared)
    if vectors.are_vectors(cells, len(table.names)):
        return Column(name, cells, "vectors")
    if not (declared or table.mark == "," or may_name_the_samples(table, j, options)):
        with contextlib.suppress(TypeError, ValueError):  # NumPy reads plain numbers far faster.
            if not re.search(r"[^0-9.eE+-]", "".join(cells)):
                return Column(name, cells.astype(float), declared)
    text = np.fromiter(map(_spelt, cells), object)
    return Column(name, np.where(pd.isna(cells), "", text), declared)


def columns_of(table: Table, options: ReadOptions) -> list[Column]:
    """Return each column as numbers, vectors or text."""
    each = (
        one.to_numpy(object if one.dtype.kind in "Mm" else None) for _, one in table.frame.items()
    )
    return [_column(table, j, cells, options) for j, cells in enumerate(each)]


def find_column(option: str, wanted: str, names: list[str]) -> int:
    """Return a column by its name, or else by its position from 1."""
    matches = [j for j, name in enumerate(names) if name == wanted]
    matches = matches or [j for j, name in enumerate(names) if name.lower() == wanted.lower()]
    if len(matches) > 1:
        raise ValueError(f"{option} {wanted}: several columns have that name; give its position")
    if matches or (wanted.isdecimal() and 1 <= int(wanted) <= len(names)):
        return matches[0] if matches else int(wanted) - 1
    known = f"{listing(filter(None, names))}, or " if any(names) else ""
    raise ValueError(f"{option} {wanted}: no such column; choose {known}1 to {len(names)}")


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
    if (is_y or COLUMN_NAME.fullmatch(name)) and (column.is_text or column.is_whole):
        return "labels"
    if column.is_text:
        if not is_id and 2 * sum(map(numbers.has_unit, cells)) > len(cells):
            unit = next(filter(numbers.has_unit, cells))
            return f"warning: its numbers carry a unit, as in {unit!r}; take that out to use them"
        return "ids" if is_id or (is_first and len(set(cells)) == len(cells)) else "text"
    has_words = is_id and any(map(numbers.is_text, column.as_text()))
    if is_id and (column.is_whole or name.lower() == "id" or has_words):
        return "ids"
    may_count = is_first and len(cells) > 3 and (column.has_cells or cells[1] - cells[0] == 1)
    is_counter = may_count and set(numbers.steps(column.as_text())) == {1}
    return "ids" if is_counter or (is_first and any(names) and not name) else None


def _roles(columns: list[Column], options: ReadOptions) -> dict[int, str]:
    """Return the role of each column that is no feature. The options have the last word."""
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
    else:
        named = [j for j in roles if roles[j] == "class"]
        named += [j for j in roles if roles[j] == "labels" and columns[j].declared != "labels"]
        named.sort(key=lambda j: not COLUMN_NAME.fullmatch(names[j]))
        roles |= dict.fromkeys(named[:1], "truth")
    for j, role in roles.items():
        is_guess = role == "ids" and options.id is None and not ID_NAME.fullmatch(names[j])
        if (role == "text" or is_guess) and numbers.Formula in map(type, columns[j].values):
            fault = f"column {j + 1} ({names[j]}) holds {numbers.NO_VALUES}"
            raise ValueError(f"{fault}, or pass --drop {j + 1}")
    return {j: role for j, role in roles.items() if role}


def _as_numbers(column: Column, mark: str, missing: str | None) -> Any:
    """Return a column's values. That is NaN for a gap, and infinite for any other fault."""
    if not column.has_cells:
        return column.values

    def value(cell: str) -> float:
        if (number := numbers.parse(cell, mark)) is not None:
            return number
        if numbers.is_gap(cell, missing or ""):
            return np.nan
        return _BOOLEANS.get(cell.lower(), np.inf)

    return [*map(value, column.values)]


def _features(table: Table, columns: list[Column], used: list[int], missing: str | None) -> Any:
    """Return some columns as a matrix, or name the first cell that is no number."""
    X = np.column_stack([_as_numbers(columns[j], table.mark, missing) for j in used])
    X = X if table.declared else X.astype(float, copy=False)
    if not (is_bad := ~np.isfinite(X) if missing is None else np.isinf(X)).any():
        return numbers.mark_gaps(X, missing)
    i, j = np.argwhere(is_bad)[0]
    (rows, across), j = table.frame.axes, used[j]
    name, cell, remedy = columns[j].name, columns[j].as_text()[i], f"pass --drop {j + 1}"
    place = f"{rows.name} {rows[i]}, {across.name} {across[j]}" + (f" ({name})" if name else "")
    if isinstance(cell, numbers.Formula):
        raise ValueError(f"{place} holds {numbers.NO_VALUES}, or {remedy}")
    fault = f"holds {cell!r}, which is not a number" if cell else "is empty"
    if numbers.is_number(cell) and numbers.parse(cell, table.mark) is None:
        fault += f" with the file's decimal mark {table.mark!r}"
    if numbers.is_gap(cell):
        remedy += ", or pass --missing to have gaps filled"
    if i == 0 and not name:
        remedy += ", or pass --header if that line names the columns"
    raise ValueError(f"{place} {fault}; put a number there, delete the sample, or {remedy}")


def interpret_table(table: Table, options: ReadOptions, notes: list[str]) -> Dataset:
    """Return the samples: a column of vectors if there is one, and else the columns of numbers."""
    if table.frame.empty:
        raise ValueError("it has a header and no samples")
    columns, names, across = columns_of(table, options), table.names, table.frame.columns
    roles = _roles(columns, options)
    used = [j for j in roles if roles[j] == "vectors"]
    if options.array is not None:
        used = [find_column("--array", options.array, names)]
        if columns[used[0]].declared != "vectors":
            raise ValueError(f"--array {options.array}: that column holds no vectors")
    if len(used) > 1:
        several = listing(names[j] for j in used)
        raise ValueError(f"it has several columns of vectors ({several}); choose one with --array")
    has_vectors, used = bool(used), used or [j for j in range(len(names)) if j not in roles]
    for j in sorted(set(range(len(names))) - set(used)):
        title = f"{across.name} {across[j]}" + (f" {names[j]!r}" if names[j] else "")
        notes.append(f"left out {title}: {roles.get(j, 'the vectors are the samples')}")
    for j in (j for j in used if columns[j].declared == "categories"):
        notes.append(f"kept {names[j]!r}, whose categories are numbers; --truth takes it as labels")
    if not used:
        raise ValueError("no column of numbers is left; check --delimiter, or pass --keep")

    if has_vectors:
        X, rows = vectors.as_rows(names[used[0]], columns[used[0]].values, notes)
        found = Dataset(with_gaps(X, "the entry ", options.missing), notes=notes)
    else:
        X = _features(table, columns, used, options.missing)
        found = Dataset(X, notes=notes, features=[names[j] for j in used] if any(names) else None)
        rows, whole = np.ones(len(X), bool), ((np.round(one) == one).all() for one in X.T)
        if len(used) > 1 and next(whole) and len(np.unique(X[:, 0])) == len(X) and not any(whole):
            notes.append(f"kept {across.name} {across[used[0]]} as a feature; if ids, pass --id")
    ids = [columns[j] for j in roles if roles[j] == "ids"]
    ids = [one for one in ids if one.declared == "ids"] or ids
    if ids or not rows.all():  # so that the labels can still be matched to the rows
        named = ids[0].as_text() if ids else map(str, range(1, len(rows) + 1))
        found.ids = [name for name, is_kept in zip(named, rows, strict=True) if is_kept]
    for j in (j for j in roles if roles[j] == "truth"):
        found.truth = np.array(columns[j].values[rows].tolist())
        notes.append(f"true labels from {names[j]!r}")
    return found
