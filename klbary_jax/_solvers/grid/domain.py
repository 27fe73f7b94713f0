"""The computational domain: a box that moves with the paths, and in which the noise is white."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base import product
from ..transform import LogTransform
from . import tuning


def basis(share: Array) -> Array:
    """Chebyshev polynomials on [0, 1], less their values at 0."""
    s = 2 * share - 1
    terms = [jnp.ones_like(s), s]
    for _ in range(tuning.TRACK_DEGREE - 1):
        terms.append(2 * s * terms[-1] - terms[-2])
    return jnp.stack([term - (-1) ** k for k, term in enumerate(terms)][1:], axis=-1)


class WallAxes(eqx.Module):
    """Axes that end at a wall. Each follows one coordinate, and stands still.

    Beside a root wall an axis follows the root of the distance, in which the noise is constant.
    """

    walled: Bool[Array, " d"]
    rooted: Bool[Array, " d"]
    poles: Float[Array, "2 d"]  # the root walls; where there is only one, the other lies far off
    limits: Float[Array, "2 d"]  # where the walls lie along each axis; infinite for none

    def __call__(self, transform: LogTransform, x: Array) -> Array:
        below, above = (jnp.where(self.rooted, gap, 1) for gap in (x - self.poles[0], self.poles[1] - x))
        root = lambda gap: jnp.where(gap > 0, jnp.sqrt(jnp.where(gap > 0, gap, 1)), 0)
        return jnp.where(self.rooted, jnp.arctan2(root(below), root(above)), transform(x))

    def inverse(self, transform: LogTransform, s: Array) -> Array:
        (low, high), angle = self.poles, jnp.where(self.rooted, s, 0)
        # From the nearer pole, which keeps the digits of the distance to it.
        x = jnp.where(angle < 1, low + (high - low) * jnp.sin(angle) ** 2, high - (high - low) * jnp.cos(angle) ** 2)
        return jnp.where(self.rooted, x, transform.inverse(jnp.where(self.walled & ~self.rooted, s, 0)))


class Domain(eqx.Module):
    """Maps (t, x) to a point of the unit box, and back."""

    transform: LogTransform
    horizon: Float[Array, ""]
    track: Float[Array, "degree d"]  # the coefficients of the centre's path
    root: Float[Array, "d d"]
    inverse_root: Float[Array, "d d"]
    corners: Float[Array, "2 d"]
    axes: WallAxes | None
    carried: Bool[Array, " d"] | None  # axes along which drift, rather than noise, may move the paths

    @property
    def at_walls(self) -> Bool[Array, "2 d"]:
        """The sides of the box that are the state's own bounds."""
        return jnp.zeros(self.corners.shape, bool) if self.axes is None else self.corners == self.axes.limits

    def _centre(self, t: Array) -> Array:
        return jnp.sum(basis(t / self.horizon)[:, None] * self.track, axis=0)

    def white(self, t: Array, x: Array) -> Array:
        white = product(self.inverse_root, self.transform(x) - self._centre(t))
        return white if self.axes is None else jnp.where(self.axes.walled, self.axes(self.transform, x), white)

    def place(self, t: Array, x: Array) -> Array:
        return (self.white(t, x) - self.corners[0]) / (self.corners[1] - self.corners[0])

    def state(self, t: Array, place: Array) -> Array:
        white, centre = self.corners[0] + place * (self.corners[1] - self.corners[0]), self._centre(t)
        free = lambda white: self.transform.inverse(centre + jnp.sum(self.root * white, axis=1))
        if self.axes is None:
            return free(white)
        walled, held = self.axes.walled, self.axes.inverse(self.transform, white)
        # A walled axis has a 1 in `root`, and nothing else in its row.
        return jnp.where(walled, held, free(jnp.where(walled, self.transform(held) - centre, white)))

    def derivatives(self, x: Array) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
        """The first and second of `place` in each coordinate. It has no mixed ones."""
        derivative = lambda fn: lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]
        first = derivative(self.transform)
        slope, bend = self.inverse_root * first(x), self.inverse_root * derivative(first)(x)
        if (axes := self.axes) is not None:
            own, unit = derivative(lambda x: axes(self.transform, x)), jnp.eye(x.size)
            slope = jnp.where(axes.walled[:, None], unit * own(x), slope)
            bend = jnp.where(axes.walled[:, None], unit * derivative(own)(x), bend)
        widths = (self.corners[1] - self.corners[0])[:, None]
        return slope / widths, bend / widths

    def dynamics(self, t: Array, x: Array, drift: Array, covariance: Array) -> tuple[Array, Array]:
        """The drift and covariance of `place`, by Ito's formula."""
        slope, bend = self.derivatives(x)
        sliding = jax.jvp(lambda t: self.place(t, x), (t,), (jnp.ones_like(t),))[1]
        moved = sliding + jnp.sum(slope * drift + bend * jnp.diag(covariance) / 2, axis=1)
        return moved, jnp.sum(slope[:, None, :, None] * slope[None, :, None, :] * covariance, axis=(2, 3))
