"""Beliefs about a whole distribution."""

import numbers
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import as_floats, concrete, on_host, replace, require, statistics
from .belief import Belief, Of, identity
from .labelled import Labelled, as_labelled
from .law_tables import tabulated
from .targets import Bounds, as_bounds, as_uncertainty

_ROUNDING, _MOST_ROUNDING = 0.005, 0.03  # of each probability and of their sum: more tables read, against typing errors
_LANDMARKS = 6  # a sharper learned drift, against a larger network
_FEWEST_BEYOND = 8  # scenarios beyond a law's outer knots
_MOST_BEYOND = 0.01  # of the law, beyond those scenarios, before it counts as lying where they do not


def _single(belief: Belief, quantity: Array) -> Array:
    if quantity.size != 1:
        raise ValueError(
            f"a {type(belief).__name__} is of one number, not of {quantity.size}. Choose it with `of=` or a function."
        )
    return quantity[0].astype(float)


def _summing_to_one(probabilities: Array) -> None:
    if (known := concrete(probabilities)) is None:
        return
    totals = np.ravel(np.sum(np.asarray(known, float), axis=-1))
    total, slack = totals[np.argmax(abs(totals - 1))], min(_ROUNDING * probabilities.shape[-1], _MOST_ROUNDING) + 1e-6
    if abs(total - 1) > slack:
        advice = " They look like percentages: write 40% as 0.4." if abs(total / 100 - 1) < 0.1 else ""
        raise ValueError(f"`probabilities` must sum to 1, but they sum to {total:.6g}.{advice}")


def _in_order_of_bins(probabilities: Any) -> Array:
    """Bins that are labelled by intervals or by numbers go in increasing order, which `value_counts` does not keep."""
    if not isinstance(probabilities, Labelled):
        return probabilities
    places = [getattr(label, "left", label) for label in probabilities.axes[-1] or ()]
    if not places or not all(isinstance(place, numbers.Real) for place in places):
        return probabilities.values
    with on_host(probabilities.values):
        return probabilities.values[..., np.argsort(places)]


class Histogram(Belief):
    """A belief on the probability of each bin of `fn(x)`, or of x itself. It brings one row for each bin.

    Args:
        edges: In increasing order. A bin holds its upper edge, and the first and the last bin are open.
        probabilities: One more than the edges. A bin may be empty. If they sum to 1 only up to rounding they are
            rescaled, with a note. With several dates there may be a row for each.
        uncertainty: As for `Terminal`, and so are `at`, `name` and `of`.
    """

    edges: Float[Array, " edges"]
    probabilities: Float[Array, " edges+1"]
    binned: ClassVar[bool] = True
    by_date: ClassVar[dict[str, int]] = {"probabilities": 1, "uncertainty": 1}

    def __init__(
        self,
        fn: Callable[..., Any] = identity,
        *,
        edges: Any,
        probabilities: Any,
        uncertainty: Any = 0.0,
        at: Any = None,
        name: str | None = None,
        of: Of = None,
    ) -> None:
        with self.naming(name):
            super().__init__(fn, equals=0.0, uncertainty=uncertainty, at=at, name=name, of=of)
            self.lower = self.upper = None
            self.edges = as_floats(edges, "edges")
            by_bin = as_labelled(probabilities, "probabilities")
            # Labels that are numbers may name bins, so only a table's rows are read as dates.
            is_table = isinstance(by_bin, Labelled) and by_bin.values.ndim == 2
            self.probabilities = _in_order_of_bins(self._on_its_dates(by_bin) if is_table else by_bin)
            shape = self.probabilities.shape[-1:] if self.has_several_dates else self.probabilities.shape
            if self.edges.ndim != 1 or not self.edges.size or shape != (self.edges.size + 1,):
                raise ValueError(
                    "it needs a list of `edges` and one more of `probabilities`, since both ends are open bins; got "
                    f"shapes {self.edges.shape} and {self.probabilities.shape}."
                )
            require(self.edges, lambda edges: np.diff(edges) > 0, "`edges` must be in increasing order.")
            require(self.probabilities, lambda p: p >= 0, "`probabilities` must not be negative.")
            _summing_to_one(self.probabilities)

    def rows(self, quantity: Array) -> Array:
        above = _single(self, quantity) > self.edges
        return jnp.append(True, above) & jnp.append(~above, True)

    def landmarks(self, quantity: Array) -> Array:
        sizes = jnp.abs(jnp.diff(jnp.log(jax.lax.stop_gradient(self.probabilities) + 1e-12)))
        some = self.edges if self.edges.size <= _LANDMARKS else self.edges[jnp.sort(jnp.argsort(-sizes)[:_LANDMARKS])]
        return _single(self, quantity) > some

    def bounds(self, size: int) -> Bounds:
        shares = self.probabilities / jnp.sum(self.probabilities)
        return as_bounds(shares, shares, self.uncertainty, size)

    def suffixes(self, size: int) -> list[str]:
        return [f" bin {row}" for row in range(size)]

    def thresholds(self, size: int) -> Array:
        return jnp.append(self.edges, jnp.inf)

    def notes(self, label: str) -> tuple[str, ...]:
        total = np.sum(np.asarray(self.probabilities, float))
        return (f"The probabilities of {label} sum to {total:.6g}, and were rescaled.",) * bool(abs(total - 1) > 1e-6)


