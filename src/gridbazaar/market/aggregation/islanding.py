"""An area that has lost its parent clears by itself, against its last position."""

from dataclasses import dataclass

import numpy as np

from gridbazaar.common.arrays import Array, largest
from gridbazaar.protocols.messages import Bid, Quote, Range, addressed

# Leaving the position by this share of the area's size moves the price by the dearest price.
_GIVE = 0.01


@dataclass(frozen=True)
class LastPosition:
    """The aggregator's own bids, which stand in for its parent.

    It supplies its `position` at the last `price`. The price of anything else moves steeply from
    there, as far as zero or twice the dearest, so the members keep to the position if they can.
    """

    position: Array
    price: Array
    limits: Range
    size: float

    def __call__(self, quote: Quote) -> Bid:
        dearest = largest(self.price) or 1.0
        slope = dearest / (_GIVE * self.size)

        # At this import the quote's terms are worth `price`.
        def imports(price: Array | float) -> Array:
            return (quote.price - price) / quote.stiffness - quote.anchor

        near = (imports(self.price) * quote.stiffness + slope * self.position) / (
            quote.stiffness + slope
        )
        taken = np.clip(near, imports(2 * dearest), imports(np.minimum(self.price, 0)))
        return Bid(**addressed(quote), power=-np.clip(taken, self.limits.lower, self.limits.upper))
