"""The transitions of dX = (a - b X) dt + s sqrt(X) dW, the model of Cox, Ingersoll and Ross.

With c = 2 b / (s^2 (1 - exp(-b t))), u = c x exp(-b t), v = c y and q = 2 a / s^2 - 1, the density of y given x is

    c exp(-u - v) (v / u)^(q / 2) I_q(2 sqrt(u v)).

The Bessel function is summed as a power series where its order and argument are small, and elsewhere comes from Debye's
expansion.
"""

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from ..._base import compiled, concrete, detached, replace, with_stand_ins
from ..._gaussian import depends_on_time
from ..._system import Boundary, Dynamics
from .models import Evidence, Gaps, Models

_TERMS, _DEBYE = 40, 20.0  # of the series, and the hypotenuse of order and argument from which the expansion serves
_PROBES = np.geomspace(1e-6, 1e3, 28)
_LEAST_SHAPE = 1e-6  # of q + 1. At zero the wall absorbs


@compiled
def _variance_is_proportional(dynamics: Dynamics) -> Bool[Array, ""]:
    free = replace(dynamics, boundary=Boundary())
    xs = _PROBES.astype(dynamics.x0.dtype)[:, None]
    slopes = jax.vmap(free.covariance, (None, 0))(dynamics.horizon, xs).ravel() / xs.ravel()
    return jnp.ptp(slopes) < 64 * jnp.finfo(slopes.dtype).eps * slopes[0]


def is_square_root(dynamics: Dynamics) -> bool:
    """Whether the experts are of this form. Numbers that `jit` or `vmap` hides count as general ones."""
    box = dynamics.boundary.box
    if box is None or box.sides != ((0, 0),) or dynamics.x0.size > 1 or dynamics.jumps:
        return False
    if not dynamics.traits.affine_inside or depends_on_time(dynamics):
        return False
    level = concrete(detached(box.levels))
    with jax.core.eval_context():
        is_at_zero = level is None or not np.any(level)
        return is_at_zero and bool(_variance_is_proportional(with_stand_ins(detached(dynamics))))


def _by_series(q: Array, u: Array, v: Array) -> Array:
    n = np.arange(_TERMS, dtype=u.dtype)
    terms = n * (jnp.log(u) + jnp.log(v)) - gammaln(n + 1) - gammaln(n + (q + 1))
    return q * jnp.log(v) - u - v + jax.nn.logsumexp(terms)


def _by_expansion(q: Array, u: Array, v: Array, rise: Array) -> Array:
    """`rise` is v - u, with all its digits."""
    z = 2 * jnp.sqrt(u) * jnp.sqrt(v)
    radius = jnp.hypot(q, z)
    p = (q / radius) ** 2
    first = (3 - 5 * p) / 24
    second = (81 - 462 * p + 385 * p**2) / 1152
    correction = jnp.log1p((first + second / radius) / radius)
    # These are radius - u - v and log(2 v / (q + radius)), without their cancellations.
    excess = (q - rise) * (q + rise) / (radius + u + v)
    log_ratio = jnp.log1p(jnp.maximum((rise - q - excess) / (q + radius), -0.5))
    log_ratio = jnp.where(4 * v > q + radius, log_ratio, jnp.log(2 * v / (q + radius)))
    return excess + q * log_ratio - jnp.log(2 * np.pi * radius) / 2 + correction


def _log_density(inflow: Array, speed: Array, variance: Array, gap: Gaps) -> Float[Array, ""]:
    x = gap.start[0]
    y = gap.end[0]
    decay = speed * gap.length
    is_slow = jnp.abs(decay) < 1e-6
    stretch = jnp.where(is_slow, 1 + decay / 2, -decay / jnp.expm1(-jnp.where(is_slow, 1, decay)))
    scale = 2 * stretch / (variance * gap.length)
    q = jnp.maximum(2 * inflow / variance, _LEAST_SHAPE) - 1
    tiny = jnp.finfo(x.dtype).tiny ** 0.5
    u = jnp.maximum(scale * x * jnp.exp(-decay), tiny)
    v = scale * y
    rise = scale * (y - x - x * jnp.expm1(-decay))
    is_small = q**2 + 4 * u * v < _DEBYE**2
    series = _by_series(*(jnp.where(is_small, part, 1) for part in (q, u, v)))
    expansion = _by_expansion(*(jnp.where(is_small, 1, part) for part in (q, u, v, rise)))
    return jnp.where(gap.is_instant, 0, jnp.log(stretch) + jnp.where(is_small, series, expansion))


@compiled
def square_root_evidence(models: Models, gaps: Gaps) -> Evidence:
    """It is NaN if the path touches zero, where the density is zero or infinite."""
    dynamics = models.dynamics
    free = replace(models, dynamics=replace(dynamics, boundary=Boundary()))
    zero = jnp.zeros_like(dynamics.x0)
    inflows, slopes = jax.jvp(lambda x: free.drifts(dynamics.horizon, x)[:, 0], (zero,), (zero + 1,))
    variance = free.dynamics.covariance(dynamics.horizon, zero + 1)[0, 0]
    of_each_model = jax.vmap(_log_density, (0, 0, None, None))
    found = jax.vmap(of_each_model, (None, None, None, 0))(inflows, -slopes, variance, gaps)
    assert dynamics.boundary.box is not None
    holds = _variance_is_proportional(dynamics) & (dynamics.boundary.box.levels[0] == 0) & jnp.all(gaps.end > 0)
    found = jnp.where(holds, found, jnp.nan)
    return Evidence.of(found, found)
