"""The buses, lines and connections of a radial network."""

from collections import defaultdict
from typing import Literal

from gridbazaar.common.fields import Model, Name, NonNegative, Number, Positive, Series


class Bus(Model):
    name: Name
    kv: Positive
    """The nominal voltage between phases."""
    min_voltage: Positive
    max_voltage: Positive
    reactive: Series | None = None
    """Reactive demand that no schedule changes."""
    compensation: NonNegative = 0.0
    """Reactive power that the operator can supply or absorb here."""


class Line(Model):
    """A line, a transformer, or with no impedance a closed switch."""

    name: Name
    start: Name
    end: Name
    r: NonNegative
    """Ohms, at the voltage of `end`."""
    x: Number
    """Ohms, at the voltage of `end`."""
    b: Number = 0.0
    """The susceptance to earth, in microsiemens, half at each end. A transformer's is negative."""
    g: Number = 0.0
    """The conductance to earth, likewise."""
    ratio: Positive = 1.0
    """The turns ratio over that of the two nominal voltages."""
    limit: Positive | None = None
    """The most current, as apparent power at nominal voltage."""
    start_share: Positive = 1.0
    """The limit at the start as a share of `limit`, with both seen from the end."""
    is_transformer: bool = False
    out: tuple[int, ...] = ()
    """The slots in which it is out of service."""

    @property
    def label(self) -> str:
        return f"{'transformer' if self.is_transformer else 'line'} '{self.name}'"


class BusConnection(Model):
    """The agents at one bus whose reactive power follows one rule. They share a price."""

    name: Name
    bus: Name
    reactive_ratio: Number = 0.0
    """Reactive power per active power: tan φ."""
    dispatched: bool = False
    """Generators: the ratio is a bound, within which the operator chooses."""
    reactive: Series | None = None
    """Reactive demand that no schedule changes."""
    self_supplying: tuple[Name, ...] = ()
    """Its agents whose loads draw their net power plus what they report supplying themselves."""
    size: NonNegative = 0.0
    """Roughly the most power that passes, which scales the model."""
    bounded: bool = False
    """Whether the size is a true bound, as it is when every device has limits."""
    source: Series | None = None
    """The power of whatever can set an island's voltage."""
    island_reactive: Series | None = None
    """Reactive power that batteries and the like can give to an island."""


class SlackLimits(Model):
    """Bounds on what the slack bus feeds into its lines."""

    min_power: Number | None = None
    """The least active power. A negative value limits exports."""
    max_power: Number | None = None
    """The most active power."""
    min_reactive: Number | None = None
    """The least reactive power."""
    max_reactive: Number | None = None
    """The most reactive power."""


class Feeder(Model):
    """A whole network, with the connections of its agents."""

    unit: Literal["kW", "MW"]
    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]
    slack: Name
    slack_voltage: Positive = 1.0
    slack_limits: SlackLimits = SlackLimits()
    lost_load: Series | None = None
    """The cost of shedding load, if it may be shed."""
    connections: tuple[BusConnection, ...] = ()
    """The first is the operator's own, at the slack."""
    tied: Series | None = None
    """1 in the slots where the wider grid holds the slack's voltage."""
    supply_price: Series | None = None
    """What the cheapest grid or generator asks, as a scale for when prices fall to nothing."""

    def beyond_limited_lines(self) -> list[tuple[set[str], float]]:
        """For each line with a limit, the connections that it feeds. It is empty with tie lines."""
        if len(self.lines) >= len(self.buses):
            return []
        at: dict[str, list[Line]] = defaultdict(list)
        for line in self.lines:
            at[line.start].append(line)
            at[line.end].append(line)
        feeding: dict[str, tuple[Line, ...]] = {self.slack: ()}
        for bus in (reached := [self.slack]):
            for line in at[bus]:
                if (other := line.end if line.start == bus else line.start) not in feeding:
                    feeding[other] = (*feeding[bus], *[line] * bool(line.limit))
                    reached.append(other)
        fed: dict[str, set[str]] = defaultdict(set)
        for connection in self.connections:
            for line in feeding.get(connection.bus, ()):
                fed[line.name].add(connection.name)
        return [(fed[line.name], line.limit) for line in self.lines if line.limit]