class Distribution(Belief):
    """A belief on the whole law of `fn(x)`, or of x itself, at one date. State one for each date.

    The law is met on some two dozen knots, with a row for each: the mean of the function that is 1 there, 0 at the
    other knots, and linear between. Its tails, its atoms and ranges in which it has no mass get rows of their own.
    A report shows one row, with the Kolmogorov distance from the law.

    Args:
        law: Anything with a `cdf`, such as a SciPy distribution, or an array of draws.
        at: As for `Terminal`, and so are `name` and `of`.
    """

    points: Float[Array, " points"]  # the law, finely
    masses: Float[Array, " points"]
    knots: Float[Array, " knots"]
    atoms: Float[Array, " atoms"]
    holes: Float[Array, "holes 2"]
    left_out: Float[Array, ""] = eqx.field(repr=False)  # about the nats that lie between the knots
    tails: tuple[int, ...] = eqx.field(static=True, repr=False)
    draws: int | None = eqx.field(static=True, repr=False)
    coarse: tuple[Array, Array, Array] | None = eqx.field(repr=False)  # knots, atoms and `left_out` without small atoms
    coarse_tails: tuple[int, ...] = eqx.field(static=True, repr=False)
    binned: ClassVar[bool] = True

    def __init__(
        self, fn: Callable[..., Any] = identity, *, law: Any, at: Any = None, name: str | None = None, of: Of = None
    ) -> None:
        with self.naming(name):
            super().__init__(fn, equals=0.0, at=at, name=name, of=of)
            self.lower, self.upper, self.uncertainty = None, None, as_uncertainty(0.0)
            *table, self.tails, self.draws = tabulated(law)
            self.points, self.masses, self.knots, self.atoms, self.holes, self.left_out = (
                as_floats(each, "law") for each in table
            )
            require(self.knots, lambda knots: np.diff(knots) > 0, "`law` is too narrow for its distance from zero.")
            self.coarse, self.coarse_tails = None, ()
            if self.atoms.size and (plain := tabulated(law, small_atoms=False)).atoms.size < self.atoms.size:
                knots, atoms, left_out = (as_floats(each, "law") for each in (plain.knots, plain.atoms, plain.left_out))
                self.coarse, self.coarse_tails = (knots, atoms, left_out), plain.tails

    def without_small_atoms(self) -> Self:
        """With the rows that some saved solutions were solved for."""
        if self.coarse is None:
            return self
        knots, atoms, left_out = self.coarse
        return replace(self, knots=knots, atoms=atoms, left_out=left_out, tails=self.coarse_tails, coarse=None)

    def _in_holes(self, value: Array) -> Array:
        return (value > self.holes[:, 0]) & (value < self.holes[:, 1])

    def rows(self, quantity: Array) -> Array:
        value = _single(self, quantity)
        above, widths = value > self.knots, jnp.diff(self.knots)
        ramps = jnp.where(above[1:], 1, jnp.where(above[:-1], jnp.minimum((value - self.knots[:-1]) / widths, 1), 0))
        parts = [jnp.append(1, ramps) - jnp.append(ramps, 0)]
        parts += [above[-1:] if end else ~above[:1] for end in self.tails]
        parts += [value == self.atoms] if self.atoms.size else []
        return jnp.concatenate([*parts, self._in_holes(value)] if self.holes.size else parts)

    def landmarks(self, quantity: Array) -> Array:
        value = _single(self, quantity)
        middle = [] if self.bare else [value[None] > self.knots[self.knots.size // 2]]
        return jnp.concatenate([self._in_holes(value), *middle])

    def bounds(self, size: int) -> Bounds:
        means = self.masses @ jax.vmap(self.rows)(self.points[:, None]) / jnp.sum(self.masses)
        return as_bounds(means, means, 0.0, size)

    def suffixes(self, size: int) -> list[str]:
        counts = {
            "knot": self.knots.size,
            "tail": len(self.tails),
            "atom": self.atoms.size,
            "empty range": len(self.holes),
        }
        return [f" {kind} {row}" for kind, count in counts.items() for row in range(count)]

    def notes(self, label: str) -> tuple[str, ...]:
        source = "" if self.draws is None else f", which smooths its {self.draws:,} draws"
        return (f"The law of {label} is met on {self.knots.size} knots{source}.",)

    def fitted(self, values: Array, weights: Array) -> Self:
        """With its outer knots drawn in to where these scenarios reach, if that leaves little of the law out."""
        ranked = jnp.sort(jnp.where(weights > 0, values[:, 0].astype(float), jnp.nan))
        count = jnp.sum(weights > 0)
        reach = ranked[jnp.minimum(_FEWEST_BEYOND, count // 2) * jnp.array([1, -1]) + jnp.array([0, count - 1])]
        allowed = statistics.quantile(self.points, self.masses, jnp.array([_MOST_BEYOND, 1 - _MOST_BEYOND]))
        ends = jnp.minimum(reach[0], allowed[0]), jnp.maximum(reach[1], allowed[1])
        places = jnp.interp(jnp.stack(ends), self.knots, jnp.arange(self.knots.size, dtype=self.knots.dtype))
        knots = jnp.interp(jnp.linspace(places[0], places[1], self.knots.size), jnp.arange(self.knots.size), self.knots)
        return replace(self, knots=jax.lax.stop_gradient(knots))

    def distance(self, rows: Float[Array, "paths rows"], weights: Float[Array, " paths"]) -> Array:
        """Kolmogorov's, from the law to weighted scenarios, whose values the rows give back."""
        values = rows[:, : self.knots.size] @ (self.knots - self.knots[0])
        # An atom's value comes back rounded.
        places = jnp.clip(self.points, self.knots[0], self.knots[-1]) - self.knots[0]
        places += 1e-5 * (self.knots[-1] - self.knots[0])
        found = jnp.zeros(places.size + 1).at[jnp.searchsorted(places, values)].add(weights)
        believed = jnp.cumsum(self.masses)[jnp.searchsorted(places, places, side="right") - 1]
        return jnp.max(jnp.abs(jnp.cumsum(found)[:-1] - believed))
