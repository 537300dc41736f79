"""The errors that users see. Each knows the exit status that it ends a command with."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class GridbazaarError(Exception):
    """A failure whose message is written for the user."""

    exit_status = 1


class InputError(GridbazaarError, ValueError):
    """A scenario, a data file, an option or a plug-in is wrong."""

    exit_status = 2


class SolveError(GridbazaarError):
    """No solver could solve a problem."""

    exit_status = 3


class InfeasibleError(SolveError):
    """A problem's constraints contradict each other."""


class UnreachableError(GridbazaarError):
    """The broker or the operator did not answer in time."""

    exit_status = 4


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggestion(word: object, known: Iterable[str]) -> str:
    """The tail of a message about an unknown word: the nearest known one, or else a list."""
    choices = {choice.lower(): choice for choice in known}
    if nearest := get_close_matches(str(word).lower(), choices, n=1):
        return f"did you mean '{choices[nearest[0]]}'?"
    shown = list(choices.values())
    return f"choose from {', '.join(shown[:20])}{', ...' if len(shown) > 20 else ''}"
