"""A live agent's folder, which holds the agent as it was written and its data files."""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

import msgspec

from gridbazaar.common.errors import InputError, listing
from gridbazaar.common.fields import folded
from gridbazaar.common.validation import as_mapping
from gridbazaar.deployment import agent_folders
from gridbazaar.deployment.live.measured import MEASURED_FILE
from gridbazaar.deployment.site import AGENT_FILE, KEY_FILE, REQUEST_FILE, GroupColumn
from gridbazaar.devices.network.device import network_among
from gridbazaar.market.setting import Setting
from gridbazaar.scenario.groups import OwnColumn
from gridbazaar.scenario.loader import written_agents
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.scenario.series.reader import SeriesReader

_RESERVED = (AGENT_FILE, KEY_FILE, REQUEST_FILE, MEASURED_FILE)


@dataclass
class DataFiles:
    """The files that one agent's series name."""

    folder: Path
    by_name: dict[str, Path] = field(default_factory=dict)
    """Where each is now, by its name in the agent's folder."""

    def gathered(self, written: Any) -> Any:
        """`written` as plain values, with each file named as it will be in the agent's folder."""
        if isinstance(written, list | tuple):
            return [self.gathered(item) for item in written]
        if isinstance(written, Mapping):
            return {str(key): self._entry(folded(str(key)), item) for key, item in written.items()}
        return _plain(written)

    def newer_than(self, target: Path) -> dict[str, bytes]:
        """The contents of the files that are missing from `target`, or are older there."""
        try:
            return {
                name: path.read_bytes()
                for name, path in self.by_name.items()
                if not (target / name).exists()
                or path.stat().st_mtime > (target / name).stat().st_mtime
            }
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None

    def _entry(self, key: str, value: Any) -> Any:
        if key == "file" and isinstance(value, str | PurePath):
            return self._name(str(value))
        # These hold the user's own keys, so a `file` among them is not a path.
        return _plain(value) if key in ("where", "options") else self.gathered(value)

    def _name(self, written: str) -> str:
        path = self.folder / Path(written).expanduser()
        path = path if path.exists() else self.folder / written.replace("\\", "/")
        name = PurePosixPath(written.replace("\\", "/"))
        if name.is_absolute() or ".." in name.parts or written.startswith("~") or ":" in written:
            name = PurePosixPath(name.name)
        if str(name) in _RESERVED:
            raise InputError(
                f"{written}: an agent's folder needs this name itself; rename the file"
            )
        if (other := self.by_name.setdefault(str(name), path.resolve())) != path.resolve():
            raise InputError(
                f"{written} and {other} would have the same name in the agent's folder; rename one"
            )
        return str(name)


def _plain(written: object) -> Any:
    try:
        return json.loads(msgspec.json.encode(written))
    except TypeError:
        raise InputError(
            f"a live market takes only what a scenario file can hold, not {written!r:.40}"
        ) from None


@dataclass(frozen=True)
class WrittenAgent:
    agent: dict[str, Any]
    column: GroupColumn | None
    market: dict[str, Any] | None
    files: DataFiles


def as_written(scenario: Scenario) -> dict[str, WrittenAgent]:
    """By name, every agent of a live scenario. Those that run a market get the whole `market`."""
    setting, operator = scenario.setting, scenario.operator.name
    series = SeriesReader(setting.time, setting.units, scenario.folder)
    entries: dict[str, tuple[dict[str, Any], OwnColumn | None]] = {
        operator: ({"name": operator, "kind": "operator"}, None)
    }
    declared = written_agents(scenario.source, series, setting.time.count)
    for spec, (_, entry, column) in zip(scenario.agents, declared, strict=False):
        entries[spec.name] = (
            {k: v for k, v in entry.items() if k != "under"} | {"name": spec.name},
            column,
        )
    if network := network_among(scenario.operator.devices):
        for spec in scenario.agents:
            entries[spec.name][0].update(bus=spec.bus, power_factor=spec.power_factor)
        fitted = {"kind": network.kind, **_steady(agent_folders.plain(network))}
        entries[operator][0]["devices"] = [*(entries[operator][0].get("devices") or ()), fitted]
    agents, operating = {}, {a.name for a in scenario.agents if a.kind in agent_folders.OPERATING}
    for name, (entry, column) in entries.items():
        files, own_column = DataFiles(scenario.folder), None
        if column:
            group = files.gathered(column.group.model_dump(exclude_unset=True))
            own_column = GroupColumn(group, column.name)
        rules = as_mapping(scenario.source.get("market") or {}) if name in operating else None
        agents[name] = WrittenAgent(files.gathered(entry), own_column, files.gathered(rules), files)
    return agents


def _steady(written: Any) -> Any:
    """With each series as its largest value. Those of a live network only set its scales."""
    if isinstance(written, dict):
        return {name: _steady(value) for name, value in written.items()}
    if isinstance(written, list) and written and isinstance(written[0], float):
        return max(written, key=abs)
    return [*map(_steady, written)] if isinstance(written, list) else written


def public_setting(setting: Setting) -> dict[str, Any]:
    """The setting that every member knows. It says whether there is a reserve, but not how much."""
    written = agent_folders.plain_setting(setting, for_operator=False)
    if setting.market.reserve is not None:
        written["market"]["reserve"] = 0
    return written


def shared_files(agents: Mapping[str, WrittenAgent]) -> list[str]:
    """A warning for each file in which members could read each other's data."""
    readers: dict[Path, list[str]] = defaultdict(list)
    for name, agent in agents.items():
        for path in agent.files.by_name.values():
            readers[path].append(name)
    return [
        f"{path.name} goes whole into the folders of {listing(names)}, who can read each other's "
        "data in it; to prevent that, give each a file of its own"
        for path, names in readers.items()
        if len(names) > 1
    ]
