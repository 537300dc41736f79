"""A network as a scenario writes it, and as the buses, lines and connections that it is read into.

Reactive power is in kvar or Mvar, to match the unit of power.
"""

from typing import Annotated, Any

from pydantic import Field

from gridbazaar.common.fields import (
    Model,
    Name,
    NonNegative,
    Number,
    PriceSeries,
    Series,
    SignedPowerSeries,
)
from gridbazaar.common.members import Patterns
from gridbazaar.devices.network.feeder import SlackLimits
from gridbazaar.market.setting import PowerFactor

Voltage = Annotated[Number, Field(ge=0.5, le=1.5)]
# Wide enough for any real network, and narrow enough that no product of them overflows.
Kilovolts = Annotated[Number, Field(ge=0.01, le=2000)]
Rating = Annotated[Number, Field(ge=1e-9, le=1e12)]
Tap = Annotated[Number, Field(ge=-50, le=50)]
Ohms = Annotated[Number, Field(ge=-1e6, le=1e6)]


class BusRow(Model):
    name: Name
    """The bus's name."""
    kv: Kilovolts | None = None
    """The nominal voltage between phases."""
    min_voltage: Voltage | None = None
    """The lowest voltage, in per unit. By default it is the network's."""
    max_voltage: Voltage | None = None
    """The highest voltage, in per unit. By default it is the network's."""
    reactive: SignedPowerSeries | None = None
    """Reactive demand that no schedule changes. A capacitor's is negative."""
    compensation: NonNegative = 0.0
    """Reactive power that the operator can supply or absorb here."""


class Branch(Model):
    name: Name | None = None
    """Its name. By default it is the names of its two buses, joined by a hyphen."""
    start: Name = Field(alias="from")
    """The bus at which it starts."""
    end: Name = Field(alias="to")
    """The bus at which it ends."""
    in_service: bool = True
    """Whether it is in service. A switch that is not is open."""


class LineRow(Branch):
    r: Ohms = Field(ge=0)
    """The resistance, in ohms."""
    x: Ohms
    """The reactance, in ohms."""
    b: NonNegative = 0.0
    """The charging susceptance, in microsiemens."""
    g: NonNegative = 0.0
    """The conductance to earth, in microsiemens."""
    limit: Rating | None = None
    """The most current, as apparent power at nominal voltage."""
    max_current: Rating | None = None
    """The most current, in amperes. If `limit` is given too, the lower of the two holds."""


class TransformerRow(Branch):
    rating: Rating
    """The rated apparent power."""
    limit: Rating | None = None
    """The most that it may carry, if that is not its rating."""
    impedance: Annotated[Number, Field(gt=0, le=100)]
    """The short-circuit voltage, in per cent."""
    resistance: NonNegative = 0.0
    """The resistive part of the short-circuit voltage, in per cent."""
    from_kv: Kilovolts | None = None
    """The rated voltage of the `from` winding, if it differs from its bus's."""
    to_kv: Kilovolts | None = None
    """The rated voltage of the `to` winding, if it differs from its bus's."""
    from_tap: Tap = 0.0
    """How far the tap raises the voltage of the `from` winding, in per cent."""
    to_tap: Tap = 0.0
    """How far the tap raises the voltage of the `to` winding, in per cent."""
    iron_loss: NonNegative = 0.0
    """The power that it loses at no load."""
    no_load_current: Annotated[Number, Field(ge=0, le=100)] = 0.0
    """The current that it draws at no load, in per cent of the rated current."""


class SwitchRow(LineRow):
    """Joins two buses, by default with no impedance."""

    r: Ohms = Field(0.0, ge=0)
    """The resistance, in ohms."""
    x: Ohms = 0.0
    """The reactance, in ohms."""


class LoadRow(Model):
    """A load, or in the table `generation` a source whose output is given."""

    name: Name | None = None
    """The agent's name. By default it is `load-` or `generation-` followed by its bus."""
    bus: Name
    """The bus that it is connected to."""
    power: Number
    """The active power, which the network's profile multiplies."""
    reactive: Number | None = None
    """The reactive power, which the network's profile multiplies."""
    in_service: bool = True
    """Whether it is in service. If it is not, it is left out."""


class LineOutage(Model):
    line: Name
    """A line, a transformer or a switch."""
    slots: tuple[Annotated[int, Field(ge=0, strict=True)], ...]
    """The slots in which it is out of service, counted from 0."""


class NetworkSection(Model):
    """Each table is `{file}`, or a list of rows and files."""

    file: str | None = None
    """A whole network, as pandapower's `to_json` writes it. The tables add to it or change it."""
    omit: Patterns = ()
    """Tables of that file to leave out, such as `load` or `sgen`."""
    frequency: Annotated[Number, Field(ge=1, le=1000)] | None = None
    """In hertz, for capacitances. Defaults to the file's, or else to 50."""
    kv: Kilovolts | None = None
    """The nominal voltage of buses that give none."""
    slack: Name | None = None
    """Where the wider grid connects. Defaults to the bus of the grid tie, or else the first."""
    slack_voltage: Voltage = 1.0
    """The voltage at the slack bus, and at the source of an island, in per unit."""
    slack_limits: SlackLimits = SlackLimits()
    """Bounds on the power that the slack bus feeds into its lines."""
    min_voltage: Voltage = 0.9
    """The lowest voltage at a bus, in per unit."""
    max_voltage: Voltage = 1.1
    """The highest voltage at a bus, in per unit."""
    power_factor: PowerFactor | None = None
    """The power factor of households that give none."""
    lost_load: PriceSeries | None = None
    """The value of lost load, per unit of energy shed. Without it, no load is shed."""
    load_profile: Series = Field(default=1, validate_default=True)
    """A series that multiplies the powers in `loads`."""
    generation_profile: Series = Field(default=1, validate_default=True)
    """A series that multiplies the powers in `generation`."""
    buses: Any = ()
    """The table of buses. By default the buses are the ends of the lines."""
    lines: Any = ()
    """The table of lines and cables."""
    transformers: Any = ()
    """The table of transformers."""
    switches: Any = ()
    """The table of switches."""
    loads: Any = ()
    """The table of loads. Each becomes a household with a fixed load."""
    generation: Any = ()
    """The table of sources with a given output. Each becomes a generator agent."""
    outages: tuple[LineOutage, ...] = ()
    """The lines, transformers and switches that are out of service in some slots."""
