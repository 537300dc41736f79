"""Many similar agents in a few lines: a `count` of them, or one for each of a file's `columns`."""

from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from gridbazaar.errors import InputError, located
from gridbazaar.fields import Count, Model, Name, Number
from gridbazaar.horizon import Horizon
from gridbazaar.scenario.profiles import Profile
from gridbazaar.seeding import stream
from gridbazaar.validation import validated

MAX_AGENTS = 1_000_000
GROUP_FIELDS = ("count", "columns")


class Columns(Model):
    file: str
    """The file whose columns name the members."""
    match: str = "*"
    """A pattern, with * and ?, that picks the columns."""


class Group(Model):
    name: Name | None = None
    count: Count | None = Field(None, le=MAX_AGENTS)
    """This many members; with `columns`, the first this many."""
    columns: Columns | None = None
    """A member for each column. A file's series that names no column reads the member's."""


class Uniform(Model):
    uniform: tuple[Number, Number]
    """A number drawn evenly between the two."""


class Choice(Model):
    choice: list[Any] = Field(min_length=1)
    """One of these, drawn evenly."""


def members(
    written: dict[str, Any], columns_of: Callable[[str], list[str]]
) -> list[tuple[Any, str | None]]:
    """The name of each agent that an entry declares, with its column if it has one."""
    if written.keys().isdisjoint(GROUP_FIELDS):
        return [(written.get("name"), None)]
    group = validated(Group, {key: written[key] for key in Group.model_fields if key in written})
    if group.columns is None:
        if group.name is None or group.count is None:
            raise InputError("a group needs a name and a count, or else columns")
        return [(f"{group.name}-{number:03}", None) for number in range(1, group.count + 1)]
    file, pattern = group.columns.file, group.columns.match
    with located("columns"):
        found = [column for column in columns_of(file) if fnmatchcase(column, pattern)]
        if len(found) < (group.count or 1):
            raise InputError(f"only {len(found)} columns of {file} match '{pattern}'")
    prefix = f"{group.name}-" if group.name else ""
    return [(prefix + column, column) for column in found[: group.count]]


class Draws:
    """Fills in, for one device of one agent, whatever is drawn, generated or left to its column."""

    def __init__(
        self, seed: int, owner: tuple[object, ...], column: str | None, horizon: Horizon
    ) -> None:
        self._seed, self._owner, self._column, self._horizon = seed, owner, column, horizon

    @cached_property
    def _rng(self) -> np.random.Generator:
        return stream(self._seed, "scenario", *self._owner)

    def fill(self, written: Any) -> Any:
        if isinstance(written, list) and any(isinstance(item, Mapping) for item in written):
            return [self.fill(item) for item in written]
        if not isinstance(written, Mapping):
            return written
        filled = {}
        for key, value in written.items():
            with located(str(key)):
                filled[key] = self.fill(value) if isinstance(value, Mapping | list) else value
        return self._draw(filled)

    def _draw(self, written: dict[str, Any]) -> Any:
        if "uniform" in written:
            low, high = sorted(validated(Uniform, written).uniform)
            return self._rng.uniform(low, high)
        if "choice" in written:
            options = validated(Choice, written).choice
            return options[self._rng.integers(len(options))]
        if "generate" in written:
            return validated(Profile, written).values(self._horizon, self._rng)
        if "file" in written and self._column is not None:
            return {"column": self._column, **written}
        return written
