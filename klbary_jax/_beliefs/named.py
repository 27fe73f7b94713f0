"""Beliefs as risk managers state them, each reduced to bounds on expectations."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import as_floats, as_function, detached, replace, require
from .belief import Belief, Of, identity
from .conditional import Condition, Conditional, jointly, require_event
from .labelled import Labelled, as_labelled
from .targets import Baseline, Bounds, as_bounds, each_of, joined

TIE_ROUNDING = 32  # in units of eps: an atom this little below a quantile is the quantile


def require_bounds(belief: Belief, holds: Callable[[Any], Any], message: str) -> None:
    for bound in (belief.lower, belief.upper):
        if isinstance(bound, Array | Labelled):
            require(bound, holds, message)


def name_rows(names: list[str], size: int) -> list[str]:
    each = size // len(names)
    return [f" {name}" + (f"[{row}]" if each > 1 else "") for name in names for row in range(each)]


class _MayBeConditional(Belief):
    condition: Condition | None = eqx.field(static=True, repr=False)

    def _state(self, fn: Callable[..., Any], given: Any, is_event: bool, target: dict[str, Any]) -> None:
        Belief.__init__(self, fn, **target)
        self.condition = None if given is None else Condition(target.get("equals") is not None, is_event, self.bare)
        if given is not None:
            self.fn, self.bare = jointly(fn, given, is_event), False

    @property
    def shares_dates(self) -> bool:
        return self.condition is None

    @property
    def is_of_coordinates(self) -> bool:
        return self.bare or (self.condition is not None and self.condition.is_bare)

    def apart(self) -> tuple[Belief, ...]:
        parts = super().apart()
        return parts if self.condition is None else tuple(map(Conditional.of_belief, parts))


class Mean(_MayBeConditional):
    """A belief on the mean of `fn(x)`, or of x itself.

    Args:
        given: A condition: a function of the same arguments as `fn` that returns a boolean. The belief is then on the
            mean where that holds, and leaves its chance free.
        **target: As for `Terminal`.
    """

    def __init__(self, fn: Callable[..., Any] = identity, *, given: Any = None, **target: Any) -> None:
        self._state(fn, given, False, target)


class Probability(_MayBeConditional):
    """A belief on the probability that `fn(x)` is true. `given` is as in `Mean`, and the rest as in `Terminal`."""

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        equals: Any = None,
        at_least: Any = None,
        at_most: Any = None,
        uncertainty: Any = 0.0,
        at: Any = None,
        name: str | None = None,
        of: Of = None,
        given: Any = None,
    ) -> None:
        target = {"equals": equals, "at_least": at_least, "at_most": at_most, "uncertainty": uncertainty}
        self._state(fn, given, True, target | {"at": at, "name": name, "of": of})

    def __check_init__(self) -> None:
        possible = lambda p: np.isinf(p) | ((0 <= p) & (p <= 1))
        require_bounds(self, possible, "The target of a Probability must lie between 0 and 1: write 40% as 0.4.")

    def rows(self, quantity: Array) -> Array:
        return require_event(quantity)


def as_level(level: Any) -> Array:
    level = as_floats(level, "level")
    require(level, lambda p: (p.ndim == 0) & (p > 0) & (p < 1), "`level` must be one number between 0 and 1.")
    return level


class OfTail(Belief):
    """A belief that may hold the `level` quantile of its quantity at a value v, by its first rows.

    That means P(X < v) <= level <= P(X <= v). Unless v is an atom, these are one equality. At an atom at most one of
    them binds, and `ties` says which for each value: 1 the first, -1 the second, and 0 or `None` the equality.
    """

    level: Array
    ties: Array | None = eqx.field(repr=False)
    counts_below: ClassVar[bool]  # whether the rows are the chance below v, and not that beyond it

    @property
    def holds_quantile(self) -> bool:
        raise NotImplementedError

    def probing(self, value: Array) -> Self:
        """The belief that holds the quantile at this value. The means of its rows describe the tail from there."""
        raise NotImplementedError

    def _is_beyond(self, quantity: Array, value: Array) -> Array:
        if self.ties is None:
            return quantity > value
        rounding = detached(TIE_ROUNDING * jnp.finfo(value.dtype).eps * jnp.abs(value))
        return jnp.where(self.ties > 0, quantity >= value - rounding, quantity > value)

    def _on_its_side(self, equality: Bounds) -> Bounds:
        """The bounds of the rows that hold the quantile, without the one that an atom lifts."""
        if self.ties is None:
            return equality
        side = self.ties if self.counts_below else -self.ties
        lower = jnp.where(side > 0, -jnp.inf, equality.lower)
        return equality._replace(lower=lower, upper=jnp.where(side < 0, jnp.inf, equality.upper))


class Quantile(OfTail):
    """A belief on the `level` quantile of `fn(x)`. With `fn` a loss, this is its value at risk.

    Its row is the probability of lying at or below the target (strictly below, for `at_least`), so `uncertainty` is
    a probability. The other keywords are those of `Terminal`.
    """

    counts_below: ClassVar[bool] = True
    exact: bool = eqx.field(static=True)
    strict: bool = eqx.field(static=True, repr=False)  # whether a value equal to `at_least` counts as reaching it

    def __init__(self, fn: Callable[..., Any] = identity, *, level: Any, **target: Any) -> None:
        super().__init__(fn, **target)
        self.level = as_level(level)
        self.exact, self.strict = target.get("equals") is not None, True
        self.ties = None

    @property
    def holds_quantile(self) -> bool:
        return self.exact

    def probing(self, value: Array) -> Self:
        return replace(self, lower=value, upper=value, exact=True, ties=None)

    def rows(self, quantity: Array) -> Array:
        if self.ties is not None:
            return ~self._is_beyond(quantity, each_of(self.lower, quantity.size))
        below = lambda side: side.below(quantity, each_of(side.threshold, quantity.size))
        return jnp.concatenate([below(side) for side in _sides(self)])

    def across_ties(self, quantity: Array) -> Array:
        return quantity < each_of(self.lower, quantity.size) if self.exact else super().across_ties(quantity)

    def bounds(self, size: int) -> Bounds:
        sides = _sides(self)
        parts = (as_bounds(side.least, side.most, self.uncertainty, size // len(sides)) for side in sides)
        return self._on_its_side(joined(*parts))

    def suffixes(self, size: int) -> list[str]:
        return name_rows([side.label for side in _sides(self)], size)

    def thresholds(self, size: int) -> Array:
        return jnp.concatenate([each_of(side.threshold, size // len(_sides(self))) for side in _sides(self)])

    def settled(self, baseline: Baseline) -> Self:
        return self.with_bounds(baseline.quantile(self), jnp.sqrt(jnp.diag(baseline.moments()[1])))


class _Side(NamedTuple):
    label: str
    threshold: Any
    least: Any  # probability at or below it
    most: Any
    below: Callable[[Array, Array], Array] = jnp.less_equal


def _sides(belief: Quantile) -> list[_Side]:
    if belief.exact:
        return [_Side("P(below)", belief.lower, belief.level, belief.level)]
    lower = _Side("P(below at_least)", belief.lower, None, belief.level, jnp.less if belief.strict else jnp.less_equal)
    upper = _Side("P(below at_most)", belief.upper, belief.level, None)
    return [side for side in (lower, upper) if side.threshold is not None]


class TimeAverage(Belief):
    """A belief on the mean over time of `fn(x)`, or of x itself. The keywords are those of `Terminal`."""

    running: ClassVar[bool] = True

    def __init__(self, fn: Callable[..., Any] = identity, **target: Any) -> None:
        super().__init__(fn, **target)

    def quantity(self, t: Array, x: Any, span: Array) -> Array:
        return super().quantity(t, x, span) / span


class TimeBelow(Belief):
    """A belief on the time, in the horizon's units, that `fn(x)` or x itself spends below a barrier.

    `barrier` is a number or a function of t. The other keywords are those of `Terminal`.
    """

    barrier: Array | Callable[[Array], Any]
    running: ClassVar[bool] = True

    def __init__(self, fn: Callable[..., Any] = identity, *, barrier: Any, **target: Any) -> None:
        super().__init__(fn, **target)
        self.barrier = as_function(barrier, "barrier") if callable(barrier) else as_labelled(barrier, "barrier")

    def quantity(self, t: Array, x: Any, span: Array) -> Array:
        barrier = self.barrier(t) if callable(self.barrier) else self.barrier
        return jnp.ravel(jnp.asarray(self.fn(*self.arguments(t, x))) < barrier)
