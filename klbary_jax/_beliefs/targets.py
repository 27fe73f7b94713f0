"""Targets: numbers or `Relative`, and the bounds that they become."""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base import is_traced, require, statistics
from .labelled import as_labelled


class Relative(eqx.Module):
    """A target stated against the barycentre's own value: `scale * value + shift + deviations * sd`.

    `Relative()` keeps the barycentre's value. `deviations` counts standard deviations of the quantity
    under the barycentre.
    """

    shift: Array
    scale: Array
    deviations: Array

    def __init__(self, *, shift: ArrayLike = 0.0, scale: ArrayLike = 1.0, deviations: ArrayLike = 0.0) -> None:
        self.shift = as_labelled(shift, "shift")
        self.scale = as_labelled(scale, "scale")
        self.deviations = as_labelled(deviations, "deviations")


Target = Array | Relative


class Bounds(NamedTuple):
    lower: Float[Array, " beliefs"]
    upper: Float[Array, " beliefs"]
    uncertainty: Float[Array, " beliefs"]
    certain: Float[Array, " beliefs"]  # the sign of an infinite multiplier, which conditions; 0 for other rows
    floor: Float[Array, " beliefs"]  # the least value of a bin's row; -inf for other rows

    def on_edges(self, least: Any, most: Any, where: Any) -> "Bounds":
        """With hard targets at either end of a row's range marked as certain."""
        signs = jnp.where(self.upper == least, 1, jnp.where(self.lower == most, -1, 0))
        return self._replace(certain=jnp.where(where & (self.uncertainty == 0), signs, self.certain))

    def shifted(self, offset: Array) -> "Bounds":
        """Less an offset."""
        return self._replace(lower=self.lower - offset, upper=self.upper - offset, floor=self.floor - offset)

    def without(self, rows: Array) -> "Bounds":
        lower, upper = jnp.where(rows, -jnp.inf, self.lower), jnp.where(rows, jnp.inf, self.upper)
        return self._replace(lower=lower, upper=upper, certain=jnp.where(rows, 0, self.certain))

    def broken(self, values: Float[Array, "*n beliefs"], slack: Any) -> Bool[Array, "*n beliefs"]:
        """Where values go against what is certain."""
        above, below = values > self.upper + slack, values < self.lower - slack
        return ((self.certain > 0) & above) | ((self.certain < 0) & below)

    def binding(self, eta: Array) -> Float[Array, " beliefs"]:
        """The bound that each multiplier presses on; a positive one pushes its quantity down."""
        bound = jnp.where(eta > 0, self.upper, self.lower)
        other = jnp.where(eta > 0, self.lower, self.upper)
        return jnp.where(jnp.isfinite(bound), bound, jnp.where(jnp.isfinite(other), other, 0.0))


class Baseline(Protocol):
    """What the barycentre says about one belief's `quantity`, for resolving relative targets."""

    def moments(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]: ...

    def scenarios(self) -> tuple[Float[Array, "paths n"], Float[Array, " paths"]]: ...

    def quantile(self, belief: Any) -> Float[Array, " n"]:
        """At the level of this `Quantile` or `Shortfall`."""
        return statistics.quantile(*self.scenarios(), belief.level)

    def shortfall(self, belief: Any, quantile: Float[Array, " n"]) -> Float[Array, " n"]:
        return statistics.shortfall(*self.scenarios(), belief.level)


def as_target(value: Any, name: str) -> Target:
    return value if isinstance(value, Relative) else as_labelled(value, name, infinite=name.startswith("at_"))


def as_interval(equals: Any, at_least: Any, at_most: Any) -> tuple[Target | None, Target | None]:
    if (equals is None) == (at_least is None and at_most is None):
        raise ValueError("Give either `equals`, or one or both of `at_least` and `at_most`.")
    if equals is not None:
        target = as_target(equals, "equals")
        return target, target
    lower = None if at_least is None else as_target(at_least, "at_least")
    upper = None if at_most is None else as_target(at_most, "at_most")
    require_ordered(lower, upper)
    return lower, upper


def require_ordered(lower: Any, upper: Any) -> None:
    if isinstance(lower, Array) and isinstance(upper, Array) and not is_traced((lower, upper)):
        if (lower.size == upper.size or 1 in (lower.size, upper.size)) and np.any(np.ravel(lower) > np.ravel(upper)):
            raise ValueError(f"`at_least` must not exceed `at_most`. Got {lower} and {upper}.")


def as_uncertainty(value: Any) -> Array:
    uncertainty = as_labelled(value, "uncertainty")
    require(uncertainty, lambda u: u >= 0, "`uncertainty` must not be negative.")
    return uncertainty


def as_bounds(lower: Any, upper: Any, uncertainty: Any, size: int) -> Bounds:
    parts = (-jnp.inf if lower is None else lower, jnp.inf if upper is None else upper, uncertainty)
    if any(isinstance(part, Relative) for part in parts):
        raise ValueError("A Relative target is settled by `solve`; use `solution.problem` here.")
    for part in parts:
        if jnp.size(part) not in (1, size):
            raise ValueError(
                f"`equals`, `at_least`, `at_most` and `uncertainty` need one number, or one for each of the "
                f"{size} values; got shape {jnp.shape(part)}."
            )
    return Bounds(*(jnp.broadcast_to(jnp.ravel(jnp.asarray(part, float)), (size,)) for part in (*parts, 0, -jnp.inf)))


def each_of(value: Any, size: int) -> Array:
    """One number, or one for each of `size` values."""
    return as_bounds(value, value, 0.0, size).lower


def joined(*parts: Bounds) -> Bounds:
    return Bounds(*(jnp.concatenate(column) for column in zip(*parts, strict=True)))


def resolve(target: Any, value: Array, deviation: Array) -> Any:
    """A `Relative` as a number, given the barycentre's value and standard deviation."""
    if not isinstance(target, Relative):
        return target
    # A table of dates by coordinates is read flat, as the belief's values are.
    target = jax.tree.map(lambda part: part.reshape(-1) if part.ndim > 1 else part, target)
    return target.scale * value + target.shift + target.deviations * deviation


def is_relative(node: Any) -> bool:
    return isinstance(node, Relative)


def has_relative(tree: Any) -> bool:
    return any(map(is_relative, jax.tree.leaves(tree, is_leaf=is_relative)))
