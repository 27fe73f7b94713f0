"""Fitting the domain to jumps: far enough for rare ones, and on the lattice of a count.

If a state with no diffusion only ever moves by multiples of one spacing, its values are *sites*. Each site is then
given a whole number of cells on both grids, all of which read the site's own state, so that nothing is blurred.
"""

import jax
import jax.numpy as jnp
import numpy as np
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


def _spacing(moves: Float[Array, " n"], white: Float[Array, " paths"]) -> Float[Array, ""]:
    """The largest that every move is a multiple of, if the paths stay on those multiples; and else zero."""
    whole = lambda values, slack: jnp.all(jnp.abs(values - jnp.round(values)) < slack + 1e-6 * jnp.abs(values))
    tried = jnp.min(moves, where=moves > 0, initial=jnp.inf) / jnp.arange(1, tuning.MOST_DIVISORS + 1)
    fits = jax.vmap(lambda spacing: whole(moves / spacing, tuning.OFF_SITE))(tried)
    spacing = tried[jnp.argmax(fits)]
    return jnp.where(jnp.any(fits) & whole(white / spacing, tuning.SITE_DRIFT) & jnp.isfinite(spacing), spacing, 0)


def find_sites(dynamics: Dynamics, domain: Domain, ts: Array, xs: Array) -> Sites:
    """From the jumps at some states of these paths. There are no sites, and no limits, if the paths also diffuse."""

    def changes(t: Array, x: Array) -> Array:
        own = dynamics.before_jump(x)
        each = lambda s: jax.vmap(lambda size: s.change(t, own, size)[0])(s.sizes.lows.ravel()) * (s.masses.ravel() > 0)
        return jnp.concatenate([each(source) for source in dynamics.jumps])

    some = _some(ts, xs)
    moves, white = jnp.nan_to_num(jax.vmap(changes)(*some)).ravel(), jax.vmap(jax.vmap(domain.white, (None, 0)))(ts, xs)
    silent = jnp.all(jax.vmap(dynamics.covariance)(*some) == 0) & (domain.transform.boundary is None)
    hair, sides = tuning.BESIDE_ATOM * jnp.ptp(domain.corners), np.array([1, -1])
    one_way = jnp.stack([jnp.all(side * moves >= 0) & jnp.all(side * white > -hair) for side in sides])
    limits = jnp.where(silent & one_way & ~one_way[::-1], sides * hair, -sides * jnp.inf)
    atomic = all(source.sizes.atomic for source in dynamics.jumps)
    spacing = silent * _spacing(jnp.abs(moves), white.ravel()) if atomic else jnp.zeros(())
    return Sites(spacing, spacing, limits)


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
