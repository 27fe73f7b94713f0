"""After training: eta and the divergence from a large sample on a finer grid."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from ...._base import Status, compiled, compiled_for_once, compiled_over_paths, effective_fraction, finite
from ...._dual import newton, sample_cumulants, tilt
from ...._simulation import PathTerms, Step, brownian, cut_steps, make_grid, weigh
from ...._system import STATED_ERRORS, Steering
from ...transform import Logarithmic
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
    rougher: PathTerms  # on the same moves, with steps twice as long
    log_ratio: Float[Array, " paths"]
    martingales: Float[Array, "paths controls"]  # of mean zero, to cancel noise with


@compiled_over_paths
def _draw(setup: Setup, policy: LearnedPolicy | None, eta: Array, key: Array, index: np.ndarray) -> tuple[Sample, Any]:
    system, d = setup.system.factorised(), setup.system.x0.size
    coarse = make_grid(system.timeline, -(-setup.steps // 2), setup.power)
    grid, mixture = cut_steps(coarse, 0.5), DefensiveMixture(system, setup.pushes, setup.num_paths)
    plain = brownian(system, jr.fold_in(key, index), grid, setup.num_paths, setup.mesh)

    def tally(step: Step) -> tuple[Any, Array]:
        if policy is None or setup.pushes is not None or not eta.size:
            return mixture.tally(step), jnp.zeros(0)
        # Integrals against dW: they explain most of the noise in a belief's value.
        state = policy.features(system, step.clock, step.x)[:d]
        terms = (
            jnp.concatenate([step.noise, jnp.outer(state, step.noise).reshape(-1)])
            if d <= tuning.FEW_DIMENSIONS
            else step.noise
        )
        return None, jnp.outer(
            time_features(system, step.clock)[: tuning.SLOW_FEATURES if d <= tuning.MANY_DIMENSIONS else 2], terms
        ).reshape(-1)

    def observe(step: Step) -> tuple[Array, ...]:
        move = step.noise + step.control * step.dt
        if policy is None or not policy.learns_value:
            return (move,)
        return move, step_cost(system, step, eta) + step.log_density, policy.potential(system, step.clock, step.x)

    control = None if policy is None else Steering(policy, system)
    # Walls tell the usual scheme how sigma moves. Prices that were given none have their transform.
    plain_steps = system.traits.additive or system.boundary.is_bounded
    scheme = None if policy is None or plain_steps else Logarithmic(policy.features.transform)
    noise = mixture.noise(plain, grid)
    outcome, run = weigh(system, grid, noise, control, tally=tally, observe=observe, save=grid.ends[:-1], scheme=scheme)
    moves, *observed = run.observed
    # Jumps cannot be taken again on other steps, so their bias is not measured.
    rougher = outcome if system.jumps else weigh(system, coarse, moves[::2] + moves[1::2], None, scheme=scheme)[0]
    rougher = rougher._replace(log_density=outcome.log_density)
    sample = Sample(outcome, rougher, mixture.log_ratio(run.totals[0]), run.totals[1])
    if not observed:
        return sample, None
    # Along a path, log omega is its first value plus the costs and the log density so far.
    level = (costs_so_far(system, grid, observed[0], run.saved, eta) - observed[1]) @ jax.nn.softmax(sample.log_ratio)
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
    noise: Array  # the part of the error that more paths would lower, given the rows' means
    bias: Array  # the part that shorter steps surely would


def _step_bias(log_weights: Array, rougher: Array) -> tuple[Array, Array]:
    """The size of the change in log omega(0, x0) when the steps are twice as long, and its standard error.

    The scheme has weak order one at the least, so that change is about the bias of the shorter steps.
    """
    rougher = jnp.where(jnp.isnan(rougher), log_weights, rougher)
    change = jax.nn.logsumexp(rougher) - jax.nn.logsumexp(log_weights)
    return jnp.abs(change), jnp.linalg.norm(jax.nn.softmax(rougher) - jax.nn.softmax(log_weights))


class _Regression(NamedTuple):
    """On control variates M, each of mean zero."""

    scaled: Float[Array, "paths controls"]
    inverse: Float[Array, "controls controls"]  # of M'M

    @staticmethod
    def on(controls: Array) -> "_Regression":
        scaled = controls / jnp.maximum(jnp.sqrt(jnp.sum(controls**2, axis=0)), jnp.finfo(controls.dtype).tiny)
        return _Regression(scaled, jnp.linalg.inv(scaled.T @ scaled + tuning.CONTROL_RIDGE * jnp.eye(scaled.shape[1])))

    def residuals(self, values: Float[Array, " paths"]) -> Float[Array, " paths"]:
        """Those of a constant are weights under which each control averages zero."""
        return values - self.scaled @ (self.inverse @ (values @ self.scaled))


def _ratio_controls(outcome: PathTerms, log_ratio: Array) -> Float[Array, "paths 2"]:
    """The densities of the learner and of the average drift against the paths' law, less their known mean of 1.

    One is left out if the sample is too poor to show that mean.
    """
    logs = jnp.stack([log_ratio, log_ratio - outcome.log_density], axis=1)
    controls = jnp.expm1(logs)
    seen = jnp.abs(jnp.mean(controls, axis=0)) < tuning.RATIO_ERRORS * jnp.std(controls, axis=0) / len(logs) ** 0.5
    return jnp.where(seen & (jax.vmap(effective_fraction, 1)(logs) > tuning.HEALTHY_SAMPLE), controls, 0)


@compiled
def _joined(samples: list[Sample]) -> Sample:
    """A program of its own, since XLA would compile the whole concatenation into each of its uses."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *samples)


