"""The entities that a member announces to Home Assistant."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from gridbazaar.common.fields import Units
from gridbazaar.deployment.live.measured import has_present_power, is_measurable, reports_power
from gridbazaar.devices.base import Device

Config: TypeAlias = dict[str, Any]

_WITHOUT_LISTS = (
    "{{ {'date': value_json.date, 'source': value_json.get('source'), "
    "'price': value_json.get('price'), 'power': value_json.get('power')} | tojson }}"
)


def topic_id(name: str) -> str:
    """A name as an MQTT id. A digest keeps names apart if other characters had to be replaced."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return name if plain == name else f"{plain[:40]}_{digest(name, 8)}"


def digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]


def announcements(
    name: str, devices: Sequence[Device], units: Units, available: str, *, is_long: bool
) -> dict[str, Config]:
    """By topic. Of a schedule that `is_long`, only the price and the power become attributes."""
    own, found = topic_id(name), {}
    home = {"identifiers": [f"gridbazaar_{own}"], "name": name, "manufacturer": "gridbazaar"}
    base = f"gridbazaar/{own}"
    sensors, numbers = _sensors(base, devices, units, is_long), _numbers(base, devices, units)
    for component, entities in (("sensor", sensors), ("number", numbers)):
        for entity, config in entities:
            # Neither id alone can hold a slash, so no two agents share a digest.
            unique = f"gridbazaar_{own}_{entity}_{digest(f'{own}/{entity}', 6)}"
            shared = {"unique_id": unique, "device": home, "availability_topic": available}
            found[f"homeassistant/{component}/{unique}/config"] = config | shared
    return found


def _sensors(
    base: str, devices: Sequence[Device], units: Units, is_long: bool
) -> Iterator[tuple[str, Config]]:
    def sensor(title: str, value: str, unit: str = units.power) -> Config:
        config = {"name": title, "state_topic": f"{base}/now", "unit_of_measurement": unit}
        config |= {"value_template": f"{{{{ value_json.{value} }}}}", "state_class": "measurement"}
        return config | ({"device_class": "power"} if unit == units.power else {})

    yield "price", sensor("Price", "price", units.price)
    yield "power", sensor("Planned power", "power")
    yield "target", sensor("Meter target", "target")
    for topic, title in (("schedule", "Schedule"), ("today", "Today's schedule")):
        config = {"name": title, "value_template": "{{ value_json.date }}"}
        config |= dict.fromkeys(("state_topic", "json_attributes_topic"), f"{base}/{topic}")
        yield topic, config | ({"json_attributes_template": _WITHOUT_LISTS} if is_long else {})
    for device in devices:
        own = topic_id(device.name)
        yield f"power_{own}", sensor(f"Planned power of {device.name}", f"devices.get('{own}')")
        if not (has_present_power(device) and device.role == "load"):
            yield f"setpoint_{own}", sensor(f"Setpoint of {device.name}", f"setpoints.get('{own}')")


def _numbers(base: str, devices: Sequence[Device], units: Units) -> Iterator[tuple[str, Config]]:
    def number(title: str, topic: str, unit: str, least: float, most: float) -> Config:
        config: Config = {"name": title, "command_topic": f"{base}/{topic}", "mode": "box"}
        return config | {"unit_of_measurement": unit, "min": least, "max": most, "step": 0.001}

    power = units.power, -1e6, 1e6
    yield "present", number("Present power at the meter", "power", *power)
    for device in devices:
        own, name = topic_id(device.name), device.name
        if reports_power(device):
            yield f"present_{own}", number(f"Present power of {name}", f"power/{own}", *power)
        if not is_measurable(device):
            continue
        title, topic = f"Measured state of {name}", f"measured/{own}"
        if capacity := getattr(device, "capacity", None):
            yield f"measured_{own}", number(title, topic, units.energy, 0, capacity)
            share = number(f"Measured charge of {name}", topic, "%", 0, 100)
            yield f"charge_{own}", share | {"command_template": "{{ value }}%"}
        elif capacity is None and device.relaxable_store():
            is_thermal = "capacity" not in type(device).model_fields
            scale = ("°C", -50, 100) if is_thermal else (units.energy, 0, 1e6)
            yield f"measured_{own}", number(title, topic, *scale)
        else:
            yield f"measured_{own}", number(title, topic, "", -1e6, 1e6)
