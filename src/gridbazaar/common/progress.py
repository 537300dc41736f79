"""How far long work has come, for whoever listens. In a user's own program nobody does."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias, TypeVar

Item = TypeVar("Item")
Listener: TypeAlias = Callable[[str, int, int], None]
"""It is told the stage of the work, how many of its parts are done, and how many it has."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_MOST_REPORTS = 500


@contextmanager
def reported_to(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def tracked(stage: str, parts: Iterable[Item], count: int) -> Iterator[Item]:
    """The parts of a stage. Each counts as done when the next is asked for."""
    listener, every = _listener.get(), count // _MOST_REPORTS + 1
    for done, part in enumerate(parts):
        if listener and done % every == 0:
            listener(stage, done, count)
        yield part
    if listener:
        listener(stage, count, count)
