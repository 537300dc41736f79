"""Working out a long run's baseline and bound on a second core, while it clears on the first."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

from gridbazaar.common.plugins import is_built_in
from gridbazaar.ledger.accounts import Accounts
from gridbazaar.market.forecasts import ErrorForecast, MeanForecast
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.results.analysis.alone import Schedules
from gridbazaar.results.analysis.baseline import Baselines
from gridbazaar.results.analysis.bound import Relaxation, SettledRun, is_simple, relaxation
from gridbazaar.scenario.part_readers import load_mechanism
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.solvers.compiled.threads import threads

Found = TypeVar("Found")
# A shorter run is over before a process has started.
LEAST_PERIODS = 200
# With more agents, the market's own solvers use every core.
_MOST_AGENTS = 500


_relaxed: list[Relaxation] = []
"""In the other process, the problems that wait for the run's prices."""


class Meanwhile:
    """Each answer is None if the caller must work it out itself."""

    def __init__(self, scenario: Scenario, pool: Executor) -> None:
        # Pickled here, as the clearing goes on to fill the scenario's caches.
        self._sent = pickle.dumps(Scenario(scenario.setting, scenario.agents, {}, scenario.folder))
        self._pool, self.planned = pool, _awaiting(pool.submit(_plan, self._sent))
        """Waits for the homes' plans."""
        rules = scenario.setting.market
        self._bounds = (
            is_simple(scenario)
            and not (rules.charges or rules.sharing or rules.reserve is not None)
            and load_mechanism(scenario.setting, scenario.folder).minimises_cost
            and all(agent.optimising() is agent and not agent.tariff for agent in scenario.agents)
            and not scenario.setting.time.intraday
        )
        if self._bounds:
            pool.submit(_relax, self._sent)

    def bounding(self, days: Sequence[DayOutcome]) -> Callable[[], float | None] | None:
        """Starts on the bound at the prices of `days`, and returns what waits for it."""
        if not self._bounds or days[-1].status != "converged":
            return None
        bare = [replace(day, accounts=Accounts()) for day in days]
        with suppress(Exception):  # The process may have died.
            return _awaiting(self._pool.submit(_bound, self._sent, bare))
        return None


def _awaiting(call: "Future[Found]") -> Callable[[], Found | None]:
    def wait() -> Found | None:
        with suppress(Exception):  # The caller meets the same error again, or does without.
            return call.result()
        return None

    return wait


@contextmanager
def working_meanwhile(scenario: Scenario) -> Iterator[Meanwhile | None]:
    if not _is_worth_a_process(scenario):
        yield None
        return
    from gridbazaar.common.workers import LocalPool

    pool = LocalPool(1)
    try:
        yield Meanwhile(scenario, pool)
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


@lru_cache(maxsize=1)
def _scenario(sent: bytes) -> Scenario:
    scenario: Scenario = pickle.loads(sent)
    return scenario


def _plan(sent: bytes) -> Schedules | None:
    scenario = _scenario(sent)
    return Baselines(scenario, load_mechanism(scenario.setting, scenario.folder)).planned()


def _relax(sent: bytes) -> None:
    scenario = _scenario(sent)
    agents = sorted(scenario.agents, key=lambda agent: agent.name)
    _relaxed[:] = [relaxation(scenario, agents, scenario.setting.time.whole())]


def _bound(sent: bytes, days: Sequence[DayOutcome]) -> float:
    return SettledRun(_scenario(sent), days, {}).bound_at_prices(_relaxed.pop())
