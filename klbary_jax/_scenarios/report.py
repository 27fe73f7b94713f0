"""The report on a solution, and how it prints."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._base import (
    RESULTS,
    Status,
    escaped,
    format_estimate,
    format_table,
    html_table,
    is_traced,
    listed,
    notes_on,
    plain,
)
from .._beliefs import Belief, Bounds, Quantile, belief_label, belief_notes
from .._calendar import TimeAxis, time_label
from .._system import Details, coordinate_label
from .checks import Misses
from .densities import Estimate
from .outcomes import Outcomes

Table = list[list[str]]

_MOST_COORDINATES = 4  # whose means and spreads are printed
_NARROWER = 0.9  # of the narrowest expert's spread, which is well beyond the noise


def _target(lower: float, upper: float, uncertainty: float) -> str:
    if lower == upper:
        text = f"{lower:.6g}"
    elif np.isfinite(lower) and np.isfinite(upper):
        text = f"{lower:.6g} to {upper:.6g}"
    elif np.isinf(lower) and np.isinf(upper):
        text = "free"
    else:
        text = f">= {lower:.6g}" if np.isfinite(lower) else f"<= {upper:.6g}"
    return text + (f" (soft, {uncertainty:.3g})" if uncertainty else "")


def _stated_range(belief: Any) -> tuple[np.ndarray, np.ndarray]:
    lower = -np.inf if belief.lower is None else belief.lower
    upper = np.inf if belief.upper is None else belief.upper
    return np.ravel(lower), np.ravel(upper)


class Shown(NamedTuple):
    """For each line of the beliefs' table."""

    bounds: Bounds
    eta: Array
    details: Details
    laws: Array  # the lines that stand for a whole law


class Block(NamedTuple):
    """Lines of the beliefs' table under one heading."""

    first: int
    heading: str
    labels: tuple[str, ...]


class Claims(eqx.Module):
    """What the solve said, which a report prints beside what it found."""

    solver: str = eqx.field(static=True)
    num_paths: int = eqx.field(static=True)  # that check it
    rows: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    beliefs: tuple[Belief, ...]
    status: Status
    shifts: Array | None
    cut: Array | None
    several_modes: Array | None
    stands_in: Array | None
    shown: Shown
    ruled_out: Array  # the share of the paths that break a certain belief
    misses: Misses
    rough: Array  # the rows that only the weights bring to their targets
    outcomes: Outcomes
    verdict: str | None = eqx.field(static=True, default=None)  # on those, which needs a second run
    blocks: tuple[Block, ...] = eqx.field(static=True, default=())
    axis: TimeAxis | None = eqx.field(static=True, default=None)
    parts: tuple[Estimate, Estimate] | None = None  # of the divergence, if there are jumps


