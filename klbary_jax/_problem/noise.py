"""Checking a volatility as a problem is built: that there is noise, and that experts differ only where it is."""

from collections.abc import Sequence

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import compiled, concrete, replace
from .box import coordinate_label
from .breaks import Breaks
from .coefficients import Coefficients
from .sigma import Sigma, drift_rounding

# A crude walk: more disagreements named at once, against the time to build. A solve refuses the rest.
_WALKERS, _STEPS = 8, 64
_FURTHEST = 1e3  # times the start and the spread, beyond which the walk has blown up


def sigma_at_start(coefficients: Coefficients) -> tuple[Array, Array]:
    """Sigma at x0 over time, from 0, and whether it ever leaves a direction without noise."""
    x0, ts = coefficients.x0.reshape(-1), coefficients.horizon * jnp.arange(_STEPS) / _STEPS
    sigmas = jax.vmap(lambda t: coefficients.sigma(t, x0))(ts)
    return sigmas.value, jnp.any(jax.vmap(Sigma.is_degenerate)(sigmas))


@compiled
def _lacks_noise(coefficients: Coefficients, switches: Array | np.ndarray) -> Array:
    ends = jnp.sort(jnp.append(jnp.minimum(switches, coefficients.horizon), coefficients.borders))
    ts = jnp.append(coefficients.horizon * jnp.arange(_STEPS) / _STEPS, (ends[1:] + ends[:-1]) / 2)
    return jnp.any(jax.vmap(lambda t: coefficients.sigma(t, coefficients.x0.reshape(-1)).is_degenerate())(ts))


def lacks_noise(coefficients: Coefficients, breaks: Breaks | None) -> bool | None:
    """Whether some direction at x0 has none at some time, however briefly; `None` while the numbers are traced."""
    switches = np.zeros(0, coefficients.x0.dtype) if breaks is None else breaks.switches
    if (numbers := concrete((replace(coefficients, drifts=(), running=()), switches))) is None:
        return None
    with jax.core.eval_context():
        return bool(_lacks_noise(*numbers))


@compiled
def _disagreements(coefficients: Coefficients, weights: Array) -> Array:
    """For each expert and coordinate, whether it differs from the heaviest expert where there is no noise."""
    x0, dt = coefficients.x0.reshape(-1), coefficients.horizon / _STEPS
    reach = _FURTHEST * (jnp.abs(x0) + coefficients.spread())

    def step(x: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, noise = entry
        drifts, sigma = coefficients(t, x)[0], coefficients.sigma(t, x).inverted()
        drifts = jnp.where(weights[:, None] > 0, drifts, drifts[jnp.argmax(weights)])
        apart = sigma.unreached(drifts - drifts[jnp.argmax(weights)], drift_rounding(drifts, x, coefficients.horizon))
        moved = x + weights @ drifts * dt + sigma.times(noise) * jnp.sqrt(dt)
        return coefficients.inside(moved), apart & jnp.all(jnp.abs(x) < reach)

    noises = coefficients.sigma(dt, x0).matrix(x0.size).shape[1]
    noise = np.random.default_rng(0).standard_normal((_WALKERS, _STEPS, noises)).astype(x0.dtype)
    walk = lambda noise: jax.lax.scan(step, x0, (dt * jnp.arange(_STEPS), noise))[1]
    return jnp.any(jax.vmap(walk)(noise), axis=(0, 1))


def require_agreement(coefficients: Coefficients, weights: Array, names: Sequence[str] | None) -> None:
    if len(coefficients.drifts) == 1 or (numbers := concrete((coefficients, weights))) is None:
        return
    with jax.core.eval_context():
        apart = np.asarray(_disagreements(*numbers))
    if apart.any():
        experts = sorted({int(np.argmax(np.asarray(numbers[1]))), *np.flatnonzero(apart.any(axis=1))})
        listed = [f"`experts[{k}]`" for k in experts]
        labels = [coordinate_label(names, apart.shape[1], int(i)) for i in np.flatnonzero(apart.any(axis=0))]
        raise ValueError(
            f"{', '.join(listed[:-1])} and {listed[-1]} differ in the drift of {', '.join(labels)}, in a way "
            "that no noise in `diffusion` can make up, so the divergence is infinite. Make them agree there, or give "
            "it noise of its own."
        )
