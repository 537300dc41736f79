"""The days of a market and of its aggregators, put together as those of one market."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.ledger.accounts import Accounts, summed
from gridbazaar.market.aggregation.branches import AREA
from gridbazaar.market.aggregation.tree import limits_of_area
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.market.setting import AgentSpec
from gridbazaar.protocols.messages import Range
from gridbazaar.time.horizon import Horizon

# What an aggregator gains on this is no rent of its connection.
_KEPT = ("imbalance_premium",)


def with_areas(
    days: Sequence[DayOutcome], areas: Mapping[str, Sequence[DayOutcome]]
) -> Sequence[DayOutcome]:
    """An aggregator is left with no power, and with what it keeps of all that it passes on."""
    by_day = {name: {day.day: day for day in own} for name, own in areas.items()}
    return [
        _joined(day, {name: own[day.day] for name, own in by_day.items() if day.day in own})
        if areas
        else day
        for day in days
    ]


def connections(
    agents: Sequence[AgentSpec], owners: Sequence[AgentSpec], power: Array, horizon: Horizon
) -> Iterator[tuple[str, Array, Range]]:
    """For each area with a connection, what the `owners` of these rows import, and its limits."""
    areas = {agent.name: agent for agent in agents if agent.kind == "aggregator"}
    imports = {name: np.zeros(power.shape[1]) for name, area in areas.items() if area.connection}
    for owner, own in zip(owners, power, strict=True) if imports else ():
        above = owner.under
        while above:
            if above in imports:
                imports[above] += own
            above = areas[above].under
    for name, imported in imports.items():
        yield name, imported, limits_of_area(areas[name], horizon)


def _joined(day: DayOutcome, areas: Mapping[str, DayOutcome]) -> DayOutcome:
    parts = [day, *areas.values()]
    faults = {name: cause for part in parts for name, cause in part.faults.items()}
    if day.status != "converged":
        return replace(day, faults=faults)
    if failed := next((one for one in areas.values() if one.status != "converged"), None):
        return failed
    agents = tuple(sorted(set(chain.from_iterable(part.agents for part in parts))))
    row_of = {name: row for row, name in enumerate(agents)}
    places = [np.array([*map(row_of.__getitem__, part.agents)]) for part in parts]
    between = np.array([row_of[name] for name in areas], np.intp)

    def placed(rows: Sequence[Array]) -> Array:
        whole = np.zeros((len(agents), rows[0].shape[1]))
        for at, own in zip(places, rows, strict=True):
            whole[at] = own
        whole[between] = 0.0
        return whole

    price = {name: own for name, own in day.price.items() if not name.startswith(AREA)}
    price |= {AREA + name: next(iter(area.price.values())) for name, area in areas.items()}
    may_deviate = any(part.traded is not None for part in parts)
    return replace(
        day,
        price=price,
        agents=agents,
        power=placed([part.power for part in parts]),
        traded=placed([part.positions[1] for part in parts]) if may_deviate else None,
        day_ahead=None if day.day_ahead is None else placed([p.positions[0] for p in parts]),
        accounts=_accounts([part.accounts for part in parts], places, between, len(agents)),
        missing={name: cause for part in parts for name, cause in part.missing.items()},
        faults=faults,
        fell_back=sorted(chain.from_iterable(part.fell_back for part in parts)),
        notes=[note for part in parts for note in part.notes],
    )


def _accounts(
    parts: Sequence[Accounts], places: Sequence[Indices], between: Indices, agents: int
) -> Accounts:
    bare = (replace(part, tariffs={}) for part in parts)
    whole = summed(zip(bare, places, strict=True), agents)
    whole = replace(whole, months=parts[0].months, tariffs=parts[0].tariffs)
    others, before = ~np.isin(np.arange(agents), between), whole.paid
    whole.keep_only(others, whole.items.keys() - _KEPT)
    whole.add("rent", before - whole.paid)
    return whole
