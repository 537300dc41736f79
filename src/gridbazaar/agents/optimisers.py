"""The agents of a process that bid the answer to their own problem, solved together.

Like households work as fleets, and no object is made for one of them. Whenever a member needs
something of its own, such as an offer or a whole choice, it goes on alone until the period ends.
Its answers are the same either way.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import repeat
from typing import NamedTuple

import numpy as np

from gridbazaar.agents.fleet import Fleet
from gridbazaar.agents.participant import Participant
from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.errors import SolveError
from gridbazaar.market.bundles import Alike
from gridbazaar.market.setting import Stack
from gridbazaar.market.sheets import Quoted
from gridbazaar.protocols.messages import ENERGY, Join, Open, Range, addressed
from gridbazaar.solvers.agent_problem import UNSETTLED, Amounts, attempts
from gridbazaar.solvers.compiled.layout import BURNING, SOLVED, Answers
from gridbazaar.solvers.compiled.pack import Asked, Pack, solve_packs
from gridbazaar.solvers.compiled.response import CompiledResponse, packed
from gridbazaar.time.horizon import CatchingUp, Horizon, Outlook
from gridbazaar.time.timeline import Timeline

# Each pack costs a call in every round.
_MOST_PACKS = 5
_NONE = -1


class _Seating(NamedTuple):
    """How some agents are solved, which holds for as long as they are asked the same."""

    question: bytes
    asked: list[Asked]
    enough: Indices
    """The outcome with which an agent's answer is its bid, with no choice left to make."""


