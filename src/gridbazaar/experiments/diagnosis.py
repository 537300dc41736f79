"""Naming the private limit behind a market that cannot balance.

The operator sees only the gap. Whoever holds the whole scenario can lift one limit at a time.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from gridbazaar.errors import GridbazaarError
from gridbazaar.experiments.central import solve_centrally
from gridbazaar.scenario.schema import Scenario

_MOST_TRIALS = 12


def blame(scenario: Scenario, day: int) -> str:
    """The tail of the reason why `day` is infeasible, or nothing if no such limit is the cause."""
    trials = list(islice(_loosened(scenario), _MOST_TRIALS))
    if not trials or _clears(scenario, day):
        return ""
    return next(
        (f"; it would balance but for {limit}" for limit, free in trials if _clears(free, day)),
        "",
    )


def _loosened(scenario: Scenario) -> Iterator[tuple[str, Scenario]]:
    for agent in scenario.agents:
        for device in agent.devices:
            for limit, free in device.loosened().items():
                devices = tuple(free if owned is device else owned for owned in agent.devices)
                changed = agent.model_copy(update={"devices": devices})
                agents = tuple(changed if other is agent else other for other in scenario.agents)
                yield f"the {limit} of agent '{agent.name}'", replace(scenario, agents=agents)


def _clears(scenario: Scenario, day: int) -> bool:
    try:
        days = solve_centrally(scenario).days
    except GridbazaarError:
        return False
    return len(days) > day and days[day].status == "converged"
