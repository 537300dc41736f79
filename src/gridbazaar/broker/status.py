"""Asking a running broker how things stand."""

from contextlib import closing
from pathlib import Path

from gridbazaar.broker import site_files
from gridbazaar.broker.link import Link
from gridbazaar.errors import InputError
from gridbazaar.protocols.frames import Error, Query, Report


def fetch_report(folder: Path, endpoint: str | None, wait: float) -> Report:
    """With the key in the broker's folder or the operator's. No link is displaced."""
    if (folder / "broker" / site_files.BROKER_FILE).exists():
        folder /= "broker"
    if (folder / site_files.AGENT_FILE).exists():
        file = site_files.read_agent_file(folder)
        name, contact = file.name, file.broker
    else:
        name, contact = "broker", site_files.read_broker_file(folder).broker
    address = site_files.address_of(contact, endpoint)
    with closing(Link(address, [site_files.read_identity(folder, name)], wait, Query())) as link:
        while True:
            for frame in link.receive(0.1):
                if isinstance(frame, Report):
                    return frame
                if isinstance(frame, Error):
                    raise InputError(frame.reason)
