"""Beliefs: bounds on the expectation of a quantity at a date, or of its integral over time."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import as_floats, as_function, is_traced, replace
from .._calendar import Date, as_date, is_date
from .._statistics import Statistic, index_of
from .labelled import on_coordinates, on_dates
from .targets import Baseline, Bounds, Target, as_bounds, as_interval, as_uncertainty, require_ordered, resolve

Arguments = Callable[[Array, Any], tuple[Array, ...]]  # like those that a function receives at a time and a state
Of = str | Statistic | Sequence[str | Statistic] | None


def identity(x: Array, *more: Array) -> Array:
    return jnp.stack([x, *more]) if more else x


def _as_of(of: Any) -> tuple[str | Statistic, ...]:
    listed = () if of is None else tuple(of) if isinstance(of, tuple | list) else (of,)
    if of is not None and not (listed and all(isinstance(each, str | Statistic) for each in listed)):
        raise ValueError(
            f"`of` must be a name, a path statistic such as Minimum(), or a tuple of these, not {of!r:.80}."
        )
    return listed


def _as_moment(at: Any) -> float | Date:
    if is_date(at):
        return as_date(at, "at")
    if is_traced(at) or as_floats(at, "at").ndim or not at > 0:
        raise ValueError(f"`at` must be one concrete date after 0, or a list of them, not {at!r}.")
    return float(at)


def _as_at(at: Any) -> Any:
    if at is None or is_date(at) or is_traced(at) or not (isinstance(at, list | tuple | range) or np.ndim(at)):
        return None if at is None else _as_moment(at)
    if not len(at):
        raise ValueError("`at` is an empty list.")
    return tuple(map(_as_moment, np.asarray(at) if isinstance(at, jax.Array) else at))


class Belief(eqx.Module):
    """The base of all beliefs. One belief may bring several rows, each with a multiplier.

    With several dates its `quantity` is read at each, and `gathered` into one vector. That needs rows which are the
    quantity itself; a problem takes any other belief `apart`, into one for each date.
    """

    fn: Callable[..., Any]
    lower: Target | None
    upper: Target | None
    uncertainty: Array
    at: Any = eqx.field(
        static=True
    )  # a time, a date, or a tuple of them. In a problem: times, and `None` at the horizon
    when: tuple[str, ...] = eqx.field(static=True, repr=False)  # a label for each of several dates
    name: str | None = eqx.field(static=True)
    of: tuple[str, ...] | None = eqx.field(static=True)
    statistics: tuple[Statistic | None, ...] = eqx.field(repr=False)  # for each entry of `of`
    picks: tuple[int, ...] | None = eqx.field(static=True, repr=False)  # where a problem keeps those entries
    shape: tuple[int, ...] | None = eqx.field(static=True, repr=False)  # of x, if a memory follows it in the state
    bare: bool = eqx.field(static=True, repr=False)  # whether it was given no function

    running: ClassVar[bool] = False
    binned: ClassVar[bool] = False  # whether its rows share out a probability of 1
    # The fields that may have a first axis over the dates, with the number of axes that they need besides.
    by_date: ClassVar[dict[str, int]] = {"lower": 0, "upper": 0, "uncertainty": 0}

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
    ) -> None:
        if isinstance(fn, Statistic | str):
            raise ValueError(
                f"A name or a path statistic goes in `of=`, not in the place of the function `fn`: {fn!r}."
            )
        listed = _as_of(of)
        self.of = tuple(each if isinstance(each, str) else each.label for each in listed) or None
        self.statistics = tuple(None if isinstance(each, str) else each for each in listed)
        self.picks, self.shape, self.bare = None, None, fn is identity
        self.fn = as_function(fn, "fn")
        self.at, self.when = _as_at(at), ()
        self.lower, self.upper = self._on_its_dates(as_interval(equals, at_least, at_most))
        self.uncertainty = self._on_its_dates(as_uncertainty(uncertainty))
        self.name = None if name is None else str(name)

    def _on_its_dates(self, numbers: Any) -> Any:
        """Numbers that are labelled by time or by date, in the order of `at`."""
        return on_dates(numbers, self.dates, _as_moment)

    @classmethod
    @contextlib.contextmanager
    def naming(cls, name: str | None) -> Iterator[None]:
        """Errors within say which belief they are about."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{cls.__name__}{'' if name is None else f' {name!r}'}: {error}") from None

    @property
    def dates(self) -> tuple[Any, ...]:
        return self.at if self.has_several_dates else (self.at,)

    @property
    def has_several_dates(self) -> bool:
        return isinstance(self.at, tuple)

    def from_start(self, times: Sequence[float]) -> Self:
        """The belief as it stands once its dates are known to lie at these times."""
        return self

    def _on_date(self, index: int) -> Self:
        count = len(self.dates)

        def part(name: str, leaf: Array) -> Array:
            if leaf.ndim <= self.by_date[name] or leaf.size == 1:
                return leaf
            if len(leaf) != count:
                what = "its targets" if name in ("lower", "upper") else f"`{name}`"
                raise ValueError(f"it has {count} dates, so {what} must have one entry for each, not {len(leaf)}.")
            with jax.ensure_compile_time_eval():
                return leaf[index]

        own = {name: jax.tree.map(lambda a, name=name: part(name, a), getattr(self, name)) for name in self.by_date}
        return replace(self, at=self.dates[index], when=(), **own)

    @property
    def shares_dates(self) -> bool:
        """Whether its rows are its quantity, so that all its dates can be read by one program."""
        return type(self).rows is Belief.rows

    def apart(self) -> tuple["Belief", ...]:
        """The beliefs that a problem keeps for it."""
        if not self.has_several_dates:
            return (self,)
        if self.shares_dates:
            self._on_date(0)  # which checks the shapes
            return (self,)
        named = lambda each, when: replace(each, name=self.name and f"{self.name}, {when}")
        return tuple(named(self._on_date(index), when) for index, when in enumerate(self.when))

    def cells(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of what is `gathered`: its date's index, and its place among the `count` values there."""
        return np.divmod(np.arange(len(self.dates) * count), count)

    def gathered(self, by_date: Float[Array, "dates count"]) -> Float[Array, " values"]:
        return jnp.ravel(by_date)

    def over_dates(self, t: Array, x: Any, spans: Float[Array, " dates"]) -> Float[Array, " values"]:
        """Its quantity for all its dates, at one state."""
        if not self.has_several_dates:
            return self.quantity(t, x, spans[0])
        return self.gathered(jax.vmap(lambda span: self.quantity(t, x, span))(spans))

    def among(self, names: Sequence[str] | None, size: int) -> Self:
        """The belief on a state whose coordinates have these names. Its statistics have no slots yet."""
        belief = self if self.of is None else self._with_picks(names, size)
        matched = on_coordinates(belief, belief.of or names, are_values=self.is_of_coordinates, dates=len(self.dates))
        if matched is not belief:
            require_ordered(matched.lower, matched.upper)
        return matched

    @property
    def is_of_coordinates(self) -> bool:
        """Whether it has one target for each coordinate that it reads, so that their names can label the targets."""
        return self.bare

    def _with_picks(self, names: Sequence[str] | None, size: int) -> Self:
        assert self.of is not None
        found = [each and each.among(names, size) for each in self.statistics]
        picks = tuple(-1 if each else index_of(name, names) for name, each in zip(self.of, found, strict=True))
        labels = tuple(each.label if each else name for name, each in zip(self.of, found, strict=True))
        return replace(self, of=labels, statistics=tuple(found), picks=picks)

    def arguments(self, t: Array, x: Any) -> tuple[Array, ...]:
        """Those of `fn`. With `of`, the state may be a tuple, in which a tracer can tell the coordinates apart."""
        if self.picks is not None:
            state = tuple((x if isinstance(x, tuple) else x.reshape(-1))[pick] for pick in self.picks)
        else:
            state = (x if self.shape is None else x[: int(np.prod(self.shape))].reshape(self.shape),)
        return (t, *state) if self.timed else state

    def examples(self, t: Array, x: Array) -> tuple[Array, ...]:
        """Like `arguments`, from a state without its memory."""
        return (t,) * self.timed + ((x,) if self.of is None else (x.reshape(-1)[0],) * len(self.of))

    @property
    def timed(self) -> bool:
        return self.running and type(self).quantity is Belief.quantity

    @property
    def signature(self) -> str:
        names = ("t",) * self.timed + (self.of or ("x",))
        return names[0] if len(names) == 1 else f"({', '.join(names)})"

    def quantity(self, t: Array, x: Any, span: Array) -> Array:
        """What the belief is about, flat. `span` is the time from 0 to the belief's date."""
        return jnp.ravel(jnp.asarray(self.fn(*self.arguments(t, x))))

    def rows(self, quantity: Array) -> Array:
        """The values whose expectations are bounded."""
        return quantity

    def across_ties(self, quantity: Array) -> Array:
        """Its first rows again if they hold a quantile, with values equal to it counted on the other side."""
        return jnp.zeros(0, bool)

    def landmarks(self, quantity: Array) -> Array:
        """Values with the steps and bends that matter most, which a learner is shown."""
        return self.rows(quantity)

    def bounds(self, size: int) -> Bounds:
        stated, count = (self.lower, self.upper, self.uncertainty), len(self.dates)
        repeated = lambda a: jnp.repeat(a, size // count) if jnp.size(a) == count > 1 and size % count == 0 else a
        return as_bounds(*jax.tree.map(repeated, stated), size=size)

    def suffixes(self, size: int) -> list[str]:
        return [""] if size == 1 else [f"[{row}]" for row in range(size)]

    def thresholds(self, size: int) -> Array:
        """The level that each row is about, or NaN."""
        return jnp.full(size, jnp.nan)

    def notes(self, label: str) -> tuple[str, ...]:
        return ()

    def settled(self, baseline: Baseline) -> Self:
        """With its `Relative` targets resolved to numbers."""
        mean, covariance = baseline.moments()
        return self.with_bounds(mean, jnp.sqrt(jnp.diag(covariance)))

    def with_bounds(self, value: Array, deviation: Array) -> Self:
        return replace(self, lower=resolve(self.lower, value, deviation), upper=resolve(self.upper, value, deviation))


def map_functions(belief: Belief, change: Callable[[Any, str, Arguments], Any]) -> Belief:
    """The belief with `change(function, signature, arguments)` in place of each of its functions."""
    changed = {"fn": change(belief.fn, belief.signature, belief.examples)}
    changed["statistics"] = tuple(
        each if each is None or each.fn is None else replace(each, fn=change(each.fn, "x", lambda t, x: (x,)))
        for each in belief.statistics
    )
    if callable(barrier := getattr(belief, "barrier", None)):
        changed["barrier"] = change(barrier, "t", lambda t, x: (t,))
    return replace(belief, **changed)


class Terminal(Belief):
    """A belief on E f(X_T), or on E f(X_at) at an earlier date.

    Args:
        fn: f, a function of x. It may return booleans, or a vector for many beliefs at once.
        equals: The target: a number, one for each value of `fn`, or a `Relative`. With several dates, its first axis
            is over those.
        at_least: A lower bound, in place of `equals`.
        at_most: An upper bound, in place of `equals`.
        uncertainty: If positive the belief is soft: missing it by m costs (m / uncertainty)^2 / 2 nats.
        at: A time or, if the problem has a `start`, a date; or a list of them. The horizon if left out.
        name: A label for reports and messages.
        of: What `fn` receives in place of x: one of the problem's `names`, a path statistic such as `Minimum`, or a
            tuple of these for one argument each.
    """

    __init__ = Belief.__init__


def as_plain(belief: Belief, target: Any = None) -> Belief:
    """A belief on the mean of the same quantity. One that is that already keeps its form, and its compiled code."""
    if type(belief).rows is not Belief.rows:
        fields = {name: getattr(belief, name) for name in Terminal.__dataclass_fields__}
        belief = replace(object.__new__(Terminal), **fields)
    return replace(belief, lower=target, upper=target)


class Running(Belief):
    """A belief on E int g(t, X_t) dt, from 0 to the horizon or to `at`.

    `fn` is g, a function of (t, x); the other arguments are those of `Terminal`.
    """

    running: ClassVar[bool] = True
    __init__ = Belief.__init__
