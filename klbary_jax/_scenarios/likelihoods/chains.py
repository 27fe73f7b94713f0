"""The transitions of a scalar whose coefficients do not read the time, from a Markov chain on states around the path.

A diffusion moves between neighbouring states, which are evenly spaced in the integral of 1 / sigma, and a jump is
shared between the two states around its landing. A count that has no drift or noise needs no such approximation, and
keeps its own lattice. The generator's exponential is found by squaring, and each gap takes the powers that its length
has in binary. The error is measured on half the states, with less room around the path.

The states must resolve the move of one gap. So this suits coarse observations, which guided paths find hardest.
"""

from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import compiled, compiled_to_repeat, concrete, detached
from ..._gaussian import depends_on_time
from .models import Evidence, Gaps, Models, is_whole, lattice_spacing, safe_log

_STATES = 512
_ROOM = 2.0, 1.5  # beyond the path, for the fine and the coarse chain: in the largest move, or deviation, of a gap
_TRIMMED = 32  # sites at each end of a lattice, which its coarse chain lacks
_DIGITS = 23  # of a gap's length
_LEAST_RESOLUTION = 4  # states in the deviation of a typical gap


class Chain(NamedTuple):
    """The cells of one chain. Each state lies in the middle of its cell."""

    edges: Float[Array, " states+1"]

    @property
    def states(self) -> Float[Array, " states"]:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def around(self, x: Float[Array, "*n"]) -> tuple[Array, Array]:
        """The index of the state below each x, and the share of the way to the next."""
        states = self.states
        below = jnp.clip(jnp.searchsorted(states, x) - 1, 0, states.size - 2)
        share = jnp.clip((x - states[below]) / (states[below + 1] - states[below]), 0, 1)
        # Rounding must not lend a neighbour's chance to a count.
        return below, jnp.where(is_whole(share), jnp.round(share), share)


def _variances(models: Models, xs: Float[Array, " n"]) -> Float[Array, " n"]:
    return jax.vmap(models.dynamics.covariance, (None, 0))(models.dynamics.horizon, xs[:, None]).ravel()


def _diffusion_chain(models: Models, low: Array, high: Array, count: int) -> Chain:
    low, high = jax.vmap(models.dynamics.boundary.clipped)(jnp.stack([low, high])[:, None])[:, 0]
    fine = Chain(jnp.linspace(low, high, 16 * count + 1))
    distances = jnp.append(0, jnp.cumsum(jax.lax.rsqrt(_variances(models, fine.states))))
    return Chain(jnp.interp(jnp.linspace(0, distances[-1], count + 1), distances, fine.edges))


