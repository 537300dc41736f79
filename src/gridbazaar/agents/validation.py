"""The operator's view of who is answering, and whether an answer can be used."""

import logging
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from msgspec.structs import astuple

from gridbazaar.common.arrays import Array
from gridbazaar.market.aggregation.branches import totals_length
from gridbazaar.market.bundles import Alike, Bundle
from gridbazaar.market.groups import has_lengths
from gridbazaar.market.sheets import BidSheet
from gridbazaar.protocols.messages import (
    ANSWER_TO,
    ENERGY,
    AreaTerms,
    Bid,
    Dues,
    Fault,
    FromAgent,
    FromOperator,
    Join,
    Orders,
    Quote,
    Receipt,
    Signal,
    Sums,
    addressed,
)
from gridbazaar.protocols.offers import (
    AnyForm,
    Band,
    Limit,
    Offer,
    Rest,
    Run,
    Store,
    Task,
    Tie,
    Unit,
    rises,
)

log = logging.getLogger(__name__)

LARGEST_NUMBER = 1e15
"""Far above any power or price, and small enough that sums of squares stay finite."""
_LARGEST_SUM = 1e100
MAX_PRODUCTS = 16
SILENCE = "it did not answer in time"
_LONGEST_DAY = 25 * 60
"""In slots of one minute."""


class AnswerValidator:
    def __init__(self) -> None:
        self.missing: dict[str, str] = {}
        """The agents whose last request got no usable answer, each with the cause."""
        self.lost_groups: list[str] = []
        """The first agent of each group that has just left a signal without usable sums."""
        self.with_tariffs: Collection[str] | None = None
        """The only agents that may declare a tariff, if not all may."""
        self.new_day()

    def new_day(self) -> None:
        self.faults: dict[str, str] = {}
        """The first thing that went wrong for each agent today."""
        self.warnings: list[str] = []
        """Those that came with today's receipts."""
        self.fell_back: set[str] = set()
        """The agents whose latest bid stands in for a strategy that failed."""

    def take(
        self, asked: Sequence[FromOperator], answers: Sequence[FromAgent], slots: int
    ) -> list[FromAgent]:
        """The first usable answer to each request. Stale and unasked ones are dropped."""
        requests = {request.agent: request for request in asked}
        usable: list[FromAgent] = []
        causes: dict[str, str] = {}
        powers_sound = _all_sound([bid.power for bid in answers if type(bid) is Bid], slots)
        for answer in answers:
            request = requests.get(answer.agent)
            if request is None or not belongs_to(answer, request):
                continue
            plain = powers_sound and _is_energy_only(answer, request)
            if flaw := None if plain else _flaw(answer, request, slots) or self._refused(answer):
                causes[answer.agent] = flaw
                continue
            del requests[answer.agent]
            usable.append(answer)
            if isinstance(answer, Bid | Receipt) and (answer.fault or self.fell_back):
                self._note_strategy(answer)
            if type(answer) is Receipt and answer.warning:
                self.warnings.append(f"agent '{answer.agent}': {_printable(answer.warning)}")
            if answer.agent in self.missing:
                del self.missing[answer.agent]
                log.info("agent '%s' is back", answer.agent)
        # Which of a group's agents are at fault shows when they are asked one by one.
        self.lost_groups = [name for name, request in requests.items() if type(request) is Signal]
        self._mark({name: one for name, one in requests.items() if type(one) is not Signal}, causes)
        return usable

    def take_sheet(self, sheet: BidSheet, slots: int) -> Sequence[FromAgent]:
        """The same for a sheet. While all is well, one look at its matrix does for all its rows."""
        sound = _sound(sheet.power.ravel(), len(sheet.places) * slots)
        plain = sheet.quotes.plain[sheet.places].all()
        if self.missing or self.fell_back or not (sound and plain):
            return self.take(sheet.quotes, sheet, slots)
        others = self.take(sheet.other_requests(), sheet.others, slots)
        return BidSheet(sheet.quotes, sheet.places, sheet.power, others)

    def take_bundle(
        self, asked: Bundle[FromOperator], answers: Bundle[FromAgent], slots: int
    ) -> Sequence[FromAgent]:
        """The same for a bundle, whose carrier has matched those that are alike to requests."""
        if self.missing or self.fell_back or not all(_is_plain(a, slots) for a in answers.alike):
            return self.take(asked, answers, slots)
        answered = set(chain.from_iterable(alike.agents for alike in answers.alike))
        return Bundle(answers.alike, self.take(asked.without(answered), answers.others, slots))

    def _refused(self, answer: FromAgent) -> str | None:
        allowed = self.with_tariffs is None or answer.agent in self.with_tariffs
        if not allowed and type(answer) is Join and answer.tariff:
            return "a market with aggregators takes no member with a tariff of its own"
        return None

    def _note_strategy(self, answer: Bid | Receipt) -> None:
        name, cause = answer.agent, _printable(answer.fault)
        if cause and name not in self.faults:
            log.warning("agent '%s' has a fault in round %d: %s", name, answer.round, cause)
            self.faults[name] = cause
        if isinstance(answer, Bid):
            (self.fell_back.add if cause else self.fell_back.discard)(name)

    def _mark(self, unanswered: Mapping[str, FromOperator], causes: Mapping[str, str]) -> None:
        for name, request in unanswered.items():
            cause = causes.get(name, SILENCE)
            if name not in self.missing:
                log.warning("agent '%s' is missing in round %d: %s", name, request.round, cause)
            self.missing[name] = cause
            # An invitation and a bill are sent again, so nothing is lost by a late answer to them.
            if name in causes or type(request) is Quote:
                self.faults.setdefault(name, cause)


