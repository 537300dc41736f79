"""The commands for one scenario: `run`, `check`, `examples`, `init` and `report`."""

import gc
import json
import os
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from rich.table import Table

from gridbazaar.cli.output import (
    OutOption,
    ScenarioArgument,
    conclude,
    live_progress,
    out,
    results_folder,
    say,
    warn,
)
from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.scenario.bundled import bundled

if TYPE_CHECKING:
    from gridbazaar.common.fields import Units

commands = typer.Typer()

ModeOption = Annotated[
    Literal["mesa", "processes", "central"],
    typer.Option(
        help=(
            "mesa runs the agents in this process, processes runs them as separate processes, and "
            "central solves one optimisation problem with no market."
        )
    ),
]


@commands.command()
def run(
    scenario: ScenarioArgument,
    out: OutOption = None,
    mode: ModeOption = "mesa",
    processes: Annotated[
        int | None,
        typer.Option(
            min=1, help="With --mode processes, share the agents among this many processes."
        ),
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with status 3 if any agent has a fault.")
    ] = False,
    table_format: Annotated[
        Literal["csv", "parquet"],
        typer.Option("--format", help="The format of the tables. Parquet suits large results."),
    ] = "csv",
) -> None:
    """Clear a scenario and write its results."""
    # Arrow's own allocator keeps some 40 MB after it has written the tables, and is no faster here.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    from gridbazaar.results.faults import require_no_faults
    from gridbazaar.results.files import require_writable
    from gridbazaar.scenario.loader import load_scenario
    from gridbazaar.simulation import runner

    with live_progress(scenario):
        loaded = load_scenario(scenario)
    # The libraries and the scenario stay to the end, so the collector need never walk them.
    gc.freeze()
    warn(*loaded.warnings)
    folder = results_folder(out, loaded.name)
    require_writable(folder, loaded.inputs, table_format)
    # The scenario as written has served its purpose, and takes a kilobyte for each agent.
    loaded = replace(loaded, source={})
    with live_progress(loaded.name, loaded.setting.time.day_count) as show:
        result = runner.run(loaded, mode, processes=processes, on_round=show)
        folder = result.save(folder, table_format)
    conclude(result.summary, folder, loaded.warnings)
    if strict:
        require_no_faults(result.summary)


EveryOption = Annotated[bool, typer.Option("--all", help="List every column that was read.")]
_SHOWN = 6
_ORIGINS = {"scenario": "as stated", "file": "from the file", "assumed": "assumed"}
Reading = Mapping[str, Any]


@commands.command()
def check(scenario: ScenarioArgument, every: EveryOption = False) -> None:
    """Validate a scenario, and show what was read from it and from its files."""
    from gridbazaar.agents.host import Host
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
    if time.live:
        gate = time.gate_of(0).astimezone(time.first.tzinfo)
        say(f"  Live     those of the first clearing, whose gate is at {gate:%Y-%m-%d %H:%M}")
    say(f"  Market   {loaded.setting.market.mechanism_name}, in {units.power} and {units.price}")
    say(f"  Agents   {_tally(Counter(agent.type for agent in loaded.agents))}")
    say(f"  Devices  {_tally(Counter(d.kind for agent in loaded.agents for d in agent.devices))}")
    for line in _files(loaded.readings, units, every):
        say(line)
    warn(*loaded.warnings)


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
    from gridbazaar.time.fields import spoken

    tables: dict[tuple[str, str], list[Reading]] = defaultdict(list)
    for reading in readings:
        if reading["quantity"] == "sessions":
            rows = f"{reading['rows']:,} rows of sessions, {reading['period']}"
        else:
            rows = f"{reading['rows']:,} rows of {spoken(reading['step'])}, {reading['period']}"
            rows += f" ({reading['clock']})" * bool(reading["clock"])
        tables[reading["file"], rows].append(reading)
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
    if reading["quantity"] == "sessions":
        total = f"{reading['count']:,} session(s), {_figure(reading['energy'])} {units.energy}"
        return f"{reading['column']}: {steps[0]}; in the run {total}"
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


@commands.command()
def examples() -> None:
    """List the bundled scenarios."""
    from gridbazaar.scenario.yaml_reader import read_yaml

    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    for name, path in bundled().items():
        table.add_row(name, read_yaml(path).get("description", ""))
    out.print(table)


@commands.command()
def init(
    example: Annotated[str, typer.Argument(help="A bundled name.")],
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="The folder to copy it to.")
    ] = Path(),
) -> None:
    """Copy a bundled scenario to a file that you can edit."""
    known = bundled()
    if example not in known:
        raise InputError(f"there is no example '{example}'; {suggestion(example, known)}")
    target = folder / known[example].name
    if target.exists():
        raise InputError(f"{target} already exists, and was left as it is")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(known[example], target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None
    say(f"Wrote {target}. Edit it, then: gridbazaar run {target}")


@commands.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The results of a run.")],
) -> None:
    """Rebuild report.html from a run's result files."""
    from gridbazaar.results.storage import redraw

    result, page = redraw(folder)
    if not result.converged:
        warn(f"this run did not clear: {result.summary['reason']}")
    say(f"The report is {page}")
