"""The market as a PettingZoo parallel environment: chosen agents learn, the rest bid as usual."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
from msgspec import structs
from numpy.typing import ArrayLike, NDArray

from gridbazaar.agents.delivery import pinned
from gridbazaar.agents.strategies.base import Strategy
from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import GridbazaarError, InputError, suggestion
from gridbazaar.common.members import picked_or_refused
from gridbazaar.devices.portfolio import joint_ranges
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.protocols.messages import ENERGY, Quote, Range
from gridbazaar.scenario.loader import ScenarioLike, load_scenario
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.model import MarketModel

try:
    from gymnasium.spaces import Box
    from pettingzoo import ParallelEnv
except ImportError as missing:
    raise ImportError("MarketEnv needs PettingZoo: pip install 'gridbazaar[learning]'") from missing


class Learner(Strategy):
    action: Array
    """Between −1 and 1, for each slot of the day being settled."""


class PriceLearner(Learner):
    """Optimises against prices shaded by the action: at 1, double the typical price."""

    def prepare(self) -> None:
        self._shading: Array | None = None

    def bid(self, quote: Quote) -> Array:
        if self._shading is None:
            # Fixed for the day, so that the agent's problem stays convex and the rounds converge.
            self._shading = self.horizon.zeros()
            self._shading[: len(self.action)] = self.action * np.abs(quote.price).mean()
        return self.optimise(quote, price=quote.price + self._shading)


class PowerLearner(Learner):
    """Takes the power that the action picks from its range, or the nearest that it can deliver."""

    def prepare(self) -> None:
        limits = joint_ranges(list(self.devices.values()), self.horizon)[ENERGY]
        if not isinstance(limits, Range):
            raise InputError(
                "a device with no limits() leaves no range for the action to pick from"
            )
        lower, upper = (limit[: len(self.action)] for limit in (limits.lower, limits.upper))
        self._wanted = lower + (self.action + 1) / 2 * (upper - lower)

    def bid(self, quote: Quote) -> Array:
        today = len(self._wanted)
        held = pinned(quote, np.concatenate([self._wanted, quote.anchor[today:]]))
        stiffness = np.concatenate([held.stiffness[:today], quote.stiffness[today:]])
        return self.optimise(structs.replace(held, stiffness=stiffness))


LEARNERS: dict[str, type[Learner]] = {"price": PriceLearner, "power": PowerLearner}


Observations: TypeAlias = dict[str, NDArray[np.float32]]
Infos: TypeAlias = dict[str, dict[str, Any]]
Flags: TypeAlias = dict[str, bool]


class MarketEnv(ParallelEnv):  # type: ignore[misc]
    """The market as a PettingZoo parallel environment.

    A step is a day's clearing, and an episode is the scenario's days. An observation is the day's
    opening prices, the agent's nominal net load, its stored energy and the share of the episode
    that has passed. The reward is minus its bill and its devices' costs.
    """

    metadata: ClassVar = {"name": "gridbazaar_v0", "render_modes": []}
    render_mode = None

    def __init__(
        self,
        scenario: ScenarioLike,
        learners: Iterable[str],
        *,
        action: Literal["price", "power"] = "price",
        failure_reward: float = -1000.0,
    ) -> None:
        if action not in LEARNERS:
            raise InputError(f"unknown action '{action}'; {suggestion(action, LEARNERS)}")
        self._scenario = load_scenario(scenario)
        if self._scenario.setting.time.intraday:
            raise InputError("time.intraday cannot be combined with MarketEnv, whose step is a day")
        self._learner, self._failure_reward = LEARNERS[action], failure_reward
        self.possible_agents = _chosen(self._scenario, learners)
        self.agents: list[str] = []
        self._seeds: np.random.Generator | None = None
        setting = self._scenario.setting
        self._days = setting.time.day_count
        self._slots = slots = max(setting.horizon(day).settled for day in range(self._days))
        self.action_spaces = {name: Box(-1, 1, (slots,)) for name in self.possible_agents}
        self.observation_spaces = {
            name: Box(-np.inf, np.inf, (2 * slots + 2,)) for name in self.possible_agents
        }

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[Observations, Infos]:
        """With no seed, the first episode has the scenario's, and later ones draw their own."""
        scenario = self._scenario
        if seed is None and self._seeds is not None:
            seed = int(self._seeds.integers(2**31))
        else:
            seed = scenario.setting.seed if seed is None else int(seed)
            self._seeds = np.random.default_rng(seed)
        if seed != scenario.setting.seed:
            scenario = load_scenario({**scenario.source, "seed": seed}, folder=scenario.folder)
        learning = {"strategy": self._learner, "options": {}}
        agents = tuple(
            spec.model_copy(update=learning) if spec.name in self.action_spaces else spec
            for spec in scenario.agents
        )
        self.model = MarketModel(replace(scenario, agents=agents), collect_agents=False)
        if not self.model.running:
            self.model.result().require_converged()
        self.agents = list(self.possible_agents)
        return self._observations(), {name: {} for name in self.agents}

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[Observations, dict[str, float], Flags, Flags, Infos]:
        if not self.agents:
            raise GridbazaarError("no episode is running: call reset()")
        model, today = self.model, self.model.day
        for name in self.agents:
            self._act(name, actions.get(name))
        model.run_day()
        outcome = model.operator.days[today]
        for name in outcome.faults.keys() & self.agents:
            raise GridbazaarError(f"agent '{name}': {outcome.faults[name]}")
        # A day can also be found infeasible as it opens, through what the last one left.
        last = model.operator.days[-1]
        failed = last.status != "converged"
        infos: Infos = {
            name: {"status": last.status, "reason": last.reason} for name in self.agents
        }
        rewards = dict.fromkeys(self.agents, self._failure_reward if failed else 0.0)
        for name in self.agents if outcome.status == "converged" else ():
            infos[name] |= self._settled(name, outcome)
            rewards[name] -= infos[name]["paid"] + infos[name]["cost"]
        observations, ended = self._observations(), dict.fromkeys(self.agents, not model.running)
        self.agents = self.agents if model.running else []
        return observations, rewards, ended, dict.fromkeys(ended, False), infos

    def _act(self, name: str, given: ArrayLike | None) -> None:
        action = np.asarray(() if given is None else given, dtype=np.float64)
        if action.shape != (self._slots,) or not np.isfinite(action).all():
            raise InputError(f"agent '{name}': an action is {self._slots} finite numbers")
        learner = self._strategy(name)
        learner.action = np.clip(action[: learner.horizon.settled], -1, 1)

    def _settled(self, name: str, outcome: DayOutcome) -> dict[str, Any]:
        row = outcome.agents.index(name)
        return {
            "paid": float(outcome.accounts.paid[row]),
            "cost": self.model.agent(name)._cost_on(outcome.day),
            "power": outcome.power[row].copy(),
            "price": next(iter(outcome.price.values())).copy(),
        }

    def _strategy(self, name: str) -> Learner:
        learner = self.model.agent(name).strategy
        assert isinstance(learner, Learner)
        return learner

    def _observations(self) -> Observations:
        return {name: self._observation(self._strategy(name)) for name in self.agents}

    def _observation(self, learner: Learner) -> NDArray[np.float32]:
        horizon, devices = learner.horizon, learner.devices.values()
        nominal = [power for device in devices if (power := device.baseline(horizon)) is not None]
        stored = sum(terms.energy for device in devices if (terms := device.store_terms(horizon)))
        price = self.model.operator.price

        def of_today(series: Array) -> Array:
            return np.pad(series[: horizon.settled], (0, self._slots - horizon.settled))

        parts = (
            of_today(price if self.model.running and price is not None else horizon.zeros()),
            of_today(sum(nominal, horizon.zeros())),
            [stored, self.model.day / self._days],
        )
        return np.concatenate(parts).astype(np.float32)


def _chosen(scenario: Scenario, patterns: Iterable[str]) -> list[str]:
    names = [spec.name for spec in scenario.participants if spec.devices]
    chosen: list[str] = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        chosen += picked_or_refused(pattern, names, "no agent with devices is")
    if not chosen:
        raise InputError("name at least one agent that learns")
    return list(dict.fromkeys(chosen))
