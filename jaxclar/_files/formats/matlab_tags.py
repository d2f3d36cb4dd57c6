"""A check of a MATLAB 5 file's tags. A wrong one, or a deep nest, ends the process in SciPy."""

import io
import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from jaxclar._files.source import Source

_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the type codes of numbers and characters
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_PLAIN_PARTS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6, _FUNCTION: 3}  # before any nest
_DAMAGED = "it is damaged or cut short; save it again"


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Return the type and content of each element."""
    at = 0
    while at + 8 <= len(data):
        code, size = struct.unpack_from(f"{order}II", data, at)
        small = code >> 16  # Up to four bytes share the tag.
        code, size, start = (code & 0xFFFF, small, at + 4) if small else (code, size, at + 8)
        if small > 4 or start + size > len(data):
            raise ValueError(_DAMAGED)
        yield code, data[start : start + size]
        at = at + 8 if small else start + size + (0 if code == _COMPRESSED else -size % 8)


def _check(source: Source, matrix: memoryview, order: str, depth: int = 0) -> int:
    """Refuse a matrix whose elements are not those that its class calls for; count its parts."""
    elements, parts = list[tuple[int, memoryview]](), 1
    for code, part in _elements(matrix, order):
        source.limit(depth=depth, parts=max(parts, len(elements)))
        elements.append((code, part))
        parts += _check(source, part, order, depth + 1) if code == _MATRIX else 0
    if not elements:
        return parts
    flags, codes = struct.unpack(f"{order}II", elements[0][1])[0], [code for code, _ in elements]
    kind, is_complex = flags & 0xFF, bool(flags & 0x800)
    nests = kind in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE)
    plain = _PLAIN_PARTS.get(kind, 4) + (is_complex and not nests)
    is_sound = len(codes) >= plain and set(codes[:plain]) <= _PLAIN and 1 <= kind <= _OPAQUE
    if not is_sound or set(codes[plain:]) - ({_MATRIX} if nests else set()):
        raise ValueError(_DAMAGED)
    shape = [0] if kind == _OPAQUE else np.frombuffer(elements[1][1], f"{order}i4").tolist()
    source.limit(parts=nests * math.prod(shape))
    if min(shape, default=-1) < 0 or (kind == _CHAR and math.prod(shape) > len(matrix)):
        raise ValueError(_DAMAGED)
    return parts


def _unpacked_size(code: int, matrix: memoryview, order: str) -> int:
    if code != _COMPRESSED:
        return len(matrix)
    return struct.unpack(f"{order}II", zlib.decompressobj().decompress(matrix[:4096], 8))[1]


def checked(source: Source) -> io.BytesIO:
    """Return the file with its variables unpacked, once each of them has been checked."""
    data = memoryview(source.content())
    header = bytes(data[:128])
    if header.startswith((b"#", b"Octave-1-")):
        raise ValueError("it is in Octave's own format; save it there with save('-v7', 'NAME.mat')")
    if 0 in header[:4]:  # version 4, which SciPy reads in Python
        return io.BytesIO(data)
    if header[126:] not in (b"IM", b"MI"):
        raise ValueError("it cannot be read, for it does not begin as a MATLAB file does")
    order = "<" if header[126:] == b"IM" else ">"
    variables = list(_elements(data[128:], order))
    sizes = [_unpacked_size(code, matrix, order) for code, matrix in variables]
    source.limit(sum(sizes))
    pieces: list[bytes | memoryview] = [header]
    for (code, matrix), size in zip(variables, sizes, strict=True):
        if code == _COMPRESSED:  # Asking for more than there should be takes zlib to its checksum.
            stream = zlib.decompressobj()
            matrix = memoryview(stream.decompress(matrix, size + 24))[8 : 8 + size]
            if not stream.eof:
                raise ValueError(_DAMAGED)
        _check(source, matrix, order)
        pieces += [struct.pack(f"{order}II", _MATRIX, len(matrix)), matrix]
    return io.BytesIO(b"".join(pieces))
