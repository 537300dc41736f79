"""`gridbazaar check`."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridbazaar.cli.terminal import ScenarioArgument, say, warn

if TYPE_CHECKING:
    from gridbazaar.timeline import Units

commands = typer.Typer()

EveryOption = Annotated[bool, typer.Option("--all", help="List every column that was read.")]
_SHOWN = 6
_ORIGINS = {"scenario": "as stated", "file": "from the file", "assumed": "assumed"}
Reading = Mapping[str, Any]


@commands.command()
def check(scenario: ScenarioArgument, every: EveryOption = False) -> None:
    """Validate a scenario, and say what was read."""
    from gridbazaar.agents.host import Host
    from gridbazaar.errors import located
    from gridbazaar.scenario.loader import load_scenario

    loaded = load_scenario(scenario)
    with located(scenario):
        Host(loaded.participants, loaded.setting, loaded.folder)
    time, units = loaded.setting.time, loaded.setting.units
    start = (
        f"{time.first:%Y-%m-%d %H:%M} {time.first.tzinfo or ''}".strip() if time.start else "00:00"
    )
    say(f"{loaded.name}: valid", "bold green")
    say(f"  Time     {time.count} slots of {time.hours * 60:g} min from {start}")
    say(f"  Market   {loaded.setting.market.mechanism}, in {units.power} and {units.price}")
    say(f"  Agents   {_tally(Counter(agent.type for agent in loaded.agents))}")
    say(f"  Devices  {_tally(Counter(d.kind for agent in loaded.agents for d in agent.devices))}")
    for line in _files(loaded.readings, units, every):
        say(line)
    for warning in loaded.warnings:
        warn(warning)


@commands.command()
def schema() -> None:
    """Print the JSON Schema of scenario files, for an editor to complete and check them."""
    from gridbazaar.scenario.json_schema import scenario_schema

    print(json.dumps(scenario_schema(), indent=2))


def _tally(counts: Counter[str]) -> str:
    return ", ".join(
        f"{count} {'type ' * (len(kind) == 1)}{kind}" for kind, count in counts.items()
    )


def _files(readings: Sequence[Reading], units: "Units", every: bool) -> Iterator[str]:
    from gridbazaar.timeline import spoken

    tables: dict[tuple[str, str], list[Reading]] = defaultdict(list)
    for reading in readings:
        rows = f"{reading['rows']:,} rows of {spoken(reading['step'])}, {reading['period']}"
        tables[reading["file"], rows + f" ({reading['clock']})" * bool(reading["clock"])].append(
            reading
        )
    for (file, rows), columns in list(tables.items())[: None if every else 10 * _SHOWN]:
        yield f"\n{file}: {rows}"
        shown = columns if every or len(columns) <= _SHOWN + 1 else columns[:_SHOWN]
        yield from (f"  {_column(reading, units)}" for reading in shown)
        if len(shown) < len(columns):
            energy = sum(reading["energy"] or 0 for reading in columns)
            total = f"; {_figure(energy)} {units.energy} in all {len(columns):,}" * bool(energy)
            yield f"  and {len(columns) - _SHOWN:,} more, which --all lists{total}"
    if not every and len(tables) > 10 * _SHOWN:
        yield f"\nand {len(tables) - 10 * _SHOWN:,} more tables, which --all lists"


def _column(reading: Reading, units: "Units") -> str:
    steps = [
        f"{reading['unit']} ({_ORIGINS[reading['unit_from']]})" if reading["unit"] else "no unit"
    ]
    steps += [f"times {reading['scale']:g}"] if reading["scale"] is not None else []
    steps += [f"plus {reading['add']:g}"] if reading["add"] else []
    unit = {"power": units.power, "price": units.price}.get(reading["quantity"], "")
    span = f"{_figure(reading['least'])} to {_figure(reading['most'])} {unit}".strip()
    if reading["energy"] is None:
        total = f"mean {_figure(reading['mean'])}"
    else:
        total = f"{_figure(reading['energy'])} {units.energy}"
    return f"{reading['column']}: {', '.join(steps)}; in the run {span}, {total}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.5g}"
