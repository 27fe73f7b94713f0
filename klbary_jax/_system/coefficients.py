"""A problem's functions of time, watched at a few states: where they switch, and how much they weigh."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._base import replace
from .._beliefs import Belief
from .._tracing import STATE, TIME, Switch, read_switches, signature
from .drifts import OtherDrift
from .dynamics import Dynamics

_PROBES = (0.73, 0.0, -1.19)  # in standard deviations from x0; uneven, so that no symmetry hides a change
_DIRECTIONS = 3  # along which a state of more dimensions is watched


class Coefficients(eqx.Module):
    """The drifts, the volatility, the running beliefs and the jumps."""

    dynamics: Dynamics
    running: tuple[Belief, ...]
    other: OtherDrift | None

    @staticmethod
    def of(dynamics: Dynamics, beliefs: Sequence[Belief], other: OtherDrift | None) -> "Coefficients":
        """Without weights and targets, which may be traced while all that matters here is known."""
        running = (replace(belief, lower=None, upper=None, uncertainty=None) for belief in beliefs if belief.running)
        jumps = tuple(source.without_weights() for source in dynamics.jumps)
        return Coefficients(replace(dynamics, weights=None, jumps=jumps, degenerate=False), tuple(running), other)

    @property
    def x0(self) -> Float[Array, " d"]:
        return self.dynamics.x0

    @property
    def horizon(self) -> Float[Array, ""]:
        return self.dynamics.horizon

    @property
    def borders(self) -> Float[Array, " segments+1"]:
        return self.dynamics.timeline.borders

    def _sigma(self, t: Array, x: Array) -> Array:
        value = self.dynamics.sigma(t, x).value
        return value if value.ndim == 2 else jnp.broadcast_to(value, x.shape)

    def __call__(self, t: Array, x: Array) -> tuple[Float[Array, "drifts d"], Array, Float[Array, " running"]]:
        drifts, state = self.dynamics.expert_drifts(t, x), self.dynamics.inside(x)
        drifts = drifts if self.other is None else jnp.vstack([drifts, self.dynamics.drift(t, x, self.other)])
        running = [belief.quantity(t, state, self.horizon).astype(x.dtype) for belief in self.running]
        for source in self.dynamics.jumps:
            own = self.dynamics.before_jump(x)
            running += [source.expert_rates(t, own), source.change(t, own, source.sizes.lows[-1, 0])]
        return drifts, self._sigma(t, x), jnp.concatenate([jnp.zeros(0, x.dtype), *running])

    def spread(self) -> Float[Array, " d"]:
        """About how far noise carries each coordinate by the horizon."""
        x0 = self.x0
        sigmas = jax.vmap(self._sigma, (0, None))(self.horizon * (jnp.arange(16) + 0.5) / 16, x0)
        variance = jnp.nanmean(jnp.sum(sigmas.reshape(16, x0.size, -1) ** 2, axis=2), axis=0) * self.horizon
        return jax.lax.stop_gradient(jnp.sqrt(jnp.where(variance > 0, variance, 1)))

    def probes(self) -> Float[Array, "probes d"]:
        pattern = np.outer(_PROBES, np.cos(np.arange(self.x0.size))).astype(self.x0.dtype)
        probes = self.x0 + self.spread() * pattern
        # Reflected rather than clipped, since coefficients may be extreme on a wall.
        return jax.lax.stop_gradient(jax.vmap(self.dynamics.boundary.reflected)(probes))

    def switches(self, t: Array, x: Array) -> list[Switch]:
        return [switch for switch in read_switches(self, t, x) if switch.depends & TIME]

    def signatures(self, t: Array, probes: Array) -> UInt32[Array, " 1+probes"]:
        """That of the switches in time alone, then at each probe that of those in both time and the state."""

        def at(x: Array) -> tuple[Array, Array]:
            found = self.switches(t, x)
            branches = lambda depends: [switch.branch for switch in found if switch.depends == depends]
            return signature(branches(TIME)), signature(branches(TIME | STATE))

        timed, mixed = jax.vmap(at)(probes)
        return jnp.append(timed[0], mixed)

    def signals(self, t: Array, probes: Array, spread: Array) -> tuple[Array, Array]:
        """At each probe: drifts in standard deviations a horizon, then variances and running beliefs in any unit."""
        d = spread.size
        mix = np.eye(d) if d <= _DIRECTIONS else np.random.default_rng(0).standard_normal((_DIRECTIONS, d)) / d**0.5
        mix = np.vstack([mix, np.ones(d)] if 1 < d <= _DIRECTIONS else [mix]).astype(spread.dtype) / spread

        def at(x: Array) -> tuple[Array, Array]:
            drifts, sigma, running = self(t, x)
            variances = jnp.sum((mix @ sigma if sigma.ndim == 2 else mix * sigma) ** 2, axis=1)
            # Experts' disagreement grows as the variance falls.
            precisions = 1 / variances[: len(mix) if len(drifts) > 1 else 0]
            return self.horizon * jnp.ravel(drifts @ mix.T), jnp.concatenate([variances, precisions, running])

        return jax.tree.map(lambda value: jnp.where(jnp.isfinite(value), value, 0), jax.vmap(at)(probes))
