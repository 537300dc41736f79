"""The market as a Mesa model, with what `mesa.batch_run` needs on Mesa 3.3 and 3.5."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import mesa
import numpy as np

from gridbazaar.agents.host import Host
from gridbazaar.agents.operator import Exchange, Operator
from gridbazaar.agents.participant import Participant
from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import GridbazaarError, InputError
from gridbazaar.common.memory import without_collection
from gridbazaar.market.setting import AgentSpec
from gridbazaar.market.sheets import besides_rows
from gridbazaar.protocols.messages import Bill
from gridbazaar.results.areas import with_areas
from gridbazaar.results.build import Record, full_result
from gridbazaar.results.result import Result
from gridbazaar.scenario.loader import ScenarioLike, load_scenario, read_agent, with_agents
from gridbazaar.scenario.overrides import changed
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.agent import AggregatorAgent, MarketAgent


class MarketModel(mesa.Model):  # type: ignore[misc]
    """The market as a Mesa model, in which each step is one round.

    `running` turns false when the last day has ended. Between days, agents can be added, changed
    and removed, and the model can be copied.

    `rng` or `seed` replaces the scenario's seed, and `changes` sets any of its fields by path. The
    reporters are added to those of `datacollector`. With `collect_agents=False`, it collects no
    agents' data and no prices.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        rng: Any = None,
        changes: Mapping[str, object] | None = None,
        collect_agents: bool = True,
        model_reporters: Mapping[str, Any] | None = None,
        agent_reporters: Mapping[str, Any] | None = None,
        # Mesa 3.5's batch_run overwrites an argument that is declared as `seed`.
        **seeding: int | None,
    ) -> None:
        for unknown in seeding.keys() - {"seed"}:
            raise TypeError(f"MarketModel() got an unexpected keyword argument '{unknown}'")
        loaded = _loaded(scenario, changes or {}, chosen_seed(seeding.get("seed"), rng))
        super().__init__(rng=loaded.setting.seed)
        if "_scenario" in vars(self):
            # With Mesa 3.5's own kind of scenario, SolaraViz would pass that in place of ours.
            self._scenario = None
        self._loaded, self._last_id = loaded, 0
        setting, members = loaded.setting, [a.member for a in loaded.agents if not a.under]
        self._host = Host(loaded.participants, setting, loaded.folder, loaded._stacks)
        self.operator = Operator(loaded.operator, setting, members, folder=loaded.folder)
        self._by_name: dict[str, MarketAgent] = {}
        for host in self._host.hosts():
            self._by_name |= {
                n: MarketAgent(self, one, host) for n, one in host.participants.items()
            }
            self._by_name |= {n: AggregatorAgent(self, a, host) for n, (a, _) in host.areas.items()}
        self._left: dict[str, Participant] = {}
        self._amended = False
        of_rounds = {**_OF_ROUNDS, "price": "price"} if collect_agents else _OF_ROUNDS
        self.datacollector = Collector(
            {**of_rounds, **(model_reporters or {})},
            {**_OF_AGENTS, **(agent_reporters or {})} if collect_agents else {},
        )
        self.price: Array | None = None
        """The price of energy in each slot, as quoted in the latest round."""
        self._reach_next_round()
        if not self.running:
            # A batch needs a row from every run, also from one that cannot open.
            self.datacollector.collect(self)

    @property
    def day(self) -> int:
        """How many days have ended."""
        return self.operator.day

    @property
    def between_days(self) -> bool:
        """Whether no round of the coming day has been played, so that agents can be changed."""
        return self.operator.between_days

    def agent(self, name: str) -> MarketAgent:
        return self._by_name[name]

    def add_agent(self, written: Mapping[str, Any] | None = None, /, **fields: Any) -> MarketAgent:
        """Add a member, written as in a scenario. It trades from the coming day on."""
        spec = read_agent(self._loaded, {**(written or {}), **fields})
        if spec.name in self._left:
            raise InputError(f"an agent called '{spec.name}' has left; names must differ")
        scenario = self._with([*self._loaded.agents, spec])
        host = self._by_name[spec.under]._host.areas[spec.under][1] if spec.under else self._host
        self._by_name[spec.name] = agent = MarketAgent(self, host.add(spec), host)
        self._adopt(scenario)
        return agent

    def step(self) -> None:
        """Step the agents that are the user's own, and then play a round."""
        if self.operator.done or not self._by_name:
            return
        for kind in [kind for kind in self.agents_by_type if not issubclass(kind, MarketAgent)]:
            self.agents_by_type[kind].do("step")
        self._open()
        if not self.operator.done:
            self.price = self.operator.price
            self._exchange()
            self._reach_next_round()
        self.datacollector.collect(self)

    def run_day(self) -> None:
        """Step until the day being cleared has ended."""
        today = self.day
        while self.running and self.day == today:
            self.step()

    def result(self) -> Result:
        """The result tables of the days that have ended."""
        if not self.day:
            raise GridbazaarError("the market is still running its first day: call run_day() first")
        agents = (*self._loaded.agents, *(one.spec for one in self._left.values()))
        return full_result(replace(self._loaded, agents=agents), self._record(), "mesa")

    def register_agent(self, agent: Any) -> None:
        """Count agents here: Mesa 3.3 does so in a class attribute that never lets a model go."""
        if (counters := getattr(mesa.Agent, "_ids", None)) is not None:
            counters.pop(self, None)
            agent.unique_id = self._last_id = self._last_id + 1
        super().register_agent(agent)

    def remove_all_agents(self) -> None:
        """Mesa's way to dispose of a model. It ends the run, as there is nobody left to trade."""
        self.running, self._by_name = False, {}
        super().remove_all_agents()

    def _record(self) -> Record:
        operator = self.operator
        everyone = {**self._left, **self._host.everyone(), operator.own.name: operator.own}
        areas = {name: one.outcomes for name, one in self._host.aggregators().items()}
        return Record(
            with_areas(operator.days[: self.day], areas),
            [played for played in operator.rounds if played.day < self.day],
            {name: one.history for name, one in everyone.items()},
            {name: one.former for name, one in everyone.items()},
            self._why_no_baselines(),
        )

    def _why_no_baselines(self) -> str:
        if self._amended:
            return "the members or their devices changed during the run"
        return "" if self.operator.done else "the run has days to go"

    def _amend(self, name: str, spec: AgentSpec, *, new_strategy: bool = False) -> None:
        if name in self._left:
            raise InputError(f"agent '{name}' has left the market")
        scenario = self._with([spec if one.name == name else one for one in self._loaded.agents])
        self._by_name[name]._participant.change(spec, new_strategy=new_strategy)
        self._adopt(scenario, same_community=new_strategy)

    def _dismiss(self, name: str) -> None:
        if name not in self._by_name or (self.operator.done and not self._can_change()):
            return
        scenario = self._with([one for one in self._loaded.agents if one.name != name])
        participant = self._by_name[name]._host.participants.pop(name)
        if participant.history or any(name in day.agents for day in self.operator.days):
            self._left[name] = participant
        del self._by_name[name]
        self._adopt(scenario)

    def _can_change(self) -> bool:
        """A day that could not even open can still be mended."""
        return self.between_days and _status_of(self) != "converged"

    def _with(self, agents: list[AgentSpec]) -> Scenario:
        if not self._can_change():
            raise GridbazaarError(
                "the run has ended, so its agents cannot change"
                if self.operator.done
                else "agents can change only between days: call run_day() first"
            )
        return with_agents(self._loaded, agents)

    def _adopt(self, scenario: Scenario, *, same_community: bool = False) -> None:
        """A change to one agent can change others: their bus's name, or the operator's network."""
        operator = self.operator
        everyone, aggregators = self._host.everyone(), self._host.aggregators()
        for spec in (spec for spec in scenario.agents if spec.name not in aggregators):
            participant = everyone.get(spec.name, operator.own)
            if participant.spec is not spec:
                participant.change(spec)
        for host in self._host.hosts():
            host.regroup()
        self._loaded, self.running = scenario, True
        for one in (operator, *aggregators.values()):
            one.set_members(spec for spec in scenario.agents if spec.under == one.area)
        operator.reopen()
        self._amended |= bool(operator.days) and not same_community

    def _set_up(self, participant: Participant) -> None:
        """Its devices are then those of the coming day, or else of the last that it traded on."""
        period = self.operator.period
        if participant.name in self._left or _status_of(self) == "converged":
            period = max(participant.history, default=0)
        participant.begin(period, self._host.horizon(period))

    def _open(self) -> None:
        """A change or a copy leaves the day to be opened again."""
        if not (self.operator.done or self.operator.quoting):
            self._reach_next_round()

    def _reach_next_round(self) -> None:
        """Settle and open days, which takes no step."""
        while not (self.operator.done or self.operator.quoting):
            bills = [m for m in besides_rows(self._exchange().requests) if isinstance(m, Bill)]
            for bill in (bill for bill in bills if not bill.is_draft):
                self._by_name[bill.agent]._charge(bill.paid)
        self.running = not self.operator.done

    @without_collection()
    def _exchange(self) -> Exchange:
        return next(self.operator.exchanges(self._host.handle))


