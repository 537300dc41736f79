"""Random streams that depend on the seed and on names, never on order or on the process."""

import hashlib

import numpy as np

GOLDEN_RATIO = (5**0.5 - 1) / 2
"""Steps of this size, taken modulo 1, spread any number of draws evenly."""


def stream(seed: int, *names: object) -> np.random.Generator:
    digest = hashlib.sha256(repr(names).encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16])])
