"""Omega from date to date: omega(y) = sum_m kernel(m) omega'(y + m), where omega' includes the later date's tilt.

Omega may span hundreds of nats, which a Fourier transform would round away. So the sums are taken term by term, as
products of matrices, and each block of points has a scale of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._base import compiled_to_repeat, detached
from ...._dual import Cumulants, sample_cumulants
from . import tuning
from .kernels import NO_MASS, Channels
from .lattices import Lattice
from .readings import Readings

_LEAST_SUM = 1e-18  # against its blocks' scale. The square of a smaller one would overflow a second derivative


def _scaled(logs: Float[Array, "blocks entries"]) -> tuple[Array, Array]:
    """The values over each block's largest, and the logarithm of that."""
    tops = detached(jnp.max(logs, axis=1))
    return jnp.exp(logs - tops[:, None]), tops


def _correlated(kernel: Float[Array, " points"], omega: Float[Array, " points"], shift: Array) -> Array:
    """log sum_m exp(kernel[m] + omega[i + m + shift]) for each i. Beyond its ends omega is flat."""
    points = kernel.size
    size = tuning.BLOCK
    blocks = points // size
    later, later_tops = _scaled(omega[jnp.clip(jnp.arange(2 * points) + shift, 0, points - 1)].reshape(-1, size))
    padded = jnp.pad(kernel, size, constant_values=NO_MASS).reshape(-1, size)
    bands, band_tops = _scaled(jnp.concatenate([padded[:-1], padded[1:]], axis=1))
    matrices = bands[:, size + np.arange(size) - np.arange(size)[:, None]]
    pairs = np.arange(blocks + 1)[:, None] + np.arange(blocks)
    weights, tops = _scaled((band_tops[:, None] + later_tops[pairs]).T)
    sums = jnp.einsum("das,drs->ar", later[pairs] * weights.T[..., None], matrices)
    return jnp.ravel(jnp.log(jnp.where(sums > _LEAST_SUM, sums, _LEAST_SUM)) + tops[:, None])


def _added(first: Array, second: Array) -> Array:
    top = detached(jnp.maximum(first, second))
    return top + jnp.log(jnp.exp(first - top) + jnp.exp(second - top))


def stepped(kernel: Channels, omega: Channels, shift: Array) -> Channels:
    """Omega at the start of a kernel's steps. An atom stays one only through the kernel's own atoms."""
    spread = _correlated(kernel.spread, omega.spread, shift)
    if kernel.atoms is None or omega.atoms is None:
        return Channels(spread, None)
    kept = jax.vmap(_correlated, (None, 0, None))(kernel.atoms, jnp.stack([omega.spread, omega.atoms]), shift)
    return Channels(*_added(spread, kept))


def log_tilts(readings: Readings, eta: Array, has_atoms: bool) -> Channels:
    """-eta . f at each point of each date, or the logarithm of its exponential's mean over the point's cell."""
    exponents = jnp.where(readings.shares > 0, -readings.pieces @ eta, NO_MASS)
    tops = detached(jnp.max(exponents, axis=-2))
    means = jnp.sum(readings.shares * jnp.exp(exponents - tops[..., None, :]), axis=-2)
    return Channels(tops + jnp.log(means), -readings.points @ eta if has_atoms else None)


def at_dates(lattice: Lattice, tilts: Channels) -> Channels:
    """log omega just before each date, without the experts' disagreement."""
    last = jax.tree.map(lambda each: each[-1], tilts)
    if len(lattice.shifts) == 1:
        return tilts

    def back(later: Channels, segment: tuple[Channels, Array, Channels]) -> tuple[Channels, Channels]:
        kernel, shift, tilt = segment
        omega = jax.tree.map(jnp.add, stepped(kernel, later, shift), tilt)
        return omega, omega

    segments = jax.tree.map(lambda each: each[1:], (lattice.kernels, lattice.shifts))
    earlier_tilts = jax.tree.map(lambda each: each[:-1], tilts)
    earlier = jax.lax.scan(back, last, (*segments, earlier_tilts), reverse=True)[1]
    return jax.tree.map(lambda first, final: jnp.concatenate([first, final[None]]), earlier, last)


def log_mean_under(lattice: Lattice, tilts: Channels) -> Float[Array, ""]:
    """log omega(0, x0). The first date's window is the first kernel's own."""
    terms = jax.tree.map(lambda kernel, omega: kernel[0] + omega[0], lattice.kernels, at_dates(lattice, tilts))
    return jax.nn.logsumexp(jnp.stack(jax.tree.leaves(terms))) - lattice.varsigma


def log_mean(lattice: Lattice, eta: Array) -> Float[Array, ""]:
    """K(eta)."""
    return log_mean_under(lattice, log_tilts(lattice.readings, eta, lattice.kernels.atoms is not None))


def _at_one_date(lattice: Lattice, eta: Array) -> Cumulants:
    """The pieces and the atoms are a weighted sample, whose covariance needs no derivatives."""
    shares, pieces, points, _ = jax.tree.map(lambda each: each[0], lattice.readings)
    logs = jnp.where(shares > 0, lattice.kernels.spread + jnp.log(shares), NO_MASS)
    if lattice.kernels.atoms is not None:
        logs = jnp.concatenate([logs, lattice.kernels.atoms])
        pieces = jnp.concatenate([pieces, points[None]])
    found = sample_cumulants(pieces.reshape(logs.size, eta.size), logs.ravel(), eta)
    return found._replace(log_mean=found.log_mean - lattice.varsigma)


@compiled_to_repeat
def cumulants(lattice: Lattice, eta: Array) -> Cumulants:
    if len(lattice.shifts) == 1:
        return _at_one_date(lattice, eta)

    def slope(eta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(log_mean, 1)(lattice, eta)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(eta)
    return Cumulants(value, -gradient, (hessian + hessian.T) / 2)
