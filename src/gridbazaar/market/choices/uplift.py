"""Uplift payments, which cover the loss of a unit that the operator switched on.

With the units' states fixed, the price is the cost of one more unit of energy. That does not pay
for starting and idling, so without an uplift no owner would follow an award.
"""

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.devices.switching import starts_in
from gridbazaar.market.bid_table import BidTable
from gridbazaar.protocols.messages import RESERVE
from gridbazaar.protocols.offers import Unit
from gridbazaar.time.horizon import Horizon

# A loss below this share of the cost is the rounds' tolerance.
_NOISE = 1e-6


def uplift(book: BidTable, horizon: Horizon, amounts: Array, price: Array) -> Array:
    """What each agent pays, or if negative receives. Consumers share it by their net energy."""
    losses, settled = np.zeros(book.agents), slice(horizon.traded)
    for agent, outputs in book.outputs.items():
        award = book.awards.get(agent, {})
        for unit in book.offers.get(agent, ()):
            if isinstance(unit, Unit) and unit.device in award.keys() & outputs.keys():
                on = award[unit.device]
                output = np.clip(outputs[unit.device], unit.min * on, unit.max * on)
                cost = _cost(unit, on, output)[settled].sum()
                loss = cost - (price[book.market[agent]] * output)[settled].sum()
                losses[agent] += loss * (loss > _NOISE * abs(cost))
        if (row := book.extra_rows.get(agent, {}).get(RESERVE)) is not None:
            earned = -(price[book.market[row]] * amounts[row])[settled].sum()
            losses[agent] = max(losses[agent] - max(earned, 0), 0)
    if not losses.any():
        return losses
    consumed = np.maximum(amounts[: book.agents, settled].sum(axis=1), 0)
    consumed *= ~np.isin(book.kinds, ("utility", "storage", "generator"))
    if not consumed.any():
        consumed[book.operator] = 1
    return np.asarray((losses.sum() * consumed / consumed.sum() - losses) * horizon.hours)


def _cost(unit: Unit, on: Array, output: Array) -> Array:
    running = (unit.quadratic * output + unit.linear) * output + unit.no_load * on
    return running + unit.start_cost * starts_in(on, unit.was_on)
