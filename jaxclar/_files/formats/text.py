"""Delimited text, from bytes to rows of cells."""

import codecs
import csv
import re
from collections.abc import Iterator

from jaxclar._files.dataset import ReadOptions
from jaxclar._files.grid import Row
from jaxclar._files.limits import require_room
from jaxclar._files.numbers import is_number, tidy

_MARKS = {  # The marks of UTF-32 come first, since one of them begins like one of UTF-16.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_BYTES_A_CHARACTER = 16  # once every cell is a Python string


def _marked_encoding(raw: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if raw.startswith(marks):
            return encoding
    even, odd = raw[0:2000:2], raw[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return a file's text."""
    chosen = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown; try utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        if chosen:
            raise ValueError(f"byte {error.start} is not {chosen}; pass --encoding") from None
        # Digits are the same in every code page, so only names depend on this guess.
        text = raw.decode("cp1252", errors="replace")
        notes.append("not UTF-8, so names were read as Windows-1252; --encoding overrides that")
    if stray := re.search(r"[\x00-\x08]", text):
        if len(re.findall(r"[\x00-\x08]", text[:10_000])) > 2 + len(text[:10_000]) / 200:
            raise ValueError("it is neither text nor a known format; save it as CSV or .npy")
        line = text.count("\n", 0, stray.start()) + 1
        name = "NUL" if stray[0] == "\0" else "control"
        raise ValueError(f"line {line} holds a {name} character ({stray[0]!r}); delete it")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(lines: list[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        done = 0
        for cells in reader:
            first, done = done, reader.line_num
            apart = [line.split(delimiter) for line in lines[first:done] if done > first + 1]
            # If each line of a record is a whole row, its quotes were only text, as in 5" disk.
            if len(cells) > 1 and {len(one) for one in apart if one != ["\n"]} == {len(cells)}:
                yield from (Row(i, list(map(tidy, one))) for i, one in enumerate(apart, first + 1))
            else:
                yield Row(done, [tidy(cell) for cell in cells])
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; check its quotes") from None


def _numeric_share(lines: list[str], delimiter: str) -> float:
    """Return the share of numbers among the cells, or 0 if most lines do not split."""
    try:
        rows = [[cell for cell in row.cells if cell] for row in _split(lines, delimiter)]
    except ValueError:  # a wrong delimiter can make a cell longer than csv allows
        return 0
    cells = [cell for row in rows for cell in row]
    splits = sum(len(row) > 1 for row in rows) >= len(rows) / 2
    return sum(map(is_number, cells)) / len(cells) if cells and splits else 0


def _find_delimiter(lines: list[str]) -> str:
    sample = [line for line in lines if line.strip(" ,;|\t\n") and len(line) < 10**7][-40:]
    shares = {delimiter: _numeric_share(sample, delimiter) for delimiter in "\t;|, "}
    return next(filter(shares.get, "\t;|"), " " if shares[" "] > shares[","] else ",")


def read_text(raw: bytes, options: ReadOptions, notes: list[str]) -> tuple[list[Row], str]:
    """Return the rows of a text file, and its delimiter."""
    require_room("reading it", size=len(raw) * _BYTES_A_CHARACTER)
    text = decode(raw, options.encoding, notes)
    lines = [line + "\n" for line in re.split(r"\r\r\n|\r\n|\r|\n", text)]
    declared = re.fullmatch(r'"?sep=(.)"?\n', lines[0])  # Excel's convention
    if declared:
        lines[0] = "\n"
    delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(lines))
    return list(_split(lines, delimiter)), delimiter
