"""The best response of built-in devices, for one agent or for thousands in a few compiled calls."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property, partial
from importlib import import_module
from itertools import combinations, pairwise
from operator import is_
from typing import TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.devices.base import Device, Plan
from gridbazaar.devices.shared_limits import limits_among, limits_of
from gridbazaar.protocols.messages import Quote, Range
from gridbazaar.solvers.compiled.blocks import TRANSLATIONS, Block
from gridbazaar.solvers.compiled.layout import (
    CHARGE,
    DISCHARGE,
    KIND,
    LIMIT,
    LOWER,
    PLAIN,
    SHAPE,
    STORED,
    UPPER,
)
from gridbazaar.time.horizon import Horizon

Job: TypeAlias = tuple["CompiledResponse", Quote]
TermsOf: TypeAlias = Callable[[Indices], Array]
"""Gives the `terms` of the agents at some places, as `layout` describes them."""

_SLOTS_PER_CALL = {"battery_dp": 12_000, "any_blocks": 2400}
"""By method, over all agents: two milliseconds of work, the least that is worth a thread."""
_LONGEST_CALL = 3
"""As a multiple of that. Longer calls would leave one thread waiting for another."""
_MOST_THREADS = 8
# A battery that burns less than this share of its capacity in a slot has no direction to choose.
_IDLE = 1e-8


class CompiledResponse:
    """Holds an agent's devices as blocks, and their values in its last answer."""

    def __init__(self, devices: Sequence[Device], horizon: Horizon) -> None:
        self._devices, self.horizon = devices, horizon
        self._spans = [slice(0)] * len(devices)
        parts = [TRANSLATIONS[type(device)].blocks(device, horizon) for device in devices]
        blocks, parts = _behind_limits(devices, parts, horizon)
        for place in sorted(range(len(parts)), key=lambda at: parts[at][0].kind == CHARGE):
            self._spans[place] = slice(len(blocks), len(blocks) + len(parts[place]))
            blocks += parts[place]
        self.series = np.empty((len(blocks), 4, horizon.slots))
        for rows, block in zip(self.series, blocks, strict=True):
            rows[0], rows[1], rows[2], rows[3] = block[:4]
        self.traits = np.array([block[4:] for block in blocks], dtype=np.float64)
        linked = [block.kind for block in blocks if block.kind != PLAIN]
        # Adding curves takes one store at most, and it must be free not to charge.
        one_store = linked == [CHARGE, DISCHARGE, STORED] and not np.count_nonzero(blocks[-3].lower)
        self.method = "battery_dp" if one_store or not linked else "any_blocks"
        self.values: Array = self.series[:, LOWER]
        self.duals: Array | None = None
        self.pack: Pack | None = None
        rigid = not linked and not np.count_nonzero(self.values != self.series[:, UPPER])
        self.only_answer: Array | None = self.values.sum(axis=0) if rigid else None
        self.undecided = any(
            device.has_integer_choices and device.decided is None for device in devices
        )

    @staticmethod
    def covers(devices: Sequence[Device], horizon: Horizon) -> bool:
        return _are_nested(devices) and all(
            type(device) in TRANSLATIONS and not device.extra_limits(horizon) for device in devices
        )

    def is_whole(self) -> bool:
        """Whether the last answer surely leaves no device a choice to make. It is quick to ask."""
        return not self.undecided and not len(self._stores.burning(self.values))

    @cached_property
    def _stores(self) -> "_Stores":
        return _Stores(self.series, self.traits)

    def plans(self) -> list[Plan]:
        """What each device does in the last answer."""
        values = self.values.copy()
        return [
            TRANSLATIONS[type(device)].plan(device, self.horizon, values[span])
            for device, span in zip(self._devices, self._spans, strict=True)
        ]


class _Stores:
    """The stores among some blocks, each known by its first block."""

    def __init__(self, series: Array, traits: Array) -> None:
        self._charge = at = np.flatnonzero(traits[:, KIND] == CHARGE)
        capacity, drain = series[at + 2, UPPER].max(axis=1), abs(series[at + 1, SHAPE]).max(axis=1)
        self._idle = _IDLE * np.maximum(capacity, 0) / drain

    def burning(self, values: Array) -> Indices:
        """Those that charge and discharge in the same slot."""
        if not len(at := self._charge):
            return at
        burns: Mask = np.minimum(values[at], abs(values[at + 1])).max(axis=1) > self._idle
        return at[burns]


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


class Pack:
    """The arrays of the agents that one compiled call solves. They hold views of their rows."""

    def __init__(self, responses: Sequence[CompiledResponse]) -> None:
        self._method = _compiled(responses[0].method)
        self._series = np.concatenate([response.series for response in responses])
        self._traits = np.concatenate([response.traits for response in responses])
        self._values = np.concatenate([response.values for response in responses])
        keeps = responses[0].method == "any_blocks"
        self._duals = np.full((len(self._values), keeps * self._values.shape[1]), np.nan)
        self._edges = np.cumsum([0, *(len(one.traits) for one in responses)], dtype=np.intp)
        for response, (start, end) in zip(responses, pairwise(self._edges.tolist()), strict=True):
            response.series, response.values = self._series[start:end], self._values[start:end]
            if response.duals is not None:
                self._duals[start:end] = response.duals
            response.duals, response.pack = self._duals[start:end] if keeps else None, self
        self._views = [response.values for response in responses]
        self._decided = np.array([not response.undecided for response in responses])

    @classmethod
    def of(cls, responses: Sequence[CompiledResponse]) -> "Pack":
        """The pack of the last round, if it had just these agents, or else a new one."""
        pack, views = responses[0].pack, [response.values for response in responses]
        # In a deep copy, the views have become arrays of their own.
        if pack is None or len(views) != len(pack._views) or views[0].base is not pack._values:
            return cls(responses)
        return pack if all(map(is_, views, pack._views)) else cls(responses)

    def solve(self, terms: Array) -> tuple[Array, Mask]:
        net, solved = np.zeros((len(terms), terms.shape[2])), np.empty(len(terms), np.bool_)
        problems = self._series, self._traits, terms, self._edges
        self._method(*problems, self._values, self._duals, net, solved)
        return net, solved & np.isfinite(net).all(axis=1)

    def are_whole(self) -> Mask:
        whole = self._decided.copy()
        whole[np.searchsorted(self._edges, self._stores.burning(self._values), "right") - 1] = False
        return whole

    @cached_property
    def _stores(self) -> _Stores:
        return _Stores(self._series, self._traits)


