"""Reading measured states, such as a battery's charge, and projecting them to midnight."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.validation import as_mapping, as_written
from gridbazaar.deployment.live.clock import MarketClock, moment_of
from gridbazaar.devices.base import Device, Plan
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
    if (time := moment_of(fields["time"], timeline) if "time" in fields else taken) is None:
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


@dataclass(frozen=True)
class PlanSoFar:
    """The day before the one that is being cleared, and what the devices planned for it."""

    timeline: Timeline
    plans: Mapping[str, Plan]
    opening: Mapping[str, float]

    def initial(self, name: str, devices: Mapping[str, Device], measured: Measurement) -> float:
        """The planned state at midnight, corrected by the measurement's deviation from the plan."""
        with located(f"the measured state of '{name}'"):
            if name not in devices:
                raise InputError(
                    f"no device with a state has this name; {suggestion(name, devices)}"
                )
            device = devices[name]
            value, slots = _value(device, measured), self._slots_until(measured.time)
        if name not in self.plans or name not in self.opening:
            return value
        whole = min(int(slots), self.timeline.count - 1)
        before, after, end = (self._planned(device, n) for n in (whole, whole + 1, None))
        moved = end + value - (before + (after - before) * (slots - whole))
        capacity = getattr(device, "capacity", None)
        return moved if capacity is None else min(max(moved, 0.0), float(capacity))

    def _slots_until(self, moment: datetime) -> float:
        first = self.timeline.first
        slots = (moment - first.astimezone(UTC)) / self.timeline.step
        if not 0 <= slots <= self.timeline.count:
            shown = moment.astimezone(first.tzinfo)
            raise InputError(f"it is from {shown:%Y-%m-%d %H:%M}, and not from {first.date()}")
        return slots

    def _planned(self, device: Device, slots: int | None) -> float:
        """The state after so many slots, or at the end."""
        if slots == 0:
            return self.opening[device.name]
        plan = self.plans[device.name]
        carried = device.carried(plan if slots is None else plan.until(slots))
        return float(carried.get("initial", self.opening[device.name]))


def _value(device: Device, measured: Measurement) -> float:
    if (capacity := getattr(device, "capacity", None)) is None:
        if measured.percent:
            raise InputError("the device has no capacity of which it could be a percentage")
        return measured.value
    value = measured.value * (float(capacity) / 100 if measured.percent else 1)
    if not 0 <= value <= capacity:
        raise InputError(f"{value:g} does not lie between 0 and the capacity of {capacity:g}")
    return value
