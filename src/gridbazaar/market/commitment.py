"""Who makes their choices whole when. The market and the central reference share these rules."""

import numpy as np

from gridbazaar.arrays import Array, Mask
from gridbazaar.seeding import GOLDEN_RATIO, stream

BATCHES = 3


def draws(count: int, seed: int, day: int) -> Array:
    """Evenly spread numbers in [0, 1), so that like agents split as their relaxed shares say."""
    return (stream(seed, "draws", day).random() + np.arange(count) * GOLDEN_RATIO) % 1


def batches(lumpy: Mask) -> list[Mask]:
    """Each batch is half of those left, so later ones have less rounding to make up for."""
    waiting, groups = np.flatnonzero(lumpy), []
    for batch in range(BATCHES):
        chosen = waiting if batch == BATCHES - 1 else waiting[::2]
        waiting = np.setdiff1d(waiting, chosen)
        if len(chosen):
            groups.append(np.isin(np.arange(len(lumpy)), chosen))
    return groups
