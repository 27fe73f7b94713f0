"""Testing a solution against its own weighted scenarios, which share nothing with the solver but the problem and eta.

Weighted by the optimum's density, the scenarios estimate each belief's mean and the normaliser omega(0, x0), whatever
drew them. A miss is the sampler's if shorter steps move the estimate towards the solution, and else the solver's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import compiled, compiled_to_repeat, detached, finite, listed, mean_and_error, plain
from .._importance import Drawn
from .._simulation import PathTerms
from .._system import STATED_ERRORS, Figures, Optimum, Terms

FINER = 4  # times the steps, to tell whose fault a miss is

_ERRORS = 5  # standard errors
_UNWEIGHTED_ERRORS = 2  # likewise, by which the weights may move a mean
_OF_SPREAD = 0.02  # of a belief's standard deviation: the bias that the default steps may have
_OF_DIVERGENCE, _NATS = 0.01, 2e-3  # likewise
_MOST_CHECKED = 1_000_000  # paths. More cost memory, and their noise is already small beside the bias allowed
_FEWEST_EFFECTIVE = 30  # paths, below which standard errors mean nothing


class Misses(NamedTuple):
    """For each row, and then for the divergence: the scenarios' estimate less the solution's own figure."""

    sizes: Float[Array, " rows+1"]
    errors: Float[Array, " rows+1"]  # standard errors
    stated: Float[Array, " rows+1"]  # what the solution's error and ordinary steps allow

    @property
    def beyond(self) -> np.ndarray:
        sizes, errors, stated = map(np.asarray, self)
        return np.asarray(np.abs(sizes) > _ERRORS * errors + stated)

    def stays_in(self, finer: "Misses") -> bool:
        """Whether some miss is still there with shorter steps. Even an error like the root of the step would halve."""
        has_fallen = np.abs(finer.sizes) < 0.7 * np.abs(self.sizes)
        return bool(np.any(self.beyond & finer.beyond & ~has_fallen))

    def described(self, labels: Sequence[str]) -> str:
        labels = (*labels, "the divergence")
        what = listed([f"{plain(labels[i])} by {float(self.sizes[i]):+.2g}" for i in np.flatnonzero(self.beyond)])
        return f"The weighted scenarios miss {what}."


class Evidence(NamedTuple):
    """What scenarios say of the optimum."""

    means: Float[Array, " rows"]  # of the centred rows
    errors: Float[Array, " rows"]
    effective: Float[Array, ""]  # paths
    log_mean: Float[Array, ""]
    log_mean_error: Float[Array, ""]


class Claim(NamedTuple):
    """What a solution says of it."""

    terms: Terms
    figures: Figures
    noise: Float[Array, ""] | float  # in the rows' means at its eta, in their standard deviations
    learned: bool
    leniency: float = 1.0  # the share of the allowances for ordinary steps that is made

    @staticmethod
    def of(solved: Optimum) -> "Claim":
        return Claim(*detached((solved.system.rows.terms, solved.figures, solved.policy.noise)), solved.policy.learned)

    @property
    def means(self) -> Float[Array, " rows"]:
        return self.figures.achieved - self.terms.offsets

    @property
    def spreads(self) -> Float[Array, " rows"]:
        return jnp.sqrt(jnp.abs(jnp.diag(self.figures.covariance)))

    @property
    def allowance(self) -> Float[Array, " rows"]:
        """For the bias of ordinary steps, for rounding, and for what a solver leaves of a certain belief."""
        size = jnp.abs(self.figures.achieved) + jnp.abs(self.terms.offsets)
        return (
            self.leniency * _OF_SPREAD * self.spreads
            + 4 * jnp.finfo(size.dtype).eps * size
            + 1e-5 * jnp.isinf(self.figures.eta)
        )


@compiled_to_repeat
def evidence_of(drawn: Drawn) -> Evidence:
    assert drawn.terms is not None
    log_weights = jax.nn.log_softmax(drawn.log_weights[:_MOST_CHECKED])
    means, errors = mean_and_error(drawn.terms.values[:_MOST_CHECKED], jnp.exp(log_weights))
    has_weight = log_weights > -jnp.inf
    count = jnp.sum(has_weight)
    # A sample seldom holds its largest weights, so their variance is also judged as if they were lognormal.
    gap = -jnp.log(count) - jnp.mean(log_weights, where=has_weight)
    excess = jnp.fmax(jnp.fmax(count * jnp.sum(jnp.exp(2 * log_weights)) - 1, jnp.expm1(2 * gap)), 0)
    log_mean_error = jnp.maximum(drawn.log_mean_error, jnp.sqrt(excess / count))
    return Evidence(means, errors, count / (1 + excess), drawn.log_mean, log_mean_error)


def needs_weights(drawn: Drawn, num_paths: int) -> bool:
    """Whether dropping the weights would move some row's mean by more than its noise."""
    assert drawn.terms is not None
    count = min(num_paths, _MOST_CHECKED)
    log_weights = np.asarray(drawn.log_weights)[:count]
    if log_weights.min() == log_weights.max() or not np.isfinite(log_weights.max()):
        return False
    values = np.asarray(drawn.terms.values)[:count].astype(float)
    weights = np.exp(log_weights - log_weights.max(), dtype=float)
    shifts = weights @ (values - values.mean(axis=0)) / weights.sum()
    return bool(np.any(np.abs(shifts) > _UNWEIGHTED_ERRORS * values.std(axis=0) / np.sqrt(count)))


