"""Reading the parts of a scenario that may name plug-ins: an agent, and the market's rules."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from gridbazaar.common.errors import InputError, located
from gridbazaar.common.fields import SeriesSource, folded, renamed
from gridbazaar.common.plugins import as_input_error, is_built_in, load_class
from gridbazaar.common.validation import as_list, as_mapping, as_written, validated
from gridbazaar.devices.base import Device
from gridbazaar.devices.shared_limits import check_shared_limits
from gridbazaar.devices.validation import validate_device
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.charges.sharing import Sharing
from gridbazaar.market.forecasts import DeviceForecast, read_forecast
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.scenario.catalogue import CHARGES, DEVICES, MECHANISMS
from gridbazaar.scenario.forecast_reader import FORECAST_KEYS, days_wanted, read_device_forecast
from gridbazaar.scenario.groups import GROUP_FIELDS, Draws, OwnColumn
from gridbazaar.scenario.profiles import Site
from gridbazaar.time.horizon import Horizon

Part = TypeVar("Part", Device, Charge)

_COMMON = ("kind", "name", "decided")
_LIMITS = ("connection", "inverter")
_WEATHER = {"irradiance": "irradiance", "speed": "speed", "max_speed": "speed"}
_WEATHER["outdoor"] = "temperature"


@dataclass
class AgentReader:
    setting: Setting
    series: SeriesSource | None
    """None where every series is already a list with a value per slot."""
    folder: Path
    _known: dict[bytes, tuple[Device, DeviceForecast | None]] = field(default_factory=dict)
    """Devices cannot change, so agents share those that are written alike."""

    @cached_property
    def _site(self) -> Site:
        time, kilowatts = self.setting.time, 1e3 if self.setting.units.power == "MW" else 1.0
        return Site(time.whole(), self.setting.seed, time.zone, kilowatts)

    @cached_property
    def _horizons(self) -> list[Horizon]:
        return list(map(self.setting.daily().horizon, range(self.setting.time.day_count)))

    def read(self, written: dict[str, Any], column: OwnColumn | None = None) -> AgentSpec:
        with located("devices"):
            entries = as_list(written.get("devices") or [])
        with located("forecast"):
            days = days_wanted(
                read_forecast(written.get("forecast")), self.setting.time, self.folder
            )
        read = [
            self._device(entry, place, written.get("name"), column, days)
            for place, entry in enumerate(entries, start=1)
        ]
        devices = [device for device, _ in read]
        if len({device.name for device in devices}) < len(devices):
            twice = Counter(device.name for device in devices).most_common(1)[0][0]
            raise InputError(f"two devices are called '{twice}'; give each its own name")
        if limits := {key: written[key] for key in (*_LIMITS, "tariff") if key in written}:
            draws = Draws(self.setting.seed, (written.get("name"),), column, self._site)
            limits = draws.fill_fields(limits)
        fields = {**written, **limits, "devices": devices}
        spec = validated(AgentSpec, fields, self.series, also=GROUP_FIELDS)
        if spec.device_forecasts or any(known for _, known in read):
            spec = _knowing(spec, [known for _, known in read if known])
        # A surprise, or a limit that arrives while a market runs, is met as nearly as it can be.
        is_certain = not (self.setting.time.live or spec.forecast or spec.device_forecasts)
        if is_certain and any(device.shared_limits for device in spec.devices):
            for horizon in self._horizons:
                check_shared_limits([device.during(horizon) for device in spec.devices], horizon)
        return spec

    def _device(
        self, entry: object, place: int, owner: object, column: OwnColumn | None, days: int
    ) -> tuple[Device, DeviceForecast | None]:
        """`days` is how many days from before the run its owner forecasts by."""
        if (key := _as_bytes((entry, days))) in self._known:
            return self._known[key]
        with located(f"device {place}"):
            model, fields = class_and_fields(entry, Device, DEVICES, self.folder)
        with located(f"device '{fields['name']}'"):
            if isinstance(entry, Device):
                fields.pop("shared_limits", None)  # They were its former owner's.
            if internal := _internal_fields(model) & fields.keys():
                raise InputError(f"unknown field '{min(internal)}'")
            draws = Draws(self.setting.seed, (owner, fields["name"]), column, self._site)
            keys = [k for k in fields if folded(k) in FORECAST_KEYS and k not in model.model_fields]
            beside = {folded(name): fields.pop(name) for name in keys}
            with as_input_error():
                fields = draws.fill_fields(fields)
                fields = _with_weather(fields) if is_built_in(model) else fields
                device = validated(model, fields, self.series)
            known = None
            if beside or (days and not isinstance(entry, Device)):
                with located("forecast"):
                    beside = {n: draws.fill_fields(as_mapping(v or {})) for n, v in beside.items()}
                    beside = _with_weather(beside) if is_built_in(model) else beside
                time = self.setting.time
                known = read_device_forecast(device, fields, beside, days, self.series, time)
            has_checks = model.check is not Device.check or not is_built_in(model)
            for horizon in self._horizons if has_checks else ():
                validate_device(device.during(horizon), horizon)
                if known and known.expected:
                    with located("forecast"):
                        expected = device.model_copy(update=known.expected)
                        validate_device(expected.during(horizon), horizon)
        if key and is_built_in(model) and not draws.is_personal:
            self._known[key] = device, known
        return device, known


def _with_weather(fields: Mapping[Any, Any]) -> dict[Any, Any]:
    """The fields, in which each file of weather says what it `measures`."""
    marked = dict(fields)
    for name, value in fields.items():
        if isinstance(value, dict) and not any(folded(str(key)) == "file" for key in value):
            marked[name] = _with_weather(value)
        elif isinstance(value, dict) and (kind := _WEATHER.get(folded(str(name)))):
            marked[name] = {"measures": kind} | value
    return marked


def _knowing(spec: AgentSpec, read: list[DeviceForecast]) -> AgentSpec:
    """An agent that is changed between days keeps what it knew of the devices that it still has."""
    owned = {device.name for device in spec.devices} - {known.device for known in read}
    kept = [known for known in spec.device_forecasts if known.device in owned]
    return spec.model_copy(update={"device_forecasts": (*kept, *read)})


def _as_bytes(written: object) -> bytes:
    """Equal for what is written alike. Empty for what only Python can give, such as an array."""
    try:
        return msgspec.msgpack.encode(written)
    except (TypeError, ValueError, OverflowError, RecursionError):
        return b""


@cache
def _internal_fields(model: type[Device]) -> set[str]:
    """The fields that a run sets, and no scenario may."""
    fields = (model if is_built_in(model) else Device).model_fields
    return {name for name, declared in fields.items() if declared.exclude}


def class_and_fields(
    entry: object, base: type[Part], built_in: Mapping[str, type[Part]], folder: Path
) -> tuple[type[Part], dict[str, Any]]:
    """The class that an entry's `kind` names, and its other fields with a name among them."""
    if isinstance(entry, base):
        model, fields = type(entry), {name: getattr(entry, name) for name in entry.model_fields_set}
    else:
        # A plug-in's fields may differ by case alone, so they are left to its model.
        fields = as_written(entry)
        fields = renamed(fields, [folded(k) if folded(k) in _COMMON else k for k in fields])
        if "kind" not in fields:
            raise InputError("the field 'kind' is missing")
        kind = str(fields.pop("kind"))
        model = built_in.get(folded(kind)) or load_class(kind, base, folder, built_in)
    default = model.__name__ if model.kind == base.kind else model.kind
    return model, fields | {"name": fields.get("name") or default}


