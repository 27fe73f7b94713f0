"""The present state of a history whose last rows have blanks, by Kalman's filter from its last complete row."""

import numpy as np

from ._series import Moves
from ._transition import Drift, transition


def present_state(moves: Moves, drift: Drift, sigma: np.ndarray) -> np.ndarray:
    """The state's mean at the last row that has any value, given all the values up to it.

    Args:
        moves: The history.
        drift: An affine drift, as the matrix [A b].
        sigma: The covariance for each unit of time.
    """
    mean = moves.last.ravel()
    covariance = np.zeros_like(sigma)
    lengths, places = np.unique(moves.later_dts, return_inverse=True)
    mean_moves, spreads, _ = transition(drift, sigma, lengths)
    # In units of the noise, a pseudo-inverse drops only what is known already, whatever the columns' own units.
    scale = np.sqrt(np.diag(sigma))

    for place, row in zip(places, moves.later_rows, strict=True):
        carry = np.eye(mean.size) + mean_moves[place, :, :-1]
        mean = carry @ mean + mean_moves[place, :, -1]
        covariance = carry @ covariance @ carry.T + spreads[place]

        seen = ~np.isnan(row)
        units = np.outer(scale[seen], scale[seen])
        precision = np.linalg.pinv(covariance[np.ix_(seen, seen)] / units, hermitian=True) / units
        gain = covariance[:, seen] @ precision
        mean = np.where(seen, row, mean + gain @ (row - mean)[seen])
        covariance = (covariance - gain @ covariance[seen]) * np.outer(~seen, ~seen)
    return mean.reshape(moves.last.shape)
