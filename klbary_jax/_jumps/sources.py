"""The average model's jumps. With nu_k an expert's rate times its law of sizes, they are nu_bar = prod nu_k ^ pi_k.

That is a rate, prod rate_k ^ pi_k times the `overlap` of the laws, and one law of sizes that depends on no state.
The experts' disagreement gains sum_k pi_k rate_k less that rate.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base import call_checked, compiled, on_host, replace
from .sizes import Sizes

Rate = Array | Callable[..., Any]


class Candidates(NamedTuple):
    """One size from each stratum."""

    sizes: Float[Array, " strata"]
    cells: Int[Array, " strata"]


def _geometric_mean(values: Float[Array, "experts ..."], shares: Float[Array, " experts"]) -> Float[Array, "..."]:
    """An expert of weight zero has no say, even with a value of zero."""
    if len(values) == 1:
        return values[0]
    shares = shares.reshape(-1, *[1] * (values.ndim - 1))
    found = jnp.exp(jnp.sum(shares * jnp.log(jnp.where(values > 0, values, 1)), axis=0))
    return jnp.where(jnp.any((values <= 0) & (shares > 0), axis=0), 0, found)


class Source(eqx.Module):
    """Its functions take the user's own state."""

    rates: tuple[Rate, ...]  # one for each expert, or one for all
    effect: Callable[..., Any] | None
    sizes: Sizes
    shares: Float[Array, " experts"]
    overlap: Float[Array, ""]  # int prod p_k ^ pi_k dz
    masses: Float[Array, "strata cells"]  # of the mean law
    strata: Float[Array, " strata"]  # their sums
    below: Float[Array, "strata cells"]  # the share of its stratum that lies before each cell
    name: str = eqx.field(static=True)

    def without_weights(self) -> "Source":
        """With only what each expert states."""
        return replace(self, shares=None, overlap=None, masses=None, strata=None, below=None)

    def stated_rates(self, t: Array, x: Array) -> Float[Array, " rates"]:
        def one(rate: Rate) -> Array:
            value = call_checked(rate, f"{self.name}.rate", "(t, x)", t, x) if callable(rate) else jnp.asarray(rate)
            if value.size != 1:
                raise ValueError(f"`{self.name}.rate` must return one number, not shape {value.shape}.")
            return value.reshape(()).astype(x.dtype)

        return jnp.stack([one(rate) for rate in self.rates])

    def expert_rates(self, t: Array, x: Array) -> Float[Array, " rates"]:
        """Zero where they are not valid, as they may be at states that no path reaches."""
        return jnp.where((rates := self.stated_rates(t, x)) >= 0, rates, 0)

    def is_valid(self, t: Array, x: Array) -> Array:
        rates = self.stated_rates(t, x)
        return jnp.all(((rates >= 0) & (rates < jnp.inf)) | (self.shares == 0))

    def rate(self, t: Array, x: Array) -> Float[Array, ""]:
        return self.overlap * _geometric_mean(self.expert_rates(t, x), self.shares)

    def disagreement(self, t: Array, x: Array) -> Float[Array, ""]:
        """In a form that keeps its digits where the rates are large and nearly equal."""
        rates = self.expert_rates(t, x)
        mean = _geometric_mean(rates, self.shares)
        is_positive = (rates > 0) & (mean > 0)
        ratios = jnp.where(is_positive, rates, 1) / jnp.where(is_positive, mean, 1)
        # The weighted mean of the logarithms is zero, and taking them away cancels the rounding of the geometric mean.
        parts = jnp.where(is_positive, mean * (ratios - 1 - jnp.log(ratios)), rates - mean)
        return jnp.sum(self.shares * parts) + mean * (1 - self.overlap)

    def change(self, t: Array, x: Array, size: Array) -> Float[Array, " d"]:
        value = (
            size if self.effect is None else call_checked(self.effect, f"{self.name}.effect", "(t, x, z)", t, x, size)
        )
        if value.size != x.size:
            raise ValueError(f"`{self.name}.effect` must return the shape of x0, {x.shape}, not {value.shape}.")
        return value.reshape(-1).astype(x.dtype)

    def candidates(self, uniform: Float[Array, ""]) -> Candidates:
        """The same quantile of each stratum."""

        def one(lows: Array, widths: Array, below: Array, masses: Array, total: Array) -> tuple[Array, Array]:
            if below.size == 1:
                return lows[0] + uniform * widths[0], jnp.zeros((), jnp.int32)
            cell, at = jnp.zeros((), jnp.int32), lambda table, i: table.at[i].get(mode="promise_in_bounds")
            for stride in (1 << power for power in reversed(range(below.size.bit_length() - 1))):
                cell += jnp.where(at(below, cell + stride) <= uniform, stride, 0)
            if self.sizes.atomic:
                return at(lows, cell), cell
            share = (uniform - at(below, cell)) * total / jnp.maximum(at(masses, cell), jnp.finfo(total.dtype).tiny)
            return at(lows, cell) + jnp.minimum(share, 1) * at(widths, cell), cell

        return Candidates(*jax.vmap(one)(self.sizes.lows, self.sizes.widths, self.below, self.masses, self.strata))

    def log_ratios(self, t: Array, x: Array, stratum: Array, cell: Array) -> Float[Array, " experts"]:
        """log(nu_bar / nu_k) for a jump from x with a size in this cell."""
        log = lambda value: jnp.log(jnp.maximum(value, jnp.finfo(x.dtype).tiny))
        sizes = log(self.masses[stratum, cell]) - log(self.sizes.masses[:, stratum, cell])
        return jnp.broadcast_to(sizes + log(self.rate(t, x)) - log(self.expert_rates(t, x)), self.shares.shape)


@compiled
def _mean_law(masses: Float[Array, "laws strata cells"], weights: Array) -> tuple[Array, Array, Array, Array, Array]:
    shares = weights / jnp.sum(weights)
    mean = _geometric_mean(masses, shares)
    overlap = jnp.sum(mean) if len(masses) > 1 else jnp.ones(())
    mean = mean / jnp.where(overlap > 0, overlap, 1)
    strata = jnp.sum(mean, axis=1)
    below = (jnp.cumsum(mean, axis=1) - mean) / jnp.where(strata > 0, strata, 1)[:, None]
    # Cells after the last with any mass are never drawn, whatever the rounding.
    spent = jax.lax.cummax(mean, 1, reverse=True) == 0
    return shares, overlap, mean, strata, jnp.where(spent, 2, below)


def sources_for(stated: Sequence[Any], weights: Float[Array, " experts"]) -> tuple[Source, ...]:
    """From each of a problem's `Jumps`."""

    def one(i: int, each: Any) -> Source:
        with on_host((each.size, weights)):
            return Source(each.rate, each.effect, each.size, *_mean_law(each.size.masses, weights), name=f"jumps[{i}]")

    return tuple(one(i, each) for i, each in enumerate(stated))
