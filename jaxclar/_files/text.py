"""From bytes to text, for every format that is text."""

import re

import chardet

# Digits are the same in every code page, so only names depend on the choice among those.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1"
INVISIBLE = "\ufeff\u200b"


def encoding_of(raw: bytes) -> str:
    """Return the encoding. Bytes that are no text pass as Latin-1, so that `decode` names them."""
    ended = raw + b"\n\n"  # A last letter of cp1252 would look like UTF-8 that was cut short.
    found = chardet.detect(ended, max_bytes=len(ended), include_encodings=_ENCODINGS)
    return found["encoding"] or "latin-1"


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Return a file's text, whose lines all end alike."""
    try:
        text = re.sub(r"\r\r\n|\r\n?", "\n", raw.decode(encoding or encoding_of(raw)))
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"{error}; check --encoding, or leave it out") from None
    if stray := re.search(r"[\x00-\x08]", text):
        if len(re.findall(r"[\x00-\x08]", text[:10_000])) > 2 + len(text[:10_000]) / 200:
            raise ValueError("it is neither text nor a known format; save it as CSV or .npy")
        line = text.count("\n", 0, stray.start()) + 1
        name = "NUL" if stray[0] == "\0" else "control"
        raise ValueError(f"line {line} holds a {name} character ({stray[0]!r}); delete it")
    for character in INVISIBLE:
        text = text.replace(character, "")
    return text.rstrip("\x1a")
