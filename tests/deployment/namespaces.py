"""Several hosts on one machine: network namespaces of our own, joined by a bridge."""

import secrets
import shutil
import subprocess
from contextlib import contextmanager

import pytest

BROKER_HOST = "192.0.2.1"


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True, timeout=60)


@contextmanager
def namespaces(hosts):
    """By host, its namespace. The bridge is in the first one's, at BROKER_HOST."""
    if not shutil.which("ip"):
        pytest.skip("iproute2 is not installed")
    names, made = {host: f"gb-{secrets.token_hex(4)}-{host}" for host in hosts}, []
    try:
        try:
            for name in names.values():
                ip("netns", "add", name)
                made.append(name)
            _wire(names)
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces are not allowed here: {error.stderr.decode()}")
        yield names
    finally:
        for name in made:
            ip("netns", "delete", name)


def _wire(names):
    first, *others = names
    hub = ("-n", names[first])
    ip(*hub, "link", "add", "bridge0", "type", "bridge")
    ip(*hub, "address", "add", f"{BROKER_HOST}/24", "dev", "bridge0")
    for link in ("bridge0", "lo"):
        ip(*hub, "link", "set", link, "up")
    for number, host in enumerate(others, start=2):
        own = ("-n", names[host])
        ip(*hub, "link", "add", host, "type", "veth", "peer", "name", "eth0", "netns", names[host])
        ip(*hub, "link", "set", host, "master", "bridge0", "up")
        ip(*own, "address", "add", f"192.0.2.{number}/24", "dev", "eth0")
        ip(*own, "link", "set", "eth0", "up")
        ip(*own, "link", "set", "lo", "up")
