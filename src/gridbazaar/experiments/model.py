"""The market as a Mesa model."""

from collections.abc import Sequence

import mesa

from gridbazaar.agents.host import Host
from gridbazaar.agents.operator import Operator
from gridbazaar.arrays import Array
from gridbazaar.protocols.messages import Bid, FromAgent
from gridbazaar.results.assembly import Record, full_result
from gridbazaar.results.result import Result
from gridbazaar.scenario.loader import ScenarioLike, load_scenario
from gridbazaar.scenario.schema import AgentSpec


class MarketAgent(mesa.Agent):  # type: ignore[misc]
    """A participant as Mesa sees it."""

    def __init__(self, model: "MarketModel", spec: AgentSpec) -> None:
        super().__init__(model)
        self.name, self.kind, self.type = spec.name, spec.kind, spec.type
        self.bid: Array | None = None


class MarketModel(mesa.Model):  # type: ignore[misc]
    """A step is a round. `running` turns false when the last day has ended."""

    def __init__(self, scenario: ScenarioLike, *, collect_agents: bool = True) -> None:
        self._scenario = loaded = load_scenario(scenario)
        super().__init__(rng=loaded.setting.seed)
        self._host = Host(loaded.participants, loaded.setting, loaded.folder)
        members = [agent.member for agent in loaded.agents]
        self.operator = Operator(loaded.operator, loaded.setting, members, folder=loaded.folder)
        self._by_name = {spec.name: MarketAgent(self, spec) for spec in loaded.participants}
        self.datacollector = mesa.DataCollector(
            model_reporters={
                "phase": lambda model: model.operator.rounds[-1].phase,
                "imbalance": lambda model: model.operator.rounds[-1].imbalance,
                "price": lambda model: model.operator.price,
            },
            agent_reporters={"name": "name", "type": "type", "bid": "bid"}
            if collect_agents
            else None,
        )

    def step(self) -> None:
        operator, played = self.operator, len(self.operator.rounds)
        while not operator.done and (len(operator.rounds) == played or not operator.quoting):
            answers = self._host.handle(operator.outgoing)
            self._note(answers)
            operator.advance(answers)
        if len(operator.rounds) > played:
            self.datacollector.collect(self)
        self.running = not operator.done

    def result(self) -> Result:
        """The result tables, once the model has stopped running."""
        if self.running:
            raise RuntimeError("the market is still running: step it until `running` is false")
        operator = self.operator
        histories = {**self._host.histories, operator.own.name: operator.own.history}
        return full_result(
            self._scenario, Record(operator.days, operator.rounds, histories), "mesa"
        )

    def _note(self, answers: Sequence[FromAgent]) -> None:
        for answer in answers:
            if isinstance(answer, Bid):
                self._by_name[answer.agent].bid = answer.power
