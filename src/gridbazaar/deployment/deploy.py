"""Writing a scenario out as a site: a folder for the broker, and one for each participant."""

import hmac
import json
import os
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from gridbazaar.agents.host import Host
from gridbazaar.broker.keys import Credential, Identity
from gridbazaar.common.errors import InputError, listing, located, suggestion
from gridbazaar.common.plugins import describe_failure
from gridbazaar.common.plugins.importing import source_files
from gridbazaar.deployment import agent_folders
from gridbazaar.deployment.live.folders import as_written, public_setting, shared_files
from gridbazaar.deployment.site import (
    ADMITTED,
    AGENT_FILE,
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


def deploy(
    scenario: Scenario, site: Path, endpoint: str | None, rekey: Collection[str] = ()
) -> Changes:
    """Write or update a site. Its existing keys are kept, except for those named in `rekey`."""
    _check(scenario, rekey)
    broker, before = _existing(site)
    contact = Contact(before.broker.endpoint if before else DEFAULT_ENDPOINT, broker.public_key)
    contact = Contact(address_of(contact, endpoint).endpoint, broker.public_key)
    known = {entry.name: entry for entry in before.passes} if before else {}
    admitted = _admitted(scenario, site)
    changes, passes = Changes(contact.endpoint), [request.credential for request in admitted]
    # Every file is prepared before any is written, so that a fault in the scenario changes nothing.
    files = {site / "broker" / KEY_FILE: key_text(broker)}
    contents = Contents(scenario, contact, broker, [request.member for request in admitted])
    changes.warnings = shared_files(contents.written)
    for spec in (*scenario.participants, scenario.operator):
        folder = site / "agents" / folder_name(spec.name)
        with located(f"agent '{spec.name}'"):
            written = contents.of(spec, folder)
        files |= {folder / name: content for name, content in written.items()}
        entry = None if spec.name in rekey else known.get(spec.name)
        (changes.kept if entry else changes.new_keys).append(spec.name)
        passes.append(entry or _new_pass(spec.name, broker, folder, files))
    roster = BrokerFile(FORMAT, contact, scenario.operator.name, passes)
    files[site / "broker" / BROKER_FILE] = as_json(roster)
    if scenario.setting.time.live:
        invitation = Invitation(FORMAT, contact, public_setting(scenario.setting))
        files[site / INVITATION_FILE] = as_json(invitation)
    changes.kept += [request.credential.name for request in admitted]
    changes.revoked = sorted(known.keys() - {entry.name for entry in passes})
    write_privately(site, files)
    try:
        for name in changes.revoked:
            _remove(site / "agents" / folder_name(name))
    except OSError as error:
        raise InputError(f"cannot write to {site}: {error.strerror}") from None
    return changes


def plug_ins_of(spec: AgentSpec, setting: Setting, folder: Path) -> dict[str, bytes]:
    """The modules in `folder` that an agent needs, by their paths."""
    if not isinstance(spec.strategy, str | None):
        raise InputError("to be deployed, its strategy must be given as module:Class")
    if isinstance(spec.forecast, type):
        raise InputError("to be deployed, its forecast must be given as module:Class")
    market, forecast = setting.market, spec.forecast if isinstance(spec.forecast, str) else ""
    charges = market.charges if spec.kind == "operator" else ()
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


def _check(scenario: Scenario, rekey: Collection[str]) -> None:
    names = [spec.name for spec in scenario.agents]
    if any(spec.under for spec in scenario.agents):
        raise InputError("a scenario with aggregators can be run, but not deployed")
    if len(names) > MAX_AGENTS:
        raise InputError(f"a broker takes {MAX_AGENTS:,} agents at most, not {len(names):,}")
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


def _new_pass(name: str, broker: Identity, folder: Path, files: dict[Path, bytes]) -> Credential:
    identity = Identity.generate(name)
    files[folder / KEY_FILE] = key_text(identity)
    return identity.pass_for(broker.public_key)


class Contents:
    """Builds each agent's files, except its key. The operator's must be built last."""

    def __init__(
        self, scenario: Scenario, contact: Contact, broker: Identity, admitted: list[dict[str, Any]]
    ) -> None:
        self._scenario, self._contact = scenario, contact
        self._members = [one.member.model_dump(mode="json") for one in scenario.agents] + admitted
        self.written = as_written(scenario) if scenario.setting.time.live else {}
        # Editions tell the folders of different deploys apart. They are keyed hashes, so they
        # reveal nothing of an agent's data.
        self._key = broker.secret_key.encode()
        self._edition = hmac.new(self._key, digestmod="sha256")
        self._editions: dict[str, str] = {}

    def of(self, spec: AgentSpec, folder: Path) -> dict[str, bytes]:
        files = plug_ins_of(spec, self._scenario.setting, self._scenario.folder)
        if live := self.written.get(spec.name):
            setting = public_setting(self._scenario.setting)
            file = AgentFile(FORMAT, spec.name, self._contact, setting, live.agent)
            file = replace(file, column=live.column, market=live.market)
            files |= live.files.newer_than(folder)
        else:
            file = self._frozen(spec, files)
        if spec.kind == "operator":
            file = replace(file, members=self._members)
        return {**files, AGENT_FILE: as_json(file)}

    def _frozen(self, spec: AgentSpec, plug_ins: dict[str, bytes]) -> AgentFile:
        """The agent's file, with every series written out as numbers."""
        is_operator = spec.kind == "operator"
        setting = agent_folders.plain_setting(self._scenario.setting, is_operator)
        agent = _faithfully(self._scenario, spec)
        file = AgentFile(FORMAT, spec.name, self._contact, setting, agent)
        self._edition.update(_packed([setting, agent, plug_ins]))
        if is_operator:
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
