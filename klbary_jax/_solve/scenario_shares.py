"""Aumann and Shapley's attribution on weighted scenarios, where it needs no further solves.

The new weights are the prior times exp(sum_v a_v), where view v has the exponent a_v = -sum_j eta_j Y_j over its own
rows. Write E_s for the mean under the prior times exp(s sum_v a_v). Then

    view v's share of the divergence is    E_1 a_v - int_0^1 E_s a_v ds,
    and it moves the mean of a column X by  int_0^1 Cov_s(X, a_v) ds.

A row with an infinite multiplier rules scenarios out. Along the ray that is over before any other row has begun, so it
is a first leg of its own, in which a large multiplier stands for the infinite one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

_TOLERANCE = 1e-6  # of the integrals: in nats, and in the columns' standard deviations
_RULED_OUT = 40.0  # the weight that is left on the scenarios ruled out is below exp(-this)


class Parts(NamedTuple):
    """What each view costs, and how far it moves each column's mean from where the prior has it."""

    shares: Float[np.ndarray, " views"]
    baseline: Float[np.ndarray, " columns"]
    responses: Float[np.ndarray, "views columns"]


def _along_ray(
    log_start: Float[np.ndarray, " scenarios"],
    exponents: Float[np.ndarray, "scenarios views"],
    columns: Float[np.ndarray, "scenarios columns"],
) -> Float[np.ndarray, "views 1+columns"]:
    """Each view's share, followed by its responses, from the weights `log_start` to the end of one leg."""
    from scipy.integrate import quad_vec  # slow to import

    exponents = np.asfortranarray(exponents)  # whose long columns are multiplied several times quicker
    total = exponents.sum(axis=1)
    final_means = softmax(log_start + total) @ exponents

    def rates(s: float) -> np.ndarray:
        weights = softmax(log_start + s * total)
        means = weights @ exponents
        weighted = exponents - means
        weighted *= weights[:, None]
        covariances = weighted.T @ columns
        return np.column_stack([final_means - means, covariances])

    return quad_vec(rates, 0, 1, epsabs=_TOLERANCE, epsrel=_TOLERANCE, norm="max", quadrature="gk15")[0]


def shared_out(
    log_prior: Float[np.ndarray, " scenarios"],
    log_weights: Float[np.ndarray, " scenarios"],
    rows: Float[np.ndarray, "scenarios rows"],
    eta: Float[np.ndarray, " rows"],
    members: Float[np.ndarray, "views rows"],
    columns: Float[np.ndarray, "scenarios columns"],
) -> Parts:
    """The parts of the move from `log_prior` to `log_weights`. `members` marks the rows of each view."""
    possible = log_prior > -np.inf
    allowed = log_weights[possible] > -np.inf
    log_prior = log_prior[possible]
    rows = rows[possible]
    prior = softmax(log_prior)

    # A column with blanks has no mean, and must not spoil the others' integrals.
    is_whole = np.isfinite(columns[possible]).all(axis=0)
    columns = np.where(is_whole, columns[possible], 0)
    baseline = prior @ columns
    deviations = np.sqrt(prior @ (columns - baseline) ** 2)
    standardised = (columns - baseline) / np.where(deviations > 0, deviations, 1)

    is_certain = np.isinf(eta)
    exponents = -((rows - prior @ rows) * np.where(is_certain, 0, eta)) @ members.T
    parts = _along_ray(log_prior[allowed], exponents[allowed], standardised[allowed])
    if not allowed.all():
        is_broken = is_certain & ((rows < rows[allowed].min(axis=0)) | (rows > rows[allowed].max(axis=0)))
        steepness = _RULED_OUT + logsumexp(log_prior) - logsumexp(log_prior[allowed])
        parts += _along_ray(log_prior, -steepness * is_broken @ members.T, standardised)

    blanks = np.where(is_whole, 0, np.nan)
    return Parts(shares=parts[:, 0], baseline=baseline + blanks, responses=parts[:, 1:] * deviations + blanks)
