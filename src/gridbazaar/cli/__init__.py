"""The command line. Commands import the heavy modules only when they run."""

import sys

import typer

from gridbazaar.cli import (
    check,
    check_strategy,
    examples,
    programs,
    report,
    reproduce,
    run,
    site,
    sweep,
)
from gridbazaar.cli.terminal import complain
from gridbazaar.errors import GridbazaarError

app = typer.Typer(
    help="A distributed multi-agent energy market for microgrids.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for module in (run, check, examples, reproduce, report, site, sweep, check_strategy, programs):
    app.add_typer(module.commands)


def main() -> None:
    try:
        app(prog_name="gridbazaar")
    except GridbazaarError as error:
        complain(str(error))
        sys.exit(error.exit_status)
