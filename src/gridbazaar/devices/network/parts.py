"""What a network is made of. Reactive power is in kvar or Mvar, to match the unit of power."""

from gridbazaar.fields import Model, Name, NonNegative, Number, Positive, Series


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
    b: NonNegative = 0.0
    """The charging susceptance, in microsiemens."""
    ratio: Positive = 1.0
    """The turns ratio over that of the two nominal voltages."""
    limit: Positive | None = None
    """The most current, as apparent power at nominal voltage."""
    out: tuple[int, ...] = ()
    """The slots in which it is out of service."""


class Connection(Model):
    """The agents at one bus whose reactive power follows one rule. They share a price."""

    name: Name
    bus: Name
    reactive_ratio: Number = 0.0
    """Reactive power per active power: tan φ."""
    dispatched: bool = False
    """Generators: the ratio is a bound, within which the operator chooses."""
    reactive: Series | None = None
    """Reactive demand that no schedule changes."""
    size: NonNegative = 0.0
    """Roughly the most power that passes, which scales the model."""
    bounded: bool = False
    """Whether the size is a true bound, as it is when every device has limits."""
    source: Series | None = None
    """The power of whatever can set an island's voltage."""
    island_reactive: Series | None = None
    """Reactive power that batteries and the like can give to an island."""
