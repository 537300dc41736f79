"""The SQLite files that outlive a process, and how values are stored in them."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from msgspec import DecodeError, msgpack

from gridbazaar.errors import InputError
from gridbazaar.protocols.codec import FLOAT64
from gridbazaar.protocols.frames import Refused

FORMAT = 1
Stored = TypeVar("Stored")


class Database:
    def __init__(self, path: Path, schema: str) -> None:
        self.path = path
        with self._explained():
            path.parent.mkdir(parents=True, exist_ok=True)
            # Never opened if it exists: closing any descriptor would drop SQLite's locks on it.
            if not path.exists():
                path.touch(0o600)
            self._connection = sqlite3.connect(path, timeout=60, check_same_thread=False)
            [version] = self._connection.execute("PRAGMA user_version").fetchone()
            if version > FORMAT:
                raise InputError(
                    f"{path} has format {version}, and this gridbazaar knows formats up to "
                    f"{FORMAT}: upgrade it"
                )
            self._connection.execute("PRAGMA synchronous = FULL")
            if version == 0:
                self._connection.executescript(
                    "PRAGMA auto_vacuum = FULL; "
                    f"BEGIN IMMEDIATE; {schema}; PRAGMA user_version = {FORMAT}; COMMIT"
                )

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All of it is on the disk when this ends, or none."""
        with self._explained(), self._connection:
            yield self._connection

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot use {self.path}: {error.strerror}") from None
        except (sqlite3.Error, DecodeError, Refused) as error:
            raise InputError(f"cannot use {self.path}: {error}") from None


def stored(value: object) -> bytes:
    """As msgpack, by field name. An array is its shape and its bytes."""
    return msgpack.encode(value, enc_hook=_plain)


def restored(blob: bytes, shape: type[Stored]) -> Stored:
    return msgpack.decode(blob, type=shape, dec_hook=_array)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return value.shape, value.astype(FLOAT64, copy=False).tobytes()


def _array(kind: Any, value: Any) -> Any:
    if kind is object:
        return value
    shape, content = value
    return np.frombuffer(content, FLOAT64).reshape(shape).copy()