class Optimisers:
    """An agent's *number* is its place among the participants."""

    def __init__(
        self, participants: Sequence[Participant], stacks: Sequence[Stack], time: Timeline
    ) -> None:
        self.participants = participants
        self.number = {participant.name: number for number, participant in enumerate(participants)}
        self._fleets: list[tuple[Fleet, Indices]] = []
        for names, devices in stacks:
            numbers = [self.number[name] for name in names]
            members = [participants[number] for number in numbers]
            if members[0].bids_its_own_devices:
                self._fleets.append((Fleet(members, devices, time), np.array(numbers)))
        self.period: int | None = None
        self._packs: list[Pack] = []

    def begin(self, period: int, horizon: Horizon) -> None:
        if period == self.period:
            return
        count, self.period, self._horizon = len(self.participants), period, horizon
        self.power = np.zeros((count, horizon.slots))
        """Each agent's latest answer from a pack."""
        self.untold: Mask = np.zeros(count, np.bool_)
        """Whether that is its latest bid, of which its participant has not been told."""
        self._answers = Answers(self.power, np.zeros(count, np.intp))
        self._seating: _Seating | None = None
        self._undecided = np.zeros(count, np.bool_)
        # The commitment is that for which an agent's problem has been prepared and seated.
        self._fleet, self._column, self._pack, self._seat, self._commitment = np.full(
            (5, count), _NONE
        )
        self._earlier, self._packs = self._packs[:1], []
        self._compiled: dict[int, CompiledResponse] = {}
        self._outlook: tuple[Outlook | None, CatchingUp | None] | None = None
        for place, (fleet, numbers) in enumerate(self._fleets):
            if fleet.begin(period, horizon):
                self._fleet[numbers], self._column[numbers] = place, np.arange(len(numbers))

    def numbers_of(self, names: Sequence[str]) -> Indices:
        """With −1 for an agent that is not among them."""
        return np.fromiter(map(self.number.get, names, repeat(_NONE)), np.intp, len(names))

    def alone(self, number: int) -> Participant:
        """The participant, set up for the period and knowing its latest bid."""
        participant, is_member = self.participants[number], self._fleet[number] != _NONE
        assert self.period is not None
        participant.begin(self.period, self._horizon)
        if is_member and self._outlook:
            commitment = max(self._commitment.item(number), 0)
            if compiled := participant.problem.prepare(commitment, *self._outlook):
                compiled.seat = self._packs[0], self._seat.item(number)
        if self.untold[number]:
            participant.problem.accept_compiled()
            participant.has_bid(self.power[number].copy())
        self._fleet[number] = self._commitment[number] = _NONE
        self.untold[number], self._seating = False, None
        return participant

    def join(self, invitation: Open, group: str = "") -> Join:
        number = self.number[invitation.agent]
        if (place := self._fleet.item(number)) == _NONE:
            return self.alone(number).join(invitation, group)
        (lower, upper), column = self._fleets[place][0].ranges, self._column.item(number)
        spec, horizon = self.participants[number].spec, self._horizon
        owned = [device.during(horizon) for device in spec.devices] if spec.tariff else ()
        return Join(
            **addressed(invitation),
            ranges={ENERGY: Range(lower[column], upper[column])},
            tariff=spec.declared_tariff(owned, horizon) if spec.tariff else None,
            group=group,
            responds=True,
        )

    def join_fleets(self, invitation: Open, asked: Mask, group: str = "") -> list[Alike[Join]]:
        """For those that are `asked`, are in a fleet, and have only their range to declare."""
        model, found = Join(**addressed(invitation), ranges={}, group=group, responds=True), []
        for place, (fleet, numbers) in enumerate(self._fleets):
            if (ready := (asked & (self._fleet == place))[numbers] & ~fleet.has_tariff).any():
                found.append(Alike(model, fleet.names, fleet.ranges).part(np.flatnonzero(ready)))
        return found

    def respond(
        self, quotes: Quoted, places: Indices, numbers: Indices
    ) -> dict[int, Amounts | Exception]:
        """The agents with these `numbers` answer the quotes at these `places`.

        Most leave their answer in `power`. The others' answers or errors are returned by place.
        """
        self.expect((quotes.outlook, quotes.catching_up))
        apart: dict[int, Amounts | Exception] = {}
        for _ in attempts(self._horizon):
            seating, outcome = self._seated(quotes, places, numbers), self._answers.outcome
            outcome[:] = 0
            solve_packs(seating.asked, quotes.table, self._answers)
            self.untold[numbers] = done = outcome[numbers] >= seating.enough
            again = []
            for at in (~done).nonzero()[0].tolist():
                place, number = places.item(at), numbers.item(at)
                try:
                    power = self.power[number].copy() if outcome[number] else None
                    if amounts := self.alone(number).problem.conclude(quotes.quote(place), power):
                        apart[place] = amounts
                    else:
                        again.append(at)
                except Exception as error:
                    apart[place] = error
            if not again:
                return apart
            places, numbers = places[again], numbers[again]
        return apart | dict.fromkeys(places.tolist(), SolveError(UNSETTLED))

    def costs(self) -> Array:
        """Each agent's own cost per hour in its latest answer, summed over the slots."""
        costs = np.zeros(len(self.participants))
        for place, (fleet, numbers) in enumerate(self._fleets):
            if place in self._fleet:
                costs[numbers] = sum(plan.cost.sum(axis=0) for plan in fleet.response.plans())
        for number in np.flatnonzero(self._fleet == _NONE).tolist():
            costs[number] = sum(plan.cost.sum() for plan in self.alone(number).problem.plans())
        return costs

    def book_fleets(self, chosen: Mask, *, audit: bool = True) -> Mask:
        """Book the latest answers of those `chosen` that are in fleets, and say which they are."""
        booked = np.zeros_like(chosen)
        for place, (fleet, numbers) in enumerate(self._fleets):
            ready = (chosen & self.untold & (self._fleet == place))[numbers]
            # An error is met again, and reported, when each books for itself.
            with suppress(Exception):
                booked[numbers] = ready.any() and fleet.book(ready, audit=audit)
        return booked

    def forget(self, period: int) -> None:
        for participant in self.participants:
            participant.history.pop(period, None)
        for fleet, _ in self._fleets:
            fleet.history.pop(period, None)

    def expect(self, outlook: tuple[Outlook | None, CatchingUp | None]) -> None:
        """The fleets' pack is the first, and is made for the first outlook of the period."""
        if self._outlook and self._outlook != outlook:
            for number in np.flatnonzero((self._fleet != _NONE) | self.untold).tolist():
                self.alone(number)
            self._commitment[:], self._seating = _NONE, None
        elif not self._outlook:
            fleets = [one for at, one in enumerate(self._fleets) if at in self._fleet]
            if fleets:
                self._packs.append(packed([fleet.expecting(*outlook) for fleet, _ in fleets]))
                while self._earlier:
                    self._packs[0].start_like(self._earlier.pop())
                numbers = np.concatenate([numbers for _, numbers in fleets])
                self._pack[numbers], self._seat[numbers] = 0, np.arange(len(numbers))
        self._outlook = outlook

    def _prepare(
        self, quotes: Quoted, places: Indices, numbers: Indices, plain: Mask, commitments: Indices
    ) -> None:
        """Seat every agent whose problem is new. A fleet's problem knows no commitments."""
        if not (is_new := (commitments != self._commitment[numbers]) | ~plain).any():
            return
        in_fleet = plain & (self._fleet[numbers] != _NONE)
        self._commitment[numbers[in_fleet]] = commitments[in_fleet]
        found: dict[int, CompiledResponse] = {}
        for at in np.flatnonzero(is_new & ~in_fleet).tolist():
            number, commitment = numbers.item(at), commitments.item(at)
            self._pack[number] = _NONE
            self._compiled.pop(number, None)
            # An error is met again, and reported, when the agent concludes.
            with suppress(Exception):
                award = None if plain[at] else quotes.quote(places.item(at)).award
                problem = self.alone(number).problem
                if compiled := problem.prepare(
                    commitment, quotes.outlook, quotes.catching_up, award
                ):
                    found[number] = compiled
                self._commitment[number] = commitment
        self._seat_all(found)

    def _seat_all(self, found: dict[int, CompiledResponse]) -> None:
        self._compiled |= found
        known = {id(pack): place for place, pack in enumerate(self._packs)}
        new = [one for one in found.values() if not (one.seat and id(one.seat[0]) in known)]
        if new and len(self._packs) >= _MOST_PACKS:
            found, new = self._compiled, list(self._compiled.values())
            del self._packs[1:]
        if new:
            self._packs.append(packed(new))
            known[id(self._packs[-1])] = len(self._packs) - 1
        for number, compiled in found.items():
            assert compiled.seat
            self._pack[number], self._seat[number] = known[id(compiled.seat[0])], compiled.seat[1]
            self._undecided[number] = compiled.undecided

    def _seated(self, quotes: Quoted, places: Indices, numbers: Indices) -> _Seating:
        rows, plain = quotes.agents[places], quotes.plain[places]
        commitments = quotes.commitments[rows]
        question = b"".join((rows, numbers, commitments, plain))  # type: ignore[arg-type]
        if self._seating and self._seating.question == question:
            return self._seating
        self._prepare(quotes, places, numbers, plain, commitments)
        packs, seats = self._pack[numbers], self._seat[numbers]
        asked = [
            Asked(pack, seats[at], rows[at], numbers[at])
            for place, pack in enumerate(self._packs)
            if len(at := (packs == place).nonzero()[0])
        ]
        enough = np.where(commitments == 0, BURNING, SOLVED + self._undecided[numbers])
        self._seating = _Seating(question, asked, np.where(plain, enough, SOLVED + 1))
        return self._seating