class Report(eqx.Module):
    """How far a solution can be trusted. It prints as a table. Each `Estimate` has a `value` and an `error`.

    Attributes:
        gap: The certified gap, an estimate of KL(simulated model || optimum at eta), in nats. It includes the
            time step's share.
        gap_error: Its standard error.
        ess: The effective sample size, as a fraction of the paths.
        raw: Each belief's value in the unweighted scenarios. For a `Distribution` it is their Kolmogorov distance
            from the law.
        weighted: The same in the weighted scenarios.
        divergence: The optimum's sum of pi_k KL(Q || P_k).
        expert_divergences: KL(Q || P_k) for each expert.
        labels: A name for each belief.
    """

    gap: Float[Array, ""]
    gap_error: Float[Array, ""]
    ess: Float[Array, ""]
    raw: Estimate
    weighted: Estimate
    divergence: Estimate
    expert_divergences: Estimate
    labels: tuple[str, ...] = eqx.field(static=True)
    _claims: Claims

    @property
    def result(self) -> RESULTS:
        """How the solve ended."""
        return self._claims.status.result

    @property
    def drift_divergence(self) -> Estimate:
        """The part of `divergence` that comes from the drifts."""
        return self.divergence if self._claims.parts is None else self._claims.parts[0]

    @property
    def jump_divergence(self) -> Estimate:
        """The part that comes from the jumps."""
        return (
            Estimate(*(0 * each for each in self.divergence)) if self._claims.parts is None else self._claims.parts[1]
        )

    @property
    def means(self) -> Float[Array, "experts+1 d"]:
        """Each coordinate's mean at the horizon: under each expert, and last under the optimum."""
        return self._claims.outcomes.means

    @property
    def spreads(self) -> Float[Array, "experts+1 d"]:
        """Their standard deviations, likewise."""
        return self._claims.outcomes.spreads

    @property
    def quantiles(self) -> tuple[Float[Array, " values"], ...]:
        """The value that each `Quantile` among the beliefs has in the weighted scenarios."""
        return self._claims.outcomes.quantiles

    def _coordinates(self) -> list[str]:
        d = self.means.shape[1]
        return [coordinate_label(self._claims.names, d, i) for i in range(d)]

    def _note_on_spreads(self) -> tuple[str, ...]:
        spreads = np.asarray(self.spreads)
        is_narrower = spreads[-1] < _NARROWER * spreads[:-1].min(axis=0)
        if len(spreads) < 3 or not is_narrower.any():
            return ()
        names = listed([name for name, narrower in zip(self._coordinates(), is_narrower, strict=True) if narrower])
        return (f"At the horizon the optimum's spread is below that of every expert, in {names}.",)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the solve assumed."""
        claims = self._claims
        found = belief_notes(claims.beliefs, claims.names) + notes_on(
            claims.status, claims.rows, claims.shifts, claims.cut, claims.several_modes, claims.stands_in
        )
        lost = f"{float(claims.ruled_out):.2%} of the paths broke a certain belief within a step, and have no weight."
        found += (lost,) * bool(claims.ruled_out)
        if rough := [label for label, far in zip(claims.rows, np.asarray(claims.rough), strict=True) if far]:
            found += (f"The drift's own paths miss {listed(rough)}. Those of `sample` do not.",)
        return found + self._note_on_spreads()

    @property
    def warnings(self) -> list[str]:
        """Every reason to distrust the solution or this report."""
        found = [] if self._claims.status.ok else [self._claims.status.describe(self._claims.rows, self._claims.shifts)]
        effective = float(self.ess) * self._claims.num_paths
        if not (self.ess >= 0.1 and effective >= 200):
            found.append(
                f"The effective sample is small ({effective:,.0f} paths), so the gap is too hopeful and the "
                "weighted figures are unreliable. Train for longer, or raise `num_paths` and `num_steps`."
            )
        elif not found and np.isinf(self._claims.misses.stated[-1]):
            found.append("The gap is so large that the weighted figures are unreliable, whatever their errors say.")
        if (claims := self._claims).verdict is not None:
            found.append(claims.verdict)
        elif (beyond := claims.misses.beyond).any():
            missed = listed([label for label, far in zip((*claims.rows, "the divergence"), beyond, strict=True) if far])
            found.append(f"The weighted scenarios miss {missed}. Call `diagnose` outside jit to learn why.")
        return found

    def _tables(self) -> list[Table]:
        beliefs = [["belief", "target", "raw", "weighted", "eta"]]
        inner = {block.first + i: f"  {label}" for block in self._claims.blocks for i, label in enumerate(block.labels)}
        for j, label in enumerate(self.labels):
            beliefs += [[block.heading, "", "", "", ""] for block in self._claims.blocks if block.first == j]
            label = inner.get(j, label)
            threshold, date = (float(part[j]) for part in self._claims.shown.details)
            word = "up to" if np.isfinite(self._claims.shown.bounds.floor[j]) else "threshold"
            if word == "up to" and np.isinf(threshold):
                word, threshold = "above", float(self._claims.shown.details.thresholds[j - 1])
            label += "" if np.isnan(threshold) else f", {word} {threshold:.6g}"
            label += "" if np.isnan(date) else f", {time_label(date, self._claims.axis)}"
            values = (format_estimate(estimate.value[j], estimate.error[j]) for estimate in (self.raw, self.weighted))
            shown = self._claims.shown
            target, eta = _target(*(float(part[j]) for part in shown.bounds[:3])), f"{float(shown.eta[j]):.4g}"
            beliefs.append([label, "distance 0", *values, ""] if shown.laws[j] else [label, target, *values, eta])
        summary = [["solver", self._claims.solver], ["divergence", format_estimate(*self.divergence)]]
        for name, part in zip(("drift", "jumps"), self._claims.parts or (), strict=False):
            summary += [] if np.isnan(part.value) else [[f"  from the {name}", format_estimate(*part)]]
        summary += [
            [f"  to expert {k}", format_estimate(*pair)]
            for k, pair in enumerate(zip(*self.expert_divergences, strict=True))
        ]
        summary.append(["certified gap", format_estimate(self.gap, self.gap_error)])
        summary.append(["effective sample size", f"{float(self.ess):.1%} of {self._claims.num_paths:,}"])
        tables = beliefs, self._quantile_table(), summary, self._spread_table()
        return [table for table in tables if len(table) > 1]

    def _quantile_table(self) -> Table:
        table = [["quantile", "level", "target", "achieved"]]
        believed = [(j, each) for j, each in enumerate(self._claims.beliefs) if isinstance(each, Quantile)]
        for (j, belief), values in zip(believed, self.quantiles, strict=True):
            label = belief_label(belief, j, self._claims.names)
            lower, upper = (np.broadcast_to(bound, values.shape) for bound in _stated_range(belief))
            for i, value in enumerate(np.asarray(values)):
                name = label if values.size == 1 else f"{label}[{i}]"
                table.append([name, f"{float(belief.level):g}", _target(lower[i], upper[i], 0), f"{value:.4g}"])
        return table

    def _spread_table(self) -> Table:
        coordinates = self._coordinates()[:_MOST_COORDINATES]
        table = [["at the horizon", *(f"{kind} of {name}" for name in coordinates for kind in ("mean", "spread"))]]
        models = [*(f"expert {k}" for k in range(len(self.means) - 1)), "optimum"]
        numbers = np.stack([self.means, self.spreads], axis=2)[:, : len(coordinates)]
        return table + [
            [model, *(f"{each:.3g}" for each in own.ravel())] for model, own in zip(models, numbers, strict=True)
        ]

    def _remarks(self) -> list[tuple[str, str]]:
        return [*(("Note", text) for text in self.notes), *(("Warning", text) for text in self.warnings)]

    def __str__(self) -> str:
        remarks = [f"{kind}: {plain(text)}" for kind, text in self._remarks()]
        return "\n\n".join([*map(format_table, self._tables()), *remarks])

    def __repr__(self) -> str:
        return super().__repr__() if is_traced(self) or self.gap.ndim else str(self)

    def _repr_html_(self) -> str:
        remarks = [f"<p><b>{kind}:</b> {escaped(text)}</p>" for kind, text in self._remarks()]
        return "".join([*map(html_table, self._tables()), *remarks])
