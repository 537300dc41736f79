"""Writing a scenario out as a site: a folder for the broker, and one for each participant."""

import hmac
import json
import os
from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from gridbazaar.agents.host import Host
from gridbazaar.broker.connection import host_and_port
from gridbazaar.broker.keys import Credential, Identity
from gridbazaar.common.errors import InputError, listing, located, suggestion
from gridbazaar.common.members import picked
from gridbazaar.common.plugins import describe_failure
from gridbazaar.common.plugins.importing import source_files
from gridbazaar.deployment import agent_folders
from gridbazaar.deployment.agent_folders import OPERATING, plain_member
from gridbazaar.deployment.live.folders import (
    WrittenAgent,
    as_written,
    public_setting,
    shared_files,
)
from gridbazaar.deployment.site import (
    ADMITTED,
    AGENT_FILE,
    AREAS,
    BROKER_FILE,
    FORMAT,
    INVITATION_FILE,
    KEY_FILE,
    AgentFile,
    BrokerFile,
    Contact,
    Invitation,
    Request,
    address_of,
    as_json,
    folder_name,
    key_text,
    read_broker_file,
    read_identity,
    read_request,
    write_privately,
)
from gridbazaar.devices.base import Device
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.codec import MAX_AGENTS
from gridbazaar.scenario.catalogue import kind_of
from gridbazaar.scenario.scenario import Scenario

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"


@dataclass
class Changes:
    """How a site differs from what it was, by the names of its agents."""

    endpoint: str
    new_keys: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)
    revoked: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    areas: dict[str, str] = field(default_factory=dict)
    """By aggregator, the endpoint of its broker."""


@dataclass(frozen=True)
class _SiteMarket:
    """The operator's market or an aggregator's, each with a site of its own."""

    site: Path
    owner: AgentSpec
    members: list[AgentSpec]
    setting: Setting
    broker: Identity
    contact: Contact
    known: dict[str, Credential]
    parent: "_SiteMarket | None"


def deploy(
    scenario: Scenario,
    site: Path,
    endpoint: str | None,
    rekey: Collection[str] = (),
    areas: Mapping[str, str] | None = None,
) -> Changes:
    """Write or update a site. Its existing keys are kept, except for those named in `rekey`.

    `areas` has the endpoints of the aggregators' brokers.
    """
    _check(scenario, rekey, areas or {})
    markets = _markets(scenario, site, endpoint, areas or {})
    changes = Changes(markets[0].contact.endpoint)
    changes.areas = {market.owner.name: market.contact.endpoint for market in markets[1:]}
    written = as_written(scenario) if scenario.setting.time.live else {}
    changes.warnings = shared_files(written) + _named_above(scenario)
    # Every file is prepared before any is written, so that a fault in the scenario changes nothing.
    files = {market.site / "broker" / KEY_FILE: key_text(market.broker) for market in markets}
    passes: dict[Path, list[Credential]] = defaultdict(list)
    gone: list[Path] = []
    for market in reversed(markets):
        admitted = _admitted(scenario, market.site)
        contents = Contents(scenario, market, [one.member for one in admitted], written)
        for spec in (*(one for one in market.members if one.kind != "aggregator"), market.owner):
            folder = market.site / "agents" / folder_name(spec.name)
            with located(f"agent '{spec.name}'"):
                files |= {folder / name: part for name, part in contents.of(spec, folder).items()}
            # An aggregator has one key, for its own broker and for its parent's.
            homes = [market, market.parent] if market.parent and spec is market.owner else [market]
            identity = None
            if spec.name in rekey or any(spec.name not in home.known for home in homes):
                files[folder / KEY_FILE] = key_text(identity := Identity.generate(spec.name))
            (changes.new_keys if identity else changes.kept).append(spec.name)
            for home in homes:
                new = identity and identity.pass_for(home.broker.public_key)
                passes[home.site].append(new or home.known[spec.name])
        own = [*(request.credential for request in admitted), *passes[market.site]]
        roster = BrokerFile(FORMAT, market.contact, market.owner.name, own)
        files[market.site / "broker" / BROKER_FILE] = as_json(roster)
        if scenario.setting.time.live:
            invitation = Invitation(FORMAT, market.contact, public_setting(market.setting))
            files[market.site / INVITATION_FILE] = as_json(invitation)
        changes.kept += [request.credential.name for request in admitted]
        changes.revoked += (revoked := sorted(market.known.keys() - {one.name for one in own}))
        gone += [market.site / "agents" / folder_name(name) for name in revoked]
    write_privately(site, files)
    try:
        for folder in gone:
            _remove(folder)
    except OSError as error:
        raise InputError(f"cannot write to {site}: {error.strerror}") from None
    return changes


