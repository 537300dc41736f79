"""From a user's file to its bytes, and from bytes to text."""

import codecs
import re
from pathlib import Path

from gridbazaar.common.errors import InputError, suggestion

# UTF-32's marks come first, because one of them begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE = 65_536


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if path.is_file():
            check_size(path.stat().st_size, limit)
            return path.read_bytes()
        if path.exists():
            raise InputError("is not a regular file")
        nearby = [other.name for other in path.parent.glob("*.*")]
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    advice = f"; {suggestion(path.name, nearby)}" if nearby else ""
    raise InputError(f"no such file in {path.parent}{advice}")


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"holds {size / 1e6:,.0f} MB; the limit is {limit / 1e6:,.0f} MB")


def unicode_encoding(data: bytes) -> str:
    """Which of Unicode's encodings the bytes are in, if they are in any."""
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    head = data[:200]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def decoded(data: bytes, encoding: str, advice: str) -> str:
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"line {line} is not {encoding.upper()} text; {advice}") from None
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {encoding!r}") from None


def read_unicode(path: Path, limit: int, advice: str) -> str:
    data = read_bytes(path, limit)
    return decoded(data, unicode_encoding(data), advice)


def guessed_text(data: bytes) -> str:
    """Text in any common encoding. Digits are the same in all, so a wrong guess harms no number."""
    encoding = unicode_encoding(data)
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError:
        pass
    # Western code pages have accents here and there; other scripts have whole words of them.
    if encoding == "utf-8" and re.search(rb"[\x80-\xff]{4}", data[:_SAMPLE]):
        from charset_normalizer import from_bytes

        if best := from_bytes(data[:_SAMPLE].rpartition(b"\n")[0]).best():
            encoding = best.encoding
    return data.decode(encoding, errors="gridbazaar-western").lstrip("\ufeff")


def _western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("gridbazaar-western", _western)
