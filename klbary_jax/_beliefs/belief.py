"""Beliefs: bounds on the expectation of a quantity at a date, or of its integral over time."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._base import as_floats, as_function, is_traced, replace
from .targets import Baseline, Bounds, Target, as_bounds, as_interval, as_uncertainty, resolve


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
        """With its `Relative` targets resolved to numbers."""
        mean, covariance = baseline.moments()
        return self.with_bounds(mean, jnp.sqrt(jnp.diag(covariance)))

    def with_bounds(self, value: Array, deviation: Array) -> Self:
        return replace(self, lower=resolve(self.lower, value, deviation), upper=resolve(self.upper, value, deviation))


def map_functions(belief: Belief, change: Callable[[Any, str], Any]) -> Belief:
    """The belief with `change(function, signature)` in place of each of its functions."""
    timed = belief.running and type(belief).quantity is Belief.quantity
    changed = {"fn": change(belief.fn, "(t, x)" if timed else "x")}
    if callable(barrier := getattr(belief, "barrier", None)):
        changed["barrier"] = change(barrier, "t")
    return replace(belief, **changed)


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