def _loaded(scenario: ScenarioLike, changes: Mapping[str, object], seed: int | None) -> Scenario:
    loaded = load_scenario(scenario)
    loaded.setting.time.require_last_day()
    if seed is None and "seed" not in changes and (iteration := batch_iteration()):
        seed = loaded.setting.seed + iteration
    if seed is not None and (changes or seed != loaded.setting.seed):
        changes = {**changes, "seed": seed}
    if changes:
        return load_scenario(changed(loaded.source, changes), folder=loaded.folder)
    return loaded


def _of_last_round(model: MarketModel, field: str) -> object:
    return getattr(model.operator.rounds[-1], field) if model.operator.rounds else None


def _status_of(model: MarketModel) -> str:
    return model.operator.days[-1].status if model.operator.done else "running"


def _seed_of(model: MarketModel) -> int:
    return model._loaded.setting.seed


_OF_ROUNDS = {
    **{
        name: partial(_of_last_round, field=name)
        for name in ("day", "phase", "imbalance", "movement")
    },
    "status": _status_of,
    "seed": _seed_of,
}
_OF_AGENTS = {field: field for field in ("name", "type", "bid", "paid")}


def chosen_seed(seed: Any, rng: Any) -> int | None:
    """The seed that either of Mesa's two arguments stands for, if any."""
    if seed is not None and rng is not None:
        raise InputError("give either seed or rng, not both")
    given = rng if seed is None else seed
    if given is None:
        return None
    if isinstance(given, Integral):
        return int(given)
    try:
        return int(np.random.default_rng(given).integers(2**31))
    except (TypeError, ValueError):
        raise InputError(f"a seed is a whole number or a NumPy generator, not {given!r}") from None


