"""What each view cost, and what it moved: Aumann and Shapley's attribution along the ray from 0 to eta.

With m(s) the rows' means in the model at s eta, the divergence exceeds the barycentre's by eta . (int m ds - m(1)),
which is a sum over rows. Likewise the mean of X_t moves by -sum_j eta_j int Cov(X_t, Y_j) ds. Both integrals are taken
by Clenshaw and Curtis's rule, on more and more solves at a given eta, until they add up to the differences between the
ray's ends. On a reweighting they need no solves: see `scenario_shares.py`.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._base import SolveError, as_floats, as_key, doing, format_table, html_table, is_traced, pandas
from .._beliefs import Belief, Mean, MeanPath, belief_label
from .._calendar import TimeAxis, read_times, time_label, time_level
from .._problem import Solution, internals, optimum, time_axis, with_beliefs
from .._scenarios import Paths, Reweighting, axis_of, columns_of, kept_by
from .._simulation import check_times
from .._solvers import AbstractSolver, MonteCarlo, Request
from .._system import STATED_ERRORS, coordinate_label
from .dispatch import Call, choose_and_run
from .scenario_shares import shared_out

if TYPE_CHECKING:
    import pandas as pd

_ACCURACY = 2e-3  # of the divergence, and of each coordinate's standard deviation or whole response
_MOST_INTERVALS, _MOST_LEARNED = 32, 4  # of the ray, for exact solvers and for learners


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Attribution:
    """What `attribute` returns. It prints as a table, and `plot.attribution` draws it.

    Attributes:
        labels: The views: each belief, each column of a `MeanPath`, or each column whose mean had a target.
        shares: Each view's share of the divergence, in nats. One that the others already push towards may be negative.
        barycentre: The rest of the divergence, which the experts' disagreement costs. A reweighting has none.
        error: The nats by which these miss the solution's divergence.
        names: The coordinates, or a table's columns of numbers.
        ts: The times of the means. A table has one set of means, whose time is NaN.
        baseline: Each coordinate's mean under the barycentre, or under a reweighting's prior.
        responses: How far each view moves it. With `baseline` they add up to the optimum's mean.
    """

    labels: tuple[str, ...]
    shares: Float[np.ndarray, " views"]
    barycentre: float
    error: float
    names: tuple[str, ...]
    ts: Float[np.ndarray, " times"]
    baseline: Float[np.ndarray, "times d"]
    responses: Float[np.ndarray, "views times d"]
    _axis: TimeAxis | None = None
    _is_reweighting: bool = False

    @property
    def dates(self) -> np.ndarray | None:
        """`ts` as dates, if the problem has a `start`."""
        return None if self._axis is None else self._axis.dates(self.ts)

    def to_pandas(self) -> "pd.DataFrame":
        """The responses: one row for each view and time or date, and a column for each coordinate."""
        pd = pandas()
        if np.isnan(self.ts[0]):
            views = pd.Index(self.labels, name="view")
            return pd.DataFrame(self.responses[:, 0], index=views, columns=list(self.names))
        level = time_level(self.ts, self._axis)
        index = pd.MultiIndex.from_product([self.labels, level], names=["view", level.name])
        return pd.DataFrame(self.responses.reshape(len(index), -1), index=index, columns=pd.Index(self.names))

    def _tables(self) -> list[list[list[str]]]:
        costs = list(zip(self.labels, self.shares, strict=True))
        if not self._is_reweighting:
            costs.append(("the experts' disagreement", self.barycentre))
        heading = "mean" if np.isnan(self.ts[0]) else f"mean on {time_label(self.ts[-1], self._axis)}"
        moves = [[heading, "prior" if self._is_reweighting else "barycentre", *self.labels]]
        for name, mean, own in zip(self.names, self.baseline[-1], self.responses[:, -1].T, strict=True):
            moves.append([name, f"{mean:.5g}", *(f"{move:+.3g}" for move in own)])
        return [[["view", "nats"], *([label, f"{share:.4g}"] for label, share in costs)], moves]

    def __repr__(self) -> str:
        return "\n\n".join(map(format_table, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(map(html_table, self._tables()))


def axis_in(result: Attribution) -> TimeAxis | None:
    return result._axis


def _views(
    beliefs: Sequence[Belief], names: Sequence[str] | None, sizes: Sequence[int]
) -> tuple[tuple[str, ...], Float[np.ndarray, "views rows"]]:
    """Their labels, and which rows belong to each."""
    owners: list[tuple[int, str]] = []
    for j, (belief, size) in enumerate(zip(beliefs, sizes, strict=True)):
        label = belief_label(belief, j, names)
        if isinstance(belief, MeanPath) and belief.of is not None:
            owners += [(j, f"{label}: " * bool(belief.name) + belief.of[column]) for _, column in belief.places]
        else:
            owners += [(j, label)] * size
    views = list(dict.fromkeys(owners))
    return tuple(label for _, label in views), np.array([[owner == view for owner in owners] for view in views], float)


def _clenshaw_curtis(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]. Doubling the intervals keeps every node."""
    degrees = np.arange(intervals + 1)
    angles, even = np.pi * degrees / intervals, degrees % 2 == 0
    integrals = even / np.where(even, 1 - degrees**2, 1)
    return (1 - np.cos(angles)) / 2, np.linalg.solve(np.cos(np.outer(degrees, angles)), integrals)


