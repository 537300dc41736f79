"""The seven indices of Imani and others, and the ranking that weighs them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridbazaar.arrays import Array
from gridbazaar.devices.response import DemandResponse
from gridbazaar.results.result import Result
from gridbazaar.scenario.network.customers import SHED
from gridbazaar.scenario.offers import offer
from gridbazaar.scenario.programs import Weights
from gridbazaar.scenario.schema import Scenario
from gridbazaar.studies.programs.variants import LOST_LOAD

BASE = "base"
PUBLISHED_WEIGHTS = Weights(
    total_cost=0.393,
    customer_profit=0.393,
    peak_reduction=0.062,
    load_factor=0.023,
    peak_to_valley=0.051,
    energy_reduction=0.023,
    energy_consumption=0.055,
)
INDICES = list(Weights.model_fields)
LOWER_IS_BETTER = ("total_cost", "peak_to_valley", "energy_consumption")
_NOT_DEMAND = ("pv", "wind", "scheduled_wind", "generator", "grid", "battery", "network", "net")
# Differences below this share of the cost or of the load are a solver's noise.
_NOISE = 1e-6


@dataclass(frozen=True)
class Measured:
    """What the comparison keeps of one run."""

    load: Array
    """The demand in each slot, before any is shed."""
    operation: float
    """The devices' costs, shedding included, without the customers' lost benefit."""
    incentives: float
    penalties: float
    customer_profit: float
    """The enrolled load's gain over paying the base price for its usual consumption."""
    shed: float
    proven: bool
    """False if the search for the best commitment ended before it could prove its answer."""


def measure(scenario: Scenario, result: Result) -> Measured:
    devices, schedules = result.tables["devices"], result.schedules
    is_shed = devices["device"].isin([SHED, LOST_LOAD]) & (devices["kind"] == "curtailment")
    demand = devices.loc[~is_shed & ~devices["kind"].isin(_NOT_DEMAND), ["agent", "device"]]
    load = schedules.merge(demand).groupby("slot")["power"].sum().to_numpy()
    forgone, incentives, penalties, extra_charges = _customers_money(scenario)
    return Measured(
        load=load,
        operation=float(devices["cost"].sum()) - forgone,
        incentives=incentives,
        penalties=penalties,
        customer_profit=incentives - penalties - forgone - extra_charges,
        shed=round(abs(float(devices.loc[is_shed, "energy"].sum())), 6),
        proven=result.summary.get("choices_proven", True),
    )


def _customers_money(scenario: Scenario) -> list[float]:
    """Lost benefit, incentives, penalties, and what their energy costs beyond the usual."""
    programs, horizon = scenario.setting.programs, scenario.setting.time.whole()
    assert programs is not None and programs.base_price is not None
    terms, base, total = offer(programs, horizon), programs.base_price, np.zeros(4)
    price = base if terms.price is None else terms.price
    for device in (device for agent in scenario.agents for device in agent.devices):
        if isinstance(device, DemandResponse):
            charges = price * device.declared.load - base * device.enrolled
            incentives, penalties = terms.incentive * device.reduced, terms.penalty * device.refused
            total += np.sum([device.forgone, incentives, penalties, charges], axis=1)
    return [float(amount) * horizon.hours for amount in total]


def indices(case: Measured, base: Measured, hours: float) -> dict[str, float]:
    """The seven indices, and then the parts of the cost."""
    peak = case.load.max()
    return {
        "total_cost": case.operation + case.incentives - case.penalties,
        "customer_profit": case.customer_profit,
        "peak_reduction": base.load.max() - peak,
        "load_factor": 100 * case.load.mean() / peak if peak > 0 else 0.0,
        "peak_to_valley": peak - case.load.min(),
        "energy_reduction": (base.load.sum() - case.load.sum()) * hours,
        "energy_consumption": case.load.sum() * hours,
        "operation_cost": case.operation,
        "incentives": case.incentives,
        "penalties": case.penalties,
        "energy_shed": case.shed,
    }


def points(table: pd.DataFrame, weights: Weights) -> pd.DataFrame:
    """What each index adds to the score of each row. A row that is best in all scores 100.

    An index runs from 0 for the worst row to 1 for the best; one on which all agree gives each 1.
    """
    merit = table[INDICES] * [-1 if name in LOWER_IS_BETTER else 1 for name in INDICES]
    span, size = merit.max() - merit.min(), merit.abs().max()
    # A reduction is a small difference of large numbers, and has their noise.
    size["peak_reduction"] = size["peak_to_valley"]
    size["energy_reduction"] = size["energy_consumption"]
    scaled = ((merit - merit.min()) / span.where(span > _NOISE * size)).fillna(1.0)
    shares = pd.Series(weights.model_dump())
    return scaled.mul(100 * shares / shares.sum())
