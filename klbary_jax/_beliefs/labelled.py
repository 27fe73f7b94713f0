"""A belief's numbers with the labels that they came with, such as targets in a Series.

A belief knows its dates at once, but its coordinates only when it is placed in a problem or on a table. Until then its
labelled numbers wait in a `Labelled`, which stands where their array will.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import as_floats, on_host, places_of, replace, split_labels

T = TypeVar("T")


class Labelled(eqx.Module):
    """An array, with the labels along those of its axes that are still to be matched."""

    values: Array
    axes: tuple[tuple[Any, ...] | None, ...] = eqx.field(static=True)
    argument: str = eqx.field(static=True)  # its name, for messages
    is_dict: bool = eqx.field(static=True)  # in which case its order means nothing

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.values, dtype)


def as_labelled(given: Any, name: str, *, infinite: bool = False) -> Any:
    """Like `as_floats`, but a `Labelled` if there are any labels."""
    if isinstance(given, Labelled):
        return given
    entries, axes = split_labels(given)
    values = as_floats(entries, name, infinite=infinite)
    if all(labels is None for labels in axes):
        return values
    kept = tuple(None if labels is None else tuple(labels) for labels in axes)
    return Labelled(values, kept, argument=name, is_dict=isinstance(given, dict))


def _is_labelled(node: Any) -> bool:
    return isinstance(node, Labelled)


def _map_labelled(change: Callable[[Labelled], Any], tree: T) -> T:
    if not any(map(_is_labelled, jax.tree.leaves(tree, is_leaf=_is_labelled))):
        return tree
    return jax.tree.map(lambda node: change(node) if _is_labelled(node) else node, tree, is_leaf=_is_labelled)


def _taken(values: Array, places: np.ndarray, axis: int) -> Array:
    with on_host(values):
        return jnp.take(values, places, axis=axis)


def on_dates(tree: T, dates: Sequence[Any], as_moment: Callable[[Any], Any]) -> T:
    """With each first axis that is labelled by times or dates in the order of `dates`, which `as_moment` reads."""

    def matched(node: Labelled) -> Any:
        try:
            moments = [as_moment(label) for label in node.axes[0] or ()]
        except ValueError:
            return node  # its labels are names
        counts_rows = all(isinstance(label, int | np.integer) for label in node.axes[0] or ())
        if counts_rows and not set(moments) & set(dates):
            return node
        values = _taken(node.values, places_of(moments, dates, node.argument, "the dates in `at`"), axis=0)
        if all(labels is None for labels in node.axes[1:]):
            return values
        return replace(node, values=values, axes=(None, *node.axes[1:]))

    return tree if None in dates else _map_labelled(matched, tree)


def on_coordinates(tree: T, names: Sequence[str] | None, *, are_values: bool, dates: int) -> T:
    """With a plain array for each `Labelled`.

    Args:
        names: Of the coordinates that the belief reads, if they have any.
        are_values: Whether the belief is about those coordinates themselves, and not about a function of them.
        dates: How many dates the belief has.
    """

    def matched(node: Labelled) -> Array:
        labels = node.axes[-1]
        if labels is not None and names is not None and are_values:
            values = _taken(node.values, places_of(labels, names, node.argument, "the belief's coordinates"), axis=-1)
            # A bare vector would be read as one entry for each date.
            with on_host(values):
                return jnp.broadcast_to(values, (dates, len(names))) if dates > 1 and values.ndim == 1 else values
        texts = [str(label) for label in labels or ()]
        is_shuffled = names is not None and texts != list(names) and sorted(texts) == sorted(names)
        if is_shuffled or node.is_dict:
            raise ValueError(
                f"`{node.argument}` has the labels {texts!r:.80}, but the values that it is for have none. Pass an "
                "array in their order; or give the coordinates `names`, and leave out the belief's function."
            )
        return node.values

    return _map_labelled(matched, tree)
