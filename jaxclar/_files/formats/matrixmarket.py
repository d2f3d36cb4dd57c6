"""MatrixMarket, which SciPy reads."""

import io
import re

from scipy.io import mminfo, mmread

from jaxclar._files.source import Source
from jaxclar._files.stored import NUMBERS, Contents, Stored

_NUMBER = rb"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:nan|inf|infinity))"


def read(source: Source) -> Contents:
    """Return the one matrix. SciPy cuts a bad number short in silence, so each line is checked."""
    content = source.text().strip().encode() + b"\n"  # A NUL would end the process in SciPy.
    rows, columns, entries, form, field, symmetry = mminfo(io.BytesIO(content))
    if entries > len(content) * (1 if symmetry == "general" else 2):  # which stores one half
        raise ValueError(f"its header promises {entries:,} entries, but it is cut short")
    sizes = re.search(rb"(?m)^[ \t]*[0-9].*\n", content)
    start, is_sparse = sizes.end() if sizes else 0, form == "coordinate"
    head, body = content[:start], content[start:].translate(bytes.maketrans(b"dD", b"ee"))
    parts = [rb"[0-9]+"] * 2 * is_sparse + [_NUMBER] * {"pattern": 0, "complex": 2}.get(field, 1)
    if bad := re.search(rb"(?m)^(?![ \t]*(?:%s[ \t]*)?$).+" % rb"[ \t]+".join(parts), body):
        line = content.count(b"\n", 0, start + bad.start()) + 1
        fault = f"line {line} holds {bad[0][:40].decode(errors='replace')!r}, where it needs"
        raise ValueError(f"{fault} {len(parts)} numbers with a decimal point; save it again")
    if re.search(rb"[.eEnN]", body):
        head = re.sub(rb"(?i)(unsigned-)?integer", b"real", head, count=1)
    shape, whole = (rows, columns), head + body.replace(b"+", b"")  # SciPy refuses a plus sign
    matrix = Stored(shape, NUMBERS, lambda: mmread(io.BytesIO(whole), spmatrix=True), is_sparse)
    return {"matrix": matrix}
