"""Taking lines out of service in some slots."""

from collections.abc import Iterable

from gridbazaar.devices.network.device import Network
from gridbazaar.errors import InputError, suggestion


def with_outages(
    network: Network, outages: Iterable[tuple[str, Iterable[int]]], slots: int
) -> Network:
    """The network with these further outages, checked to be whole and radial."""
    # networkx is slow to import, and most scenarios have no network.
    from gridbazaar.scenario.network.topology import check_topology

    out = {line.name: set(line.out) for line in network.lines}
    for name, when in outages:
        if name not in out:
            raise InputError(f"outages: no line '{name}' is in service; {suggestion(name, out)}")
        out[name].update(map(int, when))
        if (last := max(out[name], default=0)) >= slots:
            raise InputError(f"outages: line '{name}': slot {last} is past the last, {slots - 1}")
    lines = [
        line.model_copy(update={"out": tuple(sorted(out[line.name]))}) for line in network.lines
    ]
    network = network.model_copy(update={"lines": tuple(lines)})
    check_topology(network, slots)
    return network