@compiled
def _for_diffusion(models: Models, gaps: Gaps) -> tuple[Chain, Chain, Bool[Array, ""]]:
    """The fine and the coarse chain, and whether they resolve the path."""
    path = jnp.append(gaps.start[0], gaps.end)
    deviations = jnp.sqrt(_variances(models, path[1:]) * gaps.length)
    reach = jnp.maximum(jnp.max(jnp.abs(jnp.diff(path))), jnp.max(deviations))
    fine, coarse = (
        _diffusion_chain(models, jnp.min(path) - room * reach, jnp.max(path) + room * reach, count)
        for room, count in zip(_ROOM, (_STATES, _STATES // 2), strict=True)
    )
    widths = jnp.interp(path[1:], fine.states, jnp.diff(fine.edges))
    return fine, coarse, jnp.median(deviations / widths) > _LEAST_RESOLUTION


@compiled
def _for_count(models: Models, gaps: Gaps) -> tuple[Chain, Chain, Bool[Array, ""]]:
    """A lattice around the path, the same with less room, and whether the state surely stays on it."""
    horizon = models.dynamics.horizon
    path = jnp.append(gaps.start[0], gaps.end)
    spacing = lattice_spacing(models.changes(horizon, gaps.start[0])[..., 0])
    spare = jnp.floor((_STATES - 1 - jnp.ptp(path) / spacing) / 2)
    lattice = Chain(jnp.min(path) + spacing * (np.arange(_STATES + 1, dtype=path.dtype) - spare - 0.5))
    changes = jax.vmap(models.changes, (None, 0))(horizon, lattice.states[:, None])
    drifts = jax.vmap(models.drifts, (None, 0))(horizon, lattice.states[:, None])
    is_still = jnp.all(_variances(models, lattice.states) == 0) & jnp.all(drifts == 0)
    stays = jnp.all(is_whole(changes / spacing)) & jnp.all(is_whole((path - path[0]) / spacing))
    return lattice, Chain(lattice.edges[_TRIMMED:-_TRIMMED]), is_still & stays & (spare > _TRIMMED)


def _generator(models: Models, chain: Chain) -> Float[Array, "models states states"]:
    """Diffusion is reflected at both ends, and a jump beyond them is lost."""
    horizon = models.dynamics.horizon
    states = chain.states
    drifts = jax.vmap(models.drifts, (None, 0))(horizon, states[:, None])[..., 0].T
    distances = jnp.diff(states, prepend=2 * chain.edges[0] - states[0], append=2 * chain.edges[-1] - states[-1])
    behind = distances[:-1]
    ahead = distances[1:]
    # Where the drift outruns the noise, the least variance that keeps both rates positive.
    variances = jnp.maximum(_variances(models, states), jnp.maximum(drifts * ahead, -drifts * behind))
    up = (variances + drifts * behind) / (ahead * (ahead + behind))
    down = (variances - drifts * ahead) / (behind * (ahead + behind))
    moves = jax.vmap(lambda up, down: jnp.diag(up[:-1], 1) + jnp.diag(down[1:], -1))(up, down)
    leaving = jnp.sum(moves, axis=2)
    if models.dynamics.jumps:

        def jumps_from(state: Array) -> tuple[Array, Array]:
            rates = models.rates(horizon, state[None])[:, models.owners] * models.masses
            landings = state + jnp.mean(models.changes(horizon, state[None]), axis=0)[:, 0]
            below, share = chain.around(landings)
            kept = rates * ((landings >= chain.edges[0]) & (landings <= chain.edges[-1]))
            row = jnp.zeros((len(rates), states.size), states.dtype)
            return row.at[:, below].add(kept * (1 - share)).at[:, below + 1].add(kept * share), jnp.sum(rates, axis=1)

        jumps, totals = jax.vmap(jumps_from, out_axes=1)(states)
        moves += jumps
        leaving += totals
    return moves - jax.vmap(jnp.diag)(leaving)


def _log_densities(models: Models, gaps: Gaps, chain: Chain) -> Float[Array, "gaps models"]:
    def spread(x: Float[Array, "gaps 1"]) -> Float[Array, "gaps states"]:
        below, share = chain.around(x)
        offsets = np.arange(chain.states.size, dtype=np.int32) - below
        return (offsets == 0) * (1 - share) + (offsets == 1) * share

    tick = jax.lax.stop_gradient(jnp.max(gaps.length)) / 2 ** (_DIGITS - 1)
    ticks = jnp.floor(gaps.length / tick)
    left_over = gaps.length - ticks * tick

    def squared(carry: tuple[Array, Array], digit: Array) -> tuple[tuple[Array, Array], None]:
        """`change` is the transition matrix less the identity, which keeps its digits over a short time."""
        change, laws = carry
        is_set = (ticks.astype(int) >> digit) & 1
        return (2 * change + change @ change, laws + is_set[:, None] * (laws @ change)), None

    def of_model(generator: Array) -> Float[Array, " gaps"]:
        laws = spread(gaps.start)
        laws += left_over[:, None] * (laws @ generator)
        laws = jax.lax.scan(squared, (tick * generator, laws), jnp.arange(_DIGITS))[0][1]
        return safe_log(jnp.sum(spread(gaps.end) * laws / jnp.diff(chain.edges), axis=1))

    return jax.lax.map(of_model, _generator(models, chain)).T


@compiled_to_repeat
def _evidence(models: Models, gaps: Gaps, fine: Chain, coarse: Chain) -> Evidence:
    return Evidence.of(_log_densities(models, gaps, fine), _log_densities(models, gaps, coarse))


def chain_evidence(models: Models, gaps: Gaps) -> Evidence | None:
    """`None` if no chain suits the models and the path, or if `jit` or `vmap` hides whether one does."""
    if models.dynamics.x0.size > 1 or depends_on_time(models.dynamics):
        return None
    known = concrete(detached((models, gaps)))
    if known is None:
        return None
    with jax.core.eval_context():
        fine, coarse, suits = _for_diffusion(*known)
        if not suits and models.dynamics.jumps:
            fine, coarse, suits = _for_count(*known)
        if not suits:
            return None
    return _evidence(models, gaps, fine, coarse)
