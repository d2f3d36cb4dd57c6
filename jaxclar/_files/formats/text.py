"""Delimited text, from bytes to rows of cells."""

import csv
import math
import re
from collections.abc import Iterator

import charset_normalizer

from jaxclar._files.dataset import ReadOptions
from jaxclar._files.grid import Row
from jaxclar._files.limits import require_room
from jaxclar._files.numbers import is_number

# Digits are the same in every code page, so only names depend on the choice among those.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_UNMARKED = ["utf_16_le", "utf_16_be"]  # any bytes decode as these, but a table in them has NULs
_BYTES_A_CHARACTER = 16  # once every cell is a Python string


def _encoding_of(raw: bytes) -> str:
    """Numbers look like noise to a detector of languages, so no candidate is rejected for that."""
    candidates = _ENCODINGS + (_UNMARKED if b"\0" in raw else [])
    found = charset_normalizer.from_bytes(raw, cp_isolation=candidates, threshold=math.inf)
    return found[0].encoding


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Return a file's text, whose lines all end alike."""
    try:
        text = re.sub(r"\r\r\n|\r\n?", "\n", raw.decode(encoding or _encoding_of(raw)))
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"{error}; check --encoding, or leave it out") from None
    if stray := re.search(r"[\x00-\x08]", text):
        if len(re.findall(r"[\x00-\x08]", text[:10_000])) > 2 + len(text[:10_000]) / 200:
            raise ValueError("it is neither text nor a known format; save it as CSV or .npy")
        line = text.count("\n", 0, stray.start()) + 1
        name = "NUL" if stray[0] == "\0" else "control"
        raise ValueError(f"line {line} holds a {name} character ({stray[0]!r}); delete it")
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")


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
                yield from (
                    Row(i, [*map(str.strip, one)]) for i, one in enumerate(apart, first + 1)
                )
            else:
                yield Row(done, [*map(str.strip, cells)])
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
    encoding = options.encoding or _encoding_of(raw)
    if options.encoding is None and not encoding.startswith("utf") and not raw.isascii():
        notes.append("not UTF-8, so names were read as Windows-1252; --encoding overrides that")
    lines = [line + "\n" for line in decode(raw, encoding).split("\n")]
    declared = re.fullmatch(r'"?sep=(.)"?\n', lines[0])  # Excel's convention
    if declared:
        lines[0] = "\n"
    delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(lines))
    return list(_split(lines, delimiter)), delimiter
