"""A network over one horizon, as arrays in per unit: which lines are live, and who sets voltage."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.devices.base import LazyModule, sparse
from gridbazaar.devices.network.feeder import Feeder

_SMALLEST_FLOW = 0.01

csgraph: Any = LazyModule("scipy.sparse.csgraph")


class NetworkArrays:
    """Arrays have a row per bus, line or connection, and a column per slot if they vary."""

    def __init__(self, network: Feeder, first: int, slots: int) -> None:
        self.slots, self.first = slots, first
        self._place = {bus.name: place for place, bus in enumerate(network.buses)}
        self.buses, self.slack = len(self._place), self._place[network.slack]
        self.base = sum(c.size for c in network.connections if c.bus != network.slack) or 1.0
        """The power that is one per unit."""
        self.min_voltage = np.array([bus.min_voltage for bus in network.buses])
        self.max_voltage = np.array([bus.max_voltage for bus in network.buses])
        self.setpoint = np.clip(network.slack_voltage, self.min_voltage, self.max_voltage)
        """The voltage at which each bus is held when it sets the voltage."""
        self.slack_limits = network.slack_limits
        self._read_lines(network)
        self._read_connections(network)
        self._energise(network)

    def by_bus(self, by_connection: Array) -> Array:
        total = np.zeros((self.buses, *by_connection.shape[1:]))
        np.add.at(total, self.bus_of, by_connection)
        return total

    def most_flows(self) -> Array:
        """The apparent power of all that lies beyond each line, seen from the slack."""
        beyond = self._sizes + (np.abs(self.fixed_reactive) + self.reactive_range).max(axis=1)
        for ends in (self.start, self.end):
            np.add.at(beyond, ends, np.hypot(self.g, self.b) / 2)
        links = np.ones(len(self.start)), (self.start, self.end)
        graph = sparse.csr_array(links, shape=(self.buses, self.buses))
        order, parent = csgraph.breadth_first_order(graph, self.slack, directed=False)
        beyond[self.slack] = 0
        for bus in order[:0:-1]:
            beyond[parent[bus]] += beyond[bus]
        if len(self.start) >= self.buses:  # With tie lines, anything may pass anywhere.
            beyond[:] = beyond[self.slack]
        flows: Array = np.minimum(beyond[self.start], beyond[self.end])
        return np.maximum(flows, _SMALLEST_FLOW)

    def _read_lines(self, network: Feeder) -> None:
        lines = network.lines
        self.start = self._places(line.start for line in lines)
        self.end = self._places(line.end for line in lines)
        megawatts = self.base * (1e-3 if network.unit == "kW" else 1.0)
        ohms = np.array([bus.kv for bus in network.buses])[self.end] ** 2 / megawatts
        self.r = np.array([line.r for line in lines]) / ohms
        self.x = np.array([line.x for line in lines]) / ohms
        self.b = np.array([line.b for line in lines]) * 1e-6 * ohms
        self.g = np.array([line.g for line in lines]) * 1e-6 * ohms
        self.ratio = np.array([line.ratio for line in lines])
        self.limit = np.array([line.limit or np.inf for line in lines]) / self.base
        self.start_limit = self.limit * [line.start_share for line in lines]
        slots = self.first + np.arange(self.slots)
        self._in_service: Mask = np.array([~np.isin(slots, line.out) for line in lines])

    def _read_connections(self, network: Feeder) -> None:
        connections = network.connections
        self.bus_of = self._places(connection.bus for connection in connections)
        ratio = np.array([connection.reactive_ratio for connection in connections])
        dispatched = np.array([connection.dispatched for connection in connections])
        self.load_ratio, self.generator_ratio = ratio * ~dispatched, ratio * dispatched
        sizes = np.array([connection.size for connection in connections]) * np.hypot(1, ratio)
        self._sizes = self.by_bus(sizes) / self.base
        self.is_bounded = all(connection.bounded for connection in connections)
        self.self_supplying: Indices = np.flatnonzero([bool(c.self_supplying) for c in connections])
        """The connections whose loads draw more than passes their meters."""
        self.fixed_reactive = self._series(bus.reactive for bus in network.buses)
        self.fixed_reactive += self.by_bus(self._series(c.reactive for c in connections))

    def _energise(self, network: Feeder) -> None:
        """Find the energised buses. The grid sets the slack's voltage, and an island's largest
        source sets the island's.
        """
        tied = self._series([network.tied])[0] > 0
        sources = self.by_bus(self._series(c.source for c in network.connections))
        sources[self.slack, tied] = np.inf
        part = self._parts()
        order = np.lexsort((-sources.ravel(), part.ravel()))
        leaders = order[np.unique(part.ravel()[order], return_index=True)[1]]
        self.energised: Mask = (sources.ravel()[leaders] > 0)[part]
        self.on_grid: Mask = (part == part[self.slack]) & tied
        self.live: Mask = self._in_service & self.energised[self.start]
        self.reference: Mask = np.isin(np.arange(part.size), leaders).reshape(part.shape)
        self.reference &= self.energised
        self.reactive_is_free: Mask = ~self.energised | (self.reference & self.on_grid)
        spare = self.by_bus(self._series(c.island_reactive for c in network.connections))
        compensation = np.array([[bus.compensation] for bus in network.buses]) / self.base
        self.reactive_range = compensation + spare * ~self.on_grid

    def _parts(self) -> Indices:
        """A label for each bus and slot, shared by the buses that lines then join."""
        line, slot = np.nonzero(self._in_service)
        ends = self.start[line] * self.slots + slot, self.end[line] * self.slots + slot
        nodes = self.buses * self.slots
        graph = sparse.csr_array((np.ones(len(line)), ends), shape=(nodes, nodes))
        labels = csgraph.connected_components(graph, directed=False)[1]
        return np.asarray(labels, dtype=np.intp).reshape(self.buses, self.slots)

    def _places(self, buses: Iterable[str]) -> Indices:
        return np.array([self._place[bus] for bus in buses], dtype=np.intp)

    def _series(self, rows: Iterable[Array | None]) -> Array:
        span = slice(self.first, self.first + self.slots)
        cut = [np.zeros(self.slots) if row is None else row[span] for row in rows]
        return np.array(cut) / self.base
