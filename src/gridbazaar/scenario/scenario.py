"""A scenario once it is read."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

from gridbazaar.market.setting import AgentSpec, Setting, Stack, stacks_among


def _texts(written: Any) -> set[str]:
    found: set[object] = set()
    level: list[Any] = [written]
    while level:
        # A large scenario has millions of parts, and only a few types of them.
        parts, level = level, []
        for kind in set(map(type, parts)):
            alike: list[Any] = [part for part in parts if type(part) is kind]
            if issubclass(kind, str | Path):
                found.update(alike)
            elif issubclass(kind, Mapping):
                level += chain.from_iterable(part.values() for part in alike)
            elif issubclass(kind, list | tuple):
                level += chain.from_iterable(alike)
    return set(map(str, found))


@dataclass(frozen=True, eq=False)
class Scenario:
    """A checked scenario, from `load_scenario`."""

    setting: Setting
    agents: tuple[AgentSpec, ...]
    """The operator is always one of them."""
    source: Mapping[str, Any]
    """The scenario as it was written."""
    folder: Path
    """Where its files and plug-ins lie."""
    warnings: tuple[str, ...] = ()
    readings: tuple[Mapping[str, Any], ...] = ()
    """What was understood of each column that was read from a file."""

    @property
    def name(self) -> str:
        return self.setting.name

    @cached_property
    def inputs(self) -> list[Path]:
        """The files that it names, wherever it does."""
        found = []
        for name in {text.replace("\\", "/") for text in _texts(self.source) if "." in text}:
            with suppress(OSError, ValueError, RuntimeError):  # Most texts are no paths.
                if (path := self.folder / Path(name).expanduser()).is_file():
                    found.append(path)
        return sorted(found)

    @cached_property
    def _stacks(self) -> list[Stack]:
        """The market, the baselines and the bound all make their fleets from these."""
        return stacks_among(self.agents)

    def with_foresight(self) -> "Scenario":
        """The same days, known in advance and cleared once each."""
        if self.setting.time.intraday is None and not any(a.is_unsure for a in self.agents):
            return self
        agents = tuple(agent.with_foresight() for agent in self.agents)
        return replace(self, setting=self.setting.daily(), agents=agents)

    @property
    def operator(self) -> AgentSpec:
        return next(agent for agent in self.agents if agent.kind == "operator")

    @property
    def participants(self) -> tuple[AgentSpec, ...]:
        """Every agent but the operator."""
        return tuple(agent for agent in self.agents if agent.kind != "operator")
