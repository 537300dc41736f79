"""What a strategy keeps across a restart, as bytes that hold data and never code."""

from io import BytesIO
from typing import Any

import numpy as np
from msgspec import DecodeError, msgpack

from gridbazaar.common.errors import InputError, require_format

FORMAT = 1
_ARRAY = 1


def packed(state: object) -> bytes:
    try:
        return msgpack.encode((FORMAT, state), enc_hook=_plain)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(
            f"save_state() should return numbers, text, arrays, lists and dicts, but {error}"
        ) from None


def unpacked(saved: bytes) -> Any:
    try:
        version, state = msgpack.decode(saved, ext_hook=_array)
    except (DecodeError, TypeError, ValueError, EOFError) as error:
        raise InputError(f"its saved state cannot be read: {error}") from None
    require_format(version, FORMAT, "its saved state")
    return state


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"it gave a {type(value).__name__}")
    np.save(content := BytesIO(), value, allow_pickle=False)
    return msgpack.Ext(_ARRAY, content.getvalue())


def _array(code: int, content: memoryview) -> Any:
    return np.load(BytesIO(content), allow_pickle=False)