class ResponseBatch:
    """Agents with equally many slots, who are solved together round after round.

    An answer does not depend on the other agents, to the last bit. The batch is of no more use once
    one of its agents has been solved in another.
    """

    def __init__(self, responses: Sequence[CompiledResponse], surcharges: Sequence[int]) -> None:
        """`surcharges` says how many each agent is quoted."""
        self._shape = len(responses), responses[0].horizon.slots
        alike: dict[tuple[str, int], list[int]] = defaultdict(list)
        self._rigid: list[int] = []
        for place, (response, steps) in enumerate(zip(responses, surcharges, strict=True)):
            moves = response.only_answer is None
            (alike[response.method, steps] if moves else self._rigid).append(place)
        self._only_answers = np.array([responses[at].only_answer for at in self._rigid])
        self._rigid_whole = [not responses[at].undecided for at in self._rigid]
        threads = min(_threads(), _MOST_THREADS)
        self._packs: list[tuple[Pack, Indices]] = []
        for (method, _), places in alike.items():
            most = len(places) * self._shape[1] // _SLOTS_PER_CALL[method]
            calls = min(most, threads * math.ceil(most / _LONGEST_CALL / threads), len(places))
            for some in np.array_split(places, calls) if calls > 1 else [np.array(places)]:
                self._packs.append((Pack.of([responses[at] for at in some.tolist()]), some))
        self._helpers = min(threads - 1, len(self._packs) - len(alike))

    def solve(self, terms_of: TermsOf) -> tuple[Array, Mask]:
        """A row of net power for each agent, and whether it was found to full accuracy."""
        net, solved = np.empty(self._shape), np.ones(self._shape[0], np.bool_)
        if self._rigid:
            net[self._rigid] = self._only_answers
        waiting = iter(self._packs)

        def work() -> None:
            for pack, places in waiting:
                net[places], solved[places] = pack.solve(terms_of(places))

        if self._helpers <= 0:
            work()
            return net, solved
        # The threads end with the call, so a process may fork at any time between rounds.
        with ThreadPoolExecutor(self._helpers) as pool:
            helping = [pool.submit(work) for _ in range(self._helpers)]
            work()
        for helper in helping:
            helper.result()
        return net, solved

    def are_whole(self) -> Mask:
        """What `is_whole` says of each agent."""
        whole = np.empty(self._shape[0], np.bool_)
        whole[self._rigid] = self._rigid_whole
        for pack, places in self._packs:
            whole[places] = pack.are_whole()
        return whole


def respond(jobs: Sequence[Job]) -> list[Array | None]:
    """Each agent's best net power, or None where it was not found to full accuracy."""
    answers: list[Array | None] = [None] * len(jobs)
    by_slots: dict[int, list[int]] = defaultdict(list)
    for place, (response, _) in enumerate(jobs):
        by_slots[response.horizon.slots].append(place)
    for slots, places in by_slots.items():
        responses, quotes = zip(*(jobs[at] for at in places), strict=True)
        steps = [len(quote.surcharges) for quote in quotes]
        net, solved = ResponseBatch(responses, steps).solve(partial(_terms, quotes, slots))
        for place, power, good in zip(places, net, solved.tolist(), strict=True):
            answers[place] = power if good else None
    return answers


def warm_up() -> None:
    """Load the compiled code, compiling it if this is the first run. It starts no thread."""
    blocks, whole = np.empty((0, 4, 1)), np.zeros(1, np.intp)
    table, solved = np.empty((0, 1)), np.empty(0, np.bool_)
    for method in _SLOTS_PER_CALL:
        _compiled(method)(blocks, table, blocks, whole, table, table, table, solved)


@cache
def _compiled(method: str) -> Callable[..., None]:
    """numba takes a while to import, and `check` or `central` never need it."""
    solve_batch: Callable[..., None] = import_module(f"{__package__}.{method}").solve_batch
    return solve_batch


def _terms(quotes: Sequence[Quote], slots: int, places: Indices) -> Array:
    """Some quotes as one array. One that has not a number for every slot is all NaN."""
    rows: list[Array] = []
    for quote in (quotes[at] for at in places.tolist()):
        rows += quote.price, quote.anchor, quote.stiffness
        for surcharge in quote.surcharges:
            rows += surcharge.threshold, surcharge.rate
    shape = len(places), len(rows) // len(places), slots
    try:
        return np.array(rows, np.float64).reshape(shape)
    except (TypeError, ValueError):
        if len(places) == 1:
            return np.full(shape, np.nan)
        return np.concatenate([_terms(quotes, slots, one) for one in places[:, None]])


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _threads() -> int:
    allowed = os.environ.get("NUMBA_NUM_THREADS", "")
    return int(allowed) if allowed.isdecimal() else cores()
