"""NumPy's versions of `statistics`, for scenarios whose numbers lie in the host's memory.

They compile nothing, whatever the number of scenarios or dates. They sum in float64, and sort many times quicker than
XLA does on a CPU.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int, UInt32

Values = Float[np.ndarray, "paths ..."]
Weights = Float[np.ndarray, " paths"]

_BLOCK = 2**16  # numbers, whose copy in float64 stays in the processor's cache


def normalised(log_weights: Float[np.ndarray, "*batch paths"]) -> Float[np.ndarray, "*batch paths"]:
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights


def effective_fraction(log_weights: Weights) -> np.ndarray:
    weights = normalised(log_weights)
    return np.minimum(1 / (weights.size * np.sum(weights**2)), 1.0)


def _blocks(values: Values, weights: Weights) -> Iterator[tuple[Float[np.ndarray, "rows columns"], np.ndarray]]:
    """The scenarios that have weight, a few at a time, as flat rows in float64 with weights that sum to 1."""
    total = weights.sum(dtype=float)
    rows = values.reshape(len(values), -1)
    count = max(_BLOCK // max(rows.shape[1], 1), 1)
    for first in range(0, len(rows), count):
        block = rows[first : first + count]
        shares = weights[first : first + count].astype(float) / total
        if not shares.all():
            block = block[shares != 0]
            shares = shares[shares != 0]
        yield block.astype(float), shares


def mean(values: Values, weights: Weights) -> np.ndarray:
    return np.reshape(sum(shares @ block for block, shares in _blocks(values, weights)), values.shape[1:])


def mean_and_error(values: Values, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    centre = mean(values, weights)
    variance = sum(shares**2 @ (block - centre.ravel()) ** 2 for block, shares in _blocks(values, weights))
    return centre, np.sqrt(variance).reshape(centre.shape)


def moments(values: Float[np.ndarray, "paths n"], weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    centre = mean(values, weights)
    covariance = np.zeros((centre.size, centre.size))
    for block, shares in _blocks(values, weights):
        block -= centre
        covariance += block.T @ (shares[:, None] * block)
    return centre, covariance


def _ranks(weights: Weights, levels: np.ndarray) -> Int[np.ndarray, " levels"]:
    """The first places at which the cumulative weight is positive and reaches each level, up to its rounding."""
    mass = np.cumsum(weights, dtype=float)
    reach = levels * mass[-1] * (1 - 4 * float(np.finfo(weights.dtype).eps))
    return np.minimum(np.searchsorted(mass, np.maximum(reach, np.finfo(float).tiny)), mass.size - 1)


def quantile(values: Values, weights: Weights, level: np.ndarray) -> np.ndarray:
    levels = np.asarray(level, float)
    columns = values.reshape(len(values), -1).T.copy()
    if np.all(weights == weights[0]):
        columns.sort(axis=1)
        found = columns[:, _ranks(weights, levels.ravel())]
    else:
        found = np.empty((len(columns), levels.size), values.dtype)
        for j, column in enumerate(columns):
            order = np.argsort(column)
            found[j] = column[order[_ranks(weights[order], levels.ravel())]]
    return found.T.reshape(levels.shape + values.shape[1:])


def shortfall(values: Values, weights: Weights, level: np.ndarray) -> np.ndarray:
    levels = np.asarray(level, float)
    thresholds = quantile(values, weights, levels.ravel())
    found = [
        threshold + mean(np.maximum(values - threshold, 0), weights) / (1 - each)
        for threshold, each in zip(thresholds, levels.ravel(), strict=True)
    ]
    return np.reshape(found, levels.shape + values.shape[1:])


def systematic_picks(weights: Weights, offset: np.ndarray, tickets: UInt32[np.ndarray, " picks"]) -> np.ndarray:
    count = tickets.size
    mass = np.cumsum(weights, dtype=float)
    shares = (np.arange(count) + (1 - float(offset))) / count
    picks = np.searchsorted(mass, np.minimum(shares * mass[-1], mass[-1]))
    # Sorting each ticket with its place behind it is a stable argsort, and several times quicker than NumPy's.
    order = np.sort(tickets.astype(np.uint64) << 32 | np.arange(count, dtype=np.uint64)).astype(np.uint32)
    return np.minimum(picks, mass.size - 1)[order]
