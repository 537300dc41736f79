"""`gridbazaar examples` and `gridbazaar init`."""

import shutil
from pathlib import Path
from typing import Annotated

import typer
from rich.table import Table

from gridbazaar.cli.terminal import out, say
from gridbazaar.errors import InputError, suggestion
from gridbazaar.scenario.bundled import bundled

commands = typer.Typer()


@commands.command()
def examples() -> None:
    """List the bundled scenarios."""
    from gridbazaar.scenario.yaml_text import read_yaml

    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    for name, path in bundled().items():
        table.add_row(name, read_yaml(path).get("description", ""))
    out.print(table)


@commands.command()
def init(
    example: Annotated[str, typer.Argument(help="A bundled name.")],
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to put it.")] = Path(),
) -> None:
    """Copy a bundled scenario out, to edit."""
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
