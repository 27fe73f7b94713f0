"""The memory: further coordinates that carry a problem's path statistics, and so make its state Markov again.

The *whole state* z is the user's flat state followed by the memory.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base import as_floats, is_traced, product
from .kinds import Kept, Statistic


def is_same(first: Statistic, second: Statistic) -> bool:
    """Whether two statistics, with their functions frozen, are known to be one."""
    (ours, form), (theirs, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    equal = lambda a, b: a is b or (not is_traced((a, b)) and eqx.is_array(a) and np.array_equal(a, b))
    return form == other and all(map(equal, ours, theirs))


class Memory(eqx.Module):
    """One slot for each statistic, and after those one for each helper. It is empty if there are no statistics."""

    statistics: tuple[Statistic, ...]
    shape: tuple[int, ...] = eqx.field(static=True)  # of the user's state

    @property
    def d(self) -> int:
        """The size of the user's state."""
        return int(np.prod(self.shape))

    @property
    def _owners(self) -> list[int]:
        """The statistic that each slot belongs to."""
        return [*range(len(self.statistics)), *(i for i, each in enumerate(self.statistics) for _ in each.helpers)]

    @property
    def size(self) -> int:
        return len(self._owners)

    @property
    def extreme(self) -> Bool[np.ndarray, " k"]:
        """Which slots move only when a record is broken."""
        return np.array([self.statistics[i].extreme for i in self._owners], bool)

    @property
    def has_extremes(self) -> bool:
        return any(each.extreme for each in self.statistics)

    @property
    def held(self) -> dict[int, float]:
        """The slots that are held after a time, with that time."""
        return {i: until for i, each in enumerate(self.statistics) if (until := each.until) is not None}

    @property
    def dates(self) -> tuple[float, ...]:
        """At which some slot's drift and noise change."""
        return tuple(self.held.values())

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(each.kind + ("" if each.until is None else f" {each.until:.6g}") for each in self.statistics)

    @property
    def names(self) -> tuple[str, ...]:
        labels = [each.label for each in self.statistics]
        labels += [each.label.replace(each.kind, helper, 1) for each in self.statistics for helper in each.helpers]
        return tuple(label if labels.count(label) == 1 else f"{label} [{i}]" for i, label in enumerate(labels))

    def split(self, z: Float[Array, "*n d+k"]) -> tuple[Float[Array, "..."], Float[Array, "*n k"]]:
        """The user's state, in its own shape, and the memory."""
        return z[..., : self.d].reshape((*z.shape[:-1], *self.shape)), z[..., self.d :]

    def read(self, x: Float[Array, "*state"]) -> Float[Array, " statistics"]:
        """The number that each statistic follows."""
        return jnp.stack([each.read(x) for each in self.statistics])

    def _laid_out(self, kept: Sequence[Kept]) -> Float[Array, " k"]:
        return jnp.stack([*(each[0] for each in kept), *itertools.chain(*(each[1:] for each in kept))])

    def _by_statistic(self, memory: Float[Array, " k"]) -> list[tuple[Statistic, Kept]]:
        slots = list(zip(self._owners, jnp.unstack(memory), strict=True))
        return [(each, tuple(slot for owner, slot in slots if owner == i)) for i, each in enumerate(self.statistics)]

    def _started(self, values: Float[Array, " statistics"]) -> Float[Array, " k"]:
        return self._laid_out([each.start(value) for each, value in zip(self.statistics, values, strict=True)])

    def _rates(self, values: Sequence[Array] | Array) -> Float[Array, " k"]:
        rates = [each.rate(value) for each, value in zip(self.statistics, values, strict=True)]
        return jnp.pad(jnp.stack(rates), (0, self.size - len(rates)))

    def rates(self, x: Float[Array, "*state"]) -> Float[Array, " k"]:
        """The part of the memory's drift that does not follow the state's."""
        if self.extreme.all():
            return jnp.zeros(self.size, x.dtype)
        return self._rates([jnp.zeros((), x.dtype) if each.extreme else each.read(x) for each in self.statistics])

    def _untils(self, dtype: Any) -> Float[np.ndarray, " k"]:
        return np.array([self.held.get(i, -np.inf) for i in range(self.size)], dtype)

    def _slopes(self, t: Array, x: Float[Array, "*state"]) -> Float[Array, "k d"]:
        """How far each slot moves with each coordinate: the gradient of what it reads, until it is held."""

        def slope(i: int) -> Any:
            if i not in self.held or (each := self.statistics[i]).fn is None:
                return (np.arange(self.d) == (self.statistics[i].pick if i in self.held else -1)).astype(x.dtype)
            return jax.jacfwd(each.read)(x).reshape(-1)

        return (t < self._untils(x.dtype))[:, None] * jnp.stack([slope(i) for i in range(self.size)])

    def whole_drift(self, t: Array, x: Float[Array, "*state"], drift: Float[Array, "*n d"]) -> Float[Array, "*n d+k"]:
        """From the drift of the user's state."""
        if not self.size:
            return drift
        rates = jnp.broadcast_to(self.rates(x), (*drift.shape[:-1], self.size))
        # Ito's term is left out: it is zero for an affine function, and a path reads any other afresh at each step.
        rates = rates + product(drift, self._slopes(t, x).T) if self.held else rates
        return jnp.concatenate([drift, rates], -1)

    def whole_sigma(self, t: Array, x: Float[Array, "*state"], sigma: Array) -> Array:
        """From that of the user's state, which is a number, a diagonal or a matrix.

        With extremes, the last Brownian motion moves nothing. It draws the bridge between two steps.
        """
        if sigma.ndim < 2:
            sigma = jnp.broadcast_to(sigma, (self.d,))
            if not self.held:
                return jnp.concatenate([sigma, jnp.zeros(self.size, sigma.dtype)])
            sigma = jnp.diag(sigma)
        rows = product(self._slopes(t, x), sigma) if self.held else jnp.zeros((self.size, sigma.shape[1]), sigma.dtype)
        return jnp.pad(jnp.vstack([sigma, rows]), ((0, 0), (0, int(self.has_extremes))))

    def caught_up(self, z: Float[Array, " d+k"], x: Float[Array, " d+k"], t: Array) -> Float[Array, " d+k"]:
        """With each slot that is not yet held by the time t read from the state in `x`."""
        if not self.held:
            return z
        now = jnp.pad(self.read(self.split(x)[0]), (0, self.size - len(self.statistics)))
        return jnp.append(z[: self.d], jnp.where(t <= self._untils(z.dtype), now, z[self.d :]))

    def updated(self, memory: Array, low: Array, high: Array, last: Array) -> Float[Array, " k"]:
        """After a stretch in which what each statistic reads ranged from `low` to `high`, and ended at `last`."""
        pairs = enumerate(self._by_statistic(memory))
        return self._laid_out([each.step(kept, low[i], high[i], last[i]) for i, (each, kept) in pairs])

    def whole(self, x: Float[Array, " d"], memory: Float[Array, " k"] | None = None) -> Float[Array, " d+k"]:
        """The whole state of a path that is at x: at its start, or with this memory, which then counts x too."""
        if not self.size:
            return x
        now = self.read(x.reshape(self.shape))
        return jnp.append(x, self._started(now) if memory is None else self.updated(memory, now, now, now))

    def present(self, z: Float[Array, " d+k"]) -> Float[Array, " d+k"]:
        """The whole state, with each extreme as it would be if it counted only this moment."""
        x, memory = self.split(z)
        now = lambda each, kept: (each._present(kept, each.read(x)), *kept[1:]) if each.extreme else kept
        return jnp.append(x, self._laid_out([now(*pair) for pair in self._by_statistic(memory)]))

    def along(self, ts: Array, values: Float[Array, "times statistics"], spans: Any = None) -> Float[Array, "times k"]:
        """On a path known at some times. `spans` holds the lows and highs of its steps, if they lie beyond the ends.

        Rates are summed by the trapezoid rule.
        """
        rates, first = jax.vmap(self._rates)(values), self._started(values[0])
        gains = jnp.cumsum(jnp.diff(ts)[:, None] * (rates[1:] + rates[:-1]) / 2, axis=0)
        step = lambda memory, stretch: (later := self.updated(memory, *stretch), later)
        stretches = *(spans or (values[1:], values[1:])), values[1:]
        later = jax.lax.scan(step, first, stretches)[1] if self.has_extremes else first
        found = jnp.concatenate([first[None], later + gains])
        for i, until in self.held.items():
            found = found.at[:, i].set(jnp.interp(jnp.minimum(ts, until), ts, values[:, i]))
        return found

    def objections(self, values: Float[np.ndarray, " statistics"]) -> list[str | None]:
        """For each statistic, why it cannot start from its value."""
        return [each._objection(float(value)) for each, value in zip(self.statistics, values, strict=True)]

    def checked(self, given: ArrayLike | None, at_start: bool) -> Float[Array, " k"] | None:
        """A user's `memory` argument at one time."""
        if given is None and (at_start or not self.size):
            return None
        self._require_some()
        if given is None or (given := jnp.asarray(given, float)).size != self.size:
            raise ValueError(f"This model depends on the path so far. Pass `memory`, with a value for {self.names}.")
        return given.reshape(-1)

    def whole_path(self, ts: Array, xs: Float[Array, "times *state"], given: Any) -> Float[Array, "times d+k"]:
        """With a user's `memory` argument, or else with the statistics of straight lines between the states."""
        if given is None and not self.size:
            return xs.reshape(ts.size, -1)
        self._require_some()
        memory = self.along(ts, jax.vmap(self.read)(xs)) if given is None else as_floats(given, "memory")
        if memory.size != ts.size * self.size:
            raise ValueError(f"`memory` needs a value of {self.names} for each time, not shape {memory.shape}.")
        return jnp.concatenate([xs.reshape(ts.size, -1), memory.reshape(ts.size, -1)], axis=1)

    def _require_some(self) -> None:
        if not self.size:
            raise ValueError("`memory` is for problems with path statistics, and this one has none.")
