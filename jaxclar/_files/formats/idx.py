"""IDX, the format of MNIST: two zero bytes, a type, the shape, and big-endian values."""

import math

import numpy as np

from jaxclar._files.dataset import dimensions
from jaxclar._files.source import Source
from jaxclar._files.stored import Contents, in_memory

_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def read(source: Source) -> Contents:
    """Return the one array."""
    content = source.content()
    dtype, start = np.dtype(_TYPES[content[2]]), 4 + 4 * content[3]
    shape = tuple(int.from_bytes(content[at : at + 4]) for at in range(4, start, 4))
    expected = start + math.prod(shape) * dtype.itemsize
    if len(content) != expected or len(shape) > 8:
        promise = f"its IDX header promises {dimensions(shape[:8])} values, which do not match"
        raise ValueError(f"{promise} its {len(content):,} bytes; download it again")
    values = np.frombuffer(content, dtype, offset=start).reshape(shape)
    return {"IDX": in_memory(values.astype(dtype.newbyteorder("=")))}
