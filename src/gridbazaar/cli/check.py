"""`gridbazaar check`."""

from collections import Counter

import typer

from gridbazaar.cli.terminal import ScenarioArgument, say, warn

commands = typer.Typer()


@commands.command()
def check(scenario: ScenarioArgument) -> None:
    """Validate a scenario, and say what was read."""
    from gridbazaar.agents.host import Host
    from gridbazaar.errors import located
    from gridbazaar.scenario.loader import load_scenario

    loaded = load_scenario(scenario)
    with located(scenario):
        Host(loaded.participants, loaded.setting, loaded.folder)
    time, units = loaded.setting.time, loaded.setting.units
    say(f"{loaded.name}: valid", "bold green")
    say(f"  Time     {time.count} slots of {time.hours * 60:g} min from {time.describe(0)}")
    say(f"  Market   {loaded.setting.market.mechanism}, in {units.power} and {units.price}")
    say(f"  Agents   {_tally(Counter(agent.type for agent in loaded.agents))}")
    say(f"  Devices  {_tally(Counter(d.kind for agent in loaded.agents for d in agent.devices))}")
    for warning in loaded.warnings:
        warn(warning)


def _tally(counts: Counter[str]) -> str:
    return ", ".join(
        f"{count} {'type ' * (len(kind) == 1)}{kind}" for kind, count in counts.items()
    )
