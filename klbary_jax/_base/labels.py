"""Users' labelled numbers, put in the order of what they are about.

One rule holds everywhere. If both sides have labels they are matched, and labels that differ are an error. If either
has none, entries go by position. An index that only counts 0, 1, 2, ... holds no labels.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .frames import as_column, as_columns, as_pandas, is_bare, is_xarray

Labels = Sequence[Any]


def _of_index(index: Any) -> list[Any] | None:
    counts_rows = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return None if counts_rows else list(index)


def split_labels(given: Any) -> tuple[Any, tuple[list[Any] | None, ...]]:
    """The bare entries, and the labels along each of their axes. There are no axes for what cannot have labels.

    It reads dicts, and the objects of pandas, xarray, polars and Arrow.
    """
    if is_bare(given):
        return given, ()
    if is_xarray(given) and isinstance(given, Mapping) and not given.sizes:  # pyright: ignore
        given = {name: variable.item() for name, variable in given.items()}
    if isinstance(given, Mapping) and not is_xarray(given):
        return list(given.values()), (list(given),)
    columns = as_columns(given)
    if columns is not None:
        return np.column_stack(list(columns.values())), (None, list(columns))
    if as_column(given) is not None:
        return given, ()
    converted = as_pandas(given)
    if hasattr(converted, "iloc"):
        return converted.to_numpy(), tuple(_of_index(index) for index in converted.axes)
    return converted, ()


def places_of(labels: Labels, wanted: Labels, name: str, what: str) -> np.ndarray:
    """Where each of `wanted` stands among the `labels` of the argument `name`. `what` says what is wanted."""
    if list(labels) == list(wanted):
        return np.arange(len(labels))
    if all(isinstance(label, str) for label in wanted):
        # Names are kept as text, whatever the labels of the columns that they came from.
        labels = list(map(str, labels))
    places = {label: place for place, label in enumerate(labels)}
    known = set(wanted)
    missing = [label for label in wanted if label not in places]
    extra = [label for label in places if label not in known]
    if not missing and not extra and len(labels) == len(places) == len(wanted):
        return np.array([places[label] for label in wanted])
    faults = [
        f"{fault} {', '.join(repr(str(label)) for label in found[:5])}"
        for fault, found in (("it lacks", missing), ("it also has", extra))
        if found
    ]
    raise ValueError(
        f"The labels of `{name}` differ from {what}: {'; '.join(faults) or 'some repeat'}. "
        "To match by position, pass an array."
    )


def by_label(given: Any, wanted: Labels | None, name: str, what: str) -> Any:
    """The bare entries of `given`, with their last axis in the order of `wanted`, which `what` describes."""
    entries, axes = split_labels(given)
    if not axes:
        return entries
    if wanted is None:
        if isinstance(given, dict):
            raise ValueError(f"`{name}` has labels, but {what} have none. Name them, or pass an array.")
        return entries
    labels = axes[-1]
    if labels is None:
        # The count is a set of labels after all if the other side uses it too, as a shuffled table's rows do.
        labels = range(np.shape(entries)[-1])
        if set(labels).isdisjoint(wanted):
            return entries
    places = places_of(labels, wanted, name, what)
    # The entries of a dict may be traced.
    return [entries[place] for place in places] if isinstance(entries, list) else entries[..., places]


def vector_by_label(given: Any, wanted: Labels | None, name: str, what: str) -> Any:
    """`by_label` for one entry to each label. That may be a table of one row, as `frame.mean()` is in polars."""
    entries = by_label(given, wanted, name, what)
    is_one_row = entries is not given and isinstance(entries, np.ndarray) and entries.shape[:-1] == (1,)
    return entries[0] if is_one_row else entries


def in_one_order(**arguments: Any) -> tuple[Any, ...]:
    """The arguments' bare entries, with those that have labels in the order of the first that has any."""
    for first, given in arguments.items():
        axes = split_labels(given)[1]
        if axes and axes[-1] is not None:
            what = f"those of `{first}`"
            return tuple(vector_by_label(each, axes[-1], name, what) for name, each in arguments.items())
    return tuple(arguments.values())