def belongs_to(answer: FromAgent, request: FromOperator) -> bool:
    return (
        (
            type(answer) in (ANSWER_TO.get(type(request)), Fault)
            or (type(answer) is Join and type(request) is Quote and request.relay is not None)
        )
        and answer.round == request.round
        and answer.day == request.day
        and answer.run == request.run
        and (
            type(answer) is not Sums
            or type(request) is not Signal
            or answer.number == request.number
        )
    )


def _is_energy_only(answer: FromAgent, request: FromOperator) -> bool:
    if type(answer) is not Bid or type(request) is not Quote:
        return False
    if (
        answer.self_supply is not None
        or answer.orders
        or answer.storage
        or request.call
        or request.relay
    ):
        return False
    return not (answer.extras or request.extras or answer.offer or answer.outputs)


def _flaw(answer: FromAgent, request: FromOperator, slots: int) -> str | None:
    match answer, request:
        case Bid(), Quote():
            return _flaw_in_bid(answer, request, slots)
        case Join(), _:
            return _flaw_in_ranges(answer, slots) or _flaw_in_terms(answer, slots)
        case Sums(), Signal():
            parts = [part for part in (answer.totals, answer.rows) if part is not None]
            sound = all(_are_totals(part, len(part)) for part in parts)
            return (
                None if sound and has_lengths(answer, request, slots) else "its sums are unusable"
            )
        case Receipt(dues=Dues(losses, consumed, collected)), _:
            amounts = np.array([losses, consumed, *collected.values()])
            return (
                None
                if _sound(amounts, len(amounts)) and amounts[:2].min() >= 0
                else "its dues are unusable"
            )
        case Fault(), _:
            return _printable(answer.reason) or "it failed"
    return None


def _flaw_in_bid(answer: Bid, request: Quote, slots: int) -> str | None:
    if (answer.extras or {}).keys() != (request.extras or {}).keys():
        return "its bid does not cover the products that it was quoted"
    if not all(_sound(row, slots) for row in (answer.power, *(answer.extras or {}).values())):
        return f"its bid is not {slots} finite numbers"
    further = {"self-supply": answer.self_supply, "change": answer.change}
    for name, row in (further | {"sheddable power": answer.sheddable}).items():
        if row is not None and not _sound(row, slots):
            return f"its {name} is not {slots} finite numbers"
    if not all(_sound(row, slots) for row in (answer.outputs or {}).values()):
        return f"a unit's output is not {slots} finite numbers"
    if request.relay and not _are_totals(answer.totals, totals_length(request.relay, slots)):
        return "its sums are unusable"
    if not 0 <= answer.storage < LARGEST_NUMBER:
        return "the power of its stores is not a finite number of at least zero"
    if answer.orders and not _are_sound(answer.orders, slots):
        return f"each of its orders needs a finite power and price, and a slot below {slots}"
    return flaw_in_offer(answer.offer or (), slots, LARGEST_NUMBER)


def _are_totals(totals: Array | None, length: int) -> bool:
    fits = totals is not None and len(totals) == length
    return fits and bool(np.abs(np.asarray(totals)).max(initial=0) < _LARGEST_SUM)


def _is_tree(area: AreaTerms, slots: int) -> bool:
    """Whether its markets are in order, each after its parent and before that one's next."""
    path = [0]
    for place, parent in enumerate(area.parents, start=1):
        if parent not in path:
            return False
        path[path.index(parent) + 1 :] = [place]
    cells = (len(area.parents) + 1) * slots
    return (
        all(_are_totals(m, cells) for m in (area.lower, area.upper, area.weight, area.start))
        and all(_sound(row, slots) for row in (area.firm, area.flexible))
        and 0 <= area.size < LARGEST_NUMBER
        and bool((area.lower <= area.upper).all() and area.weight.min() >= 0)
    )


def _are_sound(orders: Orders, slots: int) -> bool:
    whole = all(_sound(row, len(orders.slot)) for row in astuple(orders))
    return whole and bool(np.isin(orders.slot, np.arange(slots)).all())


def _flaw_in_ranges(join: Join, slots: int) -> str | None:
    if ENERGY not in join.ranges or any("@" in product for product in join.ranges):
        return "it must declare a range for energy, and can trade only at its own bus"
    if len(join.ranges) > MAX_PRODUCTS or not all(map(str.isidentifier, join.ranges)):
        return f"it may trade {MAX_PRODUCTS} products at most, each with a plain name"
    for known in filter(None, join.ranges.values()):
        if not (_sound(known.lower, slots) and _sound(known.upper, slots)):
            return f"a range that it declared is not {slots} finite numbers"
        if (known.lower > known.upper).any():
            return "a range that it declared has its lower bound above its upper"
    return None


