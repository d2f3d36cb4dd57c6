"""A file that is being read, and the limits on what it may unpack to. docs/files.md states them."""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import lzma
import re
from pathlib import Path
from typing import Any

import chardet

from jaxclar._files.dataset import ReadOptions
from jaxclar._runtime import memory

# A file may always unpack to this many bytes, and beyond them to `_RATIO` times its own size.
TEXT, ARRAYS = 64_000_000, 512_000_000
_RATIO = 200
_MOST_DEPTH, _MOST_PARTS = 16, 100_000  # of cells, structs and groups
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"\xfd7zXZ\x00": lzma, rb"BZh[1-9]1AY": bz2}
# chardet chooses among these. Left free, it takes a lone é in a table of numbers for Hebrew.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1"
INVISIBLE = "\ufeff\u200b"


@dataclasses.dataclass
class Source:
    """A path, how to read it, and the choices that were made so far."""

    path: Path
    options: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    notes: list[str] = dataclasses.field(default_factory=list)
    closing: contextlib.ExitStack = dataclasses.field(default_factory=contextlib.ExitStack)

    def _allowance(self, floor: int) -> int:
        return max(floor, min(_RATIO * self.path.stat().st_size, memory.host_bytes() // 4))

    def limit(self, size: float = 0, floor: int = ARRAYS, depth: int = 0, parts: int = 0) -> None:
        """Refuse a file that unpacks to too many bytes, nests too deeply, or has too many parts."""
        if size > floor and size > self._allowance(floor):
            most = f"{memory.describe(self._allowance(floor))}, the limit for a file of its size"
            raise ValueError(f"it unpacks to more than {most}; if so intended, do not compress it")
        if depth > _MOST_DEPTH or parts > _MOST_PARTS:
            most = f"more than {_MOST_DEPTH} deep, or has more than {_MOST_PARTS:,} of their parts"
            raise ValueError(f"it nests cells or structs {most}; save the matrix by itself")

    @functools.cached_property
    def packer(self) -> Any:
        """The module that unpacks the file, or None if it is not compressed."""
        with self.path.open("rb") as file:
            start = file.read(8)
        return next((one for magic, one in _PACKERS.items() if re.match(magic, start)), None)

    def content(self, first: int | None = None) -> bytes:
        """Return the unpacked bytes: all of them, or the `first` so many."""
        if self.packer is None:
            require_room("reading it", size=first or 2 * self.path.stat().st_size)
            with self.path.open("rb") as file:
                return file.read(first)
        with self.packer.open(self.path) as file:
            content = file.read(first or self._allowance(TEXT) + 1)
        self.limit(len(content), TEXT)
        return content

    def text(self) -> str:
        """Return the text, with all lines ending alike."""
        raw = self.content()
        require_room("reading it", size=16 * len(raw))  # once every cell is a Python string
        detect = functools.partial(chardet.detect, max_bytes=len(raw), include_encodings=_ENCODINGS)
        encoding = self.options.encoding or detect(raw)["encoding"]
        try:
            text = raw.decode(encoding) if encoding else None
        except (LookupError, UnicodeDecodeError) as error:
            raise ValueError(f"{error}; check --encoding") from None
        if text is None or "\0" in text:
            line = re.split(rb"[\x00-\x08]", raw, maxsplit=1)[0].count(b"\n") + 1
            fault = f"line {line} holds a NUL or other binary data, so it is neither text nor"
            raise ValueError(f"{fault} a known format; save it as CSV or .npy")
        if not (self.options.encoding or text.isascii() or "utf" in str(encoding).lower()):
            self.notes.append(f"not UTF-8, so it was read as {encoding}; --encoding overrides that")
        for character in INVISIBLE:
            text = text.replace(character, "")
        return re.sub(r"\r(\r?\n)?", "\n", text).rstrip("\x1a")


def require_room(what: str, values: int = 0, size: int = 0) -> None:
    """Refuse to load so many bytes, or so many values, which take four copies in float64."""
    needed = max(4 * 8 * values, size)
    memory.require(needed, what, "use fewer samples or features", memory.host_bytes())
