"""Taking lines out of service, and checking that the network stays whole and radial."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from gridbazaar.common.errors import InputError, some_names, suggestion
from gridbazaar.devices.base import LazyModule
from gridbazaar.devices.network.device import Network
from gridbazaar.devices.network.feeder import Line

# networkx is slow to import, and most scenarios have no network.
nx: Any = LazyModule("networkx")


def with_outages(
    network: Network, outages: Iterable[tuple[str, Iterable[int]]], slots: int
) -> Network:
    """The network with these further outages, checked to be whole and radial."""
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


def check_topology(network: Network, slots: int) -> None:
    """Every bus can be reached from the slack, and no slot has a loop."""
    reached = reached_from(network.slack, ((line.start, line.end) for line in network.lines))
    if stranded := [bus.name for bus in network.buses if bus.name not in reached]:
        subject = "bus {} is" if len(stranded) == 1 else "buses {} are"
        raise InputError(
            f"{subject.format(some_names(stranded, 12))} disconnected: no line in service "
            f"leads there from the slack bus '{network.slack}'"
        )
    if len(network.lines) < len(network.buses):
        return
    outages = [set(line.out) for line in network.lines]
    first_slots: dict[tuple[bool, ...], int] = {}
    for slot in range(slots):
        first_slots.setdefault(tuple(slot in out for out in outages), slot)
    for out, slot in first_slots.items():
        live = [line for line, is_out in zip(network.lines, out, strict=True) if not is_out]
        if loop := _loop(live):
            when = f" in slot {slot}" if any(outages) else ""
            raise InputError(
                f"line '{loop[0]}' closes a loop with {some_names(loop[1:], 12)}{when}, but "
                "the model needs a radial network: give one of them in_service: false"
            )


def reached_from(bus: str, links: Iterable[Sequence[str]]) -> set[str]:
    graph = nx.Graph([tuple(link) for link in links])
    graph.add_node(bus)
    return set(nx.node_connected_component(graph, bus))


def _loop(lines: Sequence[Line]) -> list[str]:
    """The first line that closes a loop, followed by the rest of that loop."""
    parts = nx.utils.UnionFind()
    for count, line in enumerate(lines):
        if parts[line.start] == parts[line.end]:
            tree = nx.Graph([(old.start, old.end, {"name": old.name}) for old in lines[:count]])
            way = nx.shortest_path(tree, line.end, line.start)
            return [line.name, *(tree.edges[step]["name"] for step in pairwise(way))]
        parts.union(line.start, line.end)
    return []
