"""Many similar agents in a few lines: a `count` of them, or one for each of a file's `columns`."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from gridbazaar.common.errors import InputError, listed, located
from gridbazaar.common.fields import Count, Model, Name, Number, folded
from gridbazaar.common.members import picked
from gridbazaar.common.seeding import stream
from gridbazaar.common.validation import as_mapping, as_written, validated
from gridbazaar.scenario.profiles import Profile, Site
from gridbazaar.scenario.series.schema import Source, Text

MAX_AGENTS = 2_000_000
MAX_AGENT_SLOTS = 30_000_000
"""A run takes some 400 bytes for each agent and slot, and more with many devices."""
_LIMIT_VARIABLE = "GRIDBAZAAR_MAX_AGENT_SLOTS"
GROUP_FIELDS = ("count", "columns")
_NESTING = frozenset({dict, list})


class Columns(Source):
    """The file whose series name the members."""

    match: Text = "*"
    """A pattern, with * and ?, that picks some of the file's series."""
    by: Text | None = None
    """In a long table, the column that tells the members apart."""


@dataclass(frozen=True)
class OwnColumn:
    """Where in a file one member of a group finds its data."""

    group: Columns
    name: str

    def completing(self, series: dict[str, Any]) -> dict[str, Any]:
        series = as_mapping(series)
        if str(series["file"]) != self.group.file:
            return {"column": self.name} | series
        options = self.group.model_dump(exclude_unset=True, exclude={"match", "by"})
        if self.group.by is None:
            return options | {"column": self.name} | series
        with located("where"):
            where = {self.group.by: self.name} | as_written(series.get("where", {}))
        return options | series | {"where": where}


class Group(Model):
    name: Name | None = None
    """The group's name, with which the name of each of its agents begins."""
    count: Count | None = Field(None, le=MAX_AGENTS)
    """The number of agents in the group. With `columns`, only this many are taken from the file."""
    columns: Columns | None = None
    """Makes an agent for each column of a file. A series from a file that names no column then
    reads the agent's own.
    """


class Uniform(Model):
    uniform: tuple[Number, Number]
    """Two numbers, between which a value is drawn uniformly."""


class Choice(Model):
    choice: list[Any] = Field(min_length=1)
    """A list of values, of which one is drawn with equal chance."""


def members(
    written: dict[str, Any], columns_of: Callable[[Source, str | None], list[str]]
) -> list[tuple[Any, OwnColumn | None]]:
    """The name of each agent that an entry declares, with its column if it has one."""
    if written.keys().isdisjoint(GROUP_FIELDS):
        return [(written.get("name"), None)]
    group = validated(Group, {key: written[key] for key in Group.model_fields if key in written})
    if (columns := group.columns) is None:
        if group.name is None or group.count is None:
            raise InputError("a group needs a name and a count, or else columns")
        return [(f"{group.name}-{number:03}", None) for number in range(1, group.count + 1)]
    with located("columns"):
        names = columns_of(columns, columns.by)
        matched = set(picked(columns.match.lower(), [name.lower() for name in names]))
        found = [name for name in names if name.lower() in matched]
        if len(found) < (group.count or 1):
            raise InputError(
                f"only {len(found)} of the {len(names)} series in {columns.file} "
                f"match '{columns.match}'; {listed(names)}"
            )
    prefix = f"{group.name}-" if group.name else ""
    return [(prefix + name, OwnColumn(columns, name)) for name in found[: group.count]]


def check_size(agents: int, slots: int) -> None:
    if agents > MAX_AGENTS:
        raise InputError(f"more than the limit of {MAX_AGENTS:,} agents")
    limit = os.environ.get(_LIMIT_VARIABLE) or str(MAX_AGENT_SLOTS)
    if not limit.isdecimal():
        raise InputError(f"{_LIMIT_VARIABLE} should be a whole number, not '{limit}'")
    if agents * slots > int(limit):
        raise InputError(
            f"{agents:,} agents × {slots:,} slots is more than the limit of {int(limit):,}; run a "
            f"shorter time or longer steps, or raise {_LIMIT_VARIABLE} if there is memory for it"
        )


class Draws:
    """Fills in, for one device of one agent, whatever is drawn, generated or left to its column."""

    def __init__(
        self, seed: int, owner: tuple[object, ...], column: OwnColumn | None, site: Site
    ) -> None:
        self._seed, self._owner, self._column, self._site = seed, owner, column, site
        self.is_personal = column is not None
        """Whether another agent might get other values from the same text."""

    @cached_property
    def _rng(self) -> np.random.Generator:
        self.is_personal = True
        return stream(self._seed, "scenario", *self._owner)

    def fill(self, written: Any) -> Any:
        if isinstance(written, list):
            nested = not _NESTING.isdisjoint(map(type, written))
            return [self.fill(item) for item in written] if nested else written
        if not isinstance(written, dict):
            return written
        return self._draw(self.fill_fields(written))

    def fill_fields(self, written: dict[Any, Any]) -> dict[Any, Any]:
        filled = dict(written)
        for key, value in written.items():
            # The keys of `where` are a file's own column names.
            if type(value) in _NESTING and key != "where":
                with located(str(key)):
                    filled[key] = self.fill(value)
        return filled

    def _draw(self, written: dict[Any, Any]) -> Any:
        keys = {folded(str(key)) for key in written}
        if "uniform" in keys:
            low, high = sorted(validated(Uniform, written).uniform)
            return low + (high - low) * self._rng.random()
        if "choice" in keys:
            options = validated(Choice, written).choice
            return options[self._rng.integers(len(options))]
        if "generate" in keys:
            return validated(Profile, written).generated(self._site, self._rng)
        if "file" in keys and self._column is not None:
            return self._column.completing(written)
        return written
