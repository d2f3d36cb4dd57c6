"""ARFF, the format of Weka. The libraries that read it drop values and cut numbers short."""

import re

import numpy as np

from jaxclar._files import limits
from jaxclar._files.columns import Column, Table
from jaxclar._files.text import decode

_FIELD = re.compile(r"""'(?:\\.|[^'\\])*+'|"(?:\\.|[^"\\])*+"|%.*|[^\s,{}%]+""")
_WEIGHT = re.compile(r",\s*\{[0-9.eE+-]+\}\s*(%.*)?$")


def _fields(text: str) -> list[str]:
    """Return the values in a line, without their quotes or a comment."""
    found = (field for field in _FIELD.findall(text) if field[0] != "%")
    return [re.sub(r"\\(.)", r"\1", one[1:-1]) if one[0] in "'\"" else one for one in found]


def _row(line: str, number: int, defaults: list[str]) -> list[str]:
    row = _fields(_WEIGHT.sub("", line))
    if line.startswith("{"):  # a sparse row, of positions and values
        pairs, row = row, defaults.copy()
        if len(pairs) % 2 or not all(j.isdecimal() and int(j) < len(row) for j in pairs[::2]):
            raise ValueError(f"line {number} is no list of positions below {len(row)} and values")
        for j, value in zip(pairs[::2], pairs[1::2], strict=True):
            row[int(j)] = value
    if len(row) != len(defaults):
        raise ValueError(f"line {number} has {len(row)} values for {len(defaults)} attributes")
    return row


def _column(name: str, kind: str, cells: tuple[str, ...]) -> Column:
    values = np.array(["" if cell == "?" else cell for cell in cells], object)
    if not kind.lower().startswith(("numeric", "real", "integer")):
        return Column(name, values, "categories" if kind.startswith("{") else "text")
    try:
        return Column(name, np.where(values == "", "nan", values).astype(float))
    except ValueError:  # which the rules for cells will name
        return Column(name, values)


def read(content: bytes) -> Table:
    """Return every attribute."""
    limits.require_room("reading it", size=32 * len(content))
    text = decode(content).split("\n")
    lines = [(i + 1, line) for i, line in enumerate(map(str.strip, text)) if line[:1] not in "%"]
    start = next((i for i, (_, line) in enumerate(lines) if line[:5].lower() == "@data"), None)
    attribute = re.compile(rf"(?i)@attribute\s+({_FIELD.pattern})\s*(\S.*)")
    declared = [found for _, line in lines[:start] if (found := attribute.match(line))]
    if start is None or not declared or any(one[2].lower()[:3] == "rel" for one in declared):
        raise ValueError("it needs @attribute lines, none of them relational, and then @data")
    body = lines[start + 1 :]
    limits.require_room("reading it", values=len(declared) * len(body))
    if len(declared) * len(body) * 8 > max(limits.ARRAYS, 2000 * len(content)):
        raise ValueError("its sparse rows are too many to make dense; save it as libsvm")
    defaults = [[*_fields(one[2]), ""][0] if one[2][0] == "{" else "0" for one in declared]
    cells = zip(*(_row(line, number, defaults) for number, line in body), strict=True)
    names, kinds = [_fields(one[1])[0] for one in declared], [one[2] for one in declared]
    columns = list(map(_column, names, kinds, cells))
    # MEKA's "-C 6" says that the first six are labels, and "-C -6" the last. Weka's class is last.
    if found := re.search(r"[:\s]-C\s+(-?\d+)", lines[0][1]):
        count = int(found[1])
        for j in range(len(columns))[slice(count, None) if count < 0 else slice(count)]:
            columns[j] = columns[j]._replace(declared="labels")
    elif columns and columns[-1].declared == "categories":
        columns[-1] = columns[-1]._replace(declared="class")
    return Table(columns, lambda i, j: f"line {body[i][0]}, attribute {j + 1}")