def _flaw_in_terms(join: Join, slots: int) -> str | None:
    if join.ask is not None and not _sound(join.ask, slots):
        return f"its ask is not {slots} finite numbers"
    if (tariff := join.tariff) and not (
        _sound(tariff.buy, slots)
        and _sound(tariff.sell, slots)
        and (tariff.own_surplus is None or _sound(tariff.own_surplus, slots))
        and 0 <= tariff.slope < LARGEST_NUMBER
    ):
        return f"its tariff is not {slots} finite numbers"
    if not abs(join.fixed_charge) < LARGEST_NUMBER:
        return "its fixed charge is not a finite number"
    declared = astuple(join.response) if join.response else ()
    if not all(_sound(row, slots) and (row >= 0).all() for row in declared):
        return f"its demand response is not {slots} finite numbers of at least zero"
    if join.area and not _is_tree(join.area, slots):
        return "the terms of its area are unusable"
    if store := join.store:
        shares = (store.retention, store.charge_efficiency, store.discharge_efficiency)
        if not (0 <= store.energy < LARGEST_NUMBER and all(0 < share <= 1 for share in shares)):
            return "the terms of its store are out of range"
    return None


def _printable(reason: str) -> str:
    """Shorten and clean an agent's text, since it goes into the operator's log and results."""
    return "".join(char if char.isprintable() else " " for char in reason[:1000])


def _all_sound(rows: Sequence[Array], slots: int) -> bool:
    """Check all the bids of a round at once, which is faster than checking each."""
    if {row.shape for row in rows} != {(slots,)}:
        return False
    return _sound(np.concatenate(rows), len(rows) * slots)


def _is_plain(alike: Alike[Any], slots: int) -> bool:
    """Whether these are bare receipts, or sound declarations of nothing but a range."""
    model = alike.model
    if type(model) is Receipt:
        return not (model.fault or model.warning)
    bare = Join(**addressed(model), ranges={}, group=model.group, responds=model.responds)
    lower, upper = alike.matrices
    return (
        model.ask is None
        and not model.ranges
        and model == bare
        and lower.shape == upper.shape == (len(alike.agents), slots)
        and all(_sound(rows.ravel(), rows.size) for rows in alike.matrices)
        and bool((lower <= upper).all())
    )


def _sound(values: Array, slots: int) -> bool:
    # NaN fails the comparison too.
    return values.shape == (slots,) and bool(np.vdot(values, values) < LARGEST_NUMBER**2)


def flaw_in_offer(offer: Offer, slots: int, largest_number: float) -> str | None:
    for form in offer:
        kind = type(form).__name__.lower()
        if not _is_sound(form, slots, largest_number):
            return f"a {kind} in its offer needs finite numbers, and {slots} in each array"
        if not _is_consistent(form, slots):
            return f"the terms of a {kind} in its offer are out of range"
        if isinstance(form, Limit) and not all(0 <= at < len(offer) for at in form.forms):
            return "a limit in its offer names a form that is not there"
    return None


def _is_sound(value: object, slots: int, largest_number: float) -> bool:
    if isinstance(value, AnyForm):
        value = astuple(value)
    if isinstance(value, tuple):
        return all(_is_sound(part, slots, largest_number) for part in value)
    if isinstance(value, np.ndarray):
        return value.shape == (slots,) and bool(np.abs(value).max() < largest_number)
    return not isinstance(value, int | float) or abs(value) < largest_number


def _is_consistent(form: AnyForm, slots: int) -> bool:
    match form:
        case Band():
            return form.quadratic >= 0 and bool((form.lower <= form.upper).all())
        case Tie():
            return _is_consistent(form.imports, slots) and _is_consistent(form.exports, slots)
        case Unit():
            ramps = form.ramp_up or 0, form.ramp_down or 0
            least = min(form.quadratic, form.start_cost, form.min_up, form.min_down, *ramps)
            ordered = (form.must_run <= form.may_run).all()
            return least >= 0 and 0 <= form.min <= form.max and bool(ordered)
        case Store():
            gains = np.minimum(form.charge_gain, form.discharge_gain)
            powers = np.minimum(form.max_charge, form.max_discharge)
            falls = all(rise >= 0 for _, rise in rises(form.end_steps, form.end_value))
            flows = bool(gains.min() > 0 and powers.min() >= 0)
            return 0 <= form.retention <= 1 and flows and falls
        case Run():
            return bool(form.starts.any())
        case Task():
            least = min(form.energy, form.span, form.span_cost, form.min_power, form.upper.min())
            return (
                bool(least >= 0) and 0 <= form.first < slots and len(form.earlier) <= _LONGEST_DAY
            )
        case Limit():
            return bool((form.lower <= form.upper).all())
        case Rest():
            return (form.lower is None) == (form.upper is None)
