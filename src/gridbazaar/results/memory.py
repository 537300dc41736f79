"""Giving freed memory back to the system, between the stages of a long run."""

import ctypes
from contextlib import suppress


def release_freed() -> None:
    """glibc keeps the pages of small arrays that were freed, though large ones cannot use them."""
    with suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such call.
        ctypes.CDLL(None).malloc_trim(0)