def read_market(written: object, series: SeriesSource, folder: Path) -> dict[str, Any]:
    """The section's fields, with the mechanism's name as we spell it and the charges read."""
    with located("market"):
        market = {} if written is None else as_mapping(written)
        if isinstance(given := market.get("mechanism"), str):
            market["mechanism"] = {folded(n): n for n in MECHANISMS}.get(folded(given), given)
        if "charges" in market:
            with located("charges"):
                entries = enumerate(as_list(market["charges"] or []), start=1)
                market["charges"] = [_charge(*entry, series, folder) for entry in entries]
        if market.get("sharing") is not None:
            with located("sharing"):
                market["sharing"] = validated(Sharing, market["sharing"], series)
    return market


def load_mechanism(setting: Setting, folder: Path | None) -> Mechanism:
    with located("market.mechanism"):
        kind = setting.market.mechanism
        if isinstance(kind, str):
            kind = load_class(kind, Mechanism, folder, MECHANISMS)
        if not (isinstance(kind, type) and issubclass(kind, Mechanism)):
            raise InputError(f"should be a name, module:Class or a Mechanism class, not {kind!r}")
        with as_input_error():
            return kind()


def _charge(place: int, entry: object, series: SeriesSource, folder: Path) -> Charge:
    with located(f"charge {place}"):
        model, fields = class_and_fields(entry, Charge, CHARGES, folder)
    with located(f"charge '{fields['name']}'"), as_input_error():
        return validated(model, fields, series)
