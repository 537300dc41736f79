"""The reference: the same devices, tariffs and settlement, with one solver in place of rounds."""

from collections.abc import Mapping

from gridbazaar.agents.host import Host
from gridbazaar.agents.participant import Participant
from gridbazaar.errors import InputError, SolveError
from gridbazaar.experiments.central_day import CentralDay
from gridbazaar.horizon import Horizon
from gridbazaar.market import commitment
from gridbazaar.market.book import Book
from gridbazaar.market.outcome import DayOutcome, NotCleared, settled_day
from gridbazaar.market.settlement import Settlement, Trades
from gridbazaar.protocols.messages import Open
from gridbazaar.results.assembly import Record
from gridbazaar.scenario.schema import AgentSpec, Scenario, Setting


def solve_centrally(scenario: Scenario) -> Record:
    """Every agent is taken to optimise, and to forecast without error."""
    setting = scenario.setting
    host = Host(map(_optimising, scenario.agents), setting)
    settlement, days = Settlement(setting), []
    for day in range(setting.time.clearings):
        horizon = setting.horizon(day)
        try:
            days.append(_clear(setting, day, horizon, host.participants, settlement))
        except NotCleared as failure:
            days.append(failure.outcome(day, horizon, {}))
            break
    return Record(days, [], host.histories)


def _optimising(spec: AgentSpec) -> AgentSpec:
    if spec.strategy is not None and not spec.devices:
        raise InputError(
            f"agent '{spec.name}' has only a strategy, so it cannot be solved centrally"
        )
    return spec.model_copy(update={"strategy": None, "forecast_error": 0.0})


def _clear(
    setting: Setting,
    day: int,
    horizon: Horizon,
    agents: Mapping[str, Participant],
    settlement: Settlement,
) -> DayOutcome:
    joins = []
    for name, agent in agents.items():
        agent.begin(day, horizon)
        joins.append(agent.join(Open(run="central", day=day, round=0, agent=name)))
    book = Book({name: agent.spec for name, agent in agents.items()}, joins, horizon.slots)
    devices = [agents[name].as_bid for name in book.index]
    solver = CentralDay(setting, horizon, book, settlement.tariffs(book, horizon), devices)
    try:
        solver.solve(commitment.draws(book.agents, setting.seed, day))
    except SolveError as error:
        raise NotCleared("not_converged", str(error)) from None
    for name, plans in zip(book.index, solver.plans, strict=True):
        agents[name].book(plans)
    trades = Trades(book.bids, solver.price)
    accounts = settlement.settle(book, horizon, trades, trades)
    outcome = settled_day(day, horizon, book, trades, trades, accounts, {})
    if not setting.time.days:
        outcome.details.update(solver.details)
    return outcome
