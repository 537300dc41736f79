"""`gridbazaar check-strategy`."""

from typing import Annotated

import typer

from gridbazaar.cli.terminal import say
from gridbazaar.errors import InputError, located

commands = typer.Typer()


@commands.command()
def check_strategy(
    strategy: Annotated[str, typer.Argument(help="module:Class, or a strategy's name.")],
    options: Annotated[
        str, typer.Option(help="The strategy's options, such as '{share: 0.2}'.")
    ] = "{}",
    scenario: Annotated[str | None, typer.Option(help="Try it in this scenario.")] = None,
    agent: Annotated[str | None, typer.Option(help="The agent that it plays there.")] = None,
) -> None:
    """Check that a strategy answers, converges, delivers and repeats."""
    from gridbazaar.scenario.yaml_text import parse_yaml
    from gridbazaar.studies import strategy_check

    with located("--options"):
        if not isinstance(given := parse_yaml(options), dict):
            raise InputError("should be a mapping such as '{share: 0.2}'")
    found = strategy_check.check_strategy(strategy, given, scenario=scenario, agent=agent)
    say(str(found))
    if not found:
        raise typer.Exit(InputError.exit_status)
