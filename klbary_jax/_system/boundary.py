"""The state's walls, and all that a step must do beside them.

A *wall* is a finite bound. It is *plain* if the variance stays positive there, and then reflects; *root* if the
variance vanishes like the distance, as CIR's does; and *natural* if it vanishes like the distance squared, as a
price's does, so that no path arrives.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import picked
from .box import Box

ROOT_ORDERS = 0.25, 1.75  # of the variance in the distance. Below is plain, and above is natural
# Lifts off a root wall, as the share of a step whose noise carries that far.
RATE_LIFT = 0.15  # a truer problem, against one that the step cannot follow
_CONTROL_LIFT = 0.6  # a truer control, against one that overshoots when it is held for a step
_OVERSHOOT = 64  # spacings of floats, by which a jump onto a wall may pass it
_HAIR = 1e-6  # of the distance at which limits are read


class Walls(eqx.Module):
    """What was measured beside each wall."""

    order: Float[Array, " walls"]  # the power of the distance that the variance follows
    slope: Float[Array, " walls"]  # the variance for each unit of distance at a root wall, and zero at others
    near: Float[Array, " walls"]  # the distance at which limits are read
    # The walls that may be of each kind, which is all of them while numbers are traced.
    roots: tuple[int, ...] = eqx.field(static=True)
    naturals: tuple[int, ...] = eqx.field(static=True)
    touched: bool = eqx.field(static=True)  # whether a path may be on some wall

    @property
    def natural(self) -> Bool[Array, " walls"]:
        return self.order >= ROOT_ORDERS[1]


class Roots(NamedTuple):
    """The root walls alone, with their measurements."""

    box: Box
    slope: Float[Array, " roots"]
    near: Float[Array, " roots"]
    order: Float[Array, " roots"]

    def reach(self, length: Float[Array, ""]) -> Float[Array, " roots"]:
        """The distance y at which the noise over this time is y itself."""
        power = 1 / (2 - jnp.where(self.slope > 0, self.order, 1))
        return jax.lax.stop_gradient(self.near * jnp.maximum((self.slope * length / self.near) ** power, 0.01))

    def lift(self, x: Float[Array, " d"], length: Float[Array, ""]) -> tuple[Array, Array]:
        """g(y) - y for each wall, where g(y) = y + r exp(-y / 2r) at the distance y; and r, which is the `reach`."""
        size = self.reach(length)
        return (self.slope > 0) * size * jnp.exp(-jnp.maximum(self.box.distances(x), 0) / (2 * size)), size


class Boundary(eqx.Module):
    """With no walls, each method leaves the state as it is."""

    box: Box | None = None
    walls: Walls | None = None  # `None` also until they are measured

    @property
    def is_bounded(self) -> bool:
        return self.box is not None

    @property
    def is_touched(self) -> bool:
        """Whether a path may be on a wall."""
        return self.walls is not None and self.walls.touched

    @property
    def roots(self) -> Roots | None:
        box, walls = self.box, self.walls
        if box is None or walls is None or not walls.roots:
            return None
        measured = (picked(each, walls.roots) for each in (walls.slope, walls.near, walls.order))
        return Roots(box.only(walls.roots), *map(jax.lax.stop_gradient, measured))

    def inside(self, x: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        return x if self.box is None else self.box.inside(x)

    def clipped(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return x if self.box is None else jnp.clip(x, *self.box.limits)

    def holds(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        """Whether x is finite and within the bounds, up to rounding."""
        finite = jnp.all(jnp.isfinite(x))
        if (box := self.box) is None:
            return finite
        rounding = _OVERSHOOT * jnp.finfo(x.dtype).eps * (jnp.abs(box.levels) + box.distances(box.x0))
        return finite & jnp.all(box.distances(x) >= -rounding)

    def reflected(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return x if self.box is None else self.box.reflected(x)

    def moves(self, x: Float[Array, " d"], after: Float[Array, " d"]) -> tuple[Float[Array, "n d"], Bool[Array, " n"]]:
        """The free moves that lead from x to `after`, and which are possible: the direct one, and one by way of each
        plain wall (the method of images)."""
        box, walls = self.box, self.walls
        if box is None or walls is None:
            return (after - x)[None], jnp.ones(1, bool)
        mirrored = box.beside(after, -box.distances(after))
        return jnp.concatenate([after[None], mirrored]) - x, jnp.append(True, (walls.slope == 0) & ~walls.natural)

    def onto_roots(self, xs: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        """A path that rests on a root wall hovers a hair off it, where functions are read. This puts it back."""
        if (roots := self.roots) is None:
            return xs
        for wall, (i, level) in enumerate(zip(roots.box.coordinates, roots.box.levels, strict=True)):
            rests = (roots.slope[wall] > 0) & (jnp.abs(xs[..., i] - level) < _HAIR * roots.near[wall])
            xs = xs.at[..., i].set(jnp.where(rests, level, xs[..., i]))
        return xs

    def off_roots(self, x: Float[Array, " d"], dt: Float[Array, ""]) -> Float[Array, " d"]:
        """x itself, unless it is so near a root wall that the variance there says nothing of the next step's."""
        if (roots := self.roots) is None:
            return x
        lifts = jnp.maximum(roots.reach(_CONTROL_LIFT * dt) - roots.box.distances(x), 0)
        return roots.box.moved(x, (roots.slope > 0) * lifts)

    def control_point(self, x: Float[Array, " d"], dt: Float[Array, ""]) -> Float[Array, " d"]:
        """Where a step of this length reads its control."""
        return x if (roots := self.roots) is None else roots.box.moved(x, roots.lift(x, _CONTROL_LIFT * dt)[0])

    def rate_point(self, x: Float[Array, " d"], dt: Float[Array, ""]) -> Float[Array, " d"]:
        """Where it reads the experts' disagreement."""
        return x if (roots := self.roots) is None else roots.box.moved(x, roots.lift(x, RATE_LIFT * dt)[0])
