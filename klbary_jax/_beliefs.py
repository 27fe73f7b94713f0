"""Beliefs: bounds on the expectation of a quantity at a date, or of its integral over time."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._inputs import as_floats, as_function, is_traced, require


class Relative(eqx.Module):
    """A target stated against the barycentre's own value: `scale * value + shift + deviations * sd`.

    `Relative()` keeps the barycentre's value. `deviations` counts standard deviations of the quantity
    under the barycentre.
    """

    shift: Array
    scale: Array
    deviations: Array

    def __init__(self, *, shift: ArrayLike = 0.0, scale: ArrayLike = 1.0, deviations: ArrayLike = 0.0) -> None:
        self.shift = as_floats(shift, "shift")
        self.scale = as_floats(scale, "scale")
        self.deviations = as_floats(deviations, "deviations")


Target = Array | Relative


class Bounds(NamedTuple):
    lower: Float[Array, " beliefs"]
    upper: Float[Array, " beliefs"]
    uncertainty: Float[Array, " beliefs"]

    def binding(self, eta: Array) -> Float[Array, " beliefs"]:
        """The bound that each multiplier presses on; a positive one pushes its quantity down."""
        bound = jnp.where(eta > 0, self.upper, self.lower)
        other = jnp.where(eta > 0, self.lower, self.upper)
        return jnp.where(jnp.isfinite(bound), bound, jnp.where(jnp.isfinite(other), other, 0.0))


class Baseline(Protocol):
    """What the barycentre says about one belief's `quantity`, for settling relative targets."""

    def moments(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]: ...

    def scenarios(self) -> tuple[Float[Array, "paths n"], Float[Array, " paths"]]: ...


def as_target(value: Any, name: str) -> Target:
    return value if isinstance(value, Relative) else as_floats(value, name, infinite=name.startswith("at_"))


def as_interval(equals: Any, at_least: Any, at_most: Any) -> tuple[Target | None, Target | None]:
    if (equals is None) == (at_least is None and at_most is None):
        raise ValueError("Give either `equals`, or one or both of `at_least` and `at_most`.")
    if equals is not None:
        target = as_target(equals, "equals")
        return target, target
    lower = None if at_least is None else as_target(at_least, "at_least")
    upper = None if at_most is None else as_target(at_most, "at_most")
    if isinstance(lower, Array) and isinstance(upper, Array) and not is_traced((lower, upper)):
        if (lower.size == upper.size or 1 in (lower.size, upper.size)) and np.any(np.ravel(lower) > np.ravel(upper)):
            raise ValueError(f"`at_least` must not exceed `at_most`. Got {lower} and {upper}.")
    return lower, upper


def as_uncertainty(value: Any) -> Array:
    uncertainty = as_floats(value, "uncertainty")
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
    return Bounds(*(jnp.broadcast_to(jnp.ravel(jnp.asarray(part, float)), (size,)) for part in parts))


def settle(target: Any, value: Array, deviation: Array) -> Any:
    if not isinstance(target, Relative):
        return target
    return target.scale * value + target.shift + target.deviations * deviation


def identity(x: Array) -> Array:
    return x


class Belief(eqx.Module):
    """The base of all beliefs. One belief may bring several rows, each with a multiplier."""

    fn: Callable[..., Any]
    lower: Target | None
    upper: Target | None
    uncertainty: Array
    at: float | None = eqx.field(static=True)
    name: str | None = eqx.field(static=True)

    running: ClassVar[bool] = False

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        equals: Any = None,
        at_least: Any = None,
        at_most: Any = None,
        uncertainty: Any = 0.0,
        at: float | None = None,
        name: str | None = None,
    ) -> None:
        self.fn = as_function(fn, "fn")
        self.lower, self.upper = as_interval(equals, at_least, at_most)
        self.uncertainty = as_uncertainty(uncertainty)
        if at is not None:
            if is_traced(at) or as_floats(at, "at").ndim or not at > 0:
                raise ValueError(f"`at` must be one concrete date after 0, not {at!r}.")
            at = float(at)
        self.at = at
        self.name = None if name is None else str(name)

    def quantity(self, t: Array, x: Array, span: Array) -> Array:
        """What the belief is about, flat. `span` is the time from 0 to the belief's date."""
        return jnp.ravel(jnp.asarray(self.fn(t, x) if self.running else self.fn(x)))

    def rows(self, quantity: Array) -> Array:
        """The values whose expectations are bounded."""
        return quantity

    def bounds(self, size: int) -> Bounds:
        return as_bounds(self.lower, self.upper, self.uncertainty, size)

    def suffixes(self, size: int) -> list[str]:
        return [""] if size == 1 else [f"[{row}]" for row in range(size)]

    def settled(self, baseline: Baseline) -> Self:
        mean, covariance = baseline.moments()
        return self.with_bounds(mean, jnp.sqrt(jnp.diag(covariance)))

    def with_bounds(self, value: Array, deviation: Array) -> Self:
        return replace(self, lower=settle(self.lower, value, deviation), upper=settle(self.upper, value, deviation))


def map_functions(belief: Belief, change: Callable[[Any, str], Any]) -> Belief:
    """The belief with `change(function, signature)` in place of each of its functions."""
    timed = belief.running and type(belief).quantity is Belief.quantity
    changed = {"fn": change(belief.fn, "(t, x)" if timed else "x")}
    if callable(barrier := getattr(belief, "barrier", None)):
        changed["barrier"] = change(barrier, "t")
    return replace(belief, **changed)


def replace(module: Any, /, **fields: Any) -> Any:
    """A copy with some fields changed, static ones too, without running `__init__`."""
    copy = object.__new__(type(module))
    for name in module.__dataclass_fields__:
        if name in fields or name in vars(module):
            object.__setattr__(copy, name, fields[name] if name in fields else getattr(module, name))
    return copy


class Terminal(Belief):
    """A belief on E f(X_T), or on E f(X_at) at an earlier date.

    Args:
        fn: f, a function of x. It may return booleans, or a vector for many beliefs at once.
        equals: The target: a number, one for each value of `fn`, or a `Relative`.
        at_least: A lower bound, in place of `equals`.
        at_most: An upper bound, in place of `equals`.
        uncertainty: If positive the belief is soft: missing it by m costs (m / uncertainty)^2 / 2 nats.
        at: The date; the horizon if left out.
        name: A label for reports and messages.
    """

    __init__ = Belief.__init__


class Running(Belief):
    """A belief on E int g(t, X_t) dt, from 0 to the horizon or to `at`.

    `fn` is g, a function of (t, x); the other arguments are those of `Terminal`.
    """

    running: ClassVar[bool] = True
    __init__ = Belief.__init__
