"""Refusing a day whose schedules failed their audit."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridbazaar.agents.history import History
from gridbazaar.devices.audit import BREACH
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.market.setting import AgentSpec
from gridbazaar.results.tables import entries
from gridbazaar.scenario.scenario import Scenario


def until_first_breach(
    scenario: Scenario,
    days: Sequence[DayOutcome],
    histories: Mapping[str, History],
    former: Mapping[str, Mapping[int, AgentSpec]],
) -> Sequence[DayOutcome]:
    """The run ends on such a day, so that no schedule is written that a device cannot follow."""
    specs = {agent.name: agent for agent in scenario.agents}
    cleared = [day for day in days if day.status == "converged"]
    for entry in entries(cleared, list(specs), specs, histories, former):
        for name, excess in entry.plan.states.items():
            if name.startswith(BREACH):
                day, slot = entry.day, int(np.argmax(excess != 0))
                reason = (
                    f"the audit found that device '{entry.labels[1]}' of agent '{entry.agent}' "
                    f"breaks its {name.removeprefix(BREACH)} by {excess[slot]:.4g} in "
                    f"{scenario.setting.time.describe(day.first_slot + slot)}"
                )
                earlier = [other for other in days if other.day < day.day]
                return [*earlier, DayOutcome(day.day, day.first_slot, "not_converged", reason)]
    return days