def batch_iteration() -> int:
    """Which of `batch_run`'s iterations the model is being built for, or else 0.

    Mesa tells a model nothing of this, and expects one with no seed to draw its own. Ours has the
    scenario's, so without looking at the caller every iteration would be the same run.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__") == "mesa.batchrunner" and "iteration" in frame.f_locals:
            return int(frame.f_locals["iteration"])
    return 0


class Collector(mesa.DataCollector):  # type: ignore[misc]
    """Its last row in a batch is that of the last step, which has the last day's bills."""

    def __init__(self, of_model: Mapping[str, Any], of_agents: Mapping[str, Any]) -> None:
        # Mesa would wrap an attribute's name in a local function, which cannot be pickled.
        of_agents = {
            column: partial(_attribute, name=given) if isinstance(given, str) else given
            for column, given in of_agents.items()
        }
        super().__init__(model_reporters=dict(of_model), agent_reporters=of_agents)
        if not hasattr(self, "_collection_steps"):
            self._agent_records = _CountedFromZero()


def _attribute(agent: object, name: str) -> object:
    return getattr(agent, name, None)


class _CountedFromZero(dict[int, Any]):
    """Mesa 3.3's `batch_run` counts steps from 0, but its collector files agents from step 1."""

    def get(self, step: int, default: Any = None) -> Any:
        return super().get(step + 1, default)
