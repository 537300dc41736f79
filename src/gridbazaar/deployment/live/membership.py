"""Joining and leaving a live market, without showing anyone a key or a device.

operator's side   deploy ─▶ invitation.json                 admit ─▶ the broker and the operator
member's side                       └─▶ join ─▶ request.json ─┘
"""

import re
from collections.abc import Sequence
from pathlib import Path

from msgspec import structs

from gridbazaar.agents.strategies.runner import make_strategy
from gridbazaar.broker.keys import Identity
from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.members import Member
from gridbazaar.common.validation import as_mapping, validated
from gridbazaar.deployment import site as sites
from gridbazaar.deployment.agent_folders import plain_member, read_members, read_setting
from gridbazaar.deployment.deploy import plug_ins_of
from gridbazaar.deployment.live.folders import DataFiles
from gridbazaar.deployment.live.inputs import day_of, first_inputs
from gridbazaar.deployment.site import AgentFile, BrokerFile, Request
from gridbazaar.protocols.codec import MAX_AGENTS
from gridbazaar.scenario.yaml_reader import read_yaml


def join(invitation_file: Path, description: Path, folder: Path) -> tuple[Member, list[str]]:
    """Write or update a member's folder and its request. Returns the member, and any warnings."""
    invitation = sites.read_invitation(invitation_file)
    beside = description.resolve().parent
    with located(str(description)):
        written, files = as_mapping(read_yaml(description)), DataFiles(beside)
        member = validated(Member, {k: v for k, v in written.items() if k in Member.model_fields})
        _require_plain_member(member)
        file = AgentFile(sites.FORMAT, member.name, invitation.broker, invitation.setting, written)
        period, inputs = first_inputs(file, beside)
        setting, spec = day_of(inputs, beside, period)
        make_strategy(spec, setting, beside)
        file = structs.replace(file, agent=files.gathered(written | {"name": member.name}))
    identity = _own_identity(folder, file)
    credential = identity.pass_for(invitation.broker.public_key)
    plain = plain_member(member)
    contents = {
        sites.KEY_FILE: sites.key_text(identity),
        **plug_ins_of(spec, setting, beside),
        **files.newer_than(folder),
        sites.AGENT_FILE: sites.as_json(file),
        sites.REQUEST_FILE: sites.as_json(
            Request(sites.FORMAT, invitation.broker.public_key, plain, credential)
        ),
    }
    sites.write_privately(folder, {folder / name: content for name, content in contents.items()})
    return member, inputs.warnings


def admit(site: Path, request_file: Path) -> Member:
    roster, operator = _read_site(site)
    request = sites.read_request(request_file)
    with located(str(request_file)):
        member, credential = validated(Member, request.member), request.credential
        _require_plain_member(member)
        if any(one.bus for one in read_members(operator)):
            raise InputError(
                "the market has a network, which is fitted to each member's devices; add the "
                "member to the scenario, and deploy again"
            )
        if request.broker != roster.broker.public_key:
            raise InputError(
                "it answers the invitation of another site; ask the member to join with this "
                "site's invitation.json"
            )
        if credential.name != member.name or not re.fullmatch("[0-9a-f]{64}", credential.verifier):
            raise InputError("it is damaged; ask the member to run `join` again")
        others = [one for one in roster.passes if one != credential]
        for other in others:
            if other.name.casefold() == member.name.casefold():
                raise InputError(f"there is a member '{other.name}' already; revoke that one first")
            if other.public_key == credential.public_key:
                raise InputError(f"its key is that of '{other.name}'")
        if member.name == roster.operator or credential.public_key == roster.broker.public_key:
            raise InputError("its key is the site's own")
        if len(others) >= MAX_AGENTS:
            raise InputError(f"a broker takes {MAX_AGENTS:,} agents at most")
    sites.write_privately(site, {sites.admitted_file(site, member.name): sites.as_json(request)})
    members = [one for one in read_members(operator) if one.name != member.name]
    _write(
        site, structs.replace(roster, passes=[*others, credential]), operator, [*members, member]
    )
    return member


def revoke(site: Path, name: str) -> bool:
    """Remove a member. True if it is in the scenario, so that a deploy would bring it back."""
    roster, operator = _read_site(site)
    names = [one.name for one in roster.passes if one.name != roster.operator]
    if name not in names:
        raise InputError(f"no member is called '{name}'; {suggestion(name, names)}")
    passes = [one for one in roster.passes if one.name != name]
    members = [one for one in read_members(operator) if one.name != name]
    _write(site, structs.replace(roster, passes=passes), operator, members)
    admitted = sites.admitted_file(site, name)
    from_scenario = not admitted.exists()
    admitted.unlink(missing_ok=True)
    return from_scenario


def _require_plain_member(member: Member) -> None:
    if member.kind == "aggregator" or member.under is not None:
        raise InputError(
            "a member who joins can be no aggregator, and needs no `under`; to be under one, it "
            "answers the invitation of that aggregator's site"
        )
    if member.kind == "operator" or member.bus is not None:
        raise InputError(
            "a member who joins can be no operator, and can have no bus; put such an agent in "
            "the scenario instead"
        )


def _own_identity(folder: Path, file: AgentFile) -> Identity:
    """The key that the member's folder already holds, or else a new one."""
    if not (folder / sites.KEY_FILE).exists():
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(
                f"{folder} is neither empty nor an agent's folder; choose another --out"
            )
        return Identity.generate(file.name)
    if (folder / sites.AGENT_FILE).exists():
        before = sites.read_agent_file(folder)
        if (before.name, before.broker.public_key) != (file.name, file.broker.public_key):
            raise InputError(
                f"{folder} is the folder of another agent or site; choose another --out"
            )
    return sites.read_identity(folder, file.name)


def _read_site(site: Path) -> tuple[BrokerFile, AgentFile]:
    roster = sites.read_broker_file(site / "broker")
    folder = site / "agents" / sites.folder_name(roster.operator)
    operator = sites.read_agent_file(folder)
    if not read_setting(operator.setting, folder).time.live:
        raise InputError(f"{site} is not live; change its scenario, and deploy it again")
    return roster, operator


def _write(site: Path, roster: BrokerFile, operator: AgentFile, members: Sequence[Member]) -> None:
    operator = structs.replace(operator, members=[*map(plain_member, members)])
    folder = site / "agents" / sites.folder_name(roster.operator)
    contents = {folder / sites.AGENT_FILE: operator, site / "broker" / sites.BROKER_FILE: roster}
    sites.write_privately(site, {path: sites.as_json(one) for path, one in contents.items()})
