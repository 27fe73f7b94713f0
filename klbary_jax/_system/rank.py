"""Whether the volatility leaves some direction of the state without noise."""

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import compiled, concrete, replace
from .dynamics import Dynamics
from .timeline import Breaks

_TIMES = 64  # even ones, at which the volatility is read


def sigma_at_start(dynamics: Dynamics, switches: Float[Array | np.ndarray, " n"]) -> tuple[Array, Bool[Array, ""]]:
    """Sigma at x0, at even times from 0 and between each two switches; and whether its rank ever falls short."""
    own, horizon = dynamics.without_memory(), dynamics.horizon
    ends = jnp.sort(jnp.append(jnp.minimum(switches, horizon), own.timeline.borders))
    ts = jnp.append(horizon * jnp.arange(_TIMES) / _TIMES, (ends[1:] + ends[:-1]) / 2)
    sigmas = jax.vmap(lambda t: own.sigma(t, own.x0))(ts)
    return sigmas.value, jnp.any(jax.vmap(lambda sigma: sigma.is_degenerate())(sigmas))


@compiled
def _lacks_noise(dynamics: Dynamics, switches: Array | np.ndarray) -> Array:
    return sigma_at_start(dynamics, switches)[1]


def lacks_noise(dynamics: Dynamics, breaks: Breaks | None) -> bool | None:
    """Whether some direction at x0 has none at some time, however briefly; `None` while the numbers are traced."""
    switches = np.zeros(0, dynamics.x0.dtype) if breaks is None else breaks.switches
    if (
        numbers := concrete((replace(dynamics, experts=(), weights=None, jumps=(), degenerate=False), switches))
    ) is None:
        return None
    with jax.core.eval_context():
        return bool(_lacks_noise(*numbers))
