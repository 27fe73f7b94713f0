"""Checks as a problem is built: shapes, finite values and noise at the start, and experts who differ without noise."""

from collections.abc import Sequence

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._base import call_checked, compiled, concrete, on_host, require
from .._beliefs import Belief, has_relative, named_in_errors
from .._simulation import Step, make_grid, simulate
from .._system import Dynamics, coordinate_label, drift_rounding, sigma_at_start

# A crude walk: more disagreements named at once, against the time to build. A solve refuses the rest.
_WALKERS, _STEPS = 8, 64
_FURTHEST = 1e3  # times the start and the spread, beyond which the walk has blown up


def require_scalar_statistics(beliefs: Sequence[Belief], x0: Array) -> None:
    """Before the memory is laid out, which no longer knows whose each statistic is."""
    for j, belief in enumerate(beliefs):
        with named_in_errors(j):
            for statistic in belief.statistics:
                if statistic is not None and statistic.fn is not None:
                    jax.eval_shape(lambda x, statistic=statistic: statistic.read(x), x0)


@compiled
def _start_values(dynamics: Dynamics, beliefs: Sequence[Belief]) -> tuple[Array, ...]:
    """Shapes are checked while this traces, so once for each set of functions."""
    t, z, d = jnp.zeros_like(dynamics.horizon), dynamics.inside(dynamics.x0), dynamics.memory.d
    x, sigma = dynamics.memory.split(z)[0], dynamics.diffusion
    drifts = dynamics.expert_drifts(t, z)[:, :d]
    sigma = call_checked(sigma, "diffusion", "(t, x)", t, x) if callable(sigma) else jnp.asarray(sigma)
    if sigma.shape not in ((), (d,)) and not (sigma.ndim == 2 and len(sigma) == d and sigma.size):
        raise ValueError(
            f"`diffusion` must have shape (), ({d},) or ({d}, m) to match x0, not {sigma.shape}. "
            "The experts share it; for one each, see `volatility_problem`."
        )
    for j, belief in enumerate(beliefs):
        spans = jnp.broadcast_to(dynamics.horizon, len(belief.dates))
        quantity = call_checked(belief.over_dates, f"beliefs[{j}]", belief.signature, t, z, spans)
        with named_in_errors(j):
            if not quantity.size:
                raise ValueError("its function returns no values.")
            if not has_relative(belief):
                belief.bounds(belief.rows(quantity).size)
    for source in dynamics.jumps:
        source.stated_rates(t, x), source.change(t, x, t)  # pyright: ignore[reportUnusedExpression]
    followed = dynamics.memory.read(x) if dynamics.memory.size else jnp.zeros(0)
    return drifts, followed, *sigma_at_start(dynamics, np.zeros(0, z.dtype))


def require_sound_start(dynamics: Dynamics, beliefs: Sequence[Belief]) -> bool:
    """Raise for what is wrong at the start, and say whether some direction may have no noise."""
    with on_host((dynamics, beliefs)):
        found = _start_values(dynamics, beliefs)
    if (known := concrete((*found, dynamics.weights))) is None:
        return dynamics.memory.d > 1
    drifts, followed, sigmas, degenerate, weights = map(np.asarray, known)
    for slot, objection in enumerate(dynamics.memory.objections(followed), dynamics.memory.d):
        if objection is not None:
            j = next(j for j, belief in enumerate(beliefs) if slot in (belief.picks or ()))
            raise ValueError(f"`beliefs[{j}]`: {objection}")
    for k, (drift, weight) in enumerate(zip(drifts, weights, strict=True)):
        if weight > 0:
            require(drift, np.isfinite, f"`experts[{k}]` must be finite at t = 0 and x0.")
    require(sigmas[0], np.isfinite, "`diffusion` must be finite at t = 0 and x0.")
    if not (sigmas.any() or dynamics.jumps):
        raise ValueError("`diffusion` is zero at x0, so there is no noise. If x0 is the state's bound, pass `lower=`.")
    return bool(degenerate)


@compiled
def _disagreements(dynamics: Dynamics) -> Bool[Array, "experts d"]:
    """For each expert and coordinate, whether it differs from the heaviest expert where there is no noise."""
    grid, weights = make_grid(dynamics.timeline, _STEPS, 1), dynamics.weights
    variances = jax.vmap(lambda t: dynamics.sigma(t, dynamics.x0).variances(dynamics.x0.size))(grid.starts.t)
    spread = jnp.sqrt(jnp.nanmean(variances, axis=0) * dynamics.horizon)
    reach = _FURTHEST * (jnp.abs(dynamics.x0) + jnp.where(spread > 0, spread, 1))

    def apart(step: Step) -> Array:
        drifts, sigma = dynamics.expert_drifts(step.clock.t, step.x), dynamics.sigma(step.clock.t, step.x)
        drifts = jnp.where(weights[:, None] > 0, drifts, drifts[jnp.argmax(weights)])
        found = sigma.unreached(drifts - drifts[jnp.argmax(weights)], drift_rounding(drifts, step.x, dynamics.horizon))
        return found & jnp.all(jnp.abs(step.x) < reach)

    noise = np.random.default_rng(0).standard_normal((grid.dts.size, _WALKERS, dynamics.noises), dynamics.x0.dtype)
    return jnp.any(simulate(dynamics, grid, jnp.sqrt(grid.dts)[:, None, None] * noise, tally=apart).totals, axis=0)


def require_agreement(dynamics: Dynamics, names: Sequence[str] | None) -> None:
    if len(dynamics.experts) == 1 or (known := concrete(dynamics)) is None:
        return
    with jax.core.eval_context():
        apart = np.asarray(_disagreements(known.without_memory()))
    if apart.any():
        experts = sorted({int(np.argmax(np.asarray(known.weights))), *np.flatnonzero(apart.any(axis=1))})
        listed = [f"`experts[{k}]`" for k in experts]
        labels = [coordinate_label(names, dynamics.memory.d, int(i)) for i in np.flatnonzero(apart.any(axis=0))]
        raise ValueError(
            f"{', '.join(listed[:-1])} and {listed[-1]} differ in the drift of {', '.join(labels)}, in a way "
            "that no noise in `diffusion` can make up, so the divergence is infinite. Make them agree there, or give "
            "it noise of its own."
        )