def _at_times(paths: Paths, beliefs: Sequence[Belief], times: Any) -> tuple[np.ndarray, tuple[str, ...], np.ndarray]:
    """The times of the responses, the coordinates' names, and their values with shape (paths, times, d)."""
    if times is None:
        earlier = {time for belief in beliefs for time in belief.dates if time is not None}
        times = sorted({*earlier, float(np.asarray(paths.ts)[-1])})
    moments = [paths.at(time) for time in np.atleast_1d(times)]
    d = int(np.prod(paths.xs.shape[2:]))
    values = np.concatenate([columns_of(moment)[1][..., :d] for moment in moments], axis=1)
    return np.concatenate([moment.ts for moment in moments]), tuple(columns_of(moments[0])[0][:d]), values


def _of_reweighting(found: Reweighting, at: Any) -> Attribution:
    kept = kept_by(found)
    if kept is None or is_traced(found) or found.divergence.ndim:
        raise ValueError("`attribute` needs a single reweighting that was made outside jit, vmap and grad.")
    if found.message:
        raise ValueError(f"The reweighting must have met its beliefs. {found.message}")

    eta = np.asarray(found.eta, float)
    rows = kept.rows(found.beliefs, eta)
    labels = found.labels
    members = np.eye(eta.size)
    if found.beliefs:
        labels, members = _views(found.beliefs, kept.names, [each.shape[1] for each in rows])

    if isinstance(kept.scenarios, Paths):
        times, axis = read_times(at, axis_of(kept.scenarios), "at")
        ts, names, values = _at_times(kept.scenarios, found.beliefs, times)
    elif at is None:
        axis = None
        ts = np.full(1, np.nan)
        names = kept.shown
        values = np.asarray(kept.scenarios)
    else:
        raise ValueError("A table has no times, so `at` must be left out.")

    parts = shared_out(
        log_prior=np.asarray(kept.log_prior, float),
        log_weights=np.asarray(found.log_weights, float),
        rows=np.hstack(rows),
        eta=eta,
        members=members,
        columns=values.reshape(len(values), ts.size * len(names)).astype(float),
    )
    return Attribution(
        labels=labels,
        shares=parts.shares,
        barycentre=0.0,
        error=abs(float(parts.shares.sum()) - float(found.divergence)),
        names=names,
        ts=ts,
        baseline=parts.baseline.reshape(ts.size, len(names)),
        responses=parts.responses.reshape(len(labels), ts.size, len(names)),
        _axis=axis,
        _is_reweighting=True,
    )


