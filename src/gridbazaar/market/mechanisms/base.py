"""What every mechanism is, and the one that the others depart from."""

from collections.abc import Sequence
from typing import Any, ClassVar, TypeAlias

from gridbazaar.devices.base import Device
from gridbazaar.ledger.charges.base import Charge, ImbalancePremium
from gridbazaar.ledger.ledger import Ledger
from gridbazaar.market.clearing import Clearing
from gridbazaar.market.groups import Playing
from gridbazaar.market.programs.terms import ProgramPayments
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.market.settlement import Cleared
from gridbazaar.time.horizon import Horizon

Steps: TypeAlias = Playing[Cleared]


class Mechanism:
    """The rules by which a market clears. A subclass usually writes `clear`."""

    description: ClassVar[str] = ""
    """What its price means, for the report."""
    minimises_cost: ClassVar[bool] = False
    """Whether it aims for the schedules with the least total cost."""
    first_baseline: ClassVar[str] = "optimised"
    """With `passive`, a run is first compared with homes that have no PV, battery or trade."""

    def check(self, agents: Sequence[AgentSpec]) -> None:
        """Raise an InputError if it cannot work with these agents."""

    def as_bid(self, spec: AgentSpec, devices: tuple[Device, ...]) -> tuple[Device, ...]:
        """The devices as their owner bids them. This runs in the owner's process."""
        return devices

    def declare(
        self, spec: AgentSpec, devices: Sequence[Device], horizon: Horizon
    ) -> dict[str, Any]:
        """Further fields of the agent's Join. This too runs in the owner's process."""
        return {}

    def charges(self) -> Sequence[Charge]:
        """The charges that belong to it. They come before the scenario's own."""
        return ()

    def clear(self, day: Clearing) -> Steps:
        yield from day.find_equilibrium()
        return (yield from day.deliver())


class Welfare(Mechanism):
    description = "The marginal cost of energy in each slot. Every agent trades at it."
    minimises_cost = True


def ledger_for(setting: Setting, mechanism: Mechanism) -> Ledger:
    """With every charge of the run, in the order in which they are billed."""
    charges = list(mechanism.charges())
    if setting.programs and setting.programs.active:
        charges.append(ProgramPayments(programs=setting.programs))
    if setting.market.sharing is None:
        charges.append(ImbalancePremium(share=setting.market.imbalance_premium))
    return Ledger([*charges, *setting.market.charges], setting.market.sharing)
