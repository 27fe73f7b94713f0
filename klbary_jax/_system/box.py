"""Where the state lives: its coordinates' names and bounds."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import as_floats, as_host_floats, concrete, picked, product, replace, vector_by_label

Sides = tuple[tuple[int, int], ...]  # each wall's side, 0 below or 1 above, and its coordinate
_UNBOUNDED = np.array([[-np.inf], [np.inf]], np.float32)
_LEAST_GAP = 1e-20  # whose square root's square is still a float32


def as_names(names: Any, d: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = [names] if isinstance(names, str) else list(names) if np.iterable(names) else []
    if len(listed) != d or not all(isinstance(name, str) and name for name in listed):
        raise ValueError(f"`names` needs {d} strings, one for each coordinate of x0, not {names!r:.80}.")
    if repeated := [name for name in listed if listed.count(name) > 1]:
        raise ValueError(f"`names` must differ from each other, but {repeated[0]!r} is repeated.")
    return tuple(map(str, listed))


def coordinate_label(names: Sequence[str] | None, d: int, index: int) -> str:
    return names[index] if names else "x" if d == 1 else f"x[{index}]"


def finite_sides(lower: Any, upper: Any, d: int) -> Sides | None:
    """The bounds that are walls; `None` while their numbers are traced."""
    if (known := concrete((-np.inf if lower is None else lower, np.inf if upper is None else upper))) is None:
        return None
    closed = [
        np.broadcast_to(np.ravel(bound) != far, (d,)) for bound, far in zip(known, (-np.inf, np.inf), strict=True)
    ]
    return tuple((int(side), int(i)) for side, i in np.argwhere(closed))


def _as_bound(given: Any, name: str, x0: Array, open_side: float) -> tuple[Array | None, np.ndarray]:
    """The bound, and the coordinates in which it is finite."""
    if given is None:
        return None, np.zeros(x0.size, bool)
    listed = isinstance(given, list | tuple)
    given = [open_side if each is None else each for each in given] if listed else given
    bound = as_host_floats(given, name, infinite=True)
    if bound.ndim > 1 or bound.size not in (1, x0.size):
        raise ValueError(f"`{name}` must be one number, or one for each of {x0.size} coordinates, not {bound.shape}.")
    # A traced entry is taken to be finite, and need not hide the others.
    closed = lambda each: True if (known := concrete(each)) is None else np.asarray(known, float) != open_side
    finite = np.broadcast_to([closed(each) for each in given] if listed else closed(bound), (x0.size,))
    xp = np if isinstance(bound, np.ndarray) else jnp
    return as_floats(xp.broadcast_to(bound, (x0.size,)).reshape(x0.shape), name, infinite=True), finite


def as_bounds(lower: Any, upper: Any, x0: Array, names: Any) -> tuple[Array | None, Array | None, Sides]:
    lower = vector_by_label(lower, names, "lower", "the problem's coordinates")
    upper = vector_by_label(upper, names, "upper", "the problem's coordinates")
    (lower, below), (upper, above) = _as_bound(lower, "lower", x0, -np.inf), _as_bound(upper, "upper", x0, np.inf)
    if (known := concrete((-np.inf if lower is None else lower, np.inf if upper is None else upper, x0))) is not None:
        for i, (low, high, start) in enumerate(zip(*np.broadcast_arrays(*map(np.ravel, known)), strict=True)):
            label = coordinate_label(names, x0.size, i)
            if not low < high:
                raise ValueError(f"`lower` must lie below `upper`, but for {label} they are {low:g} and {high:g}.")
            if not low <= start <= high:
                raise ValueError(
                    f"`x0` must lie within `lower` and `upper`, but {label} is {start:g}, not in [{low:g}, {high:g}]."
                )
    return lower, upper, tuple((int(side), int(i)) for side, i in np.argwhere([below, above]))


class Box(eqx.Module):
    """The finite bounds, each of which is a wall."""

    levels: Float[Array, " walls"]
    x0: Float[Array, " d"]
    inner: tuple[Float[Array, " d"], Float[Array, " d"]]  # the limits, moved in by a hair
    sides: Sides = eqx.field(static=True)

    @staticmethod
    def of(lower: Any, upper: Any, x0: Float[Array, " d"], sides: Sides) -> "Box | None":
        if not sides:
            return None
        level, eps = lambda bound, i: bound.reshape(-1)[i % bound.size], jnp.finfo(x0.dtype).eps
        box = Box(jnp.stack([level((lower, upper)[side], i) for side, i in sides]), x0, (x0, x0), sides)
        gap = eps * jnp.maximum(eps * box.distances(x0), 2 * jnp.abs(box.levels)) + _LEAST_GAP
        low, high = box.table(box.levels + box.signs * jax.lax.stop_gradient(gap), _UNBOUNDED)
        return replace(box, inner=(low, high))

    def first(self, d: int) -> "Box":
        """On the first d coordinates, which hold all the walls."""
        return replace(self, x0=self.x0[:d], inner=(self.inner[0][:d], self.inner[1][:d]))

    def only(self, walls: Sequence[int]) -> "Box":
        return Box(picked(self.levels, walls), self.x0, self.inner, tuple(self.sides[wall] for wall in walls))

    @property
    def coordinates(self) -> np.ndarray:
        return np.array([i for _, i in self.sides], int)

    @property
    def signs(self) -> np.ndarray:
        """Of the way inwards."""
        return np.array([1 - 2 * side for side, _ in self.sides], self.x0.dtype)

    @property
    def normals(self) -> np.ndarray:
        return self.signs[:, None] * np.eye(self.x0.size, dtype=self.x0.dtype)[self.coordinates]

    def inward(self, v: Float[Array, "*n d"]) -> Float[Array, "*n walls"]:
        return jnp.stack([v[..., i] for i in self.coordinates], axis=-1) * self.signs

    def own(self, v: Float[Array, "walls d"]) -> Float[Array, " walls"]:
        """The inward part of each wall's own vector."""
        return jnp.stack([v[wall, i] for wall, i in enumerate(self.coordinates)]) * self.signs

    def distances(self, x: Float[Array, "*n d"]) -> Float[Array, "*n walls"]:
        return self.inward(x) - self.signs * self.levels

    def moved(self, x: Array, inwards: Float[Array, " walls"]) -> Float[Array, " d"]:
        return x + product(inwards, jnp.asarray(self.normals))

    def beside(self, x: Array, distances: Float[Array, " walls"]) -> Float[Array, "walls d"]:
        """For each wall, x moved to that distance from it."""
        return jnp.where(self.normals != 0, (self.levels + self.signs * distances)[:, None], x)

    def table(self, values: Any, otherwise: Any) -> Float[Array, "2 d"]:
        """One value for each wall, laid out by side and coordinate."""
        places = np.zeros((2, self.x0.size), int)
        places[tuple(np.transpose(self.sides))] = 1 + np.arange(len(self.sides))
        values = jnp.asarray(values)
        return jnp.where(places > 0, values if values.size == 1 else values[np.maximum(places - 1, 0)], otherwise)

    @property
    def limits(self) -> Float[Array, "2 d"]:
        """The least and the greatest value of each coordinate."""
        return self.table(self.levels, _UNBOUNDED)

    def inside(self, x: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        """Where users' functions are read: a hair from the walls, where a square root still has a derivative."""
        sides = {side for side, _ in self.sides}
        x = jnp.maximum(x, self.inner[0]) if 0 in sides else x
        return jnp.minimum(x, self.inner[1]) if 1 in sides else x

    def reflected(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """Its mirror image in the walls that it has passed."""
        closed = np.zeros((2, x.size), bool)
        closed[tuple(np.transpose(self.sides))] = True
        low, high = self.table(self.levels, 0)
        if (both := closed.all(axis=0)).any():
            # A long step may cross a narrow band more than once.
            period = jnp.where(both, 2 * (high - low), 1)
            x -= both * period * jnp.round((x - (low + high) / 2) / period)
        back = jnp.where(closed[1] & (x > high), 2 * high - x, x) if closed[1].any() else x
        x = jnp.where(closed[0] & (x < low), 2 * low - x, back) if closed[0].any() else back
        # Rounding must not carry it past the other wall.
        return jnp.where(both, x + jax.lax.stop_gradient(jnp.clip(x, low, high) - x), x) if both.any() else x
