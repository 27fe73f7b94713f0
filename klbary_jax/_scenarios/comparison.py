"""How each column's distribution moved between two sets of weighted scenarios."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base import format_table, html_table, is_traced, pandas, places_of
from .paths import Paths, columns_of
from .reweighting import Reweighting
from .tables import Columns, Table, as_table, by_row, column_of, numbers_in

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` returns. It prints as a table, and `plot.comparison` draws it.

    Attributes:
        labels: The columns, from the one that moved most.
        distance: For each, Kolmogorov's: the largest change in the probability of lying below any level.
        statistics: The names of the statistics: the mean, the standard deviation and the quantiles.
        before: Their values, of shape `(columns, statistics)`.
        after: Likewise.
        notes: What was assumed.
    """

    labels: tuple[str, ...]
    distance: np.ndarray
    statistics: tuple[str, ...]
    before: np.ndarray
    after: np.ndarray
    notes: tuple[str, ...] = ()

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each column, with `distance`, `mean before`, `mean after` and so on."""
        sides = {"before": self.before, "after": self.after}
        cells = {f"{name} {side}": sides[side][:, k] for k, name in enumerate(self.statistics) for side in sides}
        return pandas().DataFrame({"distance": self.distance, **cells}, index=list(self.labels))

    def _table(self) -> list[list[str]]:
        rows = [["", "distance", "", *self.statistics]]
        for label, distance, before, after in zip(self.labels, self.distance, self.before, self.after, strict=True):
            # Enough digits to show a hundredth of a standard deviation.
            ratio = np.max(np.abs([before, after])) / (max(before[1], after[1]) or np.inf)
            digits = int(np.clip(np.log10(max(ratio, 1)) + 4, 4, 10))
            rows.append([label, f"{distance:.3f}", "before", *(f"{value:.{digits}g}" for value in before)])
            rows.append(["", "", "after", *(f"{value:.{digits}g}" for value in after)])
        return rows

    def __repr__(self) -> str:
        return "\n\n".join([format_table(self._table()), *(format_table([[f"Note: {note}"]]) for note in self.notes)])

    def _repr_html_(self) -> str:
        return html_table(self._table()) + "".join(html_table([[f"Note: {note}"]], "td") for note in self.notes)


def _end_of(paths: Paths) -> float:
    return float(np.asarray(paths.ts)[-1])


def _columns(table: Table, names: Sequence[str] | None) -> tuple[dict[str, np.ndarray], list[str]]:
    """The columns that hold numbers, and the labels of the others."""
    cells = table.cells
    # A single column is set beside the other side's, whatever their names.
    labels = table.columns if getattr(cells, "ndim", None) == 2 else None
    if isinstance(cells, Paths):
        labels, values = columns_of(cells.at(_end_of(cells)))
        cells = values[:, 0]
    if np.ndim(cells) not in (1, 2) or not len(cells):
        raise ValueError(f"Scenarios must be `Paths`, or a table of shape (scenarios, columns), not {cells!r:.80}.")
    if table.rows is None and table.columns is None:
        cells = np.ma.asarray(cells)
    count = np.shape(cells)[1] if np.ndim(cells) == 2 else 1
    labels = list(map(str, names or labels or (f"column {j}" for j in range(count))))
    if len(labels) != count or len(set(labels)) < count:
        raise ValueError(f"Each of the {count} columns needs a label of its own, not {labels!r:.80}.")
    read = {label: numbers_in(column_of(cells, j)) for j, label in enumerate(labels)}
    numbers = {label: column for label, column in read.items() if column is not None}
    return numbers, [label for label in labels if label not in numbers]


def _weights(table: Table, given: Any, name: str) -> np.ndarray:
    cells = table.cells
    count = len(cells.xs if isinstance(cells, Paths) else cells)
    if given is None:
        given = cells if isinstance(cells, Paths) else np.ones(count)
    if isinstance(given, Paths | Reweighting):
        log_weights = np.asarray(given.log_weights, float)
        given = np.exp(log_weights - log_weights.max())
    else:
        given = by_row(given, table, name)
    weights = np.asarray(given, float)
    if weights.shape != (count,) or not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError(f"`{name}` needs a non-negative weight for each of {count:,} scenarios, not all zero.")
    return weights


def _are_weights(given: Any, table: Any) -> bool:
    if isinstance(given, Paths | tuple | Reweighting) or np.ndim(given) != 1:
        return isinstance(given, Reweighting)
    alike = not isinstance(table, Paths) and (np.ndim(table) == 1 or np.shape(table)[1] == 1)
    return not alike or bool(np.all(np.asarray(given) >= 0) and abs(np.sum(given) - 1) < 1e-4)


def _doubt(after: Any, table: Any, as_weights: bool) -> tuple[str, ...]:
    """Beside one column, as many numbers that are not negative could be either scenarios or weights."""
    if isinstance(after, Paths | tuple | Reweighting) or isinstance(table, Paths) or np.ndim(after) != 1:
        return ()
    if np.prod(np.shape(table)) != len(after) or np.any(np.asarray(after) < 0):
        return ()
    if as_weights:
        return ("`after` sums to 1, and was taken as weights. If it holds scenarios, pass `(after, None)`.",)
    return ("`after` does not sum to 1, and was taken as scenarios. If it holds weights, pass `(before, after)`.",)


class _Ranked(NamedTuple):
    """One column's scenarios that have weight, in increasing order."""

    values: np.ndarray
    weights: np.ndarray
    below: np.ndarray  # the weight before each, and then the total of 1

    @staticmethod
    def of(values: np.ndarray, weights: np.ndarray, label: str) -> "_Ranked":
        """From scenarios that are in order already."""
        if not weights.all():
            values = values[weights > 0]
            weights = weights[weights > 0]
        if not np.isfinite(values[[0, -1]]).all():
            raise ValueError(f"The column {label!r} holds NaN or infinity. Fill it, or drop it or those scenarios.")
        weights = weights / weights.sum()
        return _Ranked(values, weights, np.append(0, np.cumsum(weights)))

    def summary(self, levels: np.ndarray) -> np.ndarray:
        mean = self.weights @ self.values
        deviation = np.sqrt(self.weights @ (self.values - mean) ** 2)
        places = np.searchsorted(self.below[1:], levels - 1e-12).clip(0, self.values.size - 1)
        return np.concatenate([[mean, deviation], self.values[places]])

    def lead_over(self, other: "_Ranked") -> float:
        """The most by which its distribution function exceeds the other's, which is at one of its own values."""
        if other.values is self.values:
            is_last_of_its_value = np.append(np.diff(self.values) > 0, True)
            return np.max((self.below - other.below)[1:][is_last_of_its_value])
        return np.max(self.below[1:] - other.below[np.searchsorted(other.values, self.values, "right")])