@compiled
def misses(claim: Claim, evidence: Evidence, unseen: np.ndarray) -> Misses:
    """`unseen` marks the rows whose values the scenarios do not give."""
    figures = claim.figures
    eta = finite(figures.eta)
    divergence = -evidence.log_mean - jnp.sum(eta * claim.means)
    # A rare row that no path met shows no error of its own.
    errors = jnp.maximum(evidence.errors, claim.spreads * jnp.sqrt(1 / evidence.effective + claim.noise**2))
    own = figures.error * (_ERRORS / STATED_ERRORS if claim.learned else 1)
    in_nats = (
        own + jnp.linalg.norm(eta * claim.allowance) + claim.leniency * (_NATS + _OF_DIVERGENCE * figures.divergence)
    )
    is_trusted = figures.status.ok & (evidence.effective >= _FEWEST_EFFECTIVE)
    return Misses(
        sizes=jnp.append(jnp.where(unseen, 0, evidence.means - claim.means), divergence - figures.divergence),
        errors=jnp.append(errors, evidence.log_mean_error),
        stated=jnp.where(is_trusted, jnp.append(claim.allowance, in_nats), jnp.inf),
    )


def rough_rows(claim: Claim, outcome: PathTerms) -> Bool[Array, " rows"]:
    """Those that the drift's own paths miss, as where it is sharper than any step."""
    count = len(outcome.values)
    means, errors = mean_and_error(outcome.values, jnp.full(count, 1 / count))
    allowed = _ERRORS * jnp.maximum(errors, claim.spreads / count**0.5) + 2 * claim.allowance
    return (jnp.abs(means - claim.means) > allowed) & ~jnp.isinf(claim.figures.eta) & claim.figures.status.ok


def blame_sampler(what: str, more: int) -> str:
    remedy = f"Raise `num_steps` to {more:,} or more."
    return f"{what} The sampler is at fault, since the miss shrinks with shorter steps. {remedy}"


def blame_solution(what: str, solved: Optimum, more: int | None) -> str:
    reason = "since their steps are exact" if more is None else f"since the miss stays with {more:,} steps"
    remedy = "a finer grid"
    if solved.policy.learned:
        remedy = "more `effort`" if solved.policy.has_drift else "more `num_paths`"
    return (
        f"{what} The solution is at fault, {reason}. Do not use it: solve again with {remedy}, or with another solver."
    )
