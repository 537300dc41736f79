"""A demand-response program's items in the bills. The operator pays and collects them."""

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.horizon import Horizon
from gridbazaar.market.book import Book
from gridbazaar.scenario.offers import offer
from gridbazaar.scenario.programs import Programs


def program_items(
    programs: Programs | None, book: Book, horizon: Horizon, price: Array
) -> dict[str, Array]:
    """What each agent pays, by item. `price` has a row per agent and covers the settled slots.

    Under a time-based program the enrolled load pays the program's price in place of the market's.
    """
    if programs is None or programs.active is None:
        return {}
    terms, settled = offer(programs, horizon), slice(horizon.settled)
    load, reduced, refused = np.zeros((3, book.agents, horizon.settled))
    for agent, join in enumerate(book.joins):
        if declared := join.response:
            load[agent] = declared.load[settled] * horizon.hours
            reduced[agent] = declared.reduced[settled] * horizon.hours
            refused[agent] = declared.refused[settled] * horizon.hours
    if terms.price is not None:
        return {"program_tariff": (load * (terms.price[settled] - price)).sum(axis=1)}
    return {
        "program_incentive": -reduced @ terms.incentive[settled],
        "program_penalty": refused @ terms.penalty[settled],
    }
