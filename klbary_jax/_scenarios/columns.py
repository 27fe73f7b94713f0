"""What each named belief is about, in a user's table of numbers, flags and labels."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import (
    as_host_floats,
    compiled_over_paths,
    is_traced,
    leading,
    on_device,
    over_rows,
    padded,
    replace,
    room_for,
)
from .._beliefs import Belief, Probability, named_in_errors, placed
from .._calendar import TimeAxis
from .quantities import Found, frozen_belief, quantity_of
from .tables import column_of

_ANY_AXIS = TimeAxis.starting("1000-01-01")  # any start will do for placing a date that is then refused


@compiled_over_paths
def _in_padded_rows(belief: Belief, j: int, values: Array) -> Array:
    return jax.vmap(lambda x: quantity_of(belief, j, jnp.ones(()), x, jnp.ones(())))(values)


def _in_rows(belief: Belief, j: int, values: Any) -> Array:
    return over_rows(functools.partial(_in_padded_rows, belief, j), values)


def _kind(column: Any) -> str:
    """`flags`, `numbers` or `labels`."""
    cells = column if is_traced(column) else np.asarray(column)
    if cells.dtype.kind == "O":
        types = set(map(type, cells))
        if all(issubclass(each, bool | np.bool_) for each in types):
            return "flags"
        return "labels" if any(issubclass(each, str | bytes) for each in types) else "numbers"
    return {"b": "flags", "U": "labels", "S": "labels", "M": "labels", "T": "labels"}.get(cells.dtype.kind, "numbers")


def _codes(column: Any, name: str) -> tuple[list[Any], np.ndarray]:
    """The distinct labels, and each row's place among them."""
    places: dict[Any, int] = {}
    codes = np.array([places.setdefault(cell, len(places)) for cell in column.tolist()])
    if any(label is None or str(label != label) != "False" for label in places):
        raise ValueError(f"`{name}` has missing entries. Fill them or drop them first.")
    return list(places), codes


def _groups(codes: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of several columns' codes that occur, and each of `count` rows' place among them."""
    owners = np.zeros(count, int)
    firsts = np.zeros(1, int)
    for column in codes:
        _, firsts, owners = np.unique(owners * (column.max() + 1) + column, return_index=True, return_inverse=True)
    return np.reshape([column[firsts] for column in codes], (len(codes), firsts.size)).T, owners


def _by_label(belief: Belief, columns: Sequence[Any], kinds: Sequence[str]) -> Float[Array, "scenarios n"]:
    """JAX cannot hold text, so the function is called once for each combination of labels, on that group's numbers."""
    named = list(zip(columns, kinds, belief.of or (), strict=True))
    coded = {i: _codes(column, name) for i, (column, kind, name) in enumerate(named) if kind == "labels"}
    numbers = {
        i: as_host_floats(column, name).astype(bool) if kind == "flags" else as_host_floats(column, name)
        for i, (column, kind, name) in enumerate(named)
        if kind != "labels"
    }
    count = len(columns[0])
    groups, owners = _groups([codes for _, codes in coded.values()], count)
    size = room_for(owners)
    numbers = {i: padded(column, size) for i, column in numbers.items()}

    def of_group(group: np.ndarray, numbers: dict[int, Array]) -> Any:
        given = numbers | {i: labels[code] for (i, (labels, _)), code in zip(coded.items(), group, strict=False)}
        return belief.fn(*(given[i] for i in range(len(named))))

    try:
        if not numbers:
            return on_device(np.array([np.ravel(of_group(group, {})) for group in groups])[owners])
        found = None
        for number, group in enumerate(groups):
            values = jax.vmap(lambda numbers, group=group: jnp.ravel(jnp.asarray(of_group(group, numbers))))(numbers)
            found = values if found is None else jnp.where(padded(owners, size)[:, None] == number, values, found)
        return leading(found, count)
    except (TypeError, AttributeError, KeyError) as error:
        raise ValueError(
            f"its function gets one row's {belief.signature}, with labels as Python values, and must return numbers "
            f"or booleans, as lambda s: s == 'A' does. It raised: {error}"
        ) from error


def _of_columns(belief: Belief, j: int, columns: Sequence[Any], x: np.ndarray) -> tuple[Belief, Array]:
    def as_numbers() -> tuple[Belief, Array]:
        frozen = frozen_belief(belief, j, x)
        floats = [as_host_floats(*pair) for pair in zip(columns, belief.of or (), strict=True)]
        values = jnp.stack(floats, axis=1) if is_traced(floats) else np.stack(floats, axis=1)
        return frozen, _in_rows(replace(frozen, picks=tuple(range(len(columns)))), j, values)

    kinds = list(map(_kind, columns))
    if set(kinds) == {"numbers"}:
        return as_numbers()
    if "labels" not in kinds:
        # A flag counts as 0 or 1, unless the function needs a boolean.
        with contextlib.suppress(ValueError):
            if (found := as_numbers())[1].dtype == bool or not isinstance(belief, Probability):
                return found
    try:
        return belief, _by_label(belief, columns, kinds)
    except ValueError:
        with contextlib.suppress(ValueError):  # numbers that are stored as text
            return as_numbers()
        raise


def in_table(table: Any, beliefs: Any, names: tuple[str, ...] | None) -> Found:
    """Only the columns that a belief names are read, so others may hold gaps."""
    x, found = np.zeros(np.shape(table)[1:], jnp.result_type(float)), []
    for j, belief in enumerate(placed(beliefs, np.inf, names, x.size, _ANY_AXIS)):
        with named_in_errors(j):
            if belief.running or belief.at is not None or any(belief.statistics):
                raise ValueError("a table has no times. Dates, sums over time and path statistics need `Paths`.")
            if belief.picks is None:
                frozen = frozen_belief(belief, j, x)
                found.append((frozen, _in_rows(frozen, j, as_host_floats(table, "values"))))
                continue
            if repeated := [name for name in belief.of or () if list(names or ()).count(name) > 1]:
                raise ValueError(f"several columns are named {repeated[0]!r}.")
            found.append(_of_columns(belief, j, [column_of(table, pick) for pick in belief.picks], x))
    if not found:
        raise ValueError("`beliefs` is empty.")
    return tuple(belief for belief, _ in found), tuple(values for _, values in found), ()
