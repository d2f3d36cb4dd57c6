"""Delimited text, such as CSV. Its top shows the layout, and pandas parses the table."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator

import pandas as pd

from jaxclar._files import numbers
from jaxclar._files.columns import Table, may_name_the_samples
from jaxclar._files.layout import Row, as_table, require_width
from jaxclar._files.source import Source

_TOP = 100  # lines
_EXACT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}  # now the default


def _split(lines: list[str], delimiter: str) -> Iterator[Row]:
    reader, done = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            first, done = done, reader.line_num
            apart = [line.split(delimiter) for line in lines[first:done] if done > first + 1]
            # If each line of a record is a whole row, its quotes were only text, as in 5" disk.
            if len(cells) > 1 and {len(one) for one in apart if one != ["\n"]} == {len(cells)}:
                for line, one in enumerate(apart, first + 1):
                    yield Row(line, [*map(str.strip, one)])
            else:
                yield Row(done, [*map(str.strip, cells)])
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; check its quotes") from None


def _numbered(lines: dict[int, str], delimiter: str) -> Iterator[Row]:
    """Split some lines of a file, each of which is one row."""
    return map(Row, lines, (row.cells for row in _split(list(lines.values()), delimiter)))


def _without_tabs(lines: list[str]) -> list[str]:
    return [line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines]


def _numeric_share(lines: list[str], delimiter: str) -> float:
    """Return the share of numbers among the cells, or 0 if most lines do not split."""
    try:
        rows = [row.filled for row in _split(lines, delimiter)]
    except ValueError:  # A wrong delimiter can make a cell longer than csv allows.
        return 0
    cells, splits = list(itertools.chain(*rows)), sum(len(row) > 1 for row in rows) >= len(rows) / 2
    return sum(map(numbers.is_number, cells)) / len(cells) if cells and splits else 0


def _lines(source: Source) -> tuple[list[str], str]:
    """Return the lines of a file, and the delimiter that makes numbers of the last ones."""
    lines = [line + "\n" for line in source.text().rstrip("\n").split("\n")]
    delimiter = source.options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0]):  # Excel's convention
        lines[0], delimiter = "\n", delimiter or declared[1]
    if delimiter is None:
        last = [line for line in lines if line.strip(" ,;|\t\n") and len(line) < 10**7][-40:]
        last = last[-4:] if sum(map(len, last)) > 10**5 else last  # Long lines say enough.
        is_spaced = _numeric_share(_without_tabs(last), " ") > _numeric_share(last, ",")
        rarer = (one for one in "\t;|" if _numeric_share(last, one))
        delimiter = next(rarer, " " if is_spaced else ",")
    return _without_tabs(lines) if delimiter == " " else lines, delimiter


def rows(source: Source) -> list[Row]:
    """Return every line of a text file, as cells."""
    return list(_split(*_lines(source)))


def _has_width(line: str, delimiter: str, width: int) -> bool:
    """Return whether a line has so many cells, as far as its delimiters alone can show."""
    unquoted = "".join(line.split('"')[::2]) if '"' in line else line
    return unquoted.count(delimiter) == width - 1 and "  " not in unquoted


def _parse(body: dict[int, str], delimiter: str, top: Table, source: Source) -> pd.DataFrame:
    """Return the numbered lines of a table as a data frame, whose columns pandas has typed."""
    width, options = len(top.names), source.options
    # pandas would fill a short line and cut a long one in silence.
    odd = {i: line for i, line in body.items() if not _has_width(line, delimiter, width)}
    require_width(_numbered(odd, delimiter), width)
    has_words = [any(map(numbers.is_text, cells)) for cells in top.frame.to_numpy()[:3].T]
    spelt = {j for j in range(width) if has_words[j] or may_name_the_samples(top, j, options)}
    gaps = [""] if options.missing is None else ["", "NA", "NaN", "nan", options.missing]
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        frame = pd.read_csv(
            io.BytesIO("".join(body.values()).encode()),
            sep=delimiter,
            names=range(width),
            usecols=range(width),
            dtype=dict.fromkeys(spelt, object),
            decimal=top.mark,
            skipinitialspace=True,
            keep_default_na=False,
            na_values={j: [""] if j in spelt else gaps for j in range(width)},
            **_EXACT,
        )
    frame.index, frame.columns = pd.Index(body, name="line"), top.frame.columns
    return frame


def _ends(lines: dict[int, str], delimiter: str) -> dict[int, str]:
    """Return the lines down into the table, and the last one, which may hold totals."""
    last = {max(lines): lines[max(lines)]}
    width = len(next(_numbered(last, delimiter)).cells)
    rows = (row.cells for row in _numbered(lines, delimiter))
    are_samples = (len(cells) == width and any(map(numbers.is_number, cells)) for cells in rows)
    above = next(itertools.compress(itertools.count(), are_samples), 0)
    return dict(itertools.islice(lines.items(), above + _TOP)) | last


def read(source: Source) -> Table:
    """Return the table in a text file."""
    (lines, delimiter), options = _lines(source), source.options
    has_mark = re.compile(r'[.]|"[^",]*[0-9],' if delimiter == "," else "[.,]").search
    evidence = _split(lines[:_TOP] + list(filter(has_mark, lines[_TOP:])), delimiter)
    cells = (cell for row in evidence for cell in row.cells)
    mark = options.decimal or numbers.decimal_mark(cells, semicolons=delimiter == ";")
    filled = {i: line for i, line in enumerate(lines, 1) if line.strip(delimiter + ' \t"\n')}
    # Where a quote stays open, pandas would swallow the rows up to the next one.
    has_open_quote = any(line.count('"') % 2 for line in lines)
    if has_open_quote or options.samples == "columns" or not filled:
        return as_table(list(_split(lines, delimiter)), mark, source)
    ends = _ends(filled, delimiter)
    top = as_table(list(_numbered(ends, delimiter)), mark, source)
    if top.frame.empty:
        return top
    skipped = set(ends) - set(top.frame.index)
    body = {i: line for i, line in filled.items() if i not in skipped}
    return top._replace(frame=_parse(body, delimiter, top, source))
