"""After training: eta and the divergence from a large sample on a finer grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from ...._base import Status, compiled, effective_fraction, finite
from ...._dual import newton, sample_cumulants, tilt
from ...._simulation import PathTerms, Step, brownian, make_grid, weigh
from ...._system import Steering
from .. import tuning
from ..model.features import time_features
from ..model.policy import LearnedPolicy
from ..training.batches import Setup, costs_so_far, step_cost
from ..training.importance import DefensiveMixture


class TimeOffset(NamedTuple):
    """The part of log omega that depends on time alone."""

    remaining: Float[Array, "segments nodes"]
    values: Float[Array, "segments nodes"]


class Sample(NamedTuple):
    outcome: PathTerms
    log_ratio: Float[Array, " paths"]
    martingales: Float[Array, "paths controls"]  # of mean zero, to cancel noise with


@compiled
def _draw(setup: Setup, policy: LearnedPolicy | None, eta: Array, key: Array, index: np.ndarray) -> tuple[Sample, Any]:
    system, d = setup.system.factorised(), setup.system.x0.size
    grid, mixture = (
        make_grid(system.timeline, setup.steps, setup.power),
        DefensiveMixture(system, setup.pushes, setup.num_paths),
    )
    plain = brownian(system, jr.fold_in(key, index), grid, setup.num_paths, setup.mesh)

    def tally(step: Step) -> tuple[Any, Array]:
        if policy is None or setup.pushes is not None or not eta.size:
            return mixture.tally(step), jnp.zeros(0)
        # Integrals against dW: they explain most of the noise in a belief's value.
        state = policy.features(system, step.clock, step.x)[:d]
        terms = (
            jnp.concatenate(
                [
                    step.noise,
                    jnp.outer(jnp.clip(state, -tuning.CONTROL_CLIP, tuning.CONTROL_CLIP), step.noise).reshape(-1),
                ]
            )
            if d <= tuning.FEW_DIMENSIONS
            else step.noise
        )
        return None, jnp.outer(
            time_features(system, step.clock)[: tuning.SLOW_FEATURES if d <= tuning.MANY_DIMENSIONS else 2], terms
        ).reshape(-1)

    def record(step: Step) -> tuple[Array, Array] | None:
        if policy is None or not policy.learns_value:
            return None
        log_density = step.log_density
        return step_cost(system, step, eta) + log_density, policy.potential(system, step.clock, step.x)

    control = None if policy is None else Steering(policy, system)
    outcome, run = weigh(
        system, grid, mixture.noise(plain, grid), control, tally=tally, record=record, save=grid.ends[:-1]
    )
    sample = Sample(outcome, mixture.log_ratio(run.totals[0]), run.totals[1])
    if run.records is None:
        return sample, None
    # Along a path, log omega is its first value plus the costs and the log density so far.
    level = (costs_so_far(system, grid, run.records[0], run.saved, eta) - run.records[1]) @ jax.nn.softmax(
        sample.log_ratio
    )
    return sample, TimeOffset(*(part.reshape(grid.ends.size, -1)[:, ::-1] for part in (grid.starts.remaining, level)))


class FinalEstimate(NamedTuple):
    eta: Array
    divergence: Array
    achieved: Array
    error: Array
    covariance: Array
    status: Status
    log_mean: Array  # log omega(0, x0) at the eta of training
    gap: Array  # KL(network's model || optimum) = log E[w] - E[log w], for the importance weights w
    miss: Array  # KL between the optimum at the final eta and at the eta of training
    shifts: Array


@compiled
def _conclude(samples: list[Sample], bounds: Any, offset: Array, eta: Array, solving: bool) -> FinalEstimate:
    outcome, log_ratio, martingales = jax.tree.map(lambda *parts: jnp.concatenate(parts), *samples)
    count, log_base = log_ratio.size, log_ratio
    if martingales.shape[1]:
        # Regression control variates, as weights 1 - M (M'M / n)^-1 mean(M), under which each martingale M averages 0.
        scaled = martingales / jnp.maximum(jnp.sqrt(jnp.mean(martingales**2, axis=0)), jnp.finfo(eta.dtype).tiny)
        gram = scaled.T @ scaled / count + tuning.CONTROL_RIDGE * jnp.eye(scaled.shape[1])
        log_base = jnp.log(
            jnp.maximum(1 - scaled @ jnp.linalg.solve(gram, jnp.mean(scaled, axis=0)), tuning.LEAST_CONTROL_WEIGHT)
        )
    log_prior = jax.nn.log_softmax(log_base) + outcome.log_weights(0 * eta)
    bounds, trained = bounds.shifted(offset), sample_cumulants(outcome.values, log_prior, eta)
    broken = jnp.any(~jnp.isfinite(outcome.values), axis=0)
    status = (
        Status.fine(eta.size).flag("nonfinite_belief", broken, broken).flag("nonfinite_drift", ~jnp.isfinite(log_prior))
    )
    if solving:
        # The far tail of a law may hold no path. Its multiplier then stays as it was trained.
        unseen = (bounds.lower - bounds.floor < tuning.UNSEEN_BIN) & (jnp.ptp(outcome.values, axis=0) == 0)
        unseen &= bounds.certain == 0
        found = tilt(outcome.values, log_prior, bounds.without(unseen), start=eta, magnitude=jnp.abs(offset))
        final, divergence, mean, covariance = (
            jnp.where(unseen, eta, found.eta),
            found.divergence,
            found.achieved,
            found.covariance,
        )
        status = status.then(found.status)
        shifts = found.shifts
    else:
        final, shifts, (_, mean, covariance) = eta, jnp.zeros_like(eta), trained
        divergence = newton.divergence_at(trained.log_mean, eta, mean, bounds, False)
    log_weights = log_ratio + outcome.log_weights(final)
    ess = effective_fraction(log_weights)
    reach = jnp.abs(jnp.where(jnp.isinf(final), eta, final)) * jnp.sqrt(jnp.diag(trained.covariance))
    status = status.flag(
        "few_effective_scenarios",
        ess * count < tuning.FEWEST_EFFECTIVE,
        reach > tuning.BLAMED_SHARE * jnp.max(reach, initial=0),
    )
    own, ratios = jax.nn.softmax(log_ratio, where=log_weights > -jnp.inf), outcome.log_weights(final)
    gap = jax.nn.logsumexp(ratios, b=own) - jnp.sum(own * finite(ratios))
    gap -= jnp.log(jnp.sum(jax.nn.softmax(log_ratio), where=log_weights > -jnp.inf))
    error = jnp.sqrt((1 / ess - 1 + (0 if solving else eta @ covariance @ eta)) / count)
    miss = finite(final - eta) @ covariance @ finite(final - eta) / 2
    return FinalEstimate(
        final, divergence, mean + offset, error, covariance, status, trained.log_mean, gap, miss, shifts
    )


@compiled
def _targets(setup: Setup) -> tuple[Any, Array]:
    return setup.system.rows.bounds, setup.system.rows.offsets


def final_estimate(
    setup: Setup, policy: LearnedPolicy | None, eta: Array, key: Array, chunks: int
) -> tuple[FinalEstimate, TimeOffset | None]:
    """Algorithm 1 on paths of `policy`, or of the average drift."""
    samples, offsets = zip(*(_draw(setup, policy, eta, key, np.asarray(i)) for i in range(chunks)), strict=True)
    estimate = _conclude(list(samples), *_targets(setup), eta, bool(setup.solving) and eta.size > 0)
    if offsets[0] is None:
        return estimate, None
    values = np.mean([offset.values for offset in offsets], axis=0) + float(estimate.log_mean)
    return estimate, TimeOffset(offsets[0].remaining, jnp.asarray(values))
