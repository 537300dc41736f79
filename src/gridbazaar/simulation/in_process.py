"""A whole run in this process.

It has the agents and the loop of `MarketModel`, and so its results. Nobody looks on between its
rounds, so it does without Mesa, which takes longer to import than a small market takes to clear.
"""

import gc
from collections.abc import Callable

from gridbazaar.agents.host import Host
from gridbazaar.agents.operator import Exchange, Operator
from gridbazaar.market.outcome import Round
from gridbazaar.results.build import Record
from gridbazaar.results.memory import release_freed
from gridbazaar.scenario.scenario import Scenario


def run_in_process(scenario: Scenario, on_round: Callable[[Round], None] | None) -> Record:
    host, operator = host_and_operator(scenario)
    while not operator.done:
        for played in next_exchange(operator, host).rounds:
            if played.round == 1:
                release_freed()  # The agents' problems have just been packed together.
            if on_round:
                on_round(played)
    histories = host.histories | {operator.own.name: operator.own.history}
    return Record(operator.days, operator.rounds, histories)


def host_and_operator(scenario: Scenario) -> tuple[Host, Operator]:
    setting, folder = scenario.setting, scenario.folder
    host = Host(scenario.participants, setting, folder)
    members = [agent.member for agent in scenario.agents]
    return host, Operator(scenario.operator, setting, members, folder=folder)


def next_exchange(operator: Operator, host: Host) -> Exchange:
    # A round's thousands of short-lived messages would set off collections that find nothing.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return next(operator.exchanges(host.handle))
    finally:
        if collecting:
            gc.enable()
