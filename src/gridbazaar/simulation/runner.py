"""Running a scenario in any mode."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Literal, TypeAlias, get_args

from gridbazaar.agents.host import Host
from gridbazaar.agents.operator import Operator
from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.common.memory import release_freed, without_collection
from gridbazaar.ledger.meters import MEMBER_KINDS
from gridbazaar.market.outcome import Round
from gridbazaar.results.analysis.meanwhile import working_meanwhile
from gridbazaar.results.areas import with_areas
from gridbazaar.results.build import Record, full_result
from gridbazaar.results.faults import require_no_faults
from gridbazaar.results.result import Result
from gridbazaar.scenario.areas import flattened
from gridbazaar.scenario.loader import ScenarioLike, load_scenario
from gridbazaar.scenario.scenario import Scenario

Mode: TypeAlias = Literal["mesa", "processes", "central"]
# With more than this share of the energy unmet, a run has no `forecast_cost`.
_MOST_UNMET = 1e-3


def run(
    scenario: ScenarioLike,
    mode: Mode = "mesa",
    *,
    processes: int | None = None,
    on_round: Callable[[Round], None] | None = None,
    strict: bool = False,
) -> Result:
    """Clear a scenario, given as a file, a bundled name, a mapping or a loaded Scenario.

    `mode` is `mesa` to run the agents in this process, `processes` to run them as separate
    processes, or `central` to solve one optimisation problem. `processes` shares the agents among
    that many processes, and `on_round` is called after each round.

    Bad input raises InputError. A market that does not clear returns a result whose `status` says
    so. With `strict`, any fault of an agent raises a GridbazaarError whose exit status is 3.
    """
    if mode not in get_args(Mode):
        raise InputError(f"unknown mode '{mode}'; {suggestion(mode, get_args(Mode))}")
    if processes is not None and (mode != "processes" or processes < 1):
        raise InputError("a number of processes must be at least 1, and needs the mode 'processes'")
    loaded = load_scenario(scenario)
    loaded.setting.time.require_last_day()
    if mode == "central":
        loaded = replace(loaded, agents=flattened(loaded.agents))
    with working_meanwhile(loaded) if mode == "mesa" else nullcontext() as meanwhile:
        result = full_result(loaded, clear(loaded, mode, processes, on_round), mode, meanwhile)
    if mode != "central" and result.converged:
        _add_forecast_cost(result, loaded)
    if strict:
        require_no_faults(result.summary)
    return replace(result, inputs=loaded.inputs)


def _add_forecast_cost(result: Result, scenario: Scenario) -> None:
    """Clear the same days again with foresight, or say why that would tell nothing."""
    if not any(agent.is_unsure for agent in scenario.agents):
        return
    summary, tables = result.summary, result.tables
    unmet = tables["unmet"]["energy"].sum() if "unmet" in tables else 0.0
    if any(agent.strategy for agent in scenario.agents):
        summary["no_forecast_cost"] = "strategies are not run a second time"
    elif summary["faults"]:
        summary["no_forecast_cost"] = "an agent had a fault"
    elif unmet > _MOST_UNMET * tables["devices"]["energy"].clip(lower=0).sum():
        summary["no_forecast_cost"] = "needs that went unmet have no price"
    else:
        record = _in_this_process(scenario.with_foresight(), None)
        if any(day.status != "converged" or day.faults for day in record.days):
            summary["no_forecast_cost"] = "the same days do not clear when they are known"
            return
        total, community = _costs(record, scenario)
        summary["forecast_cost"] = summary["total_cost"] - total
        summary["community_forecast_cost"] = summary["community_cost"] - community


def _costs(record: Record, scenario: Scenario) -> tuple[float, float]:
    """The total cost and the community's, without the work of building the tables."""
    hours = scenario.setting.time.hours
    own = {
        name: hours * float(sum(plan.cost.sum() for plans in history.values() for plan in plans))
        for name, history in record.histories.items()
    }
    members = {agent.name for agent in scenario.agents if agent.kind in MEMBER_KINDS}
    paid = sum(
        amount
        for day in record.days
        for name, amount in zip(day.agents, day.accounts.paid.tolist(), strict=True)
        if name in members
    )
    return sum(own.values()), paid + sum(cost for name, cost in own.items() if name in members)


def clear(
    scenario: Scenario, mode: Mode, processes: int | None, on_round: Callable[[Round], None] | None
) -> Record:
    # Each mode imports only what it needs: cvxpy and ZeroMQ are slow to load.
    if mode == "central":
        from gridbazaar.simulation.central.clearing import solve_centrally

        return solve_centrally(scenario)
    if mode == "processes":
        from gridbazaar.broker.launcher import run_in_processes

        return run_in_processes(scenario, processes, on_round)
    return _in_this_process(scenario, on_round)


def _in_this_process(scenario: Scenario, on_round: Callable[[Round], None] | None) -> Record:
    """The operator and the host that a `MarketModel` steps, without the cost of importing Mesa."""
    setting, folder = scenario.setting, scenario.folder
    host = Host(scenario.participants, setting, folder, scenario._stacks)
    members = [agent.member for agent in scenario.agents if not agent.under]
    operator = Operator(scenario.operator, setting, members, folder=folder)
    exchanges = operator.exchanges(host.handle)
    while not operator.done:
        with without_collection():
            exchange = next(exchanges)
        if len(operator.rounds) == len(exchange.rounds) == 1:
            release_freed()  # The agents' problems have just been packed together.
        if on_round:
            for played in exchange.rounds:
                on_round(played)
    histories = {**host.histories, operator.own.name: operator.own.history}
    areas = {name: one.outcomes for name, one in host.aggregators().items()}
    return Record(with_areas(operator.days, areas), operator.rounds, histories)
