"""The reference: the same devices, tariffs and settlement, with one solver in place of rounds."""

from collections.abc import Mapping, Sequence

from gridbazaar.agents.host import Host
from gridbazaar.agents.participant import Participant
from gridbazaar.common.errors import InfeasibleError, InputError, SolveError
from gridbazaar.ledger.ledger import Ledger
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.choices import commitment
from gridbazaar.market.congestion import with_overload_named
from gridbazaar.market.mechanisms.base import ledger_for
from gridbazaar.market.outcome import DayOutcome, NotCleared, add_period, settled_day
from gridbazaar.market.outlook import with_outlook
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.market.settlement import Cleared, Trades, settle
from gridbazaar.protocols.messages import Open, Status
from gridbazaar.results.build import Record
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.central.day import CentralDay
from gridbazaar.time.horizon import Horizon


def solve_centrally(scenario: Scenario) -> Record:
    """Every agent is taken to optimise, and to forecast without error."""
    setting = scenario.setting
    host = Host(map(_optimising, scenario.agents), setting, scenario.folder)
    ledger = ledger_for(setting, host.mechanism)
    days: list[DayOutcome] = []
    for number, period in enumerate(setting.time.periods):
        horizon = setting.horizon(number)
        try:
            add_period(days, _clear(setting, number, horizon, host.participants, ledger, days))
        except NotCleared as failure:
            add_period(days, failure.outcome(period.day, horizon, {}))
            break
    return Record(days, [], host.histories)


def _optimising(spec: AgentSpec) -> AgentSpec:
    if spec.strategy is not None and not spec.devices:
        raise InputError(
            f"agent '{spec.name}' has only a strategy, so it cannot be solved centrally; give it "
            "devices, or use another mode"
        )
    return spec.optimising()


def _clear(
    setting: Setting,
    period: int,
    horizon: Horizon,
    agents: Mapping[str, Participant],
    ledger: Ledger,
    past: Sequence[DayOutcome],
) -> DayOutcome:
    joins = []
    for name, agent in agents.items():
        agent.begin(period, horizon)
        joins.append(agent.join(Open(run="central", day=period, round=0, agent=name)))
    book = BidTable({name: agent.spec for name, agent in agents.items()}, joins, horizon.slots)
    devices = [agents[name].as_bid for name in book.index]
    solver = CentralDay(setting, with_outlook(horizon, joins, past), book, ledger, devices)
    try:
        solver.solve(commitment.draws(book.agents, setting.seed, period))
    except SolveError as error:
        status: Status = "infeasible" if isinstance(error, InfeasibleError) else "not_converged"
        failure = NotCleared(status, str(error))
        raise with_overload_named(failure, book, devices[book.operator], setting, horizon) from None
    except NotCleared as failure:
        raise with_overload_named(failure, book, devices[book.operator], setting, horizon) from None
    for name, plans in zip(book.index, solver.plans, strict=True):
        agents[name].book(plans)
    trades = Trades(book.bids, solver.price)
    cleared, accounts = settle(ledger, book, horizon, Cleared(trades, trades))
    outcome = settled_day(setting.time.period(period).day, horizon, book, cleared, accounts, {})
    if not setting.time.days:
        outcome.details.update(solver.details)
    return outcome
