"""The errors that users see. Each knows the exit status that it ends a command with."""

from collections.abc import Collection, Iterable, Sequence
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


class located:
    """Put `place` in front of the message of any input error raised inside."""

    # A class, as a generator is slower, and this wraps every field that is read.
    def __init__(self, place: str) -> None:
        self._place = place

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, InputError):
            raise InputError(f"{self._place}: {error}") from None


def suggestion(word: object, known: Iterable[str]) -> str:
    """The tail of a message about an unknown word: the nearest known one, or else a list."""
    choices = {choice.lower(): choice for choice in known}
    if nearest := get_close_matches(str(word).lower(), choices, n=1):
        return f"did you mean '{choices[nearest[0]]}'?"
    return listed(list(choices.values()))


def listed(names: Sequence[str]) -> str:
    """The tail of a message that asks for one of some names."""
    return f"choose from {some_names(names, 20, quote='')}"


def some_names(names: Sequence[str], most: int = 5, quote: str = "'") -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(f"{quote}{name}{quote}" for name in names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def require_format(version: int, known: int, what: object) -> None:
    """Refuse something that a later release has stored."""
    if version > known:
        raise InputError(
            f"{what} has format {version}, and this gridbazaar knows formats up to {known}: "
            "upgrade it"
        )


def listing(names: Collection[str]) -> str:
    return some_names(sorted(names))
