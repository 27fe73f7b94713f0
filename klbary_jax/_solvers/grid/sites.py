"""Fitting the domain to jumps: far enough for rare ones, and on the lattice of a count.

If a state with no diffusion only ever moves by multiples of one spacing, its values are *sites*. Each site is then
given a whole number of cells on both grids, all of which read the site's own state, so that nothing is blurred.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base import compiled, replace
from ..._jumps import Source
from ..._system import Dynamics
from . import tuning
from .domain import Domain, Sites


def _some(ts: Array, xs: Array) -> tuple[Array, Array]:
    """A few times and states, each from a path of its own."""
    picks = jnp.arange(tuning.JUMP_STATES) * (len(ts) - 1) // (tuning.JUMP_STATES - 1)
    return ts[picks], xs[picks, jnp.arange(tuning.JUMP_STATES)]


def furthest_landings(dynamics: Dynamics, domain: Domain, ts: Array, xs: Array) -> Float[Array, "2 d"]:
    """The range, before any stretching, of where jumps from these paths lead, leaving out the very rarest."""

    def from_one(source: Source, t: Array, x: Array) -> Array:
        masses, sizes = source.masses.ravel(), source.sizes.middles.ravel()
        beyond = jnp.minimum(jnp.cumsum(masses), jnp.cumsum(masses[::-1])[::-1])
        count = jnp.maximum(dynamics.horizon * source.rate(t, dynamics.before_jump(x)), 1)
        kept = (count * beyond > tuning.RAREST_JUMP) & (source.rate(t, dynamics.before_jump(x)) > 0)
        white = lambda size: domain.white(t, dynamics.inside(dynamics.after_jump(source, t, x, size)))
        found = jnp.where(kept[:, None], jax.vmap(white)(sizes), domain.white(t, x))
        return jnp.stack([jnp.nanmin(found, axis=0), jnp.nanmax(found, axis=0)])

    ends = jnp.concatenate([jax.vmap(lambda t, x, s=s: from_one(s, t, x))(*_some(ts, xs)) for s in dynamics.jumps])
    return jnp.stack([jnp.min(ends[:, 0], axis=0), jnp.max(ends[:, 1], axis=0)])


def find_sites(dynamics: Dynamics, domain: Domain, ts: Array, xs: Array) -> Sites:
    """The largest spacing that every change is a multiple of, if the state stays on its sites."""

    def changes(t: Array, x: Array) -> Array:
        own = dynamics.before_jump(x)
        each = lambda s: jax.vmap(lambda size: s.change(t, own, size)[0])(s.sizes.lows.ravel()) * (s.masses.ravel() > 0)
        return jnp.concatenate([each(source) for source in dynamics.jumps])

    if not all(source.sizes.atomic for source in dynamics.jumps):
        return Sites(jnp.zeros(()), jnp.zeros(()))
    moves = jnp.abs(jnp.nan_to_num(jax.vmap(changes)(*_some(ts, xs)))).ravel()
    whole = lambda values: jnp.all(jnp.abs(values - jnp.round(values)) < tuning.OFF_SITE + 1e-6 * jnp.abs(values))
    tried = jnp.min(moves, where=moves > 0, initial=jnp.inf) / jnp.arange(1, tuning.MOST_DIVISORS + 1)
    fits = jax.vmap(lambda spacing: whole(moves / spacing))(tried)
    spacing = tried[jnp.argmax(fits)]
    white = jax.vmap(domain.white)(*_some(ts, xs)) / spacing
    stays = jnp.all(jnp.abs(white - jnp.round(white)) < tuning.SITE_DRIFT)
    on = jnp.any(fits) & stays & jnp.isfinite(spacing) & (domain.transform.boundary is None)
    return Sites(jnp.where(on, spacing, 0), jnp.where(on, spacing, 0))


@compiled
def on_sites(domain: Domain, points: int) -> Domain:
    """With its corners between two sites, and a whole number of the coarse grid's cells to each; if they fit."""
    if (sites := domain.sites) is None:
        return domain
    unit = jnp.where(sites.found > 0, sites.found, 1)
    first, last = jnp.floor(domain.corners[0] / unit + 0.5), jnp.ceil(domain.corners[1] / unit - 0.5)
    cells = jnp.floor((points // 2) / (last - first + 1) + 1e-3)
    on = (sites.found > 0) & (cells[0] >= 1)
    corners = unit * (first - 0.5 + jnp.array([[0], [points // 2]]) / jnp.maximum(cells, 1))
    return replace(
        domain, corners=jnp.where(on, corners, domain.corners), sites=sites._replace(spacing=on * sites.found)
    )