class _Change(NamedTuple):
    """What happened to one column."""

    distance: float
    before: np.ndarray
    after: np.ndarray


def _change(old: np.ndarray, new: np.ndarray, weights: Sequence[np.ndarray], levels: np.ndarray, label: str) -> _Change:
    """A column that only got new weights is sorted once."""
    order = np.argsort(old)
    ranked = old[order]
    before = _Ranked.of(ranked, weights[0][order], label)
    if new is not old:
        order = np.argsort(new)
        ranked = new[order]
    after = _Ranked.of(ranked, weights[1][order], label)
    distance = max(before.lead_over(after), after.lead_over(before), 0)
    return _Change(distance, before.summary(levels), after.summary(levels))


def _with_weights(given: Any) -> tuple[Table, Any]:
    """One side of a comparison, and its weights if it is a pair."""
    if isinstance(given, tuple) and len(given) == 2:
        return as_table(given[0]), given[1]
    return as_table(given), None


def _in_order_of(new: Table, old: Table) -> Table:
    """With its columns in the order of the other's, so that new names rename the same column on both sides."""
    if new.columns is None or old.columns is None or np.ndim(new.cells) == 1 or new.columns == old.columns:
        return new
    places = places_of(new.columns, old.columns, "after", "the columns of `before`")
    return new._replace(cells=Columns([column_of(new.cells, place) for place in places]), columns=old.columns)


def compare(
    before: Any, after: Any, *, levels: Sequence[float] = (0.01, 0.05, 0.95, 0.99), names: Sequence[str] | None = None
) -> Comparison:
    """Set two sets of weighted scenarios side by side, ranked by how far each column's distribution moved.

    It works in NumPy, and so not under `jit`, `vmap` or `grad`.

    Args:
        before: `Paths`, a table of equally likely scenarios, or a pair `(table, weights)`. Of `Paths` it takes each
            coordinate and path statistic at the last saved time; use `paths.at(t)` for another.
        after: The same; or new weights for the scenarios of `before`, as an array or a `Reweighting`.
        levels: Of the quantiles.
        names: A label for each column.
    """
    if is_traced((before, after)):
        raise ValueError("`compare` works in NumPy, so it cannot run under jit, vmap or grad.")
    if isinstance(before, Reweighting):
        raise ValueError("`before` must hold the scenarios too. Pass `(table, reweighting)`.")
    if not np.all((0 < (chosen := np.atleast_1d(np.asarray(levels, float)))) & (chosen < 1)):
        raise ValueError(f"`levels` must lie between 0 and 1, not {levels!r}.")
    old, old_weights = _with_weights(before)
    new, new_weights = _with_weights(after)
    lone = after if isinstance(after, tuple) else new.cells
    as_weights = _are_weights(lone, old.cells)
    if as_weights:
        new = old
        new_weights = after
    if isinstance(old.cells, Paths) and isinstance(new.cells, Paths):
        ends = _end_of(old.cells), _end_of(new.cells)
        if not np.isclose(*ends, atol=0):
            raise ValueError(f"The paths end at {ends[0]:g} and {ends[1]:g}. Choose one time with `paths.at(t)`.")
    if names is not None:
        new = _in_order_of(new, old)
    first, texts = _columns(old, names)
    second = first if new.cells is old.cells else _columns(new, names)[0]
    if not (labels := [label for label in first if label in second]):
        raise ValueError(f"`before` and `after` share no column of numbers: {[*first]!r:.80}, {[*second]!r:.80}.")
    weights = _weights(old, old_weights, "before"), _weights(new, new_weights, "after")
    changes = [_change(first[label], second[label], weights, chosen, label) for label in labels]
    distance, was, now = map(np.array, zip(*changes, strict=True))
    order = np.argsort(-distance, kind="stable")
    left = [label for label in dict.fromkeys([*texts, *first, *second]) if label not in labels]
    notes = (f"Left out, since they are not numbers on both sides: {', '.join(left)}.",) * bool(left)
    notes += _doubt(lone, old.cells, as_weights)
    statistics = "mean", "sd", *(f"{100 * level:g}%" for level in chosen)
    return Comparison(tuple(labels[j] for j in order), distance[order], statistics, was[order], now[order], notes)
