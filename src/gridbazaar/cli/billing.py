"""The command `settle`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gridbazaar.cli.output import live_progress, results_folder, say, warn
from gridbazaar.common.errors import InputError, some_names

commands = typer.Typer()

_MOST_WARNINGS = 20


def _option(flag: str, purpose: str, metavar: str) -> Any:
    return typer.Option(flag, help=purpose, metavar=metavar)


@commands.command()
def settle(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="DIR", help="The results of a run or of a live operator, or a scenario file."
        ),
    ],
    meters: Annotated[
        list[Path],
        _option(
            "--meters", "A file of meter readings, or a folder of them. You can repeat it.", "FILE"
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option("--out", help="The folder to write the bills to.", show_default="DIR/settled"),
    ] = None,
    unit: Annotated[
        str | None, _option("--unit", "The readings' unit, such as kWh.", "UNIT")
    ] = None,
    fill: Annotated[
        str | None,
        _option("--fill", "How to fill missing readings: linear, previous or zero.", "HOW"),
    ] = None,
    duplicates: Annotated[
        str | None,
        _option(
            "--duplicates", "Which of two readings for one time to keep: first or last.", "WHICH"
        ),
    ] = None,
    imports: Annotated[
        str | None, _option("--import", "The label that marks imports in the files.", "WORDS")
    ] = None,
    exports: Annotated[
        str | None, _option("--export", "The label that marks exports in the files.", "WORDS")
    ] = None,
    settings: Annotated[
        list[str] | None,
        _option("--set", "Any other option of a series, such as stamps=end.", "OPTION=VALUE"),
    ] = None,
) -> None:
    """Bill the members on their meter readings, and write their statements."""
    from gridbazaar.results.metering import settling

    options = {
        "unit": unit,
        "fill": fill,
        "duplicates": duplicates,
        "import": imports,
        "export": exports,
    }
    for setting in settings or ():
        option, equals, value = setting.partition("=")
        if not equals or option.strip() in ("source", "meters", "out"):
            raise InputError(
                f"--set takes an option of a series, such as stamps=end, not '{setting}'"
            )
        options[option.strip()] = value.strip()
    folder = out or (results_folder(None, source.stem) if source.is_file() else source) / "settled"
    try:
        with live_progress(source.name):
            result = settling.settle(source, meters, folder, **options)
    except InputError as error:
        hint = " (here, write an option as --set OPTION=VALUE)" * ("set `" in str(error))
        raise InputError(f"{error}{hint}") from None
    summary, community = result.summary, result.summary["community"]
    warn(*summary["warnings"][:_MOST_WARNINGS])
    if (more := len(summary["warnings"]) - _MOST_WARNINGS) > 0:
        warn(f"{more:,} more warnings are in summary.json")
    members, units = result.tables["members"], summary["units"]
    say(f"{summary['name']}: settled, revision {summary['settlement']['revision']}", "bold green")
    say(f"  Members pay      {members['paid'].sum():,.2f} {units['currency']}")
    say(f"  Imported         {community['imported']:,.2f} {units['power']}h")
    say(f"  Shared           {community['shared']:,.2f} {units['power']}h")
    if "gain_by_leaving" in community:
        say(f"  Better off alone {some_names(community['gain_by_leaving'], quote='') or 'nobody'}")
    say(f"The statements and the report are in {folder}")
