"""Beliefs: bounds on the expectation of a quantity at a date, or of its integral over time."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._base import as_floats, as_function, is_traced, replace
from .targets import Baseline, Bounds, Target, as_bounds, as_interval, as_uncertainty, resolve

Arguments = Callable[[Array, Any], tuple[Array, ...]]  # what a function receives at a time and a state


def identity(x: Array, *more: Array) -> Array:
    return jnp.stack([x, *more]) if more else x


def _as_of(of: Any) -> tuple[str, ...] | None:
    listed = tuple(of) if isinstance(of, tuple | list) else (of,)
    if of is not None and not (listed and all(isinstance(name, str) for name in listed)):
        raise ValueError(f"`of` must be a coordinate's name or a tuple of names, not {of!r:.80}.")
    return None if of is None else listed


class Belief(eqx.Module):
    """The base of all beliefs. One belief may bring several rows, each with a multiplier."""

    fn: Callable[..., Any]
    lower: Target | None
    upper: Target | None
    uncertainty: Array
    at: float | None = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    of: tuple[str, ...] | None = eqx.field(static=True)
    picks: tuple[int, ...] | None = eqx.field(static=True, repr=False)  # where a problem keeps those coordinates
    bare: bool = eqx.field(static=True, repr=False)  # whether it was given no function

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
        of: str | Sequence[str] | None = None,
    ) -> None:
        self.of, self.picks, self.bare = _as_of(of), None, fn is identity
        self.fn = as_function(fn, "fn")
        self.lower, self.upper = as_interval(equals, at_least, at_most)
        self.uncertainty = as_uncertainty(uncertainty)
        if at is not None:
            if is_traced(at) or as_floats(at, "at").ndim or not at > 0:
                raise ValueError(f"`at` must be one concrete date after 0, not {at!r}.")
            at = float(at)
        self.at = at
        self.name = None if name is None else str(name)

    def among(self, names: Sequence[str] | None) -> Self:
        """The belief on a state whose coordinates have these names."""
        if self.of is None:
            return self
        if unknown := [name for name in self.of if name not in (names or ())]:
            known = f"`names` are {list(names)}" if names else "the problem has no `names`"
            raise ValueError(f"`of` asks for {unknown[0]!r}, but {known}.")
        return replace(self, picks=tuple(list(names or ()).index(name) for name in self.of))

    def arguments(self, t: Array, x: Array) -> tuple[Array, ...]:
        """Those of `fn`."""
        state = (x,) if self.picks is None else tuple(x.reshape(-1)[pick] for pick in self.picks)
        return (t, *state) if self.timed else state

    @property
    def timed(self) -> bool:
        return self.running and type(self).quantity is Belief.quantity

    @property
    def signature(self) -> str:
        names = ("t",) * self.timed + (self.of or ("x",))
        return names[0] if len(names) == 1 else f"({', '.join(names)})"

    def quantity(self, t: Array, x: Array, span: Array) -> Array:
        """What the belief is about, flat. `span` is the time from 0 to the belief's date."""
        return jnp.ravel(jnp.asarray(self.fn(*self.arguments(t, x))))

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


def map_functions(belief: Belief, change: Callable[[Any, str, Arguments], Any]) -> Belief:
    """The belief with `change(function, signature, arguments)` in place of each of its functions."""
    changed = {"fn": change(belief.fn, belief.signature, belief.arguments)}
    if callable(barrier := getattr(belief, "barrier", None)):
        changed["barrier"] = change(barrier, "t", lambda t, x: (t,))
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
        of: What `fn` receives in place of x: one of the problem's `names`, or a tuple for one argument each.
    """

    __init__ = Belief.__init__


class Running(Belief):
    """A belief on E int g(t, X_t) dt, from 0 to the horizon or to `at`.

    `fn` is g, a function of (t, x); the other arguments are those of `Terminal`.
    """

    running: ClassVar[bool] = True
    __init__ = Belief.__init__
