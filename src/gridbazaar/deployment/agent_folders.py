"""An agent to and from the plain values of its folder, and the terms that all must share."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from gridbazaar.broker.keys import Identity
from gridbazaar.common.errors import InputError, located
from gridbazaar.common.fields import ListedSeries, Units
from gridbazaar.common.members import Member
from gridbazaar.common.validation import validated
from gridbazaar.deployment.site import AGENT_FILE, AgentFile, read_agent_file, read_identity
from gridbazaar.devices.base import Device
from gridbazaar.market.forecasts import DeviceForecast
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.scenario.catalogue import kind_of
from gridbazaar.scenario.part_readers import AgentReader, read_market
from gridbazaar.time.fields import spoken
from gridbazaar.time.timeline import Timeline

EDITION = "edition"
OPERATING = ("operator", "aggregator")
"""The kinds of agent that run a market."""


@dataclass(frozen=True)
class AgentFolder:
    """An agent as read from its folder."""

    folder: Path
    file: AgentFile
    identity: Identity
    setting: Setting
    spec: AgentSpec
    members: Sequence[Member]

    @property
    def market(self) -> str:
        return fingerprint(self.setting, self.file.broker.public_key)


def read_agent_folders(folders: Sequence[Path]) -> list[AgentFolder]:
    """The folders of one process, which must belong to one market."""
    agent_folders: dict[str, AgentFolder] = {}
    for folder in dict.fromkeys(folders):
        file, first = read_agent_file(folder), next(iter(agent_folders.values()), None)
        with located(str(folder / AGENT_FILE)):
            same = first and first.file.setting == file.setting
            setting = (
                first.setting if first and same else read_setting(file.setting, folder.resolve())
            )
            written = file.agent
            if setting.time.live:  # The rest is read for each day.
                written = {key: written[key] for key in Member.model_fields.keys() & written.keys()}
            spec, members = read_spec(written, setting, folder.resolve()), read_members(file)
            if spec.name != file.name or (spec.kind in OPERATING) != (file.members is not None):
                raise InputError("its name or kind has been changed; deploy the site again")
            if spec.name in agent_folders:
                raise InputError(
                    f"agent '{spec.name}' is also in {agent_folders[spec.name].folder}"
                )
            if first and _market(first.file) != _market(file):
                raise InputError(
                    f"it belongs to another site or scenario than {first.folder}; run it in a "
                    "process of its own"
                )
        identity = read_identity(folder, spec.name)
        agent_folders[spec.name] = AgentFolder(folder, file, identity, setting, spec, members)
    return list(agent_folders.values())


def read_members(file: AgentFile) -> list[Member]:
    return [validated(Member, member) for member in file.members or ()]


def read_setting(written: Mapping[str, Any], folder: Path) -> Setting:
    with located("time"):
        time = validated(Timeline, written.get("time"))
    with located("units"):
        units = validated(Units, written.get("units", {}))
    series = ListedSeries(time.count, units)
    market = read_market(written.get("market"), series, folder)
    return validated(Setting, {**written, "time": time, "market": market}, series)


def read_spec(written: dict[str, Any], setting: Setting, folder: Path) -> AgentSpec:
    return AgentReader(setting, ListedSeries(setting.time.count, setting.units), folder).read(
        written
    )


def plain(model: BaseModel, without: Any = None) -> dict[str, Any]:
    return model.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude=without)


def plain_member(member: Member) -> dict[str, Any]:
    """Its site says which aggregator it is under."""
    return member.model_dump(mode="json", exclude={"under"})


def plain_setting(setting: Setting, for_operator: bool) -> dict[str, Any]:
    """The setting as plain values. Only the operator gets the parts that may name members."""
    private = {} if for_operator else {"programs": True, "uncertainty": True}
    written = plain(setting, {**private, "market": {"charges", "sharing"}})
    if for_operator and (charges := setting.market.charges):
        written["market"]["charges"] = [{"kind": kind_of(c), **plain(c)} for c in charges]
    if for_operator and (sharing := setting.market.sharing):
        written["market"]["sharing"] = plain(sharing)
    return written


def plain_spec(spec: AgentSpec) -> dict[str, Any]:
    devices = [_plain_device(device, spec.known_of(device)) for device in spec.devices]
    return {**plain(spec, without={"devices", "under"}), "devices": devices}


def _plain_device(device: Device, known: DeviceForecast) -> dict[str, Any]:
    written = {"kind": kind_of(device), **plain(device)}
    if known.expected:
        believed = plain(device.model_copy(update=known.expected))
        written["forecast"] = {field: believed[field] for field in known.expected}
        written["forecast"] |= {} if known.until is None else {"until": known.until}
    if known.past:
        written["past"] = {field: values.tolist() for field, values in known.past.items()}
    return written


def _market(file: AgentFile) -> tuple[object, ...]:
    rules = {**(file.setting.get("market") or {}), "charges": None, "sharing": None}
    return file.broker, rules, *(file.setting.get(part) for part in ("time", "units", "seed"))


def terms_of(setting: Setting, edition: str = "") -> dict[str, str]:
    """The parts of a setting that give bids their meaning. Tolerances and deadlines do not."""
    time = setting.time
    # Part of a term that every release compares, as an older one would take a period for a day.
    every = f", cleared every {spoken(time.intraday.total_seconds())}" if time.intraday else ""
    terms = {
        "time.start": time.first.isoformat() if time.start else None,
        "time.zone": time.zone,
        "time.step": spoken(time.step.total_seconds()),
        "time.slots": time.slots,
        "time.days": None if time.slots else f"{time.days or 'live'}{every}",
        "time.lookahead": None if time.slots else time.lookahead,
        "time.nowcast": time.nowcast,
        "units.power": setting.units.power,
        "units.currency": setting.units.currency,
        "market.mechanism": setting.market.mechanism_name,
        "market.reserve": None if setting.market.reserve is None else "set",
        "name": setting.name,
        "seed": setting.seed,
    }
    written = {name: "not set" if value is None else str(value) for name, value in terms.items()}
    return written | {EDITION: edition} if edition else written


def fingerprint(setting: Setting, broker_key: str) -> str:
    """A digest of what must not change during a run. Members, tolerances and deadlines may."""
    time = setting.time
    fixed = [broker_key, setting.market.mechanism, setting.units.price]
    fixed += [time.first.isoformat(), f"{time.hours} {time.slots} {time.days} {time.lookahead}"]
    if time.live:
        fixed.append(f"live in {time.zone}")
    if time.intraday:
        fixed.append(f"every {time.intraday}")
    return hashlib.sha256(json.dumps(fixed).encode()).hexdigest()


def require_same(own: Mapping[str, str], market: Mapping[str, str]) -> None:
    """Refuse differing terms. One that only the other side knows is ignored."""
    for name, value in own.items():
        if market.get(name, value) == value:
            continue
        cause = (
            "its devices or series were changed by another deploy"
            if name == EDITION
            else f"its {name} is {value}, but the market's is {market[name]:.100}"
        )
        raise InputError(f"{cause}; use a folder from the same deploy as the operator's")