def _markets(
    scenario: Scenario, site: Path, endpoint: str | None, areas: Mapping[str, str]
) -> list[_SiteMarket]:
    """The operator's first, and each before those below it."""
    under: dict[str | None, list[AgentSpec]] = defaultdict(list)
    for spec in scenario.participants:
        under[spec.under].append(spec)

    def market(
        owner: AgentSpec, parent: _SiteMarket | None, wanted: str | None, usual: str
    ) -> _SiteMarket:
        folder = site / AREAS / folder_name(owner.name) if parent else site
        broker, before = _existing(folder)
        contact = Contact(before.broker.endpoint if before else usual, broker.public_key)
        contact = Contact(address_of(contact, wanted).endpoint, broker.public_key)
        known = {entry.name: entry for entry in before.passes} if before else {}
        members = under[owner.name if parent else None]
        if len(members) >= MAX_AGENTS:
            raise InputError(
                f"a broker takes {MAX_AGENTS:,} agents at most, not {len(members) + 1:,}; put some "
                "of them under aggregators"
            )
        setting = _in_half_the_time(parent.setting) if parent else scenario.setting
        return _SiteMarket(folder, owner, members, setting, broker, contact, known, parent)

    markets = [market(scenario.operator, None, endpoint, DEFAULT_ENDPOINT)]
    host, port = host_and_port(markets[0].contact.endpoint)
    for parent in markets:  # It grows meanwhile.
        for spec in (spec for spec in parent.members if spec.kind == "aggregator"):
            usual = f"tcp://{host}:{port + len(markets)}"
            markets.append(market(spec, parent, areas.get(spec.name), usual))
    owners: dict[str, str] = {}
    for one in markets:
        if (other := owners.setdefault(one.contact.endpoint, one.owner.name)) != one.owner.name:
            raise InputError(
                f"the brokers of {listing([other, one.owner.name])} would both be at "
                f"{one.contact.endpoint}; give one another address with --area"
            )
    return markets


def _in_half_the_time(setting: Setting) -> Setting:
    """An aggregator must have given up on a silent member before its parent gives up on it."""
    rules = setting.market.model_copy(update={"deadline": setting.market.deadline / 2})
    return setting.model_copy(update={"market": rules})


def _named_above(scenario: Scenario) -> list[str]:
    below = [spec.name for spec in scenario.agents if spec.under]
    return [
        f"the charge '{charge.name}' picks agents under aggregators by name, and goes as it is "
        "written into the folders of the operator and of every aggregator"
        for charge in scenario.setting.market.charges
        if any(picked(pattern, below) for pattern in charge.agents or () if pattern != "*")
    ]


def plug_ins_of(spec: AgentSpec, setting: Setting, folder: Path) -> dict[str, bytes]:
    """The modules in `folder` that an agent needs, by their paths."""
    if not isinstance(spec.strategy, str | None):
        raise InputError("to be deployed, its strategy must be given as module:Class")
    if isinstance(spec.forecast, type):
        raise InputError("to be deployed, its forecast must be given as module:Class")
    market, forecast = setting.market, spec.forecast if isinstance(spec.forecast, str) else ""
    charges = market.charges if spec.kind in OPERATING else ()
    parts: list[Device | Charge] = [*spec.devices, *charges]
    references = {spec.strategy or "", forecast, market.mechanism, *map(kind_of, parts)}
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for reference in references
        if ":" in reference
        for path in source_files(folder, reference)
    }


def _admitted(scenario: Scenario, site: Path) -> list[Request]:
    """The requests of the members who joined a live site. They stay through every deploy."""
    paths = sorted((site / ADMITTED).glob("*.json")) if scenario.setting.time.live else []
    requests, names = [*map(read_request, paths)], {a.name.casefold() for a in scenario.agents}
    for name in (request.credential.name for request in requests):
        if name.casefold() in names:
            raise InputError(f"'{name}' has joined with a key of its own; revoke it, or rename one")
    return requests


def _check(scenario: Scenario, rekey: Collection[str], areas: Collection[str]) -> None:
    names = [spec.name for spec in scenario.agents]
    aggregators = [spec.name for spec in scenario.agents if spec.kind == "aggregator"]
    for name in (name for name in areas if name not in aggregators):
        advice = suggestion(name, aggregators) if aggregators else "the scenario has none"
        raise InputError(f"--area: no aggregator is called '{name}'; {advice}")
    if not isinstance(scenario.setting.market.mechanism, str):
        raise InputError("to be deployed, the mechanism must be given as module:Class")
    for name in rekey:
        if name not in names:
            raise InputError(f"--rekey: no agent is called '{name}'; {suggestion(name, names)}")
    folders: dict[str, str] = {}
    for name in names:
        if (other := folders.setdefault(folder_name(name).casefold(), name)) != name:
            raise InputError(
                f"agents {listing([name, other])} differ only in case, so on some systems they "
                "would share a folder; rename one"
            )
    with_strategy = [spec for spec in scenario.agents if spec.strategy is not None]
    Host(with_strategy, scenario.setting, scenario.folder)


