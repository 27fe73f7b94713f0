"""Statistics of a path, from time 0 to a belief's date, for `of=`."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import as_floats, as_function, is_traced, replace
from .._calendar import Date, as_date, is_date

Scalar = Float[Array, ""]
Kept = tuple[Scalar, ...]  # a statistic's value so far, and then its helpers


class Statistic(eqx.Module):
    """The base of `Minimum`, `Maximum`, `Drawdown`, `Integral` and `At`.

    A statistic follows one number, `read(x)`, along a path. It begins as `start` says, and then either grows at a
    `rate`, or is an *extreme* that takes a `step` after each stretch of the path, or equals that number `until` a time
    and is *held* from then on.
    """

    fn: Callable[..., Any] | None
    name: str | None = eqx.field(static=True)
    pick: int | None = eqx.field(static=True, repr=False)  # the coordinate, once it is placed in a problem

    extreme: ClassVar[bool] = True
    is_record: ClassVar[bool] = False  # whether it is a level that the number has reached, which a plot can draw
    helpers: ClassVar[tuple[str, ...]] = ()  # the names of further numbers that it keeps

    def __init__(self, of: str | Callable[..., Any] | None = None) -> None:
        if isinstance(of, Statistic) or not (of is None or isinstance(of, str) or callable(of)):
            raise ValueError(
                f"{type(self).__name__} takes one coordinate's name or a function of x that returns one number, "
                f"not {of!r:.80}."
            )
        self.fn = as_function(of, "of") if callable(of) else None
        self.name, self.pick = of if isinstance(of, str) else None, None

    @property
    def kind(self) -> str:
        return type(self).__name__.lower()

    @property
    def label(self) -> str:
        return self.kind if self.name is None else f"{self.kind} of {self.name}"

    @property
    def until(self) -> float | None:
        """The time up to which it equals the number that it reads, if it is held."""
        return None

    def among(self, names: Sequence[str] | None, size: int) -> Self:
        if self.fn is not None:
            return self
        if self.name is not None:
            return replace(self, pick=index_of(self.name, names))
        if size > 1:
            raise ValueError(
                f"the state has {size} coordinates, and a {self.kind} is of one number. Give "
                f"{type(self).__name__} a coordinate's name, or a function of x."
            )
        return replace(self, pick=0, name=names[0] if names else None)

    def read(self, x: Array) -> Array:
        """What it is a statistic of, at one state."""
        value = x.reshape(-1)[self.pick] if self.fn is None else jnp.asarray(self.fn(x))
        if value.size != 1:
            raise ValueError(f"a {self.kind} is of one number, but its function returns shape {value.shape}.")
        return value.reshape(()).astype(x.dtype)

    def start(self, value: Scalar) -> Kept:
        """What is kept at time 0."""
        return (value,)

    def rate(self, value: Scalar) -> Scalar:
        """How fast it grows with time."""
        return jnp.zeros_like(value)

    def step(self, kept: Kept, low: Scalar, high: Scalar, last: Scalar) -> Kept:
        """After a stretch in which the number ranged from `low` to `high`, and ended at `last`."""
        return kept

    def _present(self, kept: Kept, value: Scalar) -> Scalar:
        """What an extreme would be if it counted only this moment."""
        return (
            self.step((self.start(value)[0], *kept[1:]), value, value, value)[0]
            if self.helpers
            else self.start(value)[0]
        )

    def _objection(self, value: float) -> str | None:
        """Why it cannot start from this value."""
        return None


def index_of(name: str, names: Sequence[str] | None) -> int:
    if name not in (names or ()):
        known = f"the names are {list(names)!r:.200}" if names else "there are no `names`"
        raise ValueError(f"`of` asks for {name!r}, but {known}.")
    return list(names or ()).index(name)


class Minimum(Statistic):
    """The lowest value up to the belief's date, in continuous time.

    Args:
        of: A coordinate's name, or a function of x that returns one number. A scalar state needs neither.
    """

    is_record: ClassVar[bool] = True
    __init__ = Statistic.__init__

    def step(self, kept: Kept, low: Scalar, high: Scalar, last: Scalar) -> Kept:
        return (jnp.minimum(kept[0], low),)


class Maximum(Statistic):
    """The highest value up to the belief's date, in continuous time. `of` is as in `Minimum`."""

    is_record: ClassVar[bool] = True
    __init__ = Statistic.__init__

    def step(self, kept: Kept, low: Scalar, high: Scalar, last: Scalar) -> Kept:
        return (jnp.maximum(kept[0], high),)


class Integral(Statistic):
    """The integral over time up to the belief's date. `of` is as in `Minimum`."""

    extreme: ClassVar[bool] = False
    __init__ = Statistic.__init__

    def start(self, value: Scalar) -> Kept:
        return (jnp.zeros_like(value),)

    def rate(self, value: Scalar) -> Scalar:
        return value


class At(Statistic):
    """What a number was at an earlier date, so that one belief may see several dates.

    Args:
        of: As in `Minimum`.
        date: A time or a date, no later than the belief's own.
    """

    date: float | Date | None = eqx.field(static=True)  # `None` for the horizon, once it is placed in a problem
    when: str = eqx.field(static=True, repr=False)  # the date, for labels
    extreme: ClassVar[bool] = False

    def __init__(self, of: str | Callable[..., Any] | None = None, *, date: Any) -> None:
        super().__init__(of)
        if not is_date(date) and (is_traced(date) or as_floats(date, "date").ndim):
            raise ValueError(f"The `date` of At must be one concrete time or date, not {date!r:.80}.")
        self.date = as_date(date, "date") if is_date(date) else float(date)
        self.when = str(self.date) if is_date(date) else f"t = {self.date:.6g}"

    @property
    def kind(self) -> str:
        return "value at a date"

    @property
    def label(self) -> str:
        return f"{self.name or 'value'} at {self.when}"

    @property
    def until(self) -> float:
        assert not isinstance(self.date, Date)
        return np.inf if self.date is None else self.date


class Drawdown(Statistic):
    """The largest fall from a peak up to the belief's date, in continuous time. It is positive.

    Args:
        of: As in `Minimum`.
        relative: Whether a fall counts as a share of its peak, so that 0.3 is 30%.
    """

    relative: bool = eqx.field(static=True)
    helpers: ClassVar[tuple[str, ...]] = ("peak",)

    def __init__(self, of: str | Callable[..., Any] | None = None, *, relative: bool = False) -> None:
        super().__init__(of)
        self.relative = bool(relative)

    @property
    def kind(self) -> str:
        return "relative drawdown" if self.relative else "drawdown"

    def fall(self, peak: Array, value: Array) -> Array:
        return (peak - value) / peak if self.relative else peak - value

    def start(self, value: Scalar) -> Kept:
        return jnp.zeros_like(value), value

    def step(self, kept: Kept, low: Scalar, high: Scalar, last: Scalar) -> Kept:
        (largest, peak), within = kept, self.fall(high, last)
        return jnp.maximum(largest, jnp.maximum(self.fall(peak, low), within)), jnp.maximum(peak, high)

    def _present(self, kept: Kept, value: Scalar) -> Scalar:
        return self.fall(kept[1], value)

    def _objection(self, value: float) -> str | None:
        refused = self.relative and not value > 0
        return f"a relative drawdown needs a positive start, not {value:g}." if refused else None
