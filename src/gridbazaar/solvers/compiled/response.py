"""The best response of built-in devices, for one agent or for a fleet of like ones."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations, pairwise

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.devices.base import Device, Plan
from gridbazaar.devices.shared_limits import limits_among, limits_of
from gridbazaar.protocols.messages import Quote, Range, local_quote
from gridbazaar.solvers.compiled.blocks import TRANSLATIONS, Block, blocks_of
from gridbazaar.solvers.compiled.layout import CHARGE, LIMIT, TermsTable
from gridbazaar.solvers.compiled.pack import Pack, levy_arrays, solve_one, terms_table
from gridbazaar.solvers.compiled.threads import run_all
from gridbazaar.time.horizon import Horizon

# Microseconds for each number.
_WRITING, _LONG = 0.002, 100_000


class CompiledResponse:
    """Holds devices as blocks, and knows where in a pack their last answer lies."""

    def __init__(self, devices: Sequence[Device], horizon: Horizon) -> None:
        self._devices, self.horizon = devices, horizon
        self.agents = horizon.shape[1] if horizon.shape[1:] else 1
        self._spans = [slice(0)] * len(devices)
        parts = [blocks_of(device, horizon) for device in devices]
        blocks, parts = _behind_limits(devices, parts, horizon)
        for place in sorted(range(len(parts)), key=lambda at: parts[at][0].kind == CHARGE):
            self._spans[place] = slice(len(blocks), len(blocks) + len(parts[place]))
            blocks += parts[place]
        self.blocks = blocks
        self.seat: tuple[Pack, int] | None = None
        """Its pack, and the place there of its first agent."""
        self.undecided = any(
            device.has_integer_choices and device.decided is None for device in devices
        )

    @staticmethod
    def covers(devices: Sequence[Device], horizon: Horizon) -> bool:
        return _are_nested(devices) and all(
            type(device) in TRANSLATIONS and not device.extra_limits(horizon) for device in devices
        )

    def solve(self, quote: Quote) -> Array | None:
        """One agent's best net power, or None if it was not found to full accuracy."""
        pack, place = self.seat or (packed([self]), 0)
        table = table_of([quote], self.horizon.slots)
        return solve_one(pack, place, table) if table else None

    def is_whole(self) -> bool:
        """Whether the last answer surely leaves no device a choice to make. It is quick to ask."""
        assert self.seat
        return not (self.undecided or self.seat[0].problems.burns[self.seat[1]])

    def plans(self) -> list[Plan]:
        """What each device does in the last answer."""
        assert self.seat
        values = self.seat[0].values(self.seat[1], self.agents).copy()
        values = values.transpose(1, 2, 0) if self.horizon.shape[1:] else values[0]
        return [
            TRANSLATIONS[type(device)].plan(device, self.horizon, values[span])
            for device, span in zip(self._devices, self._spans, strict=True)
        ]

    def writes(self, series: Array, traits: Array) -> list[Callable[[], None]]:
        """Calls that fill arrays with a row for each block of each agent."""
        if not self.horizon.shape[1:]:
            traits[:] = [block[4:] for block in self.blocks]
            return [partial(_write, series, self.blocks)]
        series = np.moveaxis(series.reshape(self.agents, -1, *series.shape[1:]), 0, -1)
        traits = np.moveaxis(traits.reshape(self.agents, -1, 4), 0, -1)
        for rows, block in zip(traits, self.blocks, strict=True):
            rows[0], rows[1], rows[2], rows[3] = block[4:]
        return [partial(_write, series[at:], [one]) for at, one in enumerate(self.blocks)]


def _write(series: Array, blocks: Sequence[Block]) -> None:
    for rows, block in zip(series, blocks, strict=False):
        rows[0], rows[1], rows[2], rows[3] = block[:4]


def packed(responses: Sequence[CompiledResponse]) -> Pack:
    """Seat them in one new pack, with the answers that they have. All need equally many slots."""
    agents, blocks = np.array([(one.agents, len(one.blocks)) for one in responses]).T
    edges, firsts = np.append(0, np.repeat(blocks, agents).cumsum()), np.append(0, agents.cumsum())
    series, traits = np.empty((edges[-1], 4, responses[0].horizon.slots)), np.empty((edges[-1], 4))
    calls = []
    for response, (start, end) in zip(responses, pairwise(edges[firsts].tolist()), strict=True):
        calls += response.writes(series[start:end], traits[start:end])
    # Only a fleet's rows are long enough for numpy to let another thread run.
    run_all(calls, _WRITING * series.size * (series.size > _LONG * len(calls)))
    pack = Pack(series, traits, edges)
    for response, first in zip(responses, firsts.tolist(), strict=False):
        if response.seat:
            pack.take_over(first, *response.seat)
        response.seat = pack, first
    return pack


def table_of(quotes: Sequence[Quote], slots: int) -> TermsTable | None:
    """A row for each quote. None if one of them has not a number for every slot."""
    rows, own = np.arange(len(quotes)), [(quote.surcharges, quote.peaks, None) for quote in quotes]
    try:
        terms = np.array([(q.price, q.anchor, q.stiffness) for q in quotes], np.float64)
        price, anchor, stiffness = terms.reshape(len(quotes), 3, slots).swapaxes(0, 1)
        return terms_table(price, rows, anchor, stiffness, levy_arrays(own, rows, slots))
    except (TypeError, ValueError):
        return None


def warm_up() -> None:
    """Load the compiled code, compiling it if this is the first run. It starts no thread."""
    one = np.ones(1)
    pack = Pack(np.zeros((1, 4, 1)), np.zeros((1, 4)), np.arange(2))
    table = table_of([local_quote(one, one, one)], 1)
    assert table
    solve_one(pack, 0, table)


def _are_nested(devices: Sequence[Device]) -> bool:
    """Whether, of any two shared limits with a device in common, one lies behind the other."""
    limits = [set(limit.devices) for limit in limits_of(devices) if not limit.whole]
    return all(a <= b or b <= a or a.isdisjoint(b) for a, b in combinations(limits, 2))


def _behind_limits(
    devices: Sequence[Device], parts: list[Sequence[Block]], horizon: Horizon
) -> tuple[list[Block], list[Sequence[Block]]]:
    """A block for each limit, and the devices' `parts` with each behind its innermost one."""
    groups = [(group.members, group.bounds) for group in limits_among(devices, horizon)]
    for place, part in enumerate(parts):
        # Heating and cooling share one compressor.
        if part[0].kind == CHARGE and np.count_nonzero(part[1].lower):
            most = np.maximum(part[0].upper, -part[1].lower)
            groups.append((frozenset([place]), Range(horizon.zeros(), most)))
    if not groups:
        return [], parts
    limits, behind = [], [0] * len(parts)
    groups.sort(key=lambda group: -len(group[0]))
    for number, (members, bounds) in enumerate(groups, start=1):
        limits.append(
            Block(
                bounds.lower, bounds.upper, kind=LIMIT, factor=number, behind=behind[min(members)]
            )
        )
        for place in members:
            behind[place] = number
    return limits, [
        [block._replace(behind=number) for block in part]
        for part, number in zip(parts, behind, strict=True)
    ]