def _existing(site: Path) -> tuple[Identity, BrokerFile | None]:
    folder = site / "broker"
    if (folder / BROKER_FILE).exists():
        return read_identity(folder, "broker"), read_broker_file(folder)
    if not (folder / KEY_FILE).exists() and any(site.glob(f"agents/*/{KEY_FILE}")):
        raise InputError(
            f"{site} has agents but no broker folder, so all would get new keys; "
            "put it back, or choose another --out"
        )
    # A first deploy that was cut short has left the broker's key, which it writes first.
    if not (folder / KEY_FILE).exists():
        ours = ("broker", "agents", ADMITTED, INVITATION_FILE)
        if taken := next((name for name in ours if os.path.lexists(site / name)), None):
            raise InputError(
                f"{site} is not a site, and its '{taken}' would be written over; "
                "choose another --out"
            )
        return Identity.generate("broker"), None
    return read_identity(folder, "broker"), None


class Contents:
    """Builds each agent's files, except its key. Those of the market's owner must be built last."""

    def __init__(
        self,
        scenario: Scenario,
        market: _SiteMarket,
        admitted: list[dict[str, Any]],
        written: Mapping[str, WrittenAgent],
    ) -> None:
        self._scenario, self._market, self._written = scenario, market, written
        # To its own members, an aggregator is the operator.
        owner = market.owner.member.model_copy(update={"kind": "operator"})
        members = [owner if one is market.owner else one.member for one in self._in_order()]
        self._members = [*map(plain_member, members), *admitted]
        # Editions tell the folders of different deploys apart. They are keyed hashes, so they
        # reveal nothing of an agent's data.
        self._key = market.broker.secret_key.encode()
        self._edition = hmac.new(self._key, digestmod="sha256")
        self._editions: dict[str, str] = {}

    def _in_order(self) -> list[AgentSpec]:
        names = {self._market.owner.name, *(one.name for one in self._market.members)}
        return [spec for spec in self._scenario.agents if spec.name in names]

    def of(self, spec: AgentSpec, folder: Path) -> dict[str, bytes]:
        market = self._market
        files = plug_ins_of(spec, market.setting, self._scenario.folder)
        if live := self._written.get(spec.name):
            setting, rules = public_setting(market.setting), live.market
            if market.parent and rules is not None:
                rules = rules | {"deadline": market.setting.market.deadline}
            file = AgentFile(FORMAT, spec.name, market.contact, setting, live.agent)
            file = replace(file, column=live.column, market=rules)
            files |= live.files.newer_than(folder)
        else:
            file = self._frozen(spec, files)
        if spec is market.owner:
            parent = market.parent.contact if market.parent else None
            file = replace(file, members=self._members, parent=parent)
        return {**files, AGENT_FILE: as_json(file)}

    def _frozen(self, spec: AgentSpec, plug_ins: dict[str, bytes]) -> AgentFile:
        """The agent's file, with every series written out as numbers."""
        is_owner = spec is self._market.owner
        setting = agent_folders.plain_setting(self._market.setting, is_owner)
        agent = _faithfully(self._scenario, spec)
        file = AgentFile(FORMAT, spec.name, self._market.contact, setting, agent)
        self._edition.update(_packed([setting, agent, plug_ins]))
        if is_owner:
            return replace(file, edition=self._edition.hexdigest(), editions=self._editions)
        self._editions[spec.name] = hmac.digest(self._key, _packed(agent), "sha256").hex()[:16]
        return replace(file, edition=self._editions[spec.name])


def _packed(content: object) -> bytes:
    return msgspec.msgpack.encode(content, order="sorted")


def _faithfully(scenario: Scenario, spec: AgentSpec) -> dict[str, object]:
    """The agent as plain values, after checking that they read back as the same agent."""
    try:
        written: dict[str, object] = json.loads(json.dumps(agent_folders.plain_spec(spec)))
    except ValueError as error:
        raise InputError(f"cannot be written as JSON: {describe_failure(error)}") from None
    again = agent_folders.read_spec(written, scenario.setting, scenario.folder)
    for device, copy in zip(spec.devices, again.devices, strict=True):
        if device.model_dump(mode="json") != copy.model_dump(mode="json"):
            raise InputError(f"device '{device.name}' changes when it is written and read again")
    if again.options != spec.options:
        raise InputError("options: only text, numbers, lists and mappings can be deployed")
    return written


def _remove(folder: Path) -> None:
    """Remove a revoked agent's key and agent file, and leave any other file alone."""
    for name in (KEY_FILE, AGENT_FILE):
        (folder / name).unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()
