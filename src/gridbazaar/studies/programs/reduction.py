"""Forward reduction: a few samples that stand for many."""

import numpy as np

from gridbazaar.arrays import Array, Indices


def squared_distances(points: Array) -> Array:
    """Between every two rows."""
    centred = points - points.mean(axis=0)
    products = centred @ centred.T
    lengths = np.diag(products)
    return np.asarray(np.maximum(lengths[:, None] + lengths - 2 * products, 0))


def forward_selection(distance: Array, probability: Array, keep: int) -> tuple[Indices, Array]:
    """The samples kept, in the order chosen, and their probabilities.

    Each step keeps the sample that most shortens the expected distance from a sample to its
    nearest kept one. Every dropped sample then gives its probability to that nearest one. Fewer
    than `keep` come back when the rest are only copies.
    """
    kept: list[int] = []
    nearest = np.full(len(probability), np.inf)
    # Rounding leaves copies of a sample a hair apart.
    negligible = 1e-6 * distance.max()
    while len(kept) < keep and nearest.max() > negligible:
        kept.append(int(np.argmin(np.minimum(distance, nearest) @ probability)))
        nearest = np.minimum(nearest, distance[kept[-1]])
    merged = np.bincount(distance[kept].argmin(axis=0), probability, len(kept))
    return np.array(kept), merged.astype(np.float64)