@doing("attributing")
def attribute(
    solution: Solution | Reweighting,
    solver: AbstractSolver | None = None,
    *,
    key: PRNGKeyArray | None = None,
    at: Any = None,
) -> Attribution:
    """Share the divergence among the beliefs, and find how far each moves the mean of every coordinate.

    All the beliefs are turned on together, and each is credited with its own part of every small step (Aumann-Shapley).
    So the parts add up, and do not depend on the beliefs' order. It takes a few more solves, and does not run under
    `jit`, `vmap` or `grad`.

    Args:
        solution: What `solve` returned, or what `reweight` did, which needs no solver and no key.
        solver: For those solves, as in `solve`.
        key: Likewise. Only learners need one.
        at: The times or dates of the responses. By default the beliefs' dates and the horizon.
    """
    if isinstance(solution, Reweighting):
        return _of_reweighting(solution, at)
    if not isinstance(solution, Solution):
        raise ValueError(f"`solution` must be what `solve` or `reweight` returned, not {type(solution).__name__}.")
    if is_traced(solution) or solution.divergence.ndim:
        raise ValueError("`solution` must be a single solution, outside jit, vmap and grad.")
    if solution.message or not solution.problem.beliefs:
        raise ValueError(f"`solution` must have beliefs, and have met them. {solution.message}".strip())
    problem = solution.problem
    solved = optimum(solution)
    at, axis = read_times(at, time_axis(problem), "at")
    timeline, count, d = solved.system.timeline, solution.eta.size, problem.x0.size
    ts = np.asarray(timeline.dates if at is None else check_times(timeline, at, "at", axis))
    # Rows without bounds cost nothing, and bring their means and covariances with them.
    watched = with_beliefs(problem, [*problem.beliefs, Mean(at=ts.tolist(), at_least=-np.inf)])
    eta = np.where(np.isinf(solution.eta), solved.policy.eta, solution.eta).astype(float)
    request = Request(None if key is None else as_key(key))
    if solver is None and not solved.policy.has_drift:
        solver = MonteCarlo()
        request = request if key is not None else Request(jax.random.key(0))

    @functools.cache
    def on_ray(share: float) -> Solution:
        given = as_floats(np.append(share * eta, np.zeros(ts.size * d)), "eta")
        found = choose_and_run(watched, Call(solver, request._replace(eta=given)))
        if found.message:
            raise SolveError(f"A solve that `attribute` needs failed. {found.message}", found)
        return found

    first, last = on_ray(0.0), on_ray(1.0)
    means = lambda found: np.asarray(found.achieved, float)
    covariances = lambda found: np.asarray(internals(found).covariance, float)
    labels, members = _views(problem.beliefs, problem.names, solved.system.rows.layout.sizes)
    cost, moved = float(last.divergence) - float(first.divergence), (means(last) - means(first))[count:]
    units = np.append(cost, np.maximum(np.sqrt(np.abs(np.diag(covariances(first))[count:])), np.abs(moved)))
    learned = internals(last).policy.learned
    own = (float(first.error) + float(last.error)) / (STATED_ERRORS if learned else 1)
    allowed = _ACCURACY * np.abs(units) + np.append(own, 0 * moved)
    intervals, before = 1, np.inf
    while True:
        nodes, weights = _clenshaw_curtis(intervals)
        path = [on_ray(round(float(node), 12)) for node in nodes]
        shares = members @ (eta * (weights @ np.array([means(each) for each in path]) - means(last))[:count])
        responses = -(members * eta) @ np.tensordot(weights, [covariances(each)[:count, count:] for each in path], 1)
        totals = np.append(shares.sum(), responses.sum(axis=0))
        settled = np.minimum(np.abs(totals - np.append(cost, moved)), np.abs(totals - before)) <= allowed
        if settled.all() or intervals >= (_MOST_LEARNED if learned else _MOST_INTERVALS):
            break
        intervals, before = 2 * intervals, totals
    rest, names = float(first.divergence), tuple(coordinate_label(problem.names, d, i) for i in range(d))
    error, baseline = abs(float(shares.sum()) + rest - float(solution.divergence)), means(first)[count:].reshape(-1, d)
    return Attribution(labels, shares, rest, error, names, ts, baseline, responses.reshape(len(labels), -1, d), axis)
