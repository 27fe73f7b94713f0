"""Testing a solution against its own weighted scenarios, which share nothing with the solver but the problem.

Weighted by the optimum's density, the scenarios estimate each belief's mean and the normaliser omega(0, x0), whatever
drift drew them. A miss is the sampler's if shorter steps move the estimate towards the solution, and else the solver's.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import (
    AccuracyWarning,
    callers_level,
    certified_gap,
    compiled,
    concrete,
    detached,
    effective_fraction,
    finite,
    listed,
    mean_and_error,
    plain,
)
from .._problem import Problem, times_in
from .._simulation import GridChoice, PathTerms, TimeGrid, build_grid, check_grid, resolution
from .._system import STATED_ERRORS, Figures, Optimum, OtherDrift, System, Terms, Timeline
from .drawing import Drawn

_ERRORS = 5  # standard errors
_OF_SPREAD = 0.02  # of a belief's standard deviation: the bias that the default steps may have
_OF_DIVERGENCE, _NATS = 0.01, 2e-3  # likewise
_FINER = 4  # times the steps, to tell whose fault a miss is
_MOST_CHECKED = 1_000_000  # paths. More cost memory, and their noise is already small beside the bias allowed
_FEWEST_EFFECTIVE = 30  # paths, below which standard errors mean nothing


def grid_in(problem: Problem, timeline: Timeline, grid: GridChoice) -> str | Array:
    return check_grid(timeline, grid if isinstance(grid, str) else times_in(problem, grid, "grid"))


def chosen_steps(system: System, num_steps: int | None, drift: OtherDrift | None = None) -> int:
    steps, bias = resolution(system, num_steps, drift)
    if bias:
        warnings.warn(
            f"The sampler is at fault: even with {steps:,} steps, the scenarios' law is off by about {bias:.2g} "
            "standard deviations. Pass a larger `num_steps`, or shorten the horizon.",
            AccuracyWarning,
            stacklevel=callers_level(),
        )
    return steps


class Misses(NamedTuple):
    """For each row, and then for the divergence: the scenarios' estimate less the solution's own figure."""

    sizes: Float[Array, " rows+1"]
    errors: Float[Array, " rows+1"]  # standard errors
    stated: Float[Array, " rows+1"]  # what the solution's error and ordinary steps allow

    @property
    def beyond(self) -> np.ndarray:
        sizes, errors, stated = map(np.asarray, self)
        return np.asarray(np.abs(sizes) > _ERRORS * errors + stated)


def _spreads(solution: Figures) -> Float[Array, " rows"]:
    return jnp.sqrt(jnp.abs(jnp.diag(solution.covariance)))


def _allowance(terms: Terms, solution: Figures) -> Float[Array, " rows"]:
    """For the bias of ordinary steps, for rounding, and for what a solver leaves of a certain belief."""
    size = jnp.abs(solution.achieved) + jnp.abs(terms.offsets)
    return _OF_SPREAD * _spreads(solution) + 4 * jnp.finfo(size.dtype).eps * size + 1e-5 * jnp.isinf(solution.eta)


@compiled
def _misses(terms: Terms, solution: Figures, outcome: PathTerms, learned: bool) -> Misses:
    outcome = jax.tree.map(lambda each: each[:_MOST_CHECKED], outcome)
    log_weights, eta = outcome.log_weights(solution.eta), finite(solution.eta)
    count, promised = log_weights.size, solution.achieved - terms.offsets
    means, errors = mean_and_error(outcome.values, jax.nn.softmax(log_weights))
    divergence = jnp.log(count) - jax.nn.logsumexp(log_weights) - jnp.sum(eta * promised)
    # A sample seldom holds its largest weights, so their variance is also judged as if they were lognormal.
    gap = certified_gap(jnp.where(log_weights == -jnp.inf, jnp.median(log_weights), log_weights))[0]
    excess = jnp.fmax(1 / effective_fraction(log_weights) - 1, jnp.expm1(2 * gap))
    effective = count / (1 + excess)
    # A rare row that no path met shows no error of its own.
    errors = jnp.append(jnp.maximum(errors, _spreads(solution) / jnp.sqrt(effective)), jnp.sqrt(excess / count))
    own = solution.error * (_ERRORS / STATED_ERRORS if learned else 1)
    rows = _allowance(terms, solution)
    stated = jnp.append(rows, own + jnp.linalg.norm(eta * rows) + _NATS + _OF_DIVERGENCE * solution.divergence)
    trusted = solution.status.ok & (effective >= _FEWEST_EFFECTIVE)
    sizes = jnp.append(means - promised, divergence - solution.divergence)
    return Misses(sizes, errors, jnp.where(trusted, stated, jnp.inf))


def misses(solved: Optimum, drawn: Drawn) -> Misses:
    assert drawn.outcome is not None
    return _misses(*detached((solved.system.rows.terms, solved.figures, drawn.outcome)), solved.policy.learned)


def rough_rows(terms: Terms, solution: Figures, outcome: PathTerms) -> Bool[Array, " rows"]:
    """Those that the unweighted scenarios miss, as where the drift is sharper than any step."""
    count, promised = len(outcome.values), solution.achieved - terms.offsets
    means, errors = mean_and_error(outcome.values, jnp.full(count, 1 / count))
    allowed = _ERRORS * jnp.maximum(errors, _spreads(solution) / count**0.5) + 2 * _allowance(terms, solution)
    return (jnp.abs(means - promised) > allowed) & ~jnp.isinf(solution.eta) & solution.status.ok


def verdict(
    solved: Optimum, labels: Sequence[str], found: Misses, steps: int, redraw: Callable[[TimeGrid], Drawn]
) -> str | None:
    """What the scenarios miss, and whose fault that is, which drawing them again with shorter steps shows."""
    if (first := concrete(found)) is None or not (missed := first.beyond).any():
        return None
    more = max(_FINER * steps, resolution(solved.system, None).steps)
    again = redraw(build_grid(detached(solved.system.timeline), "graded", more))
    finer, labels = concrete(misses(solved, again)) or first, (*labels, "the divergence")
    what = listed([f"{plain(labels[i])} by {float(first.sizes[i]):+.2g}" for i in np.flatnonzero(missed)])
    # Even an error like the root of the step halves.
    fell = np.abs(finer.sizes) < 0.7 * np.abs(first.sizes)
    if not np.any(missed & finer.beyond & ~fell):
        return (
            f"The weighted scenarios miss {what}. The sampler is at fault, since the miss shrinks with shorter steps. "
            f"Raise `num_steps` to {more:,} or more."
        )
    remedy = "more `effort`" if solved.policy.learned else "a finer grid"
    return (
        f"The weighted scenarios miss {what}. The solution is at fault, since the miss stays with {more:,} "
        f"steps. Do not use it: solve again with {remedy}, or with another solver."
    )


def warn(message: str | None) -> None:
    if message is not None:
        warnings.warn(message, AccuracyWarning, stacklevel=callers_level())
