"""Keeping down the memory that a large run takes."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import suppress

from gridbazaar.protocols.messages import Quote
from gridbazaar.solvers.agent_problem import AgentProblem, Amounts, solve_together

_AGENTS_AT_ONCE = 4000


def solve_in_parts(
    problems: Sequence[AgentProblem], quotes: Sequence[Quote]
) -> Iterator[Amounts | Exception]:
    """Problems are held twice while they are packed, so only some are solved at a time."""
    for first in range(0, len(problems), _AGENTS_AT_ONCE):
        part = slice(first, first + _AGENTS_AT_ONCE)
        yield from solve_together(problems[part], quotes[part])


def release_freed() -> None:
    """glibc keeps the pages of small arrays that were freed, though large ones cannot use them."""
    with suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such call.
        ctypes.CDLL(None).malloc_trim(0)
