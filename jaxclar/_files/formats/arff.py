"""ARFF, the format of Weka. Its libraries cut numbers short, and refuse sound files."""

import re

import pandas as pd

from jaxclar._files.columns import Table
from jaxclar._files.source import TEXT, Source, require_room

_FIELD = re.compile(r"""'(?:\\.|[^'\\])*+'|"(?:\\.|[^"\\])*+"|%.*|[^\s,{}%]+""")
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_FIELD.pattern})\s*(\S.*)")
_WEIGHT = re.compile(r",\s*\{[0-9.eE+-]+\}\s*(%.*)?$")


def _fields(text: str) -> list[str]:
    """Return the values in a line, without their quotes or a comment. A bare ? is empty."""
    found = ("" if one == "?" else one for one in _FIELD.findall(text) if one[0] != "%")
    return [re.sub(r"\\(.)", r"\1", one[1:-1]) if one[:1] in "'\"" else one for one in found]


def _row(number: int, line: str, defaults: list[str]) -> list[str]:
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


def read(source: Source) -> Table:
    """Return every attribute."""
    numbered = enumerate(map(str.strip, source.text().split("\n")), 1)
    lines = [(i, line) for i, line in numbered if line[:1] not in "%"]
    start = next((i for i, (_, line) in enumerate(lines) if line[:5].lower() == "@data"), 0)
    attributes = [found for _, line in lines[:start] if (found := _ATTRIBUTE.match(line))]
    names, kinds = [_fields(one[1])[0] for one in attributes], [one[2] for one in attributes]
    if not kinds or any(kind.lower().startswith("rel") for kind in kinds):
        raise ValueError("it needs @attribute lines, none of them relational, and then @data")
    body = dict(lines[start + 1 :])
    source.limit(len(kinds) * len(body), TEXT)  # Sparse rows are made dense.
    require_room("reading it", values=len(kinds) * len(body))
    defaults = [[*_fields(kind), ""][0] if kind[0] == "{" else "0" for kind in kinds]
    cells = [_row(number, line, defaults) for number, line in body.items()]
    axes = pd.Index(body, name="line"), pd.RangeIndex(1, len(kinds) + 1, name="attribute")
    declared = {j: "typed" for j, kind in enumerate(kinds) if re.match("(?i)string|date", kind)}
    declared |= {j: "categories" for j, kind in enumerate(kinds) if kind[0] == "{"}
    # MEKA's "-C 6" says that the first six are labels, and "-C -6" the last. Weka's class is last.
    if found := re.search(r"[:\s]-C\s+(-?\d+)", lines[0][1]):
        count, places = int(found[1]), range(len(kinds))
        declared |= dict.fromkeys(places[count:] if count < 0 else places[:count], "labels")
    elif kinds[-1][0] == "{":
        declared[len(kinds) - 1] = "class"
    return Table(pd.DataFrame(cells, *axes, dtype=object), names, declared)
