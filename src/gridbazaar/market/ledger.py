"""A community store's record of who contributed the energy that it holds."""

from dataclasses import dataclass

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.protocols.messages import StoreTerms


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
