"""Longe and Ouahada's MEM-DOA: average-cost prices, mark-ups, and the ledger of the store."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.devices.base import Device
from gridbazaar.ledger.accounts import Accounts, share_key
from gridbazaar.ledger.charges.base import Charge, Levy, Posted
from gridbazaar.ledger.meters import Meters
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.market.setting import AgentSpec
from gridbazaar.protocols.messages import StoreTerms, Surcharge
from gridbazaar.time.horizon import Horizon


class MemDoa(Mechanism):
    description = "The price in each slot, before the mark-ups of the utility and the store."
    first_baseline = "passive"

    def check(self, agents: Sequence[AgentSpec]) -> None:
        if (utilities := sum(agent.kind == "utility" for agent in agents)) != 1:
            raise InputError(f"mem-doa needs exactly one utility, not {utilities}")
        for agent in agents:
            keeps_terms = [type(d).store_terms is not Device.store_terms for d in agent.devices]
            if agent.kind == "storage" and keeps_terms != [True]:
                raise InputError(
                    f"agent '{agent.name}': under mem-doa a storage agent owns one battery and "
                    "nothing else"
                )

    def as_bid(self, spec: AgentSpec, devices: tuple[Device, ...]) -> tuple[Device, ...]:
        if spec.kind != "utility":
            return devices
        return tuple(device.at_average_cost() for device in devices)

    def declare(
        self, spec: AgentSpec, devices: Sequence[Device], horizon: Horizon
    ) -> dict[str, Any]:
        if spec.kind == "storage":
            return {"store": devices[0].store_terms(horizon)}
        if spec.kind == "utility":
            return {"fixed_charge": float(sum(device.unavoidable_cost() for device in devices))}
        return {}

    def charges(self) -> Sequence[Charge]:
        return Markups(), FixedCharge()


class Markups(Charge):
    """What households and stores pay on top of a positive price."""

    depends_on_price = True

    def post(self, meters: Meters) -> Posted:
        utility = meters.first("utility")
        markup = 1.0 if utility is None else meters.members[utility].markup
        base, nothing = np.maximum(meters.market_price, 0), meters.horizon.zeros()
        retail = [Levy((Surcharge(nothing, (markup - 1) * row),)) for row in base]
        homes = np.flatnonzero(meters.kinds == "household")
        pairs = zip(homes.tolist(), meters.market[homes].tolist(), strict=True)
        posted: Posted = {home: retail[market] for home, market in pairs}
        stores = np.flatnonzero(meters.kinds == "storage").tolist()
        for store in stores:
            # It charges from the surplus at the price, and beyond it at the utility's mark-up. It
            # discharges to contributors at its own mark-up, and beyond their demand at the price.
            # Netting surplus against demand keeps that convex, and leaves no gain in a wash trade.
            surplus, own = _net_surplus(meters) / len(stores), meters.members[store].markup
            own, price = own if own <= markup else 1.0, base[meters.market[store]]
            steps = (
                Surcharge(surplus, (own - 1) * price),
                Surcharge(np.maximum(surplus, 0), (markup - own) * price),
            )
            posted[store] = Levy(steps)
        return posted

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        if (utility := meters.first("utility")) is None:
            return
        markup, base = meters.members[utility].markup, np.maximum(meters.price, 0)
        retail, by_store = _sales(meters, markup)
        for store, trades in by_store.items():
            member, served = meters.members[store], trades.within_share + trades.beyond_share
            penalty = member.markup * (member.penalty or markup) - member.markup
            accounts.add("store_markup", (member.markup - 1) * (served * base).sum(axis=1), store)
            accounts.add("store_penalty", penalty * (trades.beyond_share * base).sum(axis=1), store)
            accounts.ledger[member.name] = {
                "contributed": trades.contributed.sum(axis=1),
                "within_share": trades.within_share.sum(axis=1),
                "beyond_share": trades.beyond_share.sum(axis=1),
                "closing_share": trades.closing,
            }
        accounts.add("utility_markup", (markup - 1) * (retail * base).sum(axis=1), utility)


class FixedCharge(Charge):
    """The cost that the utility cannot avoid, marked up and spread over its sales."""

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        if (utility := meters.first("utility")) is None or not meters.joins[utility].fixed_charge:
            return
        markup, horizon = meters.members[utility].markup, meters.horizon
        fixed = meters.joins[utility].fixed_charge * horizon.slots * horizon.hours
        if (retail := _sales(meters, markup)[0]).any():
            shares = retail.sum(axis=1) / retail.sum()
            accounts.add("fixed_charge", markup * fixed * shares, utility)


def _net_surplus(meters: Meters) -> Array:
    """Households' exports, less the imports of those that have contributed so far."""
    homes = meters.kinds == "household"
    exports, imports = np.maximum(-meters.power[homes], 0), np.maximum(meters.power[homes], 0)
    stores = (member.name for member in meters.members if member.kind == "storage")
    credit = np.sum([meters.opening(share_key(store)) for store in stores], axis=0)
    given = np.cumsum(exports, axis=1) + credit[homes, None] / meters.horizon.hours
    return np.asarray((exports - np.minimum(imports, given)).sum(axis=0))


