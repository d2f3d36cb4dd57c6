"""MATLAB files up to version 7. SciPy reads them, one variable at a time.

SciPy trusts a file: a wrong type code or a deep nest ends the process, and one string object
spoils its list of variables. So each variable's frame of tags is checked here first.
"""

import functools
import io
import itertools
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat, whosmat

from jaxclar._files import limits
from jaxclar._files.stored import NAMES, NUMBERS, TEXT, Contents, Stored

_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the type codes of numbers and characters
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_PLAIN_PARTS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6, _FUNCTION: 3}  # before any nest
_DAMAGED = "it is damaged or cut short; save it again"


class _Head(NamedTuple):
    name: str
    kind: int
    shape: tuple[int, ...]
    is_complex: bool
    title: str  # the class of an object


def _elements(data: memoryview, order: str, whole: bool = True) -> Iterator[tuple[int, memoryview]]:
    """Return the type and content of each element."""
    at = 0
    while at + 8 <= len(data):
        code, size = struct.unpack_from(f"{order}II", data, at)
        small = code >> 16  # up to four bytes share the tag
        code, size, start = (code & 0xFFFF, small, at + 4) if small else (code, size, at + 8)
        if small > 4 or (whole and start + size > len(data)):
            raise ValueError(_DAMAGED)
        yield code, data[start : start + size]
        at = at + 8 if small else start + size + (0 if code == _COMPRESSED else -size % 8)


def _head(matrix: memoryview, order: str) -> _Head:
    parts = [bytes(part[:256]) for _, part in itertools.islice(_elements(matrix, order, False), 4)]
    if len(parts) < 3 or len(parts[0]) != 8:
        raise ValueError(_DAMAGED)
    flags = struct.unpack(f"{order}II", parts[0])[0]
    if flags & 0xFF == _OPAQUE:
        return _Head(parts[1].decode("latin1"), _OPAQUE, (), False, parts[-1].decode("latin1"))
    shape = tuple(np.frombuffer(parts[1], f"{order}i4").tolist())
    if min(shape, default=-1) < 0:
        raise ValueError(_DAMAGED)
    title = "function" if flags & 0xFF == _FUNCTION else "object"
    return _Head(parts[2].decode("latin1"), flags & 0xFF, shape, bool(flags & 0x800), title)


def _check(matrix: memoryview, order: str, depth: int = 0) -> int:
    """Refuse a matrix whose elements are not those that its class calls for; count its parts."""
    limits.require_shallow(depth)
    if not matrix:
        return 1
    head, parts, codes = _head(matrix, order), 1, []
    for code, part in _elements(matrix, order):
        codes.append(code)
        parts += _check(part, order, depth + 1) if code == _MATRIX else 0
        limits.require_shallow(depth, max(parts, len(codes)))
    nests = head.kind in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE)
    plain = _PLAIN_PARTS.get(head.kind, 4) + (head.is_complex and not nests)
    sound = len(codes) >= plain and set(codes[:plain]) <= _PLAIN and 1 <= head.kind <= _OPAQUE
    if not sound or set(codes[plain:]) - ({_MATRIX} if nests else set()):
        raise ValueError(_DAMAGED)
    if nests or head.kind == _CHAR:
        limits.require_shallow(0, math.prod(head.shape) if nests else 0)
        if head.kind != _STRUCT and math.prod(head.shape) > len(matrix):
            raise ValueError(_DAMAGED)
    return parts


def _load(path: Path, header: bytes, order: str, code: int, element: memoryview) -> Any:
    if code == _COMPRESSED:
        stream = zlib.decompressobj()
        size = struct.unpack(f"{order}II", stream.decompress(element, 8))[1]
        limits.require_plausible(path, size, limits.ARRAYS)
        # Asking for more than there should be takes zlib on to its checksum.
        element = memoryview(stream.decompress(stream.unconsumed_tail, size + 16))[:size]
        if not stream.eof:
            raise ValueError(_DAMAGED)
    _check(element, order)
    alone = b"".join([header, struct.pack(f"{order}II", _MATRIX, len(element)), element])
    with warnings.catch_warnings(action="ignore"):
        variables = loadmat(io.BytesIO(alone), spmatrix=True)
    return variables[_head(element, order).name]


def _parts(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    """Return a loaded value, and everything inside it."""
    shape, title = getattr(value, "shape", ()), type(value).__name__
    if value is None or title in ("MatlabOpaque", "MatlabObject", "MatlabFunction"):
        yield name, Stored(shape, "object")
    elif value.dtype.names:
        yield name, Stored(shape, "struct")
        for index, record in enumerate(value.ravel(order="F"), start=1):
            for field in value.dtype.names:
                place = f"({index})" if value.size > 1 else ""
                yield from _parts(f"{name}{place}.{field}", record[field])
    elif value.dtype != object:
        kind = TEXT if value.dtype.kind in "US" else NUMBERS
        yield name, Stored(shape, kind, lambda: value, is_sparse=hasattr(value, "toarray"))
    elif value.size and all(getattr(one, "dtype", np.dtype(int)).kind == "U" for one in value.flat):
        words = ["".join(one.flat) for one in value.flat]
        yield name, Stored(shape, NAMES, lambda: np.reshape(words, shape))
    else:
        yield name, Stored(shape, "cell")
        for index, one in enumerate(value.ravel(order="F"), start=1):
            yield from _parts(f"{name}{{{index}}}", one)


def _list_version_4(path: Path) -> Contents:
    def load(name: str) -> Any:
        return loadmat(path, variable_names=[name], spmatrix=True)[name]

    return {
        name: Stored(shape, TEXT if kind == "char" else NUMBERS, functools.partial(load, name))
        for name, shape, kind in whosmat(path)
    }


def list_matlab5(path: Path) -> Contents:
    """Return every variable, and every part of a cell or a struct."""
    limits.require_room("reading it", size=2 * path.stat().st_size)
    data = memoryview(path.read_bytes())
    header = bytes(data[:128])
    found: Contents = {}
    if header.startswith((b"#", b"Octave-1-")):
        raise ValueError("it is in Octave's own format; save it there with save('-v7', 'NAME.mat')")
    if 0 in header[:4]:
        return _list_version_4(path)
    if header[126:] not in (b"IM", b"MI"):
        raise ValueError("it cannot be read, for it does not begin as a MATLAB file does")
    order = "<" if header[126:] == b"IM" else ">"
    variables, nested_size = [], 0
    for code, element in _elements(data[128:], order):
        start, size = element, len(element)
        if code != _MATRIX:
            tagged = zlib.decompressobj().decompress(element[:4096], 1024)
            start, size = memoryview(tagged[8:]), struct.unpack_from(f"{order}I", tagged, 4)[0]
        head = _head(start, order)
        variables.append((head, functools.partial(_load, path, header, order, code, element)))
        nested_size += size * (head.kind in (_CELL, _STRUCT))
    limits.require_plausible(path, nested_size, limits.ARRAYS)  # all of those are loaded now
    for head, load in variables:
        if head.kind in (_CELL, _STRUCT):
            found.update(_parts(head.name, load()))
            limits.require_shallow(0, len(found))
        elif head.kind in (_OBJECT, _FUNCTION, _OPAQUE):
            found[head.name] = Stored(head.shape, head.title)
        elif head.name:  # the variable without a name holds the insides of objects
            kind = TEXT if head.kind == _CHAR else NUMBERS
            found[head.name] = Stored(head.shape, kind, load, is_sparse=head.kind == _SPARSE)
    return found
