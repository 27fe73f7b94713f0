"""The jumps within one time step, by Gillespie's method with the time and the diffusion held still.

Under a policy the jump measure is nu_bar omega(x + effect) / omega(x). Its integral over the sizes is replaced by one
random *candidate* size from each stratum, drawn afresh at each step and after each jump. The average model does not
feel that, since its rate does not depend on the candidates. So the density of the policy's jumps is exact: the sum of
log(nu / nu_bar) over them, less the integral of nu - nu_bar over the candidates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from .._base import folded
from .._system import Clock, Dynamics

_MOST_IN_A_STEP = 4096  # jumps of one path, beyond which its rate has exploded
_MOST_ADDED = 16.0  # jumps that a policy may add to a step on average: a truer step, against the wait for a poor one
_STEEPEST = 40.0  # nats in one jump
_PARTS, _FEWEST = 8, 32  # after each path's first event, this part of the paths takes its next at once


class Leap(NamedTuple):
    """What one path's jumps did in one step."""

    end: Float[Array, " d"]
    log_density: Float[Array, ""]  # against the average model's jumps
    compensator: Float[Array, ""]  # its mean, given each state that the path passed through
    against: Float[Array, " experts"]  # the log density of the average model's jumps against each expert's
    apart: Float[Array, " experts"]  # the part of that which is the integral of the expert's rate less the average
    probe: Float[Array, " d"]  # where a jump from the step's start would lead, drawn with the policy's law
    rates: Float[Array, " sources"]  # the policy's, there
    counts: Any = None  # under a proposal's tilt: the jumps from each stratum,
    exposures: Any = None  # and the integral of the average model's rate of those

    @staticmethod
    def only(end: Float[Array, " d"]) -> "Leap":
        """Jumps of the average model, of which nothing is known but where they lead."""
        zero = jnp.zeros((), end.dtype)
        return Leap(end, zero, zero, zero, zero, end, zero)


_SUMMED = "log_density", "compensator", "against", "apart", "counts", "exposures"  # over a step's events


@jax.custom_jvp
def _without_derivative(tree: Any) -> Any:
    return tree


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError("Paths with jumps have no derivatives. Those of an exact solver's `divergence` and `eta` exist.")


def without_derivative(tree: Any) -> Any:
    """The same numbers, with an error in place of their derivatives."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(_without_derivative(arrays), rest)


def _event(
    dynamics: Dynamics,
    potential: Callable[[Array], Array] | None,
    t: Array,
    z: Array,
    left: Array,
    uniforms: Array,
    log_tilts: Array | None,
) -> tuple[Leap, Array]:
    """Up to the next jump or the step's end, and the time that is then left. A jump out of the bounds ends as NaN."""
    sources, x = dynamics.jumps, dynamics.before_jump(z)
    drawn = [source.candidates(uniforms[0]) for source in sources]
    pairs = list(zip(sources, drawn, strict=True))
    landings = jnp.concatenate(
        [jax.vmap(lambda size, s=s: dynamics.after_jump(s, t, z, size))(d.sizes) for s, d in pairs]
    )
    owners = np.repeat(np.arange(len(sources)), [source.strata.size for source in sources])
    base = jnp.concatenate([source.rate(t, x) * source.strata for source in sources])
    logs = jnp.zeros_like(base)
    if potential is not None:
        values = jax.vmap(potential)(jnp.concatenate([z[None], landings]))
        logs = jnp.clip(jnp.nan_to_num(values[1:] - values[0]), -_STEEPEST, _STEEPEST)
        most = folded(jnp.add, base) * left + _MOST_ADDED
        logs -= jnp.log(jnp.maximum(folded(jnp.add, base * jnp.exp(logs)) * left / most, 1))
    rates = base * jnp.exp(logs if log_tilts is None else log_tilts)
    total, running = folded(jnp.add, rates), jnp.cumsum(rates)
    choice = jnp.sum(running < (1 - uniforms[1]) * running[-1])
    wait = -jnp.log1p(-uniforms[2]) / total
    jumps = wait < left
    held = jnp.where(jumps, wait, left)
    ratios = []
    for i, (source, found) in enumerate(pairs):
        stratum = jnp.clip(choice - np.sum(owners < i), 0, source.strata.size - 1)
        ratios.append(source.log_ratios(t, x, stratum, found.cells[stratum]))
    apart = held * sum(jnp.broadcast_to(s.expert_rates(t, x) - s.rate(t, x), s.shares.shape) for s in sources)
    # A proposal works out the density of its own tilt, from the counts and the exposures.
    added = held * (total - folded(jnp.add, base)) if log_tilts is None else 0
    end = jnp.where(jumps, landings[choice], z)
    valid = dynamics.boundary.holds(end)
    leap = Leap(
        jnp.where(valid, dynamics.boundary.clipped(end), jnp.nan),
        jnp.where(jumps, logs[choice], 0) - added,
        held * folded(jnp.add, rates * logs) - added,
        jnp.where(jumps, jnp.stack(ratios)[jnp.asarray(owners)[choice]], 0) + apart,
        jnp.asarray(apart),
        dynamics.boundary.clipped(jnp.where(total > 0, landings[choice], z)),
        jnp.stack([jnp.sum(rates[owners == i]) for i in range(len(sources))]),
    )
    if log_tilts is not None:
        counts = jumps & (np.arange(base.size) == choice)
        leap = leap._replace(counts=counts.astype(base.dtype), exposures=held * base)
    return leap, jnp.where(jumps & valid, left - held, 0)