def _sales(meters: Meters, markup: float) -> tuple[Array, dict[int, "StoreTrades"]]:
    """The energy that each agent buys from the utility, and what each store trades."""
    energy, homes = meters.traded * meters.horizon.hours, (meters.kinds == "household")[:, None]
    exports, retail = np.maximum(-energy, 0) * homes, np.maximum(energy, 0) * homes
    by_store = {}
    for store, (member, join) in enumerate(zip(meters.members, meters.joins, strict=True)):
        if member.kind != "storage" or join.store is None:
            continue
        by_store[store] = trades = keep_ledger(
            join.store,
            meters.opening(share_key(member.name)),
            energy[store],
            exports,
            retail * homes,
            sells_within=member.markup <= markup,
            sells_beyond=member.markup * (member.penalty or markup) <= markup,
        )
        exports = exports - trades.contributed
        retail = retail - (trades.within_share + trades.beyond_share)
        retail[store] = np.maximum(energy[store] - trades.contributed.sum(axis=0), 0)
    return retail, by_store


@dataclass(frozen=True)
class StoreTrades:
    """Energy between the store and each household, in each slot."""

    contributed: Array
    within_share: Array
    beyond_share: Array
    closing: Array
    """Each household's share of the stored energy at the end."""


def keep_ledger(
    terms: StoreTerms,
    opening: Array,
    flow: Array,
    exports: Array,
    imports: Array,
    *,
    sells_within: bool,
    sells_beyond: bool,
) -> StoreTrades:
    """Follow the store's `flow` of energy through the day, positive when it charges.

    It takes households' exports pro rata, and the rest from the utility. It serves contributors
    first, up to their shares, then other demand, then the utility. Households buy only in the
    tiers that are no dearer than the utility, which the two flags say. Shares shrink with every
    loss.
    """
    shares = opening * min(1.0, terms.energy / (opening.sum() or 1.0))
    unclaimed = max(terms.energy - shares.sum(), 0.0)
    contributed, within, beyond = (np.zeros_like(exports) for _ in range(3))
    for slot, energy in enumerate(flow.tolist()):
        shares, unclaimed = shares * terms.retention, unclaimed * terms.retention
        if energy >= 0:
            contributed[:, slot] = _pro_rata(exports[:, slot], energy)
            shares = shares + terms.charge_efficiency * contributed[:, slot]
            unclaimed += terms.charge_efficiency * (energy - contributed[:, slot].sum())
            continue
        claims = np.minimum(imports[:, slot], shares * terms.discharge_efficiency)
        within[:, slot] = _pro_rata(claims * sells_within, -energy)
        rest = max(-energy - within[:, slot].sum(), 0.0)
        beyond[:, slot] = _pro_rata((imports[:, slot] - within[:, slot]) * sells_beyond, rest)
        shares = np.maximum(shares - within[:, slot] / terms.discharge_efficiency, 0)
        # What no contributor bought comes out of nobody's share for as long as it can.
        unclaimed -= rest / terms.discharge_efficiency
        if unclaimed < 0:
            shares, unclaimed = shares - _pro_rata(shares, -unclaimed), 0.0
    return StoreTrades(contributed, within, beyond, shares)


def _pro_rata(claims: Array, available: float) -> Array:
    total = claims.sum()
    return claims if total <= available else claims * (available / total)
