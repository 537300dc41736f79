"""Planning the homes' baseline on a second core, while a long run clears on the first."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeAlias

from gridbazaar.common.plugins import is_built_in
from gridbazaar.market.forecasts import ErrorForecast, MeanForecast
from gridbazaar.results.analysis.alone import Schedules
from gridbazaar.results.analysis.baseline import Baselines
from gridbazaar.scenario.part_readers import load_mechanism
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.solvers.compiled.threads import threads

Planned: TypeAlias = Callable[[], Schedules | None]
"""Waits for the homes' plans. With None, the caller must work them out itself."""

# A shorter run is over before a process has started.
LEAST_PERIODS = 200
# With more agents, the market's own solvers use every core.
_MOST_AGENTS = 500


@contextmanager
def planning_meanwhile(scenario: Scenario) -> Iterator[Planned | None]:
    if not _is_worth_a_process(scenario):
        yield None
        return
    from gridbazaar.common.workers import LocalPool

    # Pickled here, as the clearing goes on to fill the scenario's caches.
    sent = pickle.dumps(Scenario(scenario.setting, scenario.agents, {}, scenario.folder))
    pool = LocalPool(1)

    def planned() -> Schedules | None:
        with suppress(Exception):  # The caller meets the same error again, or does without.
            return call.result()
        return None

    try:
        call = pool.submit(_plan, sent)
        yield planned
    finally:
        pool.shutdown(wait=False)


def _is_worth_a_process(scenario: Scenario) -> bool:
    """Users' code stays in their own process."""
    setting, agents = scenario.setting, scenario.agents
    days = setting.time if any(agent.is_unsure for agent in agents) else setting.time.daily()
    if threads() < 2 or len(days.periods) < LEAST_PERIODS or len(agents) > _MOST_AGENTS:
        return False
    parts: list[object] = [load_mechanism(setting, scenario.folder), *setting.market.charges]
    parts += [device for agent in agents for device in agent.devices]
    return all(is_built_in(type(part)) for part in parts) and all(
        agent.strategy is None and isinstance(agent.forecast, ErrorForecast | MeanForecast | None)
        for agent in agents
    )


def _plan(sent: bytes) -> Schedules | None:
    scenario = pickle.loads(sent)
    return Baselines(scenario, load_mechanism(scenario.setting, scenario.folder)).planned()
