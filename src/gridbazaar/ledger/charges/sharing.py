"""Sharing by a key: members keep their suppliers, and the community invoices the shared energy."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self, TypeAlias, get_args

import numpy as np
from pydantic import (
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    field_serializer,
    field_validator,
)

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.fields import Name, PriceSeries, Series, folded
from gridbazaar.common.members import Member, Patterns, picked
from gridbazaar.ledger.accounts import TRADED_ITEMS, Accounts, BillLine, label_of
from gridbazaar.ledger.charges.base import BOUGHT, TAKEN, Charge, Rate
from gridbazaar.ledger.keys import KEYS, Flows, KeyName, covered, only_rows, ratio
from gridbazaar.ledger.meters import Meters, dates_of
from gridbazaar.time.fields import Duration, spoken
from gridbazaar.time.horizon import Horizon

PriceRule: TypeAlias = Literal["mid_market", "supply_demand_ratio", "bill_sharing"]
PRICE_RULES: tuple[PriceRule, ...] = get_args(PriceRule)

# Weights are often written to four places, as 0.3333.
_WEIGHT_ROUNDING = 1e-3


class Sharing(Charge):
    """Bills the members by an allocation key and a price of shared energy.

    This takes the place of the market's marginal price.
    """

    kind = "sharing"

    name: Name = "sharing"
    """Its name in messages. The bills have items of their own for shared energy."""
    agents: Patterns | None = None
    """The members that take part, as names or patterns. By default they all do."""
    to: Name | None = None
    """The agent that settles the energy that is not shared. By default it is the utility."""
    key: KeyName = "pro_rata"
    """The allocation key, by which the members' exports are split among their imports."""
    price: Annotated[PriceSeries, WithJsonSchema({})] = "mid_market"  # type: ignore[assignment]
    """The price of shared energy: a series, mid_market, supply_demand_ratio or bill_sharing."""
    weights: dict[Name, Series] | None = None
    """The members' weights in the key, by name or pattern. They must sum to 1. By default they are
    equal for all members except generators.
    """
    interval: Duration | None = None
    """The interval within which exports are set against imports. By default it is the step."""

    @field_validator("price", mode="wrap")
    @classmethod
    def _rule_or_series(
        cls, price: object, series: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> object:
        if not isinstance(price, str) or not price.strip()[:1].isalpha() or "." in price:
            return series(price)
        if folded(price) not in PRICE_RULES:
            raise ValueError(f"unknown rule '{price}'; {suggestion(price, PRICE_RULES)}")
        return folded(price)

    @field_serializer("price", when_used="json")
    def _plain_price(self, price: Any) -> Any:
        return price if isinstance(price, str) else price.tolist()

    def during(self, horizon: Horizon) -> Self:
        cut = super().during(horizon)
        if not self.weights:
            return cut
        weights = {
            name: values if len(values) == horizon.slots else values[horizon.span]
            for name, values in self.weights.items()
        }
        return cut.model_copy(update={"weights": weights})

    def check(self, meters: Meters) -> None:
        members = self.payers(meters)
        if not members.any():
            raise InputError("the community has no members")
        for outsider in np.flatnonzero(members & ~meters.in_community)[:1]:
            raise InputError(f"agents: the {meters.kinds[outsider]} cannot be a member")
        with located("weights"):
            self._weights(meters)
        with located("interval"):
            self._check_interval(meters.horizon)
        if self._follows("supply_demand_ratio") and meters.supplier is not None:
            sell = meters.grid_prices[1]
            for slot in np.flatnonzero(sell <= 0)[:1]:
                raise InputError(
                    "price: supply_demand_ratio needs the utility's `sell` to be above zero, "
                    f"but it is {sell[slot]:g} in slot {slot}"
                )

    def payers(self, meters: Meters) -> Mask:
        return meters.in_community if self.agents is None else super().payers(meters)

    def split(self, meters: Meters) -> Flows:
        """What each member takes from the community and gives to it in each slot."""
        imported, exported = meters.energy
        members, starts = self.payers(meters), self._starts(meters.horizon)
        imports = _summed(only_rows(imported, members), starts)
        pool = _summed(exported.sum(axis=0, where=members[:, None]), starts)
        weights = self._weights(meters)
        if weights.shape[1] > 1:
            weights = _mean(weights, starts, meters.horizon.full(1))
        taken = KEYS[self.key](imports, pool, weights)
        given = covered(taken.sum(axis=0), pool)
        if len(starts) < meters.horizon.slots:
            lengths = np.diff(starts, append=meters.horizon.slots)
            taken = imported * np.repeat(covered(taken, imports), lengths, axis=1)
            given = np.repeat(given, lengths)
        shared_out = exported * given
        shared_out[~members] = 0
        return Flows(imported, exported, taken, shared_out)

    def shared_price(self, meters: Meters) -> Array:
        """One price for each interval, so that what importers pay is what exporters get."""
        flows, starts = meters.flows, self._starts(meters.horizon)
        buy, sell = meters.grid_prices
        lengths = np.diff(starts, append=meters.horizon.slots)
        if not isinstance(self.price, str):
            price = self.price
        elif self._follows("mid_market"):
            price = (buy + sell) / 2
        elif self._follows("bill_sharing"):
            price = meters.horizon.zeros()
        else:
            members = self.payers(meters) * 1.0
            supply, demand = members @ flows.exported, members @ flows.imported
            share = covered(_summed(supply, starts), _summed(demand, starts))
            price = ratio_price(buy, sell, np.repeat(share, lengths))
        if len(starts) == meters.horizon.slots:
            return np.array(price)
        return np.repeat(_mean(price, starts, flows.shared_in.sum(axis=0)), lengths)

    def shared_lines(self, meters: Meters) -> tuple[BillLine, BillLine]:
        flows, price = meters.flows, self.shared_price(meters)
        return (
            meters.line("shared_bought", "Energy from the community", flows.shared_in, price),
            meters.line("shared_sold", "Energy to the community", flows.shared_out, -price),
        )

    @property
    def fixes_shares(self) -> bool:
        """Whether what one member cannot use goes to no other."""
        return self.key == "static"

    def fixed_shares(self, meters: Meters) -> Array | None:
        return self._weights(meters) if self.fixes_shares else None

    def taxable_rates(self, meters: Meters) -> list[Rate]:
        """The prices of energy. The bids meet them in the market, so only a tax adds them."""
        members, moves = self.payers(meters), self._follows("supply_demand_ratio")
        near = np.zeros_like(meters.power) if meters.near is None else meters.near
        price = self.shared_price(replace(meters, power=near))
        return [
            Rate("bought", (BOUGHT,), meters.grid_prices[0], members),
            Rate("shared_bought", (TAKEN,), price, members, moves),
        ]

    def lines(self, meters: Meters) -> list[BillLine]:
        (taken, given), (buy, sell) = self.shared_lines(meters), meters.own_prices
        bought = meters.line("bought", "Energy from the supplier", meters.unshared[0], buy)
        sold = meters.line("sold", "Energy to the supplier", meters.unshared[1], -sell)
        return [taken, bought, given, sold]

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        """Replace the members' trades at the marginal price. The supplier trades with everyone."""
        if meters.alone:
            return
        supplier, members = self.collector(meters), self.payers(meters)
        outside = ~members
        outside[supplier] = False
        on_lines = (meters.kinds == "operator") & (meters.passed_on is not None)
        accounts.keep_only(outside & ~on_lines, TRADED_ITEMS)
        if meters.passed_on is not None:
            # The members pay the supplier themselves, so the operator buys only what it keeps.
            kept = (meters.power - meters.passed_on) * on_lines[:, None] * meters.horizon.hours
            accounts.enter(meters.line("bought", "Energy bought", kept, meters.price))
        for line in self.lines(meters):
            accounts.enter(line.only(members))
        for line in [line for line in accounts.lines if line.item in TRADED_ITEMS]:
            item = {"bought": "sold", "sold": "bought"}.get(line.item, line.item)
            met = np.outer(-line.amount.sum(axis=1), np.arange(len(members)) == supplier)
            accounts.enter(BillLine(item, f"{label_of(item)} collected", met))

    def _follows(self, rule: PriceRule) -> bool:
        return isinstance(self.price, str) and self.price == rule

    def _weights(self, meters: Meters) -> Array:
        """A row per agent, and either one column or a column per slot."""
        members = self.payers(meters)
        if self.weights is None:
            takers = members & (meters.kinds != "generator")
            return np.asarray(takers / max(takers.sum(), 1))[:, None]
        varies = any(np.ptp(values) for values in self.weights.values())
        weights = np.zeros((len(members), meters.horizon.slots if varies else 1))
        known = [m for m, member in zip(meters.members, members, strict=True) if member]
        row = {name: place for place, name in enumerate(meters.names)}
        for name, values in _by_member(self.weights, known, complete=meters.complete).items():
            weights[row[name]] = values[: weights.shape[1]]
        total = weights.sum(axis=0)
        if weights.min() < 0:
            raise InputError(f"'{meters.names[weights.min(axis=1).argmin()]}' has one below zero")
        for slot in np.flatnonzero((np.abs(total - 1) > _WEIGHT_ROUNDING) & meters.complete)[:1]:
            where = f" in slot {meters.horizon.first + slot}" * varies
            raise InputError(f"they sum to {total[slot]:.6g}{where}, and should sum to 1")
        return np.asarray(weights / np.maximum(total, 1))

    def _starts(self, horizon: Horizon) -> Indices:
        """The first slot of each interval. Intervals are counted on the clock from midnight."""
        if self.interval is None:
            return np.arange(horizon.slots)
        length = round(self.interval.total_seconds())
        seconds = np.round(horizon.clock * 3600).astype(np.int64)
        number = dates_of(horizon).astype(np.int64) * 86400 + seconds // length
        # The hour that the clocks repeat is a new interval, unless it lies inside a longer one.
        begins = (np.diff(number, prepend=-1) != 0) | ((seconds % length == 0) & (length <= 3600))
        return np.flatnonzero(begins)

    def _check_interval(self, horizon: Horizon) -> None:
        if self.interval is None:
            return
        length, step = self.interval.total_seconds(), round(horizon.hours * 3600)
        if length < step or length % step:
            raise InputError(f"{spoken(length)} is not a whole number of steps of {spoken(step)}")
        if 86400 % length:
            raise InputError(f"{spoken(length)} does not divide a day")
        if round(horizon.clock[0] * 3600) % length:
            raise InputError(f"the run starts in the middle of an interval of {spoken(length)}")


def ratio_price(buy: Array, sell: Array, share: Array) -> Array:
    """It falls from `buy` to `sell` as the `share` of demand that the members supply rises to 1."""
    defined = (sell > 0) & (buy > 0)
    between = ratio(buy * sell, np.where(defined, (buy - sell) * share + sell, 0))
    return np.where(defined, between, np.minimum(buy, sell))


def _by_member(
    weights: Mapping[str, Array], members: Sequence[Member], *, complete: bool
) -> dict[str, Array]:
    """Unless the list of members is `complete`, a name may be that of one who is absent."""
    names = dict.fromkeys(member.name for member in members)
    found: dict[str, Array] = {}
    for pattern, values in weights.items():
        matched = [pattern] if pattern in names else picked(pattern, names)
        if not matched and complete:
            raise InputError(f"no member is called '{pattern}'; {suggestion(pattern, names)}")
        for name in matched:
            if name in found:
                raise InputError(f"'{name}' is given two weights")
            found[name] = values
    return found


def _summed(values: Array, starts: Indices) -> Array:
    return values if len(starts) == values.shape[-1] else np.add.reduceat(values, starts, axis=-1)


def _mean(values: Array, starts: Indices, weights: Array) -> Array:
    if len(starts) == values.shape[-1]:
        return values
    total = _summed(weights, starts)
    return _summed(values * weights, starts) / np.where(total > 0, total, 1)
