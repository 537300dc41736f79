"""Taking the community's own charges back out of the price at which its market cleared.

A charge on the community's net import goes into the utility's quote, and so reaches the members
as a higher price. They are billed for that charge by name, and must not pay it twice.
"""

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.ledger.charges.levy import Levy
from gridbazaar.protocols.messages import Tariff


def charges_in_price(levy: Levy, utility: Tariff, price: Array, supplied: Array) -> Array:
    """The part of `price` that is due to `levy`, which is on the power `supplied`."""
    above = np.maximum(price - utility.buy - utility.slope * np.maximum(supplied, 0), 0)
    found = np.minimum(above, sum((step.rate for step in levy.surcharges), 0.0))
    for peak in levy.peaks:
        # A peak's rate is spread over its slots. Any more is the scarcity of a full connection.
        rest = (above - found) * peak.counted
        found += rest * min(1.0, peak.rate / (rest.sum() or 1.0))
    return np.asarray(found)
