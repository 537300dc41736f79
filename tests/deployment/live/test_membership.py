"""Joining with a key of one's own, and leaving."""

import json
from datetime import date

import pytest
import yaml
from deployment.rehearsal import live_market
from support import home, load, pv

from gridbazaar.common.errors import InputError
from gridbazaar.deployment.live.membership import admit, join, revoke


def request_of(site, description, folder="own"):
    (path := site.folder / "own.yaml").write_text(yaml.safe_dump(description))
    join(site.root / "invitation.json", path, site.folder / folder)
    return site.folder / folder / "request.json"


def members(site):
    roster = json.loads((site.root / "broker" / "broker.json").read_text())["passes"]
    known = json.loads((site.root / "agents" / "operator" / "agent.json").read_text())["members"]
    assert {one["name"] for one in roster} == {one["name"] for one in known}
    return {one["name"] for one in known} - {"operator", "utility", "flat"}


def test_the_site_never_holds_a_newcomers_key_or_devices_and_keeps_it_through_a_deploy(live):
    site = live()
    request = request_of(site, home("ann", load(7.125)))
    key = (request.parent / "secret.key").read_text().strip()
    admit(site.root, request)
    admit(site.root, request_of(site, home("ann", load(7.125), load(1) | {"name": "more"})))
    site.deploy(live_market(date(2027, 3, 1)))
    assert members(site) == {"ann", "villa"}
    for path in (request, *filter(lambda path: path.is_file(), site.root.rglob("*"))):
        assert key not in path.read_text() and "7.125" not in path.read_text()
    assert (revoke(site.root, "ann"), revoke(site.root, "villa")) == (False, True)
    assert members(site) == set()
    site.deploy(live_market(date(2027, 3, 1)))
    assert members(site) == {"villa"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace('"ann"', '"Villa"'), "member 'villa' already"),
        (lambda text: text.replace('"ann"', '"operator"'), "already"),
        (lambda text: text.replace('"ann"', '"bob"', 1), "damaged"),
        (lambda text: text.replace("household", "operator"), "no operator"),
        (lambda text: json.dumps(json.loads(text) | {"broker": "a" * 40}), "another site"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "upgrade"),
        (lambda text: text[:40], "request.json"),
    ],
)
def test_a_bad_request_changes_nothing(live, change, cause):
    site = live()
    request = request_of(site, home("ann", load(1)))
    request.write_text(change(request.read_text()))
    with pytest.raises(InputError, match=cause):
        admit(site.root, request)
    assert members(site) == {"villa"}


def test_join_checks_the_devices_and_writes_over_nobodys_folder(live):
    site = live()
    with pytest.raises(InputError, match="cannot be negative"):
        request_of(site, home("ann", pv(-1)))
    for folder in ("site/agents/villa", "site"):
        with pytest.raises(InputError, match="another --out"):
            request_of(site, home("ann", load(1)), folder)
