"""The computational domain: a box that moves with the paths, and in which the noise is uncorrelated.

A state x has a *place* in the unit box. The map takes logarithms where the volatility vanishes at a boundary, subtracts
the paths' mean (the *track*), shears away the correlation of the noises, and scales the `corners` to 0 and 1.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial.chebyshev import cheb2poly

from ..._base import product
from ..transform import LogTransform
from . import tuning

# These whole numbers are exact in 32 bits, which JAX takes as they are in either precision. It would remember its first
# conversion of a 64-bit array, and use that even after float64 was turned on or off.
_POWERS = np.arange(1, tuning.TRACK_DEGREE + 1, dtype=np.int32)
_CHEBYSHEV = np.array([[*cheb2poly([0] * k + [1])[1:], *[0] * (_POWERS[-1] - k)] for k in _POWERS], np.float32)


def basis(share: Array) -> Array:
    """Chebyshev polynomials on [0, 1], less their values at 0."""
    return jnp.sum(_CHEBYSHEV * ((2 * share - 1)[..., None, None] ** _POWERS - (-1.0) ** _POWERS), axis=-1)


@jax.jit
def _on_track(share: Float[Array, ""], track: Float[Array, "degree d"]) -> Float[Array, " d"]:
    return jnp.sum(basis(share)[:, None] * track, axis=0)


class WallAxes(eqx.Module):
    """Axes that end at a wall. Each follows one coordinate, and stands still.

    Beside a root wall an axis follows the root of the distance, in which the noise is constant. The other axis may
    then have a narrow peak and long tails, as under a stochastic volatility, so its cells grow outwards.
    """

    walled: Bool[Array, " d"]
    rooted: Bool[Array, " d"]
    bounds: Float[Array, "2 d"]  # of the state, also where the box runs past them; infinite for none
    poles: Float[Array, "2 d"]  # the root walls; where there is only one, the other lies far off
    limits: Float[Array, "2 d"]  # where the walls lie along each axis; infinite for none
    cores: Float[Array, " d"]  # on a free axis with fat tails, the width beyond which cells grow; else zero

    def stretched(self, white: Array) -> Array:
        core = jnp.where(self.cores > 0, self.cores, 1)
        return jnp.where(self.cores > 0, core * jnp.arcsinh(white / core), white)

    def unstretched(self, s: Array) -> Array:
        core = jnp.where(self.cores > 0, self.cores, 1)
        return jnp.where(self.cores > 0, core * jnp.sinh(jnp.where(self.cores > 0, s, 0) / core), s)

    def __call__(self, transform: LogTransform, x: Array) -> Array:
        below, above = (jnp.where(self.rooted, gap, 1) for gap in (x - self.poles[0], self.poles[1] - x))
        root = lambda gap: jnp.where(gap > 0, jnp.sqrt(jnp.where(gap > 0, gap, 1)), 0)
        return jnp.where(self.rooted, jnp.arctan2(root(below), root(above)), transform(x))

    def inverse(self, transform: LogTransform, s: Array) -> Array:
        (low, high), angle = self.poles, jnp.where(self.rooted, s, 0)
        # From the nearer pole, which keeps the digits of the distance to it.
        x = jnp.where(angle < 1, low + (high - low) * jnp.sin(angle) ** 2, high - (high - low) * jnp.cos(angle) ** 2)
        return jnp.where(self.rooted, x, transform.inverse(jnp.where(self.walled & ~self.rooted, s, 0)))


class Sites(NamedTuple):
    """The values that a state with jumps can take, as `sites` finds them. A spacing of zero stands for no lattice."""

    found: Float[Array, ""]  # the lattice's spacing
    spacing: Float[Array, ""]  # the same, unless there are too few cells for its sites
    limits: Float[Array, "2"]  # without a lattice: just beyond the path that never jumps, if all jumps go one way

    def nearest(self, white: Array) -> Array:
        unit = jnp.where(self.spacing > 0, self.spacing, 1)
        return jnp.where(self.spacing > 0, unit * jnp.round(white / unit), jnp.clip(white, *self.limits))


class Domain(eqx.Module):
    """Maps (t, x) to a point of the unit box, and back."""

    transform: LogTransform
    horizon: Float[Array, ""]
    track: Float[Array, "degree d"]  # the coefficients of the centre's path
    root: Float[Array, "d d"]  # a shear, from uncorrelated (`white`) coordinates; unrelated to root walls
    inverse_root: Float[Array, "d d"]
    corners: Float[Array, "2 d"]
    axes: WallAxes | None
    carried: Bool[Array, " d"] | None  # axes along which drift, rather than noise, may move the paths
    record: (
        Float[Array, "2"] | None
    )  # the mean and the deviation of an extreme at the horizon. The box then stands still
    usual: Float[Array, " d"] | None  # where the paths lie on average, before any stretching
    sites: Sites | None = None

    @property
    def at_walls(self) -> Bool[Array, "2 d"]:
        """The sides of the box that are the state's own bounds."""
        if self.axes is None:
            return jnp.zeros(self.corners.shape, bool)
        return jnp.abs(self.corners - self.axes.limits) <= 1e-6 * (self.corners[1] - self.corners[0])

    def _centre(self, t: Array) -> Array:
        return _on_track(t / self.horizon, self.track) if self.record is None else jnp.zeros_like(self.track[0])

    def white(self, t: Array, x: Array) -> Array:
        white = product(self.inverse_root, self.transform(x) - self._centre(t))
        return white if self.axes is None else jnp.where(self.axes.walled, self.axes(self.transform, x), white)

    def place(self, t: Array, x: Array) -> Array:
        white = self.white(t, x) if self.axes is None else self.axes.stretched(self.white(t, x))
        return (white - self.corners[0]) / (self.corners[1] - self.corners[0])

    @property
    def usual_place(self) -> Float[Array, " d"]:
        assert self.usual is not None
        white = self.usual if self.axes is None else self.axes.stretched(self.usual)
        return (white - self.corners[0]) / (self.corners[1] - self.corners[0])

    def state(self, t: Array, place: Array) -> Array:
        white, centre = self.corners[0] + place * (self.corners[1] - self.corners[0]), self._centre(t)
        white = white if self.sites is None else self.sites.nearest(white)
        free = lambda white: self.transform.inverse(centre + jnp.sum(self.root * white, axis=1))
        if self.axes is None:
            return free(white)
        white = self.axes.unstretched(white)
        walled, held = self.axes.walled, self.axes.inverse(self.transform, white)
        # A walled axis has a 1 in `root`, and nothing else in its row.
        loose = jnp.clip(free(jnp.where(walled, self.transform(held) - centre, white)), *self.axes.bounds)
        return jnp.where(walled, held, loose)

    def _derivatives(self, t: Array, x: Array) -> tuple[Array, Array, Array]:
        """Of `place`: the Jacobian J, and the second derivatives, which are diag(bend_i) + spread_i J_i J_i'."""
        derivative = lambda fn: lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]
        first, widths = derivative(self.transform), self.corners[1] - self.corners[0]
        slope, bend = self.inverse_root * first(x), self.inverse_root * derivative(first)(x)
        if (axes := self.axes) is None:
            return slope / widths[:, None], bend / widths[:, None], jnp.zeros_like(x)
        own, unit, white = derivative(lambda x: axes(self.transform, x)), jnp.eye(x.size), self.white(t, x)
        slope = jnp.where(axes.walled[:, None], unit * own(x), slope)
        bend = jnp.where(axes.walled[:, None], unit * derivative(own)(x), bend)
        rate = derivative(axes.stretched)(white) / widths
        return (
            slope * rate[:, None],
            bend * rate[:, None],
            derivative(derivative(axes.stretched))(white) / widths / rate**2,
        )

    def unrounding(self, place: Array, x: Array) -> Float[Array, " d"] | float:
        """The factor that turns the drift of `place` at x, which is rounded, into that at the place itself.

        Beside a root wall that drift goes like one over the distance along the axis, and just balances the noise if
        the wall absorbs. Unless the wall is at zero, x has too few digits there, and paths would leak out.
        """
        if (axes := self.axes) is None:
            return 1.0
        below, above = (jnp.where(axes.rooted, gap, 1) for gap in (x - axes.poles[0], axes.poles[1] - x))
        width = self.corners[1] - self.corners[0]
        angle = jnp.minimum(self.corners[0] + place * width, (jnp.pi / 2 - self.corners[1]) + (1 - place) * width)
        ratio = 2 * jnp.sqrt(below) * jnp.sqrt(above) / (below + above) / jnp.sin(2 * angle)
        return jax.lax.stop_gradient(jnp.where(axes.rooted & (ratio > 0) & jnp.isfinite(ratio), ratio, 1))

    def jacobian(self, t: Array, x: Array) -> Float[Array, "d d"]:
        return self._derivatives(t, x)[0]

    def ito(self, t: Array, x: Array, drift: Array, covariance: Array) -> tuple[Array, Array]:
        """The drift and covariance of `place`, by Ito's formula."""
        slope, bend, spread = self._derivatives(t, x)
        sliding = jax.jvp(lambda t: self.place(t, x), (t,), (jnp.ones_like(t),))[1]
        moved = sliding + jnp.sum(slope * drift + bend * jnp.diag(covariance) / 2, axis=1)
        covariance = jnp.sum(slope[:, None, :, None] * slope[None, :, None, :] * covariance, axis=(2, 3))
        return moved + spread * jnp.diag(covariance) / 2, covariance
