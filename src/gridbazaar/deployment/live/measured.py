"""Reading measured states, such as a battery's charge, and the present power of a device."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from gridbazaar.common.arrays import read_only
from gridbazaar.common.errors import InputError
from gridbazaar.common.validation import as_mapping, as_written
from gridbazaar.deployment.live.clock import MarketClock
from gridbazaar.devices.base import Device
from gridbazaar.scenario.yaml_reader import read_yaml
from gridbazaar.time.timeline import Timeline

MEASURED_FILE = "measured.yaml"


@dataclass(frozen=True)
class Measurement:
    value: float
    time: datetime
    percent: bool = False
    """The value is a percentage of the device's capacity."""


def is_measurable(device: Device) -> bool:
    """Whether its state can be measured. A generator's output says nothing of later hours."""
    return "initial" in type(device).model_fields and device.role != "dispatchable"


def read_measurement(written: object, taken: datetime | None, timeline: Timeline) -> Measurement:
    """Read `4.2`, `40%` or `{value, time}`. `taken` is the time to use if none is given."""
    fields = as_mapping(written) if isinstance(written, Mapping) else {"value": written}
    if unknown := sorted(fields.keys() - {"value", "time"}):
        raise InputError(f"unknown field '{unknown[0]}'; choose from value, time")
    if (time := timeline.moment_of(fields["time"]) if "time" in fields else taken) is None:
        raise InputError("its age is unknown; send it with a time")
    text = "" if fields.get("value") is None else str(fields["value"]).strip()
    with suppress(ValueError):
        if math.isfinite(value := float(text.removesuffix("%"))):
            return Measurement(value, time, text.endswith("%"))
    raise InputError(f"'{text:.40}' is not a number such as 4.2, or a share such as 40%")


def read_measured_file(
    folder: Path, clock: MarketClock, timeline: Timeline
) -> tuple[dict[str, Measurement], list[str]]:
    """The measurements by device, and a warning for each entry that cannot be read."""
    path, found, warnings = folder / MEASURED_FILE, {}, []
    try:
        changed = clock.at(path.stat().st_mtime)
        entries = as_written(read_yaml(path))
    except FileNotFoundError:
        return {}, []
    except (OSError, InputError) as error:
        return {}, [f"{MEASURED_FILE}: {error}; the planned states are used"]
    for name, written in entries.items():
        try:
            found[name] = read_measurement(written, changed, timeline)
        except InputError as error:
            warnings.append(f"{MEASURED_FILE}: {name}: {error}; the planned state is used")
    return found, warnings


def value_of(device: Device, measured: Measurement) -> float:
    if (capacity := getattr(device, "capacity", None)) is None:
        if measured.percent:
            raise InputError("the device has no capacity of which it could be a percentage")
        return measured.value
    value = measured.value * (float(capacity) / 100 if measured.percent else 1)
    if not 0 <= value <= capacity:
        raise InputError(f"{value:g} does not lie between 0 and the capacity of {capacity:g}")
    return value


def has_present_power(device: Device) -> bool:
    """Whether its power is given, and not chosen, so that a reading can take its place."""
    return "power" in device.forecast_fields and device.slot_by_slot


def reports_power(device: Device) -> bool:
    """A flexible load that leaves its setpoint is a disturbance, which the meter shows."""
    return has_present_power(device) or device.role != "load"


def with_present_power(device: Device, power: float, slot: int) -> Device:
    """Meters differ in the sign that they give to what is generated, so that is ignored."""
    series = vars(device)["power"].copy()
    series[slot] = abs(power) if device.role == "renewable" else power
    return device.model_copy(update={"power": read_only(series)})
