"""Reading an agent's folder afresh for one clearing of a live market."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path

from gridbazaar.common.errors import InputError, located
from gridbazaar.common.validation import as_list, as_mapping, validated
from gridbazaar.deployment.agent_folders import (
    AgentFolder,
    read_members,
    read_setting,
    require_same,
    terms_of,
)
from gridbazaar.deployment.live.clock import day_at
from gridbazaar.deployment.live.measured import has_present_power, with_present_power
from gridbazaar.deployment.site import AGENT_FILE, AgentFile, read_agent_file
from gridbazaar.market.setting import AgentSpec, MarketRules, Setting
from gridbazaar.scenario.checks import check_agent
from gridbazaar.scenario.forecast_reader import short_pasts
from gridbazaar.scenario.groups import Columns, OwnColumn
from gridbazaar.scenario.loader import with_operator
from gridbazaar.scenario.part_readers import AgentReader, read_market
from gridbazaar.scenario.series.live import LiveSeries
from gridbazaar.time.horizon import Period
from gridbazaar.time.readings import Reading


@dataclass(frozen=True)
class Inputs:
    """All that was read for a period, from which a restarted process gets the same one again.

    It is stored, so a new field needs a default.
    """

    file: AgentFile
    series: dict[str, Reading]
    warnings: list[str] = field(default_factory=list)
    estimated: bool = False
    """Whether anything stands in for data that was late or bad."""
    initial: dict[str, float] = field(default_factory=dict)
    """By device, the state at the start of the period that follows from a measurement."""
    present: dict[str, float] = field(default_factory=dict)
    """By device, the power that was reported just before the clearing."""


def read_inputs(own: AgentFolder, number: int, earlier: Inputs | None) -> Inputs:
    """Read a period's inputs. Unusable ones come from `earlier`, or else raise an InputError."""
    period, series = own.setting.time.period(number), earlier.series if earlier else {}
    known = {key: replace(one, measured=0) for key, one in series.items()}
    try:
        return _read(_current_file(own, earlier, period.first > 0), own.folder, period, known)
    except InputError as error:
        if earlier is None:
            raise
        problem = str(error)
    try:
        # Today's prices are still good if only a change to the devices is bad.
        inputs = _read(earlier.file, own.folder, period, known)
        stand_in = f"the {AGENT_FILE} of its last clearing"
    except InputError:
        inputs = _read(earlier.file, own.folder, period, known, use_files=False)
        stand_in = "all the values of its last clearing"
    warning = f"{problem}. For {own.setting.time.date_of(period.day)} it uses {stand_in}"
    return replace(inputs, warnings=[warning, *inputs.warnings], estimated=True)


def first_inputs(file: AgentFile, folder: Path) -> tuple[int, Inputs]:
    """The first period of tomorrow, or of the market, to check an agent that has not traded."""
    time = read_setting(file.setting, folder).time
    number = time.periods_of(max(day_at(datetime.now(UTC), time) + 1, 0)).start
    return number, _read(file, folder, time.period(number), {})


def day_of(inputs: Inputs, folder: Path, number: int) -> tuple[Setting, AgentSpec]:
    """The setting of a period's day, and the agent with no state carried in. No file is read."""
    time = read_setting(inputs.file.setting, folder).time
    period = time.period(number)
    setting, spec, _ = _build(inputs.file, folder, period, inputs.series, use_files=False)
    slot = period.first + time.nowcast - 1
    return setting, _knowing(spec, inputs.present, slot) if inputs.present and slot >= 0 else spec


def _knowing(spec: AgentSpec, present: Mapping[str, float], slot: int) -> AgentSpec:
    """The present power stands for the latest slot that a clearing knows."""
    devices = [
        with_present_power(device, present[device.name], slot)
        if device.name in present and has_present_power(device)
        else device
        for device in spec.devices
    ]
    forecasts = [
        known._replace(measured={**known.measured, "power": max(known.measured["power"], slot + 1)})
        if known.device in present and "power" in known.measured
        else known
        for known in spec.device_forecasts
    ]
    return spec.model_copy(update={"devices": tuple(devices), "device_forecasts": tuple(forecasts)})


def _current_file(own: AgentFolder, earlier: Inputs | None, day_has_begun: bool) -> AgentFile:
    file = read_agent_file(own.folder)
    with located(str(own.folder / AGENT_FILE)):
        if (file.name, file.agent.get("name")) != (own.file.name,) * 2:
            raise InputError("its name has been changed")
        if earlier and _devices(file) != _devices(earlier.file):
            if read_members(file):
                raise InputError("the operator cannot gain or lose a device while the market runs")
            if day_has_begun:
                raise InputError("it can gain or lose a device only as a day begins")
        require_same(terms_of(read_setting(file.setting, own.folder)), terms_of(own.setting))
    return file


def _devices(file: AgentFile) -> list[tuple[object, object]]:
    devices = map(as_mapping, as_list(file.agent.get("devices") or []))
    return [(device.get("kind"), device.get("name")) for device in devices]


def _read(
    file: AgentFile,
    folder: Path,
    period: Period,
    known: dict[str, Reading],
    *,
    use_files: bool = True,
) -> Inputs:
    setting, spec, series = _build(file, folder, period, known, use_files=use_files)
    warnings = [*series.fallbacks, *series.warnings, *short_pasts([spec], setting.time)]
    return Inputs(file, series.taken, warnings, estimated=bool(series.fallbacks))


def _build(
    file: AgentFile, folder: Path, period: Period, known: dict[str, Reading], *, use_files: bool
) -> tuple[Setting, AgentSpec, LiveSeries]:
    folder = folder.resolve()
    public = read_setting(file.setting, folder)
    time = public.time.on(period.day)
    series = LiveSeries(time, public.units, folder, known, use_files=use_files, first=period.first)
    rules = read_market(file.market or file.setting.get("market"), series, folder)
    with located("market"):
        market = validated(MarketRules, rules, series)
    setting = public.model_copy(update={"time": time, "market": market})
    column = file.column and OwnColumn(validated(Columns, file.column.group), file.column.name)
    spec = AgentReader(setting, series, folder).read(file.agent, column or None)
    check_agent(spec)
    return setting, with_operator(setting, [spec])[0], series
