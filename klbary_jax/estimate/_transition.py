"""The exact Gaussian transition of dX = (b + A X) dt + root dW, and its maximum likelihood fit, in float64.

A drift is held as one matrix [A b], which acts on the state with a 1 appended. Over a time t the mean move is
D [x 1], where I + D = exp(t [A b; 0 0]), and its covariance is Q = int exp(A s) Sigma exp(A' s) ds.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._series import Moves

_ORDER, _SHORT = 6, 1 / 16  # of Taylor's series, and its step in time constants. The error is below 1e-9
_MOST_DOUBLINGS = 64
_MOST_LENGTHS, _BIN = 64, 0.02  # with more distinct lengths than the first, those within this share count as one
FASTEST = 6.0  # time constants in a step. Beyond it the state forgets its start, and the data cannot tell how fast
_BARRIER = 0.02  # nats, times the inverse of each variance against Euler's. It keeps Sigma from becoming singular

Drift = Float[np.ndarray, "*n d d+1"]


def _doublings_for(matrices: np.ndarray, dts: np.ndarray) -> int:
    """How often to halve the steps, so that each is short beside every time constant."""
    speed = np.max(np.linalg.norm(matrices, axis=(-2, -1)) * dts, initial=_SHORT)
    return math.ceil(math.log2(speed / _SHORT)) if speed < _SHORT * 2**_MOST_DOUBLINGS else _MOST_DOUBLINGS


def transition(drifts: Drift, covariance: np.ndarray, dts: np.ndarray) -> tuple[Drift, np.ndarray, Callable]:
    """D and Q for each of `dts`, and the map from a loss's slopes in them to its slopes in the drifts and Sigma.

    Taylor's series gives them over a short step, by Horner's rule, and that step is then doubled to the whole.
    """
    d = len(covariance)
    matrices = drifts[..., :d]
    identity = np.eye(d)
    num_doublings = _doublings_for(matrices, dts)
    short = dts[:, None, None] / 2**num_doublings

    moves = drifts * short / _ORDER
    spreads = covariance * short / _ORDER
    terms = []
    for order in range(_ORDER - 1, 0, -1):
        length = short / order
        terms.append((moves, spreads, length))
        pulled = matrices @ spreads
        moves = length * (drifts + matrices @ moves)
        spreads = length * (covariance + pulled + pulled.mT)

    doublings = []
    for _ in range(num_doublings):
        carry = identity + moves[..., :d]
        doublings.append((moves, spreads, carry))
        moves = moves + carry @ moves
        spreads = spreads + carry @ spreads @ carry.mT

    def pull_back(of_moves: Drift, of_spreads: np.ndarray) -> tuple[Drift, np.ndarray]:
        for moves, spreads, carry in reversed(doublings):
            carried = of_spreads @ carry
            of_carry = of_moves @ moves.mT + 2 * carried @ spreads
            of_moves = of_moves + carry.mT @ of_moves
            of_moves[..., :d] += of_carry
            of_spreads = of_spreads + carry.mT @ carried
        of_drifts = np.zeros_like(of_moves)
        of_sigma = np.zeros_like(of_spreads)
        for moves, spreads, length in reversed(terms):
            of_moves = length * of_moves
            of_spreads = length * of_spreads
            of_drifts += of_moves
            of_drifts[..., :d] += of_moves @ moves.mT + 2 * of_spreads @ spreads
            of_sigma += of_spreads
            of_moves = matrices.mT @ of_moves
            pulled = of_spreads @ matrices
            of_spreads = pulled + pulled.mT
        return of_drifts + of_moves * short / _ORDER, np.sum(of_sigma + of_spreads * short / _ORDER, axis=0)

    return moves, spreads, pull_back


def lengths_of(dts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few lengths that stand for all the moves', and each move's place among them."""
    places = np.unique(np.round(np.log(dts), 7), return_inverse=True)[1]
    if places.max() >= _MOST_LENGTHS:
        places = np.unique(np.round(np.log(dts) / _BIN), return_inverse=True)[1]
    return np.bincount(places, dts) / np.bincount(places), places