def leaps(
    dynamics: Dynamics,
    steering: Any,
    clock: Clock,
    dt: Array,
    zs: Float[Array, "paths d"],
    key: Array,
    log_tilts: Float[Array, "paths strata"] | None = None,
) -> Leap:
    """Each path's jumps in one step: under a policy's `steering`, under a proposal's tilts, or of the average model."""
    dynamics, steering, zs = without_derivative((dynamics, steering, zs))
    potential = None if steering is None else lambda z: steering.policy.potential(steering.system, clock, z)
    count = len(zs)
    room = min(max(count // _PARTS, _FEWEST), count)

    def events(zs: Array, left: Array, log_tilts: Array | None, number: Any) -> tuple[Leap, Array]:
        uniforms = jr.uniform(jr.fold_in(key, number), (len(zs), 3), zs.dtype)
        return jax.vmap(lambda *each: _event(dynamics, potential, clock.t + dt / 2, *each))(
            zs, left, uniforms, log_tilts
        )

    def go_on(carry: tuple[Leap, Array, Array]) -> tuple[Leap, Array, Array]:
        found, left, number = carry
        # Only the paths that have just jumped need another event, so that the cost follows the number of jumps.
        (picks,) = jnp.nonzero(left > 0, size=room, fill_value=count)
        ends, lefts, tilts = jax.tree.map(lambda part: part.at[picks].get(mode="clip"), (found.end, left, log_tilts))
        more, rest = events(ends, lefts, tilts, number)
        summed = [name for name in _SUMMED if getattr(found, name) is not None]
        sums = {name: getattr(found, name).at[picks].add(getattr(more, name), mode="drop") for name in summed}
        found = found._replace(end=found.end.at[picks].set(more.end, mode="drop"), **sums)
        return found, left.at[picks].set(rest, mode="drop"), number + 1

    # Only at the step's start, so that the state at fault is one that was kept.
    valid = lambda z: jnp.stack(
        [source.is_valid(clock.t + dt / 2, dynamics.before_jump(z)) for source in dynamics.jumps]
    )
    zs = jnp.where(jnp.all(jax.vmap(valid)(zs), axis=1, keepdims=True), zs, jnp.nan)
    first = *events(zs, jnp.broadcast_to(dt, count), log_tilts, 0), jnp.ones((), int)
    found, left, _ = jax.lax.while_loop(lambda c: jnp.any(c[1] > 0) & (c[2] < _MOST_IN_A_STEP), go_on, first)
    return found._replace(end=jnp.where(left[:, None] > 0, jnp.nan, found.end))
