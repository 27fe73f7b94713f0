"""A source of jumps, as a user states it."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import as_floats, as_function, replace
from .sizes import Sizes, tabulated
from .sources import Rate, Source


def _by_expert(given: Any, name: str) -> tuple[Sequence[Any], list[str]]:
    if not isinstance(given, list | tuple):
        return [given], [name]
    if not given:
        raise ValueError(f"`{name}` is an empty list.")
    return given, [f"{name}[{k}]" for k in range(len(given))]


def _as_rate(given: Any, name: str) -> Rate:
    if callable(given):
        return as_function(given, name)
    if (rate := as_floats(given, name)).ndim:
        raise ValueError(f"`{name}` must be a number or a function of (t, x), not shape {rate.shape}.")
    return rate


class Jumps(eqx.Module):
    """One source of jumps, for `Problem(jumps=[...])`. A list gives one entry for each expert; anything else is shared.

    Args:
        rate: Jumps in a unit of time: a number, or a function of (t, x) at the state before the jump.
        size: The law of z: a SciPy law, a NumPy array of observed sizes, or a number.
        effect: The change in x, as a function of (t, x, z). By default z itself, for a state of one number.
    """

    rate: tuple[Rate, ...]
    size: Sizes = eqx.field(repr=False)
    effect: Callable[..., Any] | None
    _coarse_size: Sizes | None = eqx.field(repr=False)  # without halved cells, if `size` has any

    def __init__(self, rate: Any, size: Any, effect: Callable[..., Any] | None = None) -> None:
        rate = list(rate) if not isinstance(rate, list | tuple) and np.ndim(rate) == 1 else rate
        self.rate = tuple(map(_as_rate, *_by_expert(rate, "rate")))
        try:
            self.size, self._coarse_size = tabulated(*_by_expert(size, "size"))
        except ValueError as error:
            raise ValueError(f"Jumps(size={size!r:.60}): {error}") from None
        self.effect = None if effect is None else as_function(effect, "effect")

    def map_functions(self, change: Callable[..., Any]) -> "Jumps":
        """`change(fn, name, signature, arguments)` replaces each function."""
        rates = (change(fn, "rate", "(t, x)", lambda t, x: (t, x)) if callable(fn) else fn for fn in self.rate)
        effect = self.effect and change(self.effect, "effect", "(t, x, z)", lambda t, x: (t, x, t))
        return replace(self, rate=tuple(rates), effect=effect)


def as_jumps(given: Any, experts: int, d: int) -> tuple[Jumps, ...]:
    found = (given,) if isinstance(given, Jumps) else () if given is None else given
    if not isinstance(found, list | tuple) or not all(isinstance(each, Jumps) for each in found):
        raise ValueError(f"`jumps` must be a list of Jumps, not {given!r:.80}.")
    for i, each in enumerate(found):
        for name, count in (("rate", len(each.rate)), ("size", len(each.size.masses))):
            if count not in (1, experts):
                raise ValueError(
                    f"`jumps[{i}]` has a list of {count} for `{name}`, and there are {experts} experts. A list gives "
                    "one entry for each expert; observed sizes go in a NumPy array."
                )
        if each.effect is None and d > 1:
            raise ValueError(f"`jumps[{i}]` needs an `effect`, to say how each of {d} coordinates changes.")
    return tuple(found)


class _MeanRate(eqx.Module):
    source: Source

    def __call__(self, t: Array, x: Array) -> Array:
        return self.source.rate(t, x)


def of_one_model(stated: Jumps, source: Source) -> Jumps:
    """The geometric mean, as a single expert's jumps."""
    size = replace(stated.size, masses=source.masses[None], far=stated.size.far[jnp.argmax(source.shares)][None])
    return replace(stated, rate=(_MeanRate(source),), size=size, _coarse_size=None)


def with_coarse_sizes(stated: Jumps) -> Jumps:
    """With the table of sizes that some saved solutions were solved for."""
    coarse = stated._coarse_size  # noqa: SLF001
    return stated if coarse is None else replace(stated, size=coarse, _coarse_size=None)