def against_euler(matrix: np.ndarray, root: np.ndarray, dts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each length: the matrices that turn Euler's drift, and his lower `root`, into the exact transition's. And
    each move's place among those lengths."""
    (lengths, places), d = lengths_of(dts), len(root)
    moves, spreads, _ = transition(np.hstack([matrix, np.eye(d)]), root @ root.T, lengths)
    per_time = lengths[:, None, None]
    return moves[..., d:] / per_time, np.linalg.cholesky(spreads / per_time) @ np.linalg.inv(root), places


def embedded(drift: Drift, covariance: np.ndarray, dt: float) -> tuple[Drift, np.ndarray, np.ndarray]:
    """The diffusion whose transition over dt is Euler's step with these coefficients, by the matrix logarithm.

    A mode that changes sign or dies within a step has none, and gets a fast decay instead. The last result is each
    column's share in such modes. Sigma may come out indefinite.
    """
    values, vectors = np.linalg.eig(drift[:, :-1] * dt)
    values, inverse = values.astype(complex), np.linalg.inv(vectors)
    lost = ((np.imag(values) == 0) & (np.real(values) <= -1)) | (np.abs(1 + values) < np.exp(-FASTEST))
    rates = np.where(lost, -FASTEST / 2, np.log(np.where(lost, 1, 1 + values)))
    ratio = lambda z: np.where(np.abs(z) < 1e-9, 1, z / np.expm1(np.where(np.abs(z) < 1e-9, 1, z)))
    sigma = vectors @ (inverse @ covariance @ inverse.T * ratio(rates[:, None] + rates)) @ vectors.T
    factors = np.where(lost, rates / np.where(lost, values, 1), ratio(rates))
    return ((vectors * factors) @ inverse @ drift).real, (sigma + sigma.T).real / 2, np.abs(vectors * inverse.T) @ lost


class _Groups(NamedTuple):
    """The moves of one period and one length, as sums."""

    periods: np.ndarray
    dts: np.ndarray
    counts: np.ndarray
    products: Float[np.ndarray, "groups 2*d+1 2*d+1"]  # of [dx x 1] with itself


def _groups(moves: Moves, periods: Sequence[np.ndarray]) -> _Groups:
    (lengths, places), found = lengths_of(moves.dts), []
    # A move that is a little longer than its group's has that much more mean and variance.
    roots = np.sqrt(moves.dts / lengths[places])[:, None]
    rows = np.hstack([moves.dxs / roots, moves.xs * roots, roots])
    for k, members in enumerate(periods):
        for place in np.unique(places[members]):
            own = rows[members[places[members] == place]]
            found.append((k, lengths[place], len(own), own.T @ own))
    return _Groups(*map(np.array, zip(*found, strict=True)))


def maximise(
    moves: Moves, periods: Sequence[np.ndarray], drifts: Drift, sigma: np.ndarray, regressors: np.ndarray
) -> tuple[Drift, np.ndarray]:
    """Maximise the likelihood from the first guesses `drifts` and `sigma`, by L-BFGS.

    The moves must have a mean length of 1, and Euler's Sigma must be I. Each row of `regressors` is a combination of
    [x 1] on which the drifts may depend.
    """
    from scipy import optimize  # slow to import

    groups, (count, d, _) = _groups(moves, periods), drifts.shape
    # In these units each parameter has a standard error of about 1.
    designs = [
        np.sum(groups.products[groups.periods == k, d:, d:] * groups.dts[groups.periods == k, None, None], 0)
        for k in range(count)
    ]
    units = np.linalg.inv(np.linalg.cholesky(regressors @ np.array(designs) @ regressors.T)) @ regressors
    num_free = count * d * len(regressors)
    lower = np.tril_indices(d)
    first, unit = np.linalg.cholesky(sigma), len(moves.dts) ** -0.5
    spread = np.linalg.cholesky(np.atleast_2d(np.cov(moves.xs.T)))
    white = np.linalg.inv(spread)

    def unpacked(flat: np.ndarray) -> tuple[Drift, np.ndarray]:
        change = np.zeros((d, d))
        change[lower] = unit * flat[num_free:]
        return drifts + flat[:num_free].reshape(count, d, -1) @ units, first @ (np.eye(d) + change)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        own, root = unpacked(flat)
        means, spreads, pull_back = transition(own[groups.periods], root @ root.T, groups.dts)
        if not (np.all(np.isfinite(spreads)) and np.all((logs := np.linalg.slogdet(spreads)).sign > 0)):
            return 1e300, np.zeros_like(flat)
        residual = np.concatenate([np.broadcast_to(np.eye(d), spreads.shape), -means], axis=2)
        inverses, crossed, precision = np.linalg.inv(spreads), residual @ groups.products, np.linalg.inv(root @ root.T)
        scaled = inverses @ crossed @ residual.mT
        value = np.sum(groups.counts * logs.logabsdet + np.trace(scaled, axis1=1, axis2=2)) / 2
        of_spreads = (groups.counts[:, None, None] * inverses - scaled @ inverses) / 2
        of_groups, of_sigma = pull_back(-inverses @ crossed[..., d:], (of_spreads + of_spreads.mT) / 2)
        of_drifts = np.array([of_groups[groups.periods == k].sum(axis=0) for k in range(count)])
        left, speeds, right = np.linalg.svd(white @ own[..., :d] @ spread)
        excess = np.maximum(speeds - FASTEST, 0)
        of_drifts[..., :d] += white.T @ (left * excess[:, None]) @ right @ spread.T
        of_root = first.T @ (2 * (of_sigma - _BARRIER * precision @ precision) @ root)
        value += np.sum(excess**2) / 2 + _BARRIER * np.trace(precision)
        return value, np.append(of_drifts @ units.mT, unit * of_root[lower])

    options = {"maxiter": 2000, "ftol": 1e-14, "gtol": 1e-4, "maxcor": 30}
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            loss, np.zeros(num_free + lower[0].size), jac=True, method="L-BFGS-B", options=options
        )
    own, root = unpacked(found.x)
    return own, root @ root.T