@compiled_for_once
def _conclude(sample: Sample, bounds: Any, offset: Array, eta: Array, solving: bool) -> FinalEstimate:
    """Find eta by exponential tilting, if `solving`, from base weights under which the control variates average 0."""
    outcome, rougher, log_ratio, martingales = sample
    count, regression = log_ratio.size, _Regression.on(jnp.hstack([martingales, _ratio_controls(outcome, log_ratio)]))
    log_base = jnp.log(jnp.maximum(regression.residuals(jnp.ones(count)), tuning.LEAST_CONTROL_WEIGHT))
    log_prior = jax.nn.log_softmax(log_base + log_ratio) + outcome.log_weights(0 * eta)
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
    noise = jnp.sum(regression.residuals(jax.nn.softmax(log_weights) - jax.nn.softmax(log_ratio)) ** 2)
    bias, doubt = _step_bias(log_weights, log_ratio + rougher.log_weights(final))
    variance = noise + (0 if solving else eta @ covariance @ eta / (ess * count))
    # A change that is small by chance does not show that the bias is.
    error = STATED_ERRORS * jnp.sqrt(variance) + tuning.BIAS_SAFETY * jnp.hypot(bias, doubt)
    miss = finite(final - eta) @ covariance @ finite(final - eta) / 2
    return FinalEstimate(
        final,
        divergence,
        mean + offset,
        error,
        covariance,
        status,
        trained.log_mean,
        gap,
        miss,
        shifts,
        jnp.sqrt(noise),
        jnp.maximum(bias - doubt, 0),
    )


@compiled
def _targets(setup: Setup) -> tuple[Any, Array]:
    return setup.system.rows.bounds, setup.system.rows.offsets


def _growth(setup: Setup, first: FinalEstimate, chunks: int, tolerance: float) -> int:
    """The factor, a power of two so that few sizes are compiled, by which the sample must and may grow."""
    system, divergence = setup.system, float(first.divergence)
    wanted = tolerance * max(tuning.LEAST_FINAL_ERROR, tuning.FINAL_ERROR * abs(divergence) ** 0.5)
    wanted = max(wanted, float(first.bias))
    floats = chunks * setup.num_paths * setup.steps * system.timeline.segments * system.x0.size
    allowed = min(tuning.MOST_FINAL_GROWTH, tuning.MOST_FINAL_FLOATS / floats)
    return 2 ** min(math.ceil(math.log2(max(float(first.noise) / wanted, 1) ** 2)), int(math.log2(max(allowed, 1))))


def final_estimate(
    setup: Setup, policy: LearnedPolicy | None, eta: Array, key: Array, chunks: int, tolerance: float = np.inf
) -> tuple[FinalEstimate, TimeOffset | None]:
    """Algorithm 1 on paths of `policy`, or of the average drift. They grow in number while their noise is large."""
    drawn: list[tuple[Sample, Any]] = []

    def from_chunks(count: int) -> FinalEstimate:
        drawn.extend(_draw(setup, policy, eta, key, np.asarray(i)) for i in range(len(drawn), count))
        whole = _joined([sample for sample, _ in drawn])
        return _conclude(whole, *_targets(setup), eta, bool(setup.solving) and eta.size > 0)

    estimate = from_chunks(chunks)
    if estimate.status.ok and (growth := _growth(setup, estimate, chunks, tolerance)) > 1:
        estimate = from_chunks(growth * chunks)
    offsets = [offset for _, offset in drawn]
    if offsets[0] is None:
        return estimate, None
    values = np.mean([offset.values for offset in offsets], axis=0) + float(estimate.log_mean)
    return estimate, TimeOffset(offsets[0].remaining, jnp.asarray(values))
