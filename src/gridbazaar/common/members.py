"""What the operator knows of an agent, and how a scenario picks agents by name."""

from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Annotated, Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.common.fields import Model, Name, Number, one_or_more

AgentKind: TypeAlias = Literal[
    "household", "storage", "utility", "generator", "contractor", "operator", "aggregator"
]
Factor = Annotated[Number, Field(ge=1)]
Patterns = Annotated[tuple[Name, ...], BeforeValidator(one_or_more)]
"""One name or pattern, or a list of them."""


class Member(Model):
    """What the operator knows of an agent."""

    name: Name
    """Its name, which must be unique in the scenario."""
    kind: AgentKind
    """What it is in the market, which decides the charges that it pays by default."""
    markup: Factor = 1.0
    """Under mem-doa, the utility or the store sells at this multiple of the market price."""
    penalty: Factor | None = None
    """Under mem-doa, the factor on the store's price for energy beyond a buyer's share. By default
    it is the utility's markup.
    """
    bus: Name | None = None
    """The bus that it is connected to, if there is a network."""
    meter: Name | None = None
    """Its name in the meter files, if that differs from `name`."""
    under: Name | None = None
    """The aggregator that bids for it, if it does not deal with the operator itself."""


class Members(tuple[Member, ...]):
    """Members in a fixed order, whose names and kinds are looked up once."""

    @classmethod
    def of(cls, members: Iterable[Member]) -> "Members":
        return members if isinstance(members, Members) else cls(members)

    @cached_property
    def names(self) -> list[str]:
        return [member.name for member in self]

    @cached_property
    def kinds(self) -> NDArray[Any]:
        known = {kind: code for code, kind in enumerate(get_args(AgentKind))}
        return np.array(list(known))[[known[member.kind] for member in self]]


def picked_or_refused(pattern: str, names: Collection[str], refusal: str) -> list[str]:
    if not (found := picked(pattern, names)):
        raise InputError(f"{refusal} '{pattern}'; {suggestion(pattern, names)}")
    return found


def picked(pattern: str, names: Collection[str]) -> list[str]:
    """The names that match a pattern with * and ?, or else the numbered members of that group.

    Brackets stand for themselves, unless they only match as a set of characters.
    """
    literal = pattern.replace("[", "[[]")
    return (
        [name for name in names if fnmatchcase(name, literal)]
        or [name for name in names if fnmatchcase(name, pattern)]
        or [n for n in names if n.rpartition("-")[0] == pattern and n.rpartition("-")[2].isdigit()]
    )
